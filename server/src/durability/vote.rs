//! What a server acknowledges to its master, and what its log lets it claim after a restart.

use std::path::PathBuf;

use picket_replication::Offset;
use picket_replication::quorum::LogState;

use super::Durability;
use crate::config::Fsync;
use crate::engine::Engine;
use crate::persistence::log::Integrity;
use crate::replication::Standby;

impl Durability {
    /// The watermark lies beside the state file, so that it stays when the log's folder is replaced.
    pub(crate) fn watermark_path(&self) -> PathBuf {
        self.state_file.with_added_extension("watermark")
    }
}

impl Engine {
    /// Decides whether the data that was just loaded has all that this server acknowledged, and
    /// stores that. `log` is what the log has lost, if the data came from one.
    pub(crate) fn restore_vote(&mut self, log: Option<Integrity>) {
        let offset = self.replication.position().map(|position| position.offset);
        let member = &mut self.durability.member;
        // Data that stands at no offset must not rank by the epoch of a membership record in it
        // either.
        if offset.is_none() && member.has_voters() {
            member.replay(None);
        }
        let is_whole = log.is_none_or(|integrity| integrity == Integrity::Whole);
        member.loaded(offset.filter(|_| is_whole), log.is_some(), self.config.replicaof.is_none());
        self.store_identity();
    }

    /// Takes up the role that the config and the state file allow, once the log is open.
    pub(crate) fn take_up_role(&mut self) {
        self.update_watermark();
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

    /// How much of the stream we may acknowledge.
    fn offset_to_acknowledge(&mut self) -> Option<Offset> {
        let config = &self.config;
        let syncs_first = config.appendfsync == Fsync::Always
            && !config.no_appendfsync_on_rewrite
            && self.established_log().is_some();
        let offset = if syncs_first { self.synced_offset() } else { self.replication.offset() };
        let (durability, progress) = (&mut self.durability, &mut self.persistence.progress);
        if !syncs_first {
            progress.acknowledged_unsynced = progress.changed;
        }
        // What was acknowledged under an earlier policy must have reached the disk too.
        let is_synced = syncs_first && progress.synced >= progress.acknowledged_unsynced;
        durability.member.note_held(offset);
        durability.member.expect_of_log(if is_synced { LogState::Synced } else { LogState::Lossy });
        self.update_watermark();
        if !self.durability.is_store_failing {
            self.store_identity();
        }
        self.durability.member.may_acknowledge().then_some(offset)
    }

    /// As a voter: records how much of the log is synced, so that a restart notices if it is shorter.
    fn update_watermark(&mut self) {
        let (durability, persistence) = (&self.durability, &mut self.persistence);
        if let Some(log) = persistence.log.as_ref().filter(|_| durability.member.has_voters()) {
            persistence.watermark.record(log, || durability.watermark_path());
        }
    }

    /// As a replica: the offset that its next acknowledgement votes for, if it votes.
    pub(crate) fn vote(&mut self) -> Option<Offset> {
        let is_known = self.replication.role.upstream()?.known_as
            == Some(self.durability.member.identity().node);
        let vote =
            if self.config.is_quorum && is_known { self.offset_to_acknowledge() } else { None };
        self.durability.last_acknowledged = vote.or(self.durability.last_acknowledged);
        vote
    }

    /// After each batch: a replica votes at once, and a master counts its own vote.
    #[inline]
    pub(crate) fn cast_vote(&mut self) {
        if !self.config.is_quorum {
            return;
        }
        if self.durability.member.is_leading() {
            if let Some(offset) = self.offset_to_acknowledge() {
                self.durability.last_acknowledged = Some(offset);
                self.count_vote(self.durability.member.identity().node, offset);
            }
        } else if self.master_client().is_some() {
            let (last, vote) = (self.durability.last_acknowledged, self.vote());
            if vote.is_some() && vote != last {
                self.acknowledge_with(vote);
            }
        }
    }
}
