//! The gate: replies that wait until an offset of the stream is safe enough.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_replication::Offset;
use picket_resp::Reply;

use super::{Engine, Reason};
use crate::client::ClientId;

/// Where a client's writes must be before it is answered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Requirement {
    pub(crate) offset: Offset,
    /// How many replicas must have applied them.
    pub(crate) replicas: i64,
}

#[derive(Default)]
pub(super) struct Gate {
    waiting: BTreeMap<ClientId, Requirement>,
}

impl Gate {
    pub(super) fn remove(&mut self, id: ClientId) {
        self.waiting.remove(&id);
    }
}

impl Engine {
    pub(crate) fn is_met(&self, requirement: Requirement) -> bool {
        self.replication.count_acknowledged(requirement.offset) as i64 >= requirement.replicas
    }

    /// The reply to a wait, whether it was met or ran out.
    pub(crate) fn report_progress(&self, requirement: Requirement, reply: &mut Reply) {
        reply.int(self.replication.count_acknowledged(requirement.offset));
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

    /// Lets through the clients whose requirement is now met.
    pub(crate) fn open_gate(&mut self) {
        let waiting =
            self.gate.waiting.iter().filter(|(_, requirement)| self.is_met(**requirement));
        for id in waiting.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.time_out(id);
        }
    }
}
