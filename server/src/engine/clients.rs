//! Clients arriving, leaving, and going over their limits.

use picket_commands::{Error, Outcome};

use super::{Engine, PauseScope};
use crate::client::{Client, ClientId, Closing, Peer, Socket};
use crate::config::OutputLimit;

/// A lower `maxmemory-clients` would close even the client that came to raise it.
const MIN_CLIENT_MEMORY: usize = 128 << 10;

/// For a client that has never logged in, which could otherwise pile up refusals without end.
const STRANGER_OUTPUT: OutputLimit = OutputLimit { hard: 64 << 10, soft: 0, soft_seconds: 0 };

const PROTECTED: Error = Error::fixed(
    "DENIED Picket is running in protected mode: the default user has no password, so only clients \
     on this machine may connect. From this machine, set a password with 'CONFIG SET requirepass', \
     or turn the protection off with 'CONFIG SET protected-mode no' if the network is trusted; then \
     run 'CONFIG REWRITE' to keep the change.",
);

impl Engine {
    pub(crate) fn add_client(&mut self, socket: Socket) -> Outcome<ClientId> {
        let is_open = self.acl.is_default_passwordless();
        let refusal = if self.clients.len() >= self.config.maxclients as usize {
            Error::new("max number of clients reached")
        } else if self.config.protected_mode && is_open && !socket.remote.is_local() {
            PROTECTED
        } else {
            tracing::debug!("Accepted {}", socket.remote);
            self.stats.connections += 1;
            let client = self.clients.add(socket, self.clock.instant);
            client.user = self.acl.implicit_user();
            return Ok(client.id);
        };
        self.stats.rejected_connections += 1;
        Err(refusal)
    }

    /// Detaches a client from everything at once. Its connection ends on its next turn.
    pub(crate) fn close_client(&mut self, id: ClientId, how: Closing) {
        let client = &mut self.clients[id];
        client.wake();
        if client.closing.is_some() {
            client.closing = client.closing.filter(|_| how == Closing::AfterReply).or(Some(how));
            return;
        }
        client.closing = Some(how);
        self.client_memory -= std::mem::take(&mut client.counted_memory);
        match client.peer {
            Peer::Normal | Peer::Log => {}
            Peer::Master => self.lose_master(id),
            Peer::Replica => self.lose_replica(id),
        }
        self.detach(id);
        self.clients.unlist(id);
    }

    fn detach(&mut self, id: ClientId) {
        self.stop_waiting(id);
        self.watches.forget(id);
        self.end_subscriptions(id);
    }

    /// Stops all that is sent to a client unasked: messages, invalidations and `MONITOR`'s feed.
    pub(crate) fn end_subscriptions(&mut self, id: ClientId) {
        self.pubsub.forget(id);
        self.stop_tracking(id);
        self.observers.monitors.retain(|&monitor| monitor != id);
        let client = &mut self.clients[id];
        (client.is_subscriber, client.is_monitor) = (false, false);
    }

    /// Called by a connection as it ends.
    pub(crate) fn remove_client(&mut self, id: ClientId) {
        self.close_client(id, Closing::Now);
        // If it was closed in the middle of a request, the rest of that may have attached it again.
        self.detach(id);
        self.clients.remove(id);
    }

    fn output_limit(&self, client: &Client) -> OutputLimit {
        let limits = &self.config.output_limits;
        match client.peer {
            // What a replica has not read is in the backlog, whose size is set aside anyway.
            Peer::Replica if limits.replica.hard > 0 => OutputLimit {
                hard: limits.replica.hard.max(self.config.repl_backlog_size),
                ..limits.replica
            },
            Peer::Replica => limits.replica,
            _ if client.is_subscriber => limits.pubsub,
            Peer::Normal if self.must_authenticate(client.id) && !client.has_logged_out => {
                STRANGER_OUTPUT
            }
            _ => limits.normal,
        }
    }

    /// Closes a client that has too much `unsent` output, or has had nearly too much for too long.
    #[inline]
    pub(crate) fn check_output(&mut self, id: ClientId, unsent: usize) {
        let limit = self.output_limit(&self.clients[id]);
        let client = &mut self.clients[id];
        let reaches = |limit: usize| limit > 0 && unsent >= limit;
        let since = client.over_soft_limit_since.or(Some(self.clock.instant));
        client.over_soft_limit_since = since.filter(|_| reaches(limit.soft));
        let has_lingered = client
            .over_soft_limit_since
            .is_some_and(|since| self.clock.exceeds(since, limit.soft_seconds));
        if (reaches(limit.hard) || has_lingered) && client.closing != Some(Closing::Now) {
            let remote = &client.socket.remote;
            tracing::warn!(
                "Client id={id} addr={remote} closed for overcoming of output buffer limits."
            );
            self.stats.output_limit_disconnections += 1;
            self.close_client(id, Closing::Now);
        }
    }

    /// Counts a client's buffers after its turn, and closes the largest clients while all together
    /// are over `maxmemory-clients`.
    #[inline]
    pub(crate) fn count_client_memory(&mut self, id: ClientId, unsent: usize) {
        let limit = self.config.maxmemory_clients.of(self.config.maxmemory);
        if limit == 0 {
            return;
        }
        self.recount(id, unsent);
        if self.client_memory > limit.max(MIN_CLIENT_MEMORY) {
            self.evict_clients(id, limit.max(MIN_CLIENT_MEMORY));
        }
    }

    fn recount(&mut self, id: ClientId, unsent: usize) {
        let client = &mut self.clients[id];
        let is_exempt = client.no_evict || client.peer != Peer::Normal || client.closing.is_some();
        let memory = if is_exempt { 0 } else { client.buffer_memory(unsent) };
        self.client_memory =
            self.client_memory + memory - std::mem::replace(&mut client.counted_memory, memory);
    }

    #[cold]
    fn evict_clients(&mut self, current: ClientId, limit: usize) {
        // Output drains without a turn, so the others' figures may be too high.
        let mut largest = Vec::new();
        for id in self.clients.select(|client| client.counted_memory > 0) {
            if id != current {
                self.recount(id, self.clients[id].unsent());
            }
            largest.push((self.clients[id].counted_memory, id));
        }
        largest.sort_unstable_by_key(|&(memory, _)| memory);
        while self.client_memory > limit
            && let Some((memory, id)) = largest.pop()
        {
            tracing::info!(
                "Evicting client: id={id} addr={} tot-mem={memory}",
                self.clients[id].socket.remote
            );
            self.stats.evicted_clients += 1;
            self.reclaimer.await_closing(&self.clients[id].socket.line);
            self.close_client(id, Closing::Now);
        }
    }

    /// Closes the clients that are idle or behind for too long.
    pub(super) fn review_clients(&mut self) {
        // A paused client looks idle through no fault of its own.
        let timeout =
            Some(self.config.timeout).filter(|&s| s > 0 && !self.is_paused(PauseScope::Writes));
        for id in self.clients.select(|client| client.peer == Peer::Normal) {
            let client = &self.clients[id];
            let is_exempt = client.is_subscriber || client.is_monitor || client.waiting.is_some();
            if !is_exempt
                && timeout.is_some_and(|seconds| self.clock.exceeds(client.last_active, seconds))
            {
                tracing::debug!("Closing idle client");
                self.close_client(id, Closing::Now);
            } else if client.over_soft_limit_since.is_some() {
                self.check_output(id, client.unsent());
            }
        }
    }
}
