//! The gate: replies that wait until what came before them is safe enough.
//!
//! A command such as `WAIT` leaves its client waiting for a [`Requirement`]. Any other reply is
//! written at once, with a [`Stamp`] if something is still unsafe, and the connection sends nothing
//! from there on until the stamp passes. Pipelines flow on meanwhile, so one write or sync of the
//! log, or one round trip to the voters, answers for all of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use picket_replication::Offset;
use picket_resp::Reply;

use super::{Engine, Reason};
use crate::client::{ClientId, Closing, Peer};
use crate::net::{Buffers, Line};
use crate::persistence::log::Sequence;

/// Where a client's writes must be before `WAIT` or `WAITAOF` answers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Requirement {
    pub(crate) offset: Offset,
    pub(crate) replicas: i64,
    pub(crate) on_disk: Option<OnDisk>,
}

/// What `WAITAOF` adds to that.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OnDisk {
    /// The writes' place in our log.
    pub(crate) sequence: Sequence,
    /// Whether we must have synced it too.
    pub(crate) is_local: bool,
}

impl Requirement {
    fn needs_our_log(self) -> bool {
        self.on_disk.is_some_and(|on_disk| on_disk.is_local)
    }
}

/// What must be safe before some output is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    log: Sequence,
    /// What a majority must have confirmed.
    stream: Option<Offset>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Passage {
    Open,
    Shut,
    /// It may never be safe. The client is dropped, which leaves the outcome unknown, as it is.
    Lost,
}

#[derive(Default)]
pub(super) struct Gate {
    waiting: BTreeMap<ClientId, Requirement>,
    /// The connections that hold stamped output.
    holding: Vec<Arc<Line>>,
    /// How often they have been woken. A client notes it, so as to be listed only once.
    round: u64,
}

impl Gate {
    pub(super) fn remove(&mut self, id: ClientId) {
        self.waiting.remove(&id);
    }
}

impl Engine {
    /// Whether our log has the writes on disk, and how many replicas meet the requirement.
    fn progress_of(&self, requirement: Requirement) -> (bool, usize) {
        let is_synced = |OnDisk { sequence, .. }| {
            self.established_log().is_some() && self.persistence.progress.synced >= sequence
        };
        let replicas = self.replication.replicas.iter().filter(|replica| replica.is_online());
        let reached = replicas.filter_map(|replica| {
            if requirement.on_disk.is_some() { replica.synced } else { Some(replica.acknowledged) }
        });
        (
            requirement.on_disk.is_some_and(is_synced),
            reached.filter(|&offset| offset >= requirement.offset).count(),
        )
    }

    pub(crate) fn is_met(&self, requirement: Requirement) -> bool {
        let (is_synced, replicas) = self.progress_of(requirement);
        replicas as i64 >= requirement.replicas && (is_synced || !requirement.needs_our_log())
    }

    /// The reply to a wait, whether it was met or ran out.
    pub(crate) fn report_progress(&self, requirement: Requirement, reply: &mut Reply) {
        let (is_synced, replicas) = self.progress_of(requirement);
        if requirement.on_disk.is_some() {
            reply.array(2);
            reply.flag(is_synced);
        }
        reply.int(replicas);
    }

    /// Holds a client until its requirement is met. All who wait in one batch share one request
    /// for acknowledgements.
    pub(crate) fn hold(
        &mut self,
        id: ClientId,
        requirement: Requirement,
        timeout: Option<Duration>,
    ) {
        self.gate.waiting.insert(id, requirement);
        self.replication.wants_acknowledgements = true;
        let deadline = timeout.map(|timeout| self.clock.after(timeout));
        self.start_waiting(id, Reason::Gate(requirement), deadline);
    }

    /// Called when anything has become safer, or has failed to.
    pub(crate) fn open_gate(&mut self) {
        self.gate.round += 1;
        self.gate.holding.drain(..).for_each(|line| line.ring());
        self.review_waits();
    }

    /// Answers the clients whose requirement is now met, or never can be.
    pub(crate) fn review_waits(&mut self) {
        for (id, requirement) in self.gate.waiting.clone() {
            if self.is_met(requirement) {
                self.time_out(id);
            } else if requirement.needs_our_log() && self.persistence.log.is_none() {
                self.interrupt(id, &crate::commands::NEEDS_LOG);
            }
        }
    }

    /// Stamps the output that a turn wrote from `start` on, and releases whatever may now be sent.
    #[inline]
    pub(super) fn pass_gate(
        &mut self,
        id: ClientId,
        buffers: &mut Buffers,
        start: usize,
        offset_before: Offset,
    ) {
        if self.persistence.log.is_none()
            && !self.config.is_quorum
            && buffers.first_hold().is_none()
        {
            return;
        }
        let peer = self.clients[id].peer;
        if buffers.reply.len() > start {
            let has_seen_data =
                std::mem::take(&mut self.clients[id].has_seen_data) && peer == Peer::Normal;
            let stream = (has_seen_data && self.was_confirming(id))
                .then(|| self.offset_to_confirm(offset_before));
            let progress = &self.persistence.progress;
            let log = match peer {
                // While the log fails, writes are refused, and the refusals must get through.
                _ if self.log_trouble().is_some() => Sequence::default(),
                Peer::Replica => progress.noted,
                _ => progress.changed,
            };
            buffers.hold(start, Stamp { log, stream });
        }
        while let Some(stamp) = buffers.first_hold() {
            match self.passage(stamp, peer) {
                Passage::Open => buffers.release(),
                Passage::Lost => return self.close_client(id, Closing::Now),
                Passage::Shut => {
                    let client = &mut self.clients[id];
                    if client.held_in_round.replace(self.gate.round) != Some(self.gate.round) {
                        self.gate.holding.push(client.socket.line.clone());
                    }
                    return;
                }
            }
        }
    }

    /// A client of the master that we were until now may have replies that it has yet to collect.
    fn was_confirming(&self, id: ClientId) -> bool {
        self.is_confirming() || (self.config.is_quorum && self.clients[id].was_deposed)
    }

    fn passage(&self, stamp: Stamp, peer: Peer) -> Passage {
        if self.durability.member.confirmed() < stamp.stream {
            return if self.is_confirming() && !self.is_stalled() {
                Passage::Shut
            } else {
                Passage::Lost
            };
        }
        // Replicas sync their logs while we sync ours, not after.
        let safe = if peer == Peer::Replica {
            self.persistence.progress.written
        } else {
            self.safe_sequence()
        };
        match self.established_log() {
            Some(log) if safe < stamp.log && log.failure().is_none() => Passage::Shut,
            Some(_) if safe < stamp.log && peer == Peer::Normal => Passage::Lost,
            _ => Passage::Open,
        }
    }
}
