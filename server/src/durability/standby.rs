//! Being neither master nor anyone's replica, and the ways in and out of that.

use picket_commands::{Error, Outcome};
use picket_replication::quorum::{Answer, Epoch, NotPromoted};

use crate::client::{ClientId, Closing, Peer};
use crate::engine::Engine;
use crate::replication::{Role, Standby};

impl Engine {
    #[inline]
    pub(crate) fn standby(&self) -> Option<Standby> {
        match self.replication.role {
            Role::Standby(reason) => Some(reason),
            Role::Master | Role::Replica(_) => None,
        }
    }

    pub(crate) fn has_sentinel(&self) -> bool {
        self.clients.iter().any(|client| client.is_sentinel)
    }

    /// Makes our sentinels reconnect, which has them read `INFO` at once.
    pub(crate) fn alert_sentinels(&mut self, except: Option<ClientId>) {
        for id in self.clients.select(|client| client.is_sentinel && Some(client.id) != except) {
            self.close_client(id, Closing::AfterReply);
        }
    }

    /// Called at each change of role. A deposed master's clients are closed: they would go on
    /// trusting its reads.
    pub(crate) fn end_term(&mut self, was_master: bool) {
        self.replication.term.advance();
        self.forget_confirmation();
        self.durability.last_acknowledged = None;
        if was_master && (self.config.is_quorum || self.standby().is_some()) {
            for id in
                self.clients.select(|client| client.peer == Peer::Normal && !client.is_sentinel)
            {
                self.clients[id].was_deposed = true;
                self.close_client(id, Closing::AfterReply);
            }
            self.drop_replicas();
        }
        self.open_gate();
    }

    /// Without voters, a restarted master goes on by itself once no sentinel has come for `sentinel-wait`.
    pub(super) fn review_standby(&mut self) {
        let Some(Standby::Restarted(since)) =
            self.standby().filter(|_| !self.durability.member.has_voters())
        else {
            return;
        };
        if self.has_sentinel() {
            self.replication.role = Role::Standby(Standby::Restarted(self.clock.instant));
        } else if self.clock.exceeds(since, self.config.sentinel_wait) {
            tracing::warn!(
                "No sentinel came within sentinel-wait: going on as master. Replicas that hold more will not follow."
            );
            self.durability.member.supervise(false);
            self.promote();
        }
    }

    /// Refuses to make a server master by any way but an epoch.
    pub(crate) fn check_may_promote(&self, command: &str) -> Outcome {
        if self.durability.member.has_voters() {
            return Err(Error::new(format_args!(
                "{command} is refused under 'durability quorum', where only a Picket sentinel can make a master. Use SENTINEL FAILOVER."
            )));
        }
        Ok(())
    }

    /// Promises an epoch, and so stops leading and following.
    pub(crate) fn fence(&mut self, epoch: Epoch) -> Outcome<Answer> {
        self.commit(None);
        let answer = self.durability.member.fence(epoch, self.replication.offset());
        let answer = answer.map_err(|promise| {
            Error::coded(format!("FENCED {promise} is the epoch already promised"))
        })?;
        tracing::info!("Fenced by epoch {epoch}");
        match self.replication.role {
            Role::Master => self.stand_by(Standby::Fenced),
            Role::Standby(_) => {}
            Role::Replica(_) => {
                self.withdraw_consent();
                self.relink();
            }
        }
        if self.store_identity() {
            Ok(answer)
        } else {
            Err(Error::fixed("MISCONF the state file cannot be written"))
        }
    }

    /// Becomes the master of an epoch, if the answers allow. Says whether writes may have been lost.
    pub(crate) fn promote_in(
        &mut self,
        epoch: Epoch,
        answers: &[Answer],
        force: bool,
    ) -> Result<bool, NotPromoted> {
        let promotion = self.durability.member.promote(epoch, answers, force)?;
        self.promote();
        self.append_membership(promotion.membership);
        if promotion.may_have_lost_writes {
            tracing::warn!(
                "Master of epoch {epoch}, without a majority that is sure of its data. Writes since the last sync to disk may be gone."
            );
        } else {
            tracing::info!("MASTER MODE enabled (epoch {epoch})");
        }
        Ok(promotion.may_have_lost_writes)
    }
}
