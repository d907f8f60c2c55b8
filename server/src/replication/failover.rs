//! `FAILOVER`: a master that hands its role to a replica, losing nothing.

use std::time::Instant;

use crate::config::Address;
use crate::engine::{Engine, PauseCause, PauseScope};

pub(crate) enum Failover {
    /// Writes are paused until a replica has all of them.
    WaitingForSync { target: Option<Address>, deadline: Option<Instant>, force: bool },
    /// We follow the target, whose promotion rides on our `PSYNC`.
    HandingOver,
}

impl Failover {
    /// The word that `INFO` uses.
    pub(crate) fn state_name(failover: Option<&Self>) -> &'static str {
        match failover {
            None => "no-failover",
            Some(Self::WaitingForSync { .. }) => "waiting-for-sync",
            Some(Self::HandingOver) => "failover-in-progress",
        }
    }
}

impl Engine {
    pub(crate) fn begin_failover(&mut self, failover: Failover) {
        // Asking now saves waiting up to a second for the next acknowledgement.
        self.commit(None);
        self.ask_for_acknowledgements();
        self.replication.failover = Some(failover);
        self.pause(PauseCause::Failover, PauseScope::Writes, None);
    }

    /// Hands over once a suitable replica has caught up.
    pub(crate) fn review_failover(&mut self) {
        let Some(Failover::WaitingForSync { target, deadline, force }) = &self.replication.failover
        else {
            return;
        };
        let mut candidates = self.replication.replicas.iter().filter(|replica| {
            replica.is_online() && target.as_ref().is_none_or(|target| *target == replica.address)
        });
        let caught_up =
            candidates.find(|replica| replica.acknowledged >= self.replication.offset());
        let is_late = deadline.is_some_and(|deadline| self.clock.instant >= deadline);
        let successor = match (caught_up, target) {
            (Some(replica), _) => {
                tracing::info!("Failover target {} is synced, failing over.", replica.address);
                replica.address.clone()
            }
            _ if !is_late => return,
            (None, Some(target)) if *force => {
                tracing::info!("FAILOVER to {target} time out exceeded, failing over.");
                target.clone()
            }
            _ => return self.abort_failover("Replica never caught up before timeout"),
        };
        self.replication.failover = Some(Failover::HandingOver);
        self.follow(successor);
    }

    pub(super) fn complete_hand_over(&mut self) {
        if self.replication.failover.take().is_some() {
            self.unpause(PauseCause::Failover);
        }
    }

    pub(super) fn fail_hand_over(&mut self) {
        self.abort_failover("Failover target rejected psync request");
    }

    /// Goes back to being a master that takes writes.
    pub(crate) fn abort_failover(&mut self, reason: &str) {
        if self.replication.failover.take().is_some() {
            tracing::info!("FAILOVER aborted: {reason}");
            self.promote();
            self.unpause(PauseCause::Failover);
        }
    }
}
