//! A master under quorum durability: its voters, its probes, and what it does without a majority.

use std::fmt;
use std::time::{Duration, Instant};

use picket_replication::Offset;
use picket_replication::quorum::{Follower, NodeId, Wait};

use super::Standby;
use crate::config::QuorumReads;
use crate::engine::{Engine, PauseScope};
use crate::replication::Replica;

/// An idle master probes this many times in each `quorum-timeout`, to notice if it is cut off.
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
        })
    }
}

pub(super) struct Confirmation {
    /// Replies wait for the stream to reach this, which it has yet to.
    wanted: Offset,
    /// Where the last probe ends, and when it was sent.
    last_probe: (Offset, Instant),
    /// An offset that is not confirmed, and since when.
    overdue: Option<(Offset, Instant)>,
    is_stalled: bool,
}

impl Confirmation {
    pub(super) fn new(now: Instant) -> Self {
        Self { wanted: Offset(0), last_probe: (Offset(0), now), overdue: None, is_stalled: false }
    }
}

impl Engine {
    /// Whether replies wait for a majority.
    #[inline]
    pub(crate) fn is_confirming(&self) -> bool {
        self.config.is_quorum && self.replication.upstream.is_none()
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
            && self.durability.member.confirmed() >= Some(confirmation.last_probe.0)
        {
            self.probe();
        }
    }

    fn probe(&mut self) {
        if self.durability.member.is_leading() && !self.is_paused(PauseScope::Writes) {
            self.replication.backlog.append(b"*1\r\n$4\r\nPING\r\n");
            self.durability.confirmation.last_probe =
                (self.replication.offset(), self.clock.instant);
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

    fn followers(&self) -> Vec<Follower> {
        let online = self.replication.replicas.iter().filter(|replica| replica.is_streaming());
        let applicants =
            online.filter_map(|replica| self.clients[replica.client].introduction.applicant);
        applicants
            .filter(|applicant| applicant.may_vote)
            .map(|applicant| Follower { node: applicant.node, promise: applicant.promise })
            .collect()
    }

    /// Appends the first roster or the next, if one is due.
    pub(crate) fn review_voters(&mut self) {
        if !self.is_confirming()
            || self.is_paused(PauseScope::Writes)
            || self.persistence.loading.is_some()
        {
            return;
        }
        let (followers, size, now) = (
            self.followers(),
            self.config.quorum_size,
            self.clock.since(self.started).as_millis() as u64,
        );
        let member = &mut self.durability.member;
        let roster = if member.has_voters() {
            member.review(&followers, size, now)
        } else {
            member.found(&followers, size, &mut rand::rng())
        };
        if let Some(roster) = roster {
            let voters = roster
                .electorate
                .iter()
                .flat_map(|electorate| &electorate.voters)
                .map(NodeId::to_string);
            tracing::info!(
                "The voters of epoch {} are now {}",
                roster.epoch,
                voters.collect::<Vec<_>>().join(", ")
            );
            self.append_roster(roster);
        }
    }

    pub(super) fn review_confirmation(&mut self) {
        if !self.is_confirming() || self.persistence.loading.is_some() {
            return;
        }
        self.review_voters();
        let timeout = Duration::from_millis(self.config.quorum_timeout);
        if self.clock.since(self.durability.confirmation.last_probe.1)
            >= timeout / PROBES_PER_TIMEOUT
        {
            self.probe();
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

    /// Whether the voters that are loading our data would complete a majority. A new epoch could
    /// only make them start again.
    fn awaits_sync(&self) -> bool {
        let replicas = || self.replication.replicas.iter();
        replicas().any(|replica| self.is_voter(replica) && !replica.is_streaming())
            && self.has_majority_with(replicas())
    }

    fn voters(&self) -> &[NodeId] {
        self.durability.member.electorate().map_or(&[], |electorate| &electorate.voters)
    }

    fn is_voter(&self, replica: &Replica) -> bool {
        let applicant = self.clients[replica.client].introduction.applicant;
        applicant.is_some_and(|applicant| self.voters().contains(&applicant.node))
    }

    /// Whether the voters among these replicas make a majority with this server.
    pub(crate) fn has_majority_with<'a>(
        &self,
        replicas: impl Iterator<Item = &'a Replica>,
    ) -> bool {
        replicas.filter(|replica| self.is_voter(replica)).count() >= self.voters().len() / 2
    }

    pub(crate) fn awaited(&self) -> Awaited {
        let member = &self.durability.member;
        match (self.standby(), member.wait()) {
            (Some(Standby::Leaving), _) => Awaited::Successor,
            (Some(_), _) if !member.has_voters() => Awaited::Sentinel,
            (Some(_), _) | (_, Some(Wait::Epoch)) => Awaited::Epoch,
            _ if self.is_confirming() && !member.has_voters() => Awaited::Voters,
            _ if self.is_stalled() && self.awaits_sync() => Awaited::Sync,
            _ if self.is_stalled() => Awaited::Majority,
            (_, Some(Wait::Marker)) => Awaited::Marker,
            (_, Some(Wait::CatchUp)) => Awaited::CatchUp,
            (None, None) => Awaited::Nothing,
        }
    }
}
