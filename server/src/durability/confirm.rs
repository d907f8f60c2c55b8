//! A master under quorum durability: its probes, and what it does without a majority.

use std::fmt;
use std::time::{Duration, Instant};

use picket_replication::Offset;
use picket_replication::quorum::{NodeId, SeatReport, Wait};
use picket_resp::write_command;

use crate::config::QuorumReads;
use crate::engine::{Engine, PauseScope};
use crate::replication::Standby;

/// Even an idle master probes this many times in each `quorum-timeout`, to notice if it is cut off.
const PROBES_PER_TIMEOUT: u32 = 4;

/// What a server is waiting for. `docs/guarantees.md` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaited {
    Nothing,
    Voters,
    Marker,
    Sync,
    Majority,
    Epoch,
    Sentinel,
    Successor,
    CatchUp,
    Seat,
}

/// The word that `INFO` uses.
impl fmt::Display for Awaited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Nothing => "nothing",
            Self::Voters => "voters",
            Self::Marker => "marker",
            Self::Sync => "sync",
            Self::Majority => "majority",
            Self::Epoch => "epoch",
            Self::Sentinel => "sentinel",
            Self::Successor => "successor",
            Self::CatchUp => "catch-up",
            Self::Seat => "seat",
        })
    }
}

pub(super) struct Confirmation {
    /// Replies wait for the stream to reach this, which it has yet to.
    wanted: Offset,
    /// Where the last probe ends.
    last_probe: Offset,
    /// When the last periodic probe was sent.
    last_report: Instant,
    /// An offset that is not confirmed, and since when.
    overdue: Option<(Offset, Instant)>,
    is_stalled: bool,
}

impl Confirmation {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            wanted: Offset(0),
            last_probe: Offset(0),
            last_report: now,
            overdue: None,
            is_stalled: false,
        }
    }
}

impl Engine {
    /// Whether replies wait for a majority.
    #[inline]
    pub(crate) fn is_confirming(&self) -> bool {
        self.config.is_quorum && self.replication.role.is_master()
    }

    /// Whether nothing has been confirmed for `quorum-timeout`.
    #[inline]
    pub(crate) fn is_stalled(&self) -> bool {
        self.durability.confirmation.is_stalled
    }

    pub(super) fn forget_confirmation(&mut self) {
        self.durability.confirmation = Confirmation::new(self.clock.instant);
    }

    /// The offset that must be confirmed before the replies of a turn are sent, if the stream was
    /// at `before` when the turn began.
    ///
    /// It must have been appended after their commands arrived. Otherwise a master that was
    /// deposed without knowing could answer with old data.
    #[inline]
    pub(crate) fn offset_to_confirm(&mut self, before: Offset) -> Offset {
        let now = self.replication.offset();
        // A pause stops the probes that bound how stale a local read can be.
        if now > before
            || (self.config.quorum_reads == QuorumReads::Local
                && !self.is_paused(PauseScope::Writes))
        {
            return now;
        }
        self.durability.confirmation.wanted = now + 1;
        self.probe_if_wanted();
        now + 1
    }

    /// One probe is in flight at a time, and all the reads that arrive meanwhile share the next.
    pub(crate) fn probe_if_wanted(&mut self) {
        let confirmation = &self.durability.confirmation;
        if confirmation.wanted > self.replication.offset()
            && self.durability.member.confirmed() >= Some(confirmation.last_probe)
        {
            self.probe(None);
        }
    }

    /// Appends a `PING` for the replicas to acknowledge, which may carry a report on the voters.
    pub(super) fn probe(&mut self, seats: Option<SeatReport>) {
        if self.durability.member.is_leading() && !self.is_paused(PauseScope::Writes) {
            match seats {
                None => self.replication.backlog.append(b"*1\r\n$4\r\nPING\r\n"),
                Some(report) => {
                    let mut ping = Vec::new();
                    write_command(&mut ping, &["PING", &report.to_string()]);
                    self.replication.backlog.append(&ping);
                }
            }
            self.durability.confirmation.last_probe = self.replication.offset();
            self.flush_stream();
            self.schedule_log_write();
            self.cast_vote();
        }
    }

    pub(crate) fn count_vote(&mut self, node: NodeId, offset: Offset) {
        if !self.durability.member.count_vote(node, offset) {
            return;
        }
        let (confirmed, confirmation) =
            (self.durability.member.confirmed(), &mut self.durability.confirmation);
        if confirmation.overdue.take_if(|(offset, _)| confirmed >= Some(*offset)).is_some()
            && std::mem::take(&mut confirmation.is_stalled)
        {
            tracing::info!("A majority of voters confirms writes, so commands are taken.");
        }
        self.open_gate();
        self.probe_if_wanted();
    }

    pub(super) fn review_confirmation(&mut self) {
        if !self.is_confirming() || self.persistence.loading.is_some() {
            return;
        }
        self.review_voters();
        let timeout = Duration::from_millis(self.config.quorum_timeout);
        if self.clock.since(self.durability.confirmation.last_report)
            >= timeout / PROBES_PER_TIMEOUT
        {
            self.durability.confirmation.last_report = self.clock.instant;
            self.probe(self.durability.member.seat_report(self.config.quorum_size));
        }
        self.probe_if_wanted();
        let (offset, confirmation) = (self.replication.offset(), &mut self.durability.confirmation);
        if self.durability.member.confirmed() >= Some(offset) {
            return;
        }
        let (_, since) = *confirmation.overdue.get_or_insert((offset, self.clock.instant));
        if self.clock.since(since) >= timeout
            && !std::mem::replace(&mut confirmation.is_stalled, true)
        {
            tracing::warn!(
                "Nothing was confirmed within quorum-timeout, so commands are refused. Waiting for: {}",
                self.awaited()
            );
            self.open_gate();
            if self.durability.member.has_voters() {
                self.alert_sentinels(None);
            }
        }
    }

    pub(crate) fn awaited(&self) -> Awaited {
        let member = &self.durability.member;
        match (self.standby(), member.wait(self.config.may_vote())) {
            (Some(Standby::Leaving), _) => Awaited::Successor,
            (Some(_), _) if !member.has_voters() => Awaited::Sentinel,
            (Some(_), _) | (_, Some(Wait::Epoch)) => Awaited::Epoch,
            _ if self.is_confirming() && !member.has_voters() => Awaited::Voters,
            _ if self.is_stalled() && self.awaits_sync() => Awaited::Sync,
            _ if self.is_stalled() => Awaited::Majority,
            (_, Some(Wait::Marker)) => Awaited::Marker,
            (_, Some(Wait::CatchUp)) => Awaited::CatchUp,
            (_, Some(Wait::Seat)) => Awaited::Seat,
            (_, Some(Wait::Sentinel)) => Awaited::Sentinel,
            (None, None) => Awaited::Nothing,
        }
    }
}
