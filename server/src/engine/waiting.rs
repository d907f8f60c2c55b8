//! Clients that wait: each for one reason, with at most one deadline, which its own connection keeps.

use std::time::Instant;

use picket_commands::Error;
use picket_resp::Reply;

use super::blocking::KeyWait;
use super::{Engine, Nanos, Requirement};
use crate::client::ClientId;

pub(crate) struct Waiting {
    pub(crate) reason: Reason,
    pub(crate) deadline: Option<Instant>,
}

pub(crate) enum Reason {
    /// For one of some keys to change.
    Keys(KeyWait),
    /// For its writes to be acknowledged.
    Gate(Requirement),
    /// For a pause to end. Its request is still unread, and is tried again.
    Paused,
    /// For the memory that it flushed to be free.
    Freeing,
    /// For the shutdown that it asked for. It is answered only if that fails.
    Shutdown,
}

impl Engine {
    pub(crate) fn start_waiting(
        &mut self,
        id: ClientId,
        reason: Reason,
        deadline: Option<Instant>,
    ) {
        self.clients[id].waiting = Some(Waiting { reason, deadline });
    }

    /// Ends a client's wait, if it has one, and lets it go on with its requests.
    pub(crate) fn stop_waiting(&mut self, id: ClientId) -> Option<Reason> {
        let client = &mut self.clients[id];
        let reason = client.waiting.take()?.reason;
        client.last_active = self.clock.instant;
        client.wake();
        match &reason {
            Reason::Keys(wait) => self.blocked.remove(wait),
            Reason::Gate(_) => self.gate.remove(id),
            Reason::Paused | Reason::Freeing | Reason::Shutdown => {}
        }
        Some(reason)
    }

    /// Writes a reply for a client whose turn it is not.
    pub(crate) fn reply_later<R>(
        &mut self,
        id: ClientId,
        write: impl FnOnce(&mut Self, &mut Reply) -> R,
    ) -> R {
        let client = &mut self.clients[id];
        // The reply goes before any message that writing it causes.
        let (mut reply, place) = (Reply::new(client.outbox.protocol()), client.outbox.mark());
        let result = write(self, &mut reply);
        let client = &mut self.clients[id];
        client.has_seen_data = true;
        if client.replies == crate::client::Replies::On {
            client.outbox.insert(place, |outbox| outbox.raw(reply.as_bytes()));
        }
        result
    }

    #[inline]
    pub(super) fn time_out_if_due(&mut self, id: ClientId) {
        let deadline = self.clients[id].waiting.as_ref().and_then(|waiting| waiting.deadline);
        if deadline.is_some_and(|deadline| deadline <= self.clock.instant) {
            self.time_out(id);
        }
    }

    /// Ends a wait with the reply that its deadline would bring.
    pub(crate) fn time_out(&mut self, id: ClientId) {
        match self.stop_waiting(id) {
            Some(Reason::Keys(wait)) => {
                self.stats.count_command(wait.command, Nanos(0), false);
                self.reply_later(id, |_, reply| reply.null_array());
            }
            Some(Reason::Gate(requirement)) => {
                self.reply_later(id, |engine, reply| engine.report_progress(requirement, reply));
            }
            _ => {}
        }
    }

    /// Ends a wait with an error.
    pub(crate) fn interrupt(&mut self, id: ClientId, error: &Error) {
        if let Some(Reason::Keys(wait)) = self.stop_waiting(id) {
            self.stats.count_command(wait.command, Nanos(0), true);
        }
        self.reply_later(id, |engine, reply| engine.write_error(error, reply));
    }

    /// The clients that wait for a reason that `is_wanted` accepts.
    pub(crate) fn waiting_for(&self, is_wanted: impl Fn(&Reason) -> bool) -> Vec<ClientId> {
        self.clients.select(|client| {
            client.waiting.as_ref().is_some_and(|waiting| is_wanted(&waiting.reason))
        })
    }
}
