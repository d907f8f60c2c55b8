//! Accounting for memory, and staying under `maxmemory`.

use std::time::Duration;

use picket_store::{Eviction, Victims};

use super::{Engine, PauseScope};
use crate::client::Peer;
use crate::memory;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    Enough,
    /// Too little yet, but more is on its way, so commands may run.
    Coming,
    None,
}

/// The memory in use, by purpose.
#[derive(Clone, Copy)]
pub(crate) struct Breakdown {
    pub(crate) used: usize,
    pub(crate) peak: usize,
    pub(crate) at_start: usize,
    pub(crate) clients: usize,
    pub(crate) backlog: usize,
    /// The stream beyond the backlog's size, which lagging replicas still need.
    pub(crate) for_replicas: usize,
    tables: usize,
}

impl Breakdown {
    pub(crate) fn overhead(self) -> usize {
        self.at_start + self.clients + self.backlog + self.for_replicas + self.tables
    }

    pub(crate) fn dataset(self) -> usize {
        self.used.saturating_sub(self.overhead())
    }
}

impl Engine {
    pub(crate) fn memory_breakdown(&mut self) -> Breakdown {
        let used = memory::used();
        let lag = if self.replication.replicas.is_empty() { 0 } else { self.excess_backlog() };
        self.stats.peak_memory = self.stats.peak_memory.max(used);
        let clients = self.clients.iter().filter(|client| client.peer != Peer::Replica);
        Breakdown {
            used,
            peak: self.stats.peak_memory,
            at_start: self.stats.memory_at_start,
            clients: clients.map(|client| client.input.1 + client.unsent()).sum(),
            backlog: self.replication.backlog.memory_usage() - lag,
            for_replicas: lag + self.held_by_replicas(),
            tables: self.keyspace.indexes().map(|db| self.keyspace.overhead(db)).sum(),
        }
    }

    /// The memory that does not count towards `maxmemory`: what the log and lagging replicas
    /// hold, and fresh news of evictions. Evicting for it would only make more of it.
    pub(crate) fn uncounted_memory(&self) -> usize {
        let connections = self.held_by_replicas() + self.reclaimer.held_by_closing();
        self.excess_backlog() + connections + self.held_for_log() + self.eviction_notices
    }

    pub(crate) fn held_for_log(&self) -> usize {
        self.persistence.log.as_ref().map_or(0, |log| log.buffered())
    }

    fn held_by_replicas(&self) -> usize {
        let replicas = self.replication.replicas.iter();
        replicas.map(|replica| self.clients[replica.client].socket.line.allocated()).sum()
    }

    fn excess_backlog(&self) -> usize {
        self.replication.backlog.memory_usage().saturating_sub(self.config.repl_backlog_size)
    }

    #[inline]
    pub(crate) fn is_over_maxmemory(&self) -> bool {
        let (limit, used) = (self.config.maxmemory, memory::used());
        limit > 0 && used > limit && used.saturating_sub(self.uncounted_memory()) > limit
    }

    /// Evicts if need be, and says whether commands that take memory may run.
    #[inline]
    pub(super) fn make_room(&mut self) -> bool {
        self.config.maxmemory == 0 || self.evict() != Room::None
    }

    pub(super) fn evict(&mut self) -> Room {
        let is_exempt = (!self.replication.role.is_master()
            && self.config.replica_ignore_maxmemory)
            || self.persistence.loading.is_some()
            || self.scripting.running.is_some()
            || self.is_paused(PauseScope::Writes);
        if is_exempt || !self.is_over_maxmemory() {
            return Room::Enough;
        }
        let Some((victims, order)) = self.config.maxmemory_policy.eviction() else {
            return Room::None;
        };
        let started = self.clock.instant;
        let room = self.evict_for_a_while(victims, order);
        self.note_spike("eviction-cycle", self.clock.since(started));
        room
    }

    fn evict_for_a_while(&mut self, victims: Victims, order: Eviction) -> Room {
        let deadline = self.clock.after(eviction_time(self.config.eviction_tenacity));
        self.observe_keyspace();
        for count in 1.. {
            // What is being freed elsewhere may be all that is needed.
            if self.reclaimer.pending() > 0 || (count % 16 == 0 && self.clock.lap() > deadline) {
                return Room::Coming;
            }
            if !self.keyspace.evict(victims, order, self.config.maxmemory_samples, self.clock.now) {
                return Room::None;
            }
            let before = memory::used();
            self.publish_changes(None);
            self.eviction_notices += memory::used().saturating_sub(before);
            self.commit(None);
            self.reclaimer.take(self.keyspace.take_garbage());
            if !self.is_over_maxmemory() {
                break;
            }
        }
        Room::Enough
    }
}

/// As in Redis: 50 µs a step up to 10, then 15% more a step, and no limit at 100.
fn eviction_time(tenacity: u32) -> Duration {
    match tenacity {
        0..=10 => Duration::from_micros(50 * u64::from(tenacity)),
        11..100 => Duration::from_micros(500).mul_f64(1.15_f64.powi(tenacity as i32 - 10)),
        _ => Duration::MAX,
    }
}
