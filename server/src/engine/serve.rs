//! A connection's turn: its whole batch of requests, under one lock.

use std::time::Instant;

use picket_commands::{Args, Error, Flags};
use picket_resp::{Limits, ProtocolError, Reply, Requests};
use picket_store::PREFETCH_GROUP;

use super::admit::Verdict;
use super::{Engine, Nesting};
use crate::client::{ClientId, Closing, Peer, Replies};
use crate::net::Buffers;

/// A turn ends early once it has produced this much, so that the replies can start flowing.
const TURN_OUTPUT: usize = 256 * 1024;

/// What a connection does after writing what it can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// Waits for input, for the engine to wake it, or for `wake_at`.
    Wait,
    /// Takes another turn: it has requests left.
    Again,
    /// Like `Wait`, but also takes a turn once all is written: the engine has more for it.
    Refill,
    /// Closes once all is written.
    Close,
    /// Closes without writing.
    Drop,
}

pub(crate) struct Turn {
    pub(crate) next: Next,
    pub(crate) wake_at: Option<Instant>,
    /// What the connection may parse before its next turn.
    pub(crate) limits: Limits,
}

impl Engine {
    pub(crate) fn serve(&mut self, id: ClientId, buffers: &mut Buffers) -> Turn {
        let entered = self.clock.ticks;
        let (received, replied) = (std::mem::take(&mut buffers.received), buffers.reply.len());
        let (client, requests) = (&mut self.clients[id], &buffers.requests);
        // The buffers may have been another client's.
        buffers.reply.set_protocol(client.outbox.protocol());
        if received > 0 {
            client.last_active = self.clock.instant;
            client.input = (requests.pending().len(), requests.capacity());
        }
        let offset = self.replication.offset();
        self.time_out_if_due(id);
        self.collect_outbox(id, &mut buffers.reply);
        let mut next = self.run_batch(id, &mut buffers.requests, &mut buffers.reply);
        // In the middle of a script, nothing is shown of the data, and nothing can become safe.
        let stamped_from =
            if self.scripting.running.is_some() { buffers.reply.len() } else { replied };
        self.end_batch();
        if next == Next::Wait && !buffers.requests.pending().is_empty() {
            // It grows for the rest of a long argument now, so that the client is charged for that.
            buffers.requests.read_buffer();
        }
        self.check_input(id, &buffers.requests);
        self.collect_outbox(id, &mut buffers.reply);
        if self.clients[id].peer == Peer::Replica {
            next = if self.feed_replica(id, buffers) { Next::Refill } else { next };
        } else {
            self.check_output(id, buffers.unsent());
            self.count_client_memory(id, buffers.unsent());
        }
        self.pass_gate(id, buffers, stamped_from, offset);
        self.stats.busy_time += self.clock.split(entered).into();
        let (limits, client) = (self.limits_for(id), &self.clients[id]);
        self.stats.count_traffic(
            client.peer,
            received,
            buffers.reply.len().saturating_sub(replied),
        );
        let next = match client.closing {
            Some(Closing::Now) => Next::Drop,
            Some(Closing::AfterReply) => Next::Close,
            None => next,
        };
        Turn { next, wake_at: client.waiting.as_ref().and_then(|waiting| waiting.deadline), limits }
    }

    /// Whether a client can take a turn in the middle of a script. Its outbox must wait, since it
    /// may show what the script has done so far.
    pub(crate) fn may_interrupt(&self, id: ClientId) -> bool {
        let client = &self.clients[id];
        client.peer == Peer::Normal && client.waiting.is_none() && client.outbox.is_empty()
    }

    /// What is done once for all the commands of a turn, or of a step of background work.
    pub(crate) fn end_batch(&mut self) {
        if self.scripting.running.is_some() {
            return;
        }
        self.limit_tracking();
        self.broadcast_invalidations();
        self.flush_stream();
        self.schedule_log_write();
        self.cast_vote();
        self.reclaimer.take(self.keyspace.take_garbage());
    }

    fn run_batch(&mut self, id: ClientId, requests: &mut Requests, reply: &mut Reply) -> Next {
        let enough = reply.len() + TURN_OUTPUT;
        if !self.has_request(id, requests, reply) {
            return Next::Wait;
        }
        self.keyspace.offered = requests.large_buffer();
        let (mut rest, mut args, mut done) = (requests.iter(), picket_resp::Args::new(), 0);
        while reply.len() < enough && self.clients[id].is_ready() {
            if done % PREFETCH_GROUP == 0 && rest.len() > 1 {
                self.prefetch(self.clients[id].db, rest.clone());
            }
            let Some(request) = rest.next() else { break };
            request.args_into(&mut args);
            done += usize::from(self.run_request(id, &args, request.wire(), reply));
        }
        drop((rest, args));
        self.keyspace.offered = None;
        requests.pop_many(done);
        if self.has_request(id, requests, reply) { Next::Again } else { Next::Wait }
    }

    /// Whether the client has a request that can run now.
    #[inline]
    fn has_request(&mut self, id: ClientId, requests: &mut Requests, reply: &mut Reply) -> bool {
        self.clients[id].is_ready()
            && requests.parse(self.limits_for(id)).unwrap_or_else(|error| {
                self.refuse_input(id, error, reply);
                false
            })
    }

    /// Runs one request, and says whether it is done with. If not, its client now waits.
    #[inline]
    fn run_request(
        &mut self,
        id: ClientId,
        args: Args<'_>,
        wire: Option<&[u8]>,
        reply: &mut Reply,
    ) -> bool {
        if self.clients[id].tracker.is_some() {
            self.prepare_cache(id, reply);
        }
        let mark = reply.mark();
        let is_from_master = self.clients[id].peer == Peer::Master;
        if is_from_master && wire.is_none() {
            tracing::warn!("The master sent an inline command, so its stream is corrupt");
            self.close_client(id, Closing::Now);
            return true;
        }
        if !args.is_empty() {
            // A script that is being interrupted keeps its time, and its effects stay staged.
            let is_interruption = self.scripting.running.is_some();
            if !is_interruption {
                self.clock.advance();
            }
            match self.admit(id, args, reply) {
                Verdict::Answered => {}
                Verdict::Postponed => return false,
                Verdict::Run(command) => {
                    self.execute(id, command, args, wire, reply, Nesting::Top);
                    if !is_interruption {
                        self.commit(Some(id));
                        self.serve_blocked();
                    }
                }
            }
            let client = &mut self.clients[id];
            if let Some(tracker) = client.tracker.as_mut().filter(|_| client.transaction.is_none())
            {
                tracker.has_opted &=
                    client.last_command.is_some_and(|last| last.has(Flags::OPTS_CACHE));
            }
            if client.replies != Replies::On || client.peer != Peer::Normal {
                let is_push = client.last_command.is_some_and(|last| last.has(Flags::PUSHES));
                if !is_push || client.peer != Peer::Normal {
                    reply.rewind(mark);
                }
                client.replies = match client.replies {
                    Replies::SkipNext => Replies::Skip,
                    Replies::Skip => Replies::On,
                    other => other,
                };
            }
            self.collect_outbox(id, reply);
        }
        if is_from_master {
            self.relay(id, wire.unwrap_or_default());
        }
        true
    }

    /// Tells a caching client of the keys that make way for its next request, before the reply.
    #[cold]
    fn prepare_cache(&mut self, id: ClientId, reply: &mut Reply) {
        self.make_room();
        self.limit_tracking();
        self.collect_outbox(id, reply);
    }

    /// Runs a command of the log. One that cannot even be tried is an error.
    pub(crate) fn replay(
        &mut self,
        id: ClientId,
        args: Args<'_>,
        reply: &mut Reply,
    ) -> Result<(), String> {
        crate::persistence::log::check_command(&self.names, args)?;
        if let Verdict::Run(command) = self.admit(id, args, reply) {
            self.execute(id, command, args, None, reply, Nesting::Top);
        }
        reply.buffer().clear();
        Ok(())
    }

    #[inline]
    fn collect_outbox(&mut self, id: ClientId, reply: &mut Reply) {
        if !self.clients[id].outbox.is_empty() {
            self.empty_outbox(id, reply);
        }
    }

    #[inline(never)]
    fn empty_outbox(&mut self, id: ClientId, reply: &mut Reply) {
        let outbox = std::mem::take(self.clients[id].outbox.buffer());
        self.eviction_notices = self.eviction_notices.saturating_sub(outbox.capacity());
        if reply.is_empty() && outbox.len() > reply.buffer().capacity() {
            *reply.buffer() = outbox;
        } else {
            reply.raw(&outbox);
        }
    }

    #[inline]
    fn limits_for(&self, id: ClientId) -> Limits {
        let max_bulk = match self.clients[id].peer {
            Peer::Master => usize::MAX,
            _ if self.must_authenticate(id) => return Limits::Unauthenticated,
            _ => self.config.proto_max_bulk_len,
        };
        // A key's length is kept in 32 bits.
        Limits::Authenticated { max_bulk: max_bulk.min(u32::MAX as usize) }
    }

    #[cold]
    fn refuse_input(&mut self, id: ClientId, error: ProtocolError, reply: &mut Reply) {
        let client = &self.clients[id];
        if client.peer == Peer::Normal {
            tracing::debug!("{error}, from client {}", client.socket.remote);
            self.write_error(&Error::new(error), reply);
        } else {
            tracing::warn!("{error}, on the replication link with {}", client.socket.remote);
        }
        self.close_client(id, Closing::AfterReply);
    }

    fn check_input(&mut self, id: ClientId, requests: &Requests) {
        let limit = match self.limits_for(id) {
            Limits::Unauthenticated => 1 << 20,
            Limits::Authenticated { .. } => self.config.query_buffer_limit,
        };
        let client = &mut self.clients[id];
        // An empty buffer is about to go back to the thread.
        let pending = requests.pending().len();
        client.input = (pending, if pending > 0 { requests.capacity() } else { 0 });
        let queued = client.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        if client.input.0 + queued > limit
            && client.peer != Peer::Master
            && client.closing.is_none()
        {
            let remote = &client.socket.remote;
            tracing::warn!(
                "Closing client that reached max query buffer length: id={id} addr={remote}"
            );
            self.stats.query_limit_disconnections += 1;
            self.close_client(id, Closing::Now);
        }
    }
}
