//! What a server acknowledges to its master, and what its log lets it claim after a restart.

use picket_replication::Offset;
use picket_replication::quorum::LogState;

use super::Standby;
use crate::config::Fsync;
use crate::engine::Engine;

impl Engine {
    /// Takes up the role that the config and the state file allow, once the data is loaded.
    pub(crate) fn take_up_role(&mut self, from_log: bool) {
        let offset = self.replication.position().map(|position| position.offset);
        self.durability.member.loaded(offset, from_log, self.config.replicaof.is_none());
        self.store_identity();
        match self.config.replicaof.clone() {
            Some(master) => self.follow(master),
            None if self.must_await_sentinel() => {
                self.stand_by(Standby::Restarted(self.clock.instant))
            }
            None => {}
        }
    }

    /// Notes that everything is on disk, just before a clean exit.
    pub(crate) fn close_identity(&mut self) {
        if self.durability.member.identity().log != LogState::Synced {
            self.durability.member.expect_of_log(LogState::ClosedAt(self.replication.offset()));
            self.store_identity();
        }
    }

    /// How much of the stream we may vouch for.
    fn vouch(&mut self) -> Option<Offset> {
        let config = &self.config;
        let syncs_first = config.appendfsync == Fsync::Always
            && !config.no_appendfsync_on_rewrite
            && self.established_log().is_some();
        let offset = if syncs_first { self.synced_offset() } else { self.replication.offset() };
        let durability = &mut self.durability;
        // What was vouched for under an earlier policy must have reached the disk too.
        let is_synced = syncs_first
            && (durability.member.identity().log == LogState::Synced
                || Some(offset) >= durability.last_vouched);
        durability.member.vouch(offset);
        durability.member.expect_of_log(if is_synced { LogState::Synced } else { LogState::Lossy });
        if !durability.is_store_failing {
            self.store_identity();
        }
        self.durability.member.vouch(offset)
    }

    /// As a replica: what its next acknowledgement vouches for, if it votes.
    pub(crate) fn vote(&mut self) -> Option<Offset> {
        let is_known = self.replication.upstream.as_ref()?.known_as
            == Some(self.durability.member.identity().node);
        let vote = if self.config.is_quorum && is_known { self.vouch() } else { None };
        self.durability.last_vouched = vote.or(self.durability.last_vouched);
        vote
    }

    /// After each batch: a replica votes at once, and a master counts its own vote.
    #[inline]
    pub(crate) fn cast_vote(&mut self) {
        if !self.config.is_quorum {
            return;
        }
        if self.durability.member.is_leading() {
            if let Some(offset) = self.vouch() {
                self.durability.last_vouched = Some(offset);
                self.count_vote(self.durability.member.identity().node, offset);
            }
        } else if self.master_client().is_some() {
            let (last, vote) = (self.durability.last_vouched, self.vote());
            if vote.is_some() && vote != last {
                self.acknowledge_with(vote);
            }
        }
    }
}
