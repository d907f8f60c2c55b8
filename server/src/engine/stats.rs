//! The counters behind `INFO`, which `CONFIG RESETSTAT` clears.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::Nanos;
use crate::client::Peer;
use crate::dispatch::{self, Command};
use crate::memory;

/// Scripts can invent error codes; those beyond this many are counted only in the total.
const MAX_ERROR_CODES: usize = 128;
/// Rates are averaged over this many ticks.
const SAMPLES: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct CommandStats {
    pub(crate) calls: u64,
    pub(crate) nanos: u64,
    pub(crate) rejected: u64,
    pub(crate) failed: u64,
    /// In nanoseconds, up to a second, to two digits.
    pub(crate) durations: Option<Box<Histogram<u64>>>,
}

impl CommandStats {
    #[inline]
    pub(super) fn record(&mut self, elapsed: Nanos) {
        let new = || Histogram::new_with_bounds(1, 1_000_000_000, 2).expect("the bounds are valid");
        self.durations.get_or_insert_with(|| new().into()).saturating_record(elapsed.0);
    }
}

/// The totals whose rates are reported too.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) commands: u64,
    pub(crate) input: u64,
    pub(crate) output: u64,
    pub(crate) replication_input: u64,
    pub(crate) replication_output: u64,
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) totals: Totals,
    samples: VecDeque<(Instant, Totals)>,
    pub(crate) commands: Vec<CommandStats>,
    pub(crate) errors: BTreeMap<String, u64>,
    pub(crate) error_replies: u64,
    pub(crate) unexpected_errors: u64,
    pub(crate) connections: u64,
    pub(crate) rejected_connections: u64,
    pub(crate) query_limit_disconnections: u64,
    pub(crate) output_limit_disconnections: u64,
    pub(crate) evicted_clients: u64,
    pub(crate) full_syncs: u64,
    pub(crate) partial_syncs: u64,
    pub(crate) refused_partial_syncs: u64,
    /// The time of all connections' turns, which is the work that `io-threads` cannot spread.
    pub(crate) busy_time: Duration,
    pub(crate) expiry_time: Duration,
    pub(crate) expiry_slices_exhausted: u64,
    /// Of the keys that active expiry reads, the share that had expired.
    pub(crate) stale_share: f64,
    pub(crate) peak_memory: usize,
    pub(crate) memory_at_start: usize,
}

impl Stats {
    pub(crate) fn new() -> Self {
        let commands = vec![CommandStats::default(); dispatch::all().len()];
        Self { commands, memory_at_start: memory::used(), ..Self::default() }
    }

    /// Counts a command that has its reply. One that blocks is counted when its wait ends.
    #[inline]
    pub(super) fn count_command(&mut self, command: &Command, elapsed: Nanos, has_failed: bool) {
        let stats = &mut self.commands[command.id];
        stats.calls += 1;
        stats.nanos += elapsed.0;
        stats.failed += u64::from(has_failed);
        self.totals.commands += 1;
    }

    pub(crate) fn count_error(&mut self, code: &str) {
        self.error_replies += 1;
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(code) {
            *self.errors.entry(code.to_owned()).or_default() += 1;
        }
    }

    #[inline]
    pub(crate) fn count_traffic(&mut self, peer: Peer, input: usize, output: usize) {
        let (totals, input, output) = (&mut self.totals, input as u64, output as u64);
        totals.input += input;
        totals.output += output;
        totals.replication_input += if peer == Peer::Master { input } else { 0 };
        totals.replication_output += if peer == Peer::Replica { output } else { 0 };
    }

    pub(super) fn sample(&mut self, now: Instant) {
        self.peak_memory = self.peak_memory.max(memory::used());
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((now, self.totals));
    }

    /// How fast one of the totals has lately grown, per second.
    pub(crate) fn rate(&self, total: fn(&Totals) -> u64) -> f64 {
        match (self.samples.front(), self.samples.back()) {
            (Some((from, first)), Some((to, last))) if from < to => {
                (total(last) - total(first)) as f64 / (*to - *from).as_secs_f64()
            }
            _ => 0.0,
        }
    }
}
