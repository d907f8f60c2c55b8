//! The group's latest failovers, kept for operators. No decision reads them.

use super::Group;
use super::failover::{Failover, Mandate};
use crate::context::Context;
use crate::{Endpoint, Epoch, Millis, Reason, SentinelId, Time};

/// How many failovers a group remembers.
pub const MAX_HISTORY: usize = 32;

/// A failover that ended with a master, as this sentinel saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PastFailover {
    pub(super) at: Time,
    /// Its epoch.
    pub epoch: Epoch,
    /// The master before.
    pub from: Endpoint,
    /// The master after. Under quorum durability it may be the same.
    pub to: Endpoint,
    /// Why it began.
    pub reason: Reason,
    /// From the master's falling silent to its counting as down, if it did.
    pub detection: Option<Millis>,
    /// What only the leader knows, if that was this sentinel.
    pub led: Option<Leadership>,
}

/// The leader's part of a [`PastFailover`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leadership {
    /// The leader.
    pub leader: SentinelId,
    /// Why that server was promoted.
    pub choice: Option<Reason>,
    /// From the master's counting as down, or from the operator's order, to being elected.
    pub election: Millis,
    /// From then to the switch.
    pub promotion: Millis,
}

impl Group {
    /// Call it before the switch, with the failover if it is our own.
    pub(super) fn remember_failover(
        &mut self,
        cx: &Context,
        to: &Endpoint,
        epoch: Epoch,
        ours: Option<&Failover>,
    ) {
        let (reason, down_since) = match (ours.map(|ours| ours.mandate), self.master.down) {
            (Some(Mandate::Operator(_)), _) => (Reason::Ordered(epoch), None),
            (Some(Mandate::Finish { leader, .. }), _) => (Reason::Finishing(leader), None),
            (_, Some((since, cause))) => (Reason::MasterDown(cause), Some(since)),
            (_, None) => (Reason::Announced, None),
        };
        let silent_since = self.master.pulse.silent_since;
        let led = ours.map(|ours| Leadership {
            leader: cx.id,
            choice: self.last_reason.clone(),
            election: ours.elected_at.since(down_since.unwrap_or(ours.began_at)),
            promotion: cx.now.since(ours.elected_at),
        });
        if self.history.len() == MAX_HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(PastFailover {
            at: cx.now,
            epoch,
            from: cx.shown(&self.master.endpoint),
            to: cx.shown(to),
            reason,
            detection: down_since.map(|since| since.since(silent_since.unwrap_or(since))),
            led,
        });
        self.failovers += 1;
    }
}
