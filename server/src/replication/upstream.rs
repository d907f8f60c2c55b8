//! Being a replica: changing role, and the state of the link to the master.

use std::time::Instant;

use picket_daemon::log;
use picket_replication::{Credentials, Greeting, Offset, ReplicationId};
use picket_resp::number::Digits;
use picket_resp::write_command;
use tokio::task::AbortHandle;

use super::Failover;
use super::link::Link;
use crate::client::{ClientId, Closing, Peer, Socket};
use crate::command::Error;
use crate::config::Address;
use crate::engine::{Engine, PauseScope, Reason};

const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub(crate) struct Upstream {
    pub(crate) address: Address,
    pub(crate) state: LinkState,
    /// When the link was lost, or `None` if it has never been up.
    pub(crate) down_since: Option<Instant>,
    /// The bytes of a transaction that has not ended. They count only once it has been applied.
    unapplied: Vec<u8>,
    pub(super) task: AbortHandle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkState {
    /// Between attempts.
    Idle,
    Connecting,
    Handshake,
    Transfer {
        received: u64,
        total: u64,
        last_read: Instant,
    },
    Up(ClientId),
}

impl LinkState {
    /// The word that `ROLE` uses.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Idle => "connect",
            Self::Connecting => "connecting",
            Self::Handshake => "handshake",
            Self::Transfer { .. } => "sync",
            Self::Up(_) => "connected",
        }
    }
}

impl Engine {
    #[inline]
    pub(crate) fn master_client(&self) -> Option<ClientId> {
        match self.replication.upstream.as_ref()?.state {
            LinkState::Up(id) => Some(id),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn refuses_stale_reads(&self) -> bool {
        !self.config.replica_serve_stale_data
            && self.replication.upstream.is_some()
            && self.master_client().is_none()
    }

    /// Becomes a replica of `address`. The data and history stay, to be continued if possible.
    pub(crate) fn follow(&mut self, address: Address) {
        // What the current transaction wrote so far was written as a master.
        self.commit(None);
        self.replication.resume_db = self.stream_db();
        self.leave_master();
        for id in self.waiting_for(|reason| matches!(reason, Reason::Keys(_) | Reason::Gate(_))) {
            self.interrupt(id, &DEMOTED);
            self.close_client(id, Closing::AfterReply);
        }
        log::set_role(log::Role::Replica);
        self.config.replicaof = Some(address.clone());
        let task =
            tokio::spawn(Link::new(self.shared(), address.clone()).maintain()).abort_handle();
        self.replication.upstream = Some(Upstream {
            address,
            state: LinkState::Idle,
            down_since: None,
            unapplied: Vec::new(),
            task,
        });
    }

    /// Becomes a master, under a new id that the old master's other replicas can continue into.
    pub(crate) fn promote(&mut self) {
        if !self.leave_master() {
            return;
        }
        log::set_role(log::Role::Master);
        self.config.replicaof = None;
        self.effects.selected = None;
        if self.replication.is_recording {
            self.replication.branch();
        }
        self.drop_replicas();
    }

    /// Ends the link, and any load that it was feeding. Says whether there was one.
    fn leave_master(&mut self) -> bool {
        if let Some(id) = self.master_client() {
            self.close_client(id, Closing::Now);
        }
        let Some(upstream) = self.replication.upstream.take() else { return false };
        upstream.task.abort();
        self.persistence.loading = None;
        true
    }

    pub(super) fn set_link_state(&mut self, state: LinkState) {
        if let Some(upstream) = &mut self.replication.upstream {
            upstream.state = state;
        }
    }

    pub(super) fn greeting(&self) -> Greeting {
        let config = &self.config;
        let credentials = |password| Credentials { user: config.masteruser.clone(), password };
        Greeting {
            credentials: config.masterauth.clone().map(credentials),
            port: match config.replica_announce_port {
                0 if config.tls.replication && config.tls.port != 0 => config.tls.port,
                0 => config.port,
                announced => announced,
            },
            host: config.replica_announce_ip.clone(),
            position: self.replication.position(),
            applicant: None,
            hand_over: matches!(self.replication.failover, Some(Failover::HandingOver)),
        }
    }

    /// The master accepted our history, and may go on under another id.
    pub(super) fn continue_under(&mut self, id: Option<ReplicationId>) {
        let offset = self.replication.offset();
        if let Some(id) = id.filter(|&id| id != self.replication.history.id) {
            tracing::info!("Master replication ID changed to {id}");
            self.replication.history.branch(id, offset);
            self.drop_replicas();
        }
    }

    /// Makes the link a client, whose commands are the stream.
    pub(super) fn attach_master(&mut self, socket: Socket) -> ClientId {
        let db = self.stream_db();
        let client = self.clients.add(socket, self.clock.instant);
        (client.peer, client.db) = (Peer::Master, db);
        let id = client.id;
        self.set_link_state(LinkState::Up(id));
        self.send_acknowledgement();
        id
    }

    pub(crate) fn lose_master(&mut self, id: ClientId) {
        tracing::info!("Connection with master lost.");
        self.replication.resume_db = self.clients[id].db;
        if let Some(upstream) = &mut self.replication.upstream {
            (upstream.state, upstream.down_since) = (LinkState::Idle, Some(self.clock.instant));
            upstream.unapplied = Vec::new();
        }
    }

    /// Counts a request of the master's that was just applied, and passes it on byte for byte.
    #[inline]
    pub(crate) fn relay(&mut self, id: ClientId, bytes: &[u8]) {
        let replication = &mut self.replication;
        let Some(upstream) = replication.upstream.as_mut().filter(|_| replication.is_recording)
        else {
            return;
        };
        if self.clients[id].transaction.is_some() {
            return upstream.unapplied.extend_from_slice(bytes);
        }
        if !upstream.unapplied.is_empty() {
            replication.backlog.append(&std::mem::take(&mut upstream.unapplied));
        }
        replication.backlog.append(bytes);
        // Answering only now lets the answer cover the request itself.
        if std::mem::take(&mut replication.wants_acknowledgements) {
            self.send_acknowledgement();
        }
    }

    /// The offset of all that the master has sent, applied or not.
    pub(crate) fn received_offset(&self) -> Offset {
        let unapplied =
            self.replication.upstream.as_ref().map_or(0, |upstream| upstream.unapplied.len());
        self.replication.offset()
            + unapplied
            + self.master_client().map_or(0, |id| self.clients[id].input.0)
    }

    pub(crate) fn send_acknowledgement(&mut self) {
        // A master that knows only SYNC would not understand.
        let (Some(id), Some(position)) = (self.master_client(), self.replication.position()) else {
            return;
        };
        let (applied, synced) = (Digits::of(position.offset.0), Digits::of(self.synced_offset().0));
        let words = if self.established_log().is_some() { 5 } else { 3 };
        let client = &mut self.clients[id];
        write_command(
            client.outbox.buffer(),
            &[&b"REPLCONF"[..], b"ACK", &applied, b"FACK", &synced][..words],
        );
        client.wake();
    }

    /// Once a second: acknowledges, or gives up a silent master.
    pub(crate) fn review_master(&mut self) {
        let Some(id) = self.master_client() else { return };
        if self.clock.exceeds(self.clients[id].last_active, self.config.repl_timeout)
            && !self.is_paused(PauseScope::All)
        {
            tracing::warn!("MASTER timeout: no data nor PING received...");
            self.close_client(id, Closing::Now);
        } else {
            self.send_acknowledgement();
        }
    }
}
