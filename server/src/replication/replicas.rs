//! Our replicas: admitting them, feeding them the stream, and hearing from them.

use std::io;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Instant;

use picket_daemon::net::Endpoint;
use picket_replication::{Backlog, Offset, Position};
use picket_resp::write_command;

use super::Replication;
use super::full_sync::Piece;
use super::spill::Spill;
use crate::client::{ClientId, Closing, Peer};
use crate::config::Address;
use crate::engine::{Engine, PauseScope};
use crate::net::Buffers;

/// A replica's connection holds at most about this much of the stream at a time.
const PORTION: usize = 256 * 1024;

pub(crate) struct Replica {
    pub(crate) client: ClientId,
    /// Where it says that it listens.
    pub(crate) address: Address,
    pub(crate) state: ReplicaState,
    /// False for `SYNC`, whose replicas know no offsets and never acknowledge.
    pub(super) uses_psync: bool,
    /// How much of the stream its connection has taken.
    pub(super) cursor: Offset,
    pub(crate) acknowledged: Offset,
    /// How much it has synced to its log, if it keeps one.
    pub(crate) synced: Option<Offset>,
    /// From the start of a full sync until it has caught up, the stream waits for it on disk if
    /// need be, and its output limits do not apply.
    pub(super) may_spill: bool,
    /// When it last acknowledged or, before it is online, last made progress.
    pub(crate) last_heard: Instant,
    /// It is a voter that is shutting down, and waits for its seat to be passed on.
    pub(crate) is_leaving: bool,
}

/// `REPLCONF ACK offset [FACK synced] [VOTE vote] [LEAVING 1]`
#[derive(Clone, Copy)]
pub(crate) struct Acknowledgement {
    pub(crate) offset: Offset,
    pub(crate) synced: Option<Offset>,
    pub(crate) vote: Option<Offset>,
    pub(crate) is_leaving: bool,
}

pub(crate) enum ReplicaState {
    /// For a snapshot to begin.
    Waiting,
    /// Its snapshot is being made, and nothing of it has been sent.
    Preparing(Receiver<Piece>),
    Receiving(Receiver<Piece>),
    /// It finds the end of its snapshot by silence after the mark, so the stream waits for its
    /// first acknowledgement.
    Loading,
    Online,
}

impl Replica {
    pub(crate) fn is_online(&self) -> bool {
        matches!(self.state, ReplicaState::Loading | ReplicaState::Online)
    }

    /// Whether it is being sent the stream.
    pub(crate) fn is_streaming(&self) -> bool {
        matches!(self.state, ReplicaState::Online)
    }

    /// Redis's word for the state.
    pub(crate) fn state_name(&self) -> &'static str {
        match self.state {
            ReplicaState::Waiting | ReplicaState::Preparing(_) => "wait_bgsave",
            ReplicaState::Receiving(_) => "send_bulk",
            ReplicaState::Loading | ReplicaState::Online => "online",
        }
    }

    /// Appends some of the stream from its cursor on to `out`, and returns how much.
    fn read_stream(
        &mut self,
        backlog: &Backlog,
        spill: Option<&Spill>,
        out: &mut Vec<u8>,
    ) -> io::Result<usize> {
        let count = match backlog.read(self.cursor) {
            Some(bytes) => {
                out.extend_from_slice(bytes);
                self.may_spill &= !bytes.is_empty();
                bytes.len()
            }
            None => {
                let on_disk = backlog.start().since(self.cursor).min(PORTION as u64) as usize;
                spill.ok_or(io::ErrorKind::NotFound)?.read(self.cursor, on_disk, out)?
            }
        };
        self.cursor += count;
        Ok(count)
    }

    /// The offset from which it needs the backlog kept.
    pub(super) fn needs(&self) -> Option<Offset> {
        (!matches!(self.state, ReplicaState::Waiting)).then_some(self.cursor)
    }
}

impl Replication {
    pub(super) fn replica(&mut self, id: ClientId) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.client == id)
    }

    /// The replicas that have not acknowledged all that they must, and by how many bytes.
    pub(crate) fn lagging(&self) -> impl Iterator<Item = (&Replica, u64)> {
        let acknowledging = self.replicas.iter().filter(|replica| replica.uses_psync);
        acknowledging
            .map(|replica| (replica, self.offset().since(replica.acknowledged)))
            .filter(|(_, lag)| *lag > 0)
    }

    /// The bytes that count towards a replica's output limits.
    fn limited_output(&self, replica: &Replica) -> usize {
        if replica.may_spill { 0 } else { self.unsent_to(replica) }
    }

    /// The bytes of the stream that a replica's connection has yet to take.
    pub(crate) fn unsent_to(&self, replica: &Replica) -> usize {
        replica.needs().map_or(0, |cursor| self.offset().since(cursor) as usize)
    }
}

/// How a replica asks for the stream.
#[derive(Clone, Copy)]
pub(crate) enum SyncRequest {
    /// `SYNC`, which knows no offsets.
    Legacy,
    /// `PSYNC ? -1`.
    Full,
    /// From here if that is possible, and otherwise from a snapshot.
    From(Position),
}

impl Engine {
    /// Where a client that wants to replicate says that it listens.
    fn announced_address(&self, id: ClientId) -> Address {
        let client = &self.clients[id];
        let host =
            client.introduction.host.clone().unwrap_or_else(|| match &client.socket.remote {
                Endpoint::Tcp(address) => address.ip().to_canonical().to_string(),
                Endpoint::Unix(_) => "?".into(),
            });
        Address { host, port: client.introduction.port }
    }

    /// A client has said where it listens, and may or may not go on to replicate.
    pub(crate) fn note_would_be_replica(&mut self, id: ClientId) {
        let address = self.announced_address(id);
        if address.port != 0 {
            self.replication.waiting.note(address, self.clock.instant);
        }
    }

    /// Turns a client into a replica.
    pub(crate) fn add_replica(&mut self, id: ClientId, request: SyncRequest) {
        let address = self.announced_address(id);
        self.replication.waiting.remove(&address);
        self.introduce_to_sentinels(id, &address);
        let client = &mut self.clients[id];
        client.peer = Peer::Replica;
        tracing::info!("Replica {address} asks for synchronization");
        let replication = &mut self.replication;
        let held = replication.backlog.start()..=replication.offset();
        let admitted = match request {
            SyncRequest::From(from) => {
                Some(replication.history.admit(from, held).map(|()| from.offset))
            }
            SyncRequest::Legacy | SyncRequest::Full => None,
        };
        let mut replica = Replica {
            client: id,
            address,
            state: ReplicaState::Waiting,
            uses_psync: !matches!(request, SyncRequest::Legacy),
            cursor: Offset(0),
            acknowledged: Offset(0),
            synced: None,
            may_spill: false,
            last_heard: self.clock.instant,
            is_leaving: false,
        };
        match admitted {
            Some(Ok(offset)) if replication.is_recording => {
                let (address, missing) = (&replica.address, replication.offset().since(offset));
                tracing::info!(
                    "Partial resynchronization request from {address} accepted. Sending {missing} bytes of backlog."
                );
                match client.introduction.knows_psync2 {
                    true => client.outbox.status(format!("CONTINUE {}", replication.history.id)),
                    false => client.outbox.status("CONTINUE"),
                }
                (replica.state, replica.cursor) = (ReplicaState::Online, offset);
                self.stats.partial_syncs += 1;
            }
            refused => {
                if let Some(Err(refusal)) = refused {
                    tracing::info!(
                        "Partial resynchronization not accepted for {}: {refusal}",
                        replica.address
                    );
                }
                self.stats.refused_partial_syncs += u64::from(refused.is_some());
                self.stats.full_syncs += 1;
                replication.start_recording();
            }
        }
        replication.replicas.push(replica);
        self.start_due_snapshot();
    }

    pub(crate) fn lose_replica(&mut self, id: ClientId) {
        for replica in self.replication.replicas.extract_if(.., |replica| replica.client == id) {
            tracing::info!("Connection with replica {} lost.", replica.address);
        }
        // What it had not read would now count towards `maxmemory`.
        self.reclaimer.await_closing(&self.clients[id].socket.line);
        self.trim_backlog();
    }

    /// Makes the replicas reconnect, to learn that our id or our data changed.
    pub(crate) fn drop_replicas(&mut self) {
        while let Some(replica) = self.replication.replicas.last() {
            self.close_client(replica.client, Closing::Now);
        }
    }

    pub(crate) fn acknowledge(&mut self, id: ClientId, acknowledgement: Acknowledgement) {
        let Acknowledgement { offset, synced, vote, is_leaving } = acknowledgement;
        let Some(replica) = self.replication.replica(id) else { return };
        replica.acknowledged = replica.acknowledged.max(offset);
        replica.synced = replica.synced.max(synced);
        replica.is_leaving = is_leaving;
        replica.last_heard = self.clock.instant;
        if matches!(replica.state, ReplicaState::Loading) {
            replica.state = ReplicaState::Online;
        }
        let member = &self.durability.member;
        let needs_review = is_leaving || !member.has_voters() || member.is_changing_voters();
        let voter = self.clients[id].introduction.applicant;
        if let Some((voter, vote)) =
            voter.zip(vote.filter(|&vote| vote <= self.replication.offset()))
        {
            self.count_vote(voter.node, vote);
        }
        if needs_review {
            self.review_voters();
        }
        self.review_waits();
        self.review_failover();
        self.review_shutdown();
    }

    /// How many replicas are keeping up, if `min-replicas-to-write` is in force.
    #[inline]
    pub(crate) fn good_replicas(&self) -> Option<usize> {
        let max_lag = u64::from(self.config.min_replicas_max_lag);
        let is_good = |replica: &&Replica| {
            replica.is_online() && self.clock.since(replica.last_heard).as_secs() <= max_lag
        };
        (self.config.min_replicas_to_write > 0 && max_lag > 0)
            .then(|| self.replication.replicas.iter().filter(is_good).count())
    }

    /// Adds a command for the replicas alone. It is no write, so it selects no database.
    fn send_to_replicas(&mut self, args: &[&str]) {
        if self.replication.role.is_master() && !self.replication.replicas.is_empty() {
            let mut bytes = Vec::new();
            write_command(&mut bytes, args);
            self.replication.backlog.append(&bytes);
        }
    }

    pub(crate) fn ask_for_acknowledgements(&mut self) {
        self.replication.wants_acknowledgements = false;
        self.send_to_replicas(&["REPLCONF", "GETACK", "*"]);
    }

    /// Wakes the replicas if the stream has grown, and frees what none of them needs.
    #[inline]
    pub(crate) fn flush_stream(&mut self) {
        // A pause promises that the offset stands still.
        if self.replication.wants_acknowledgements && !self.is_paused(PauseScope::Writes) {
            self.ask_for_acknowledgements();
        }
        let end = self.replication.offset();
        if std::mem::replace(&mut self.replication.announced, end) == end {
            return;
        }
        for index in (0..self.replication.replicas.len()).rev() {
            let replica = &self.replication.replicas[index];
            let (id, unsent) = (replica.client, self.replication.limited_output(replica));
            if matches!(replica.state, ReplicaState::Online) {
                self.clients[id].wake();
            }
            self.check_output(id, unsent);
        }
        self.trim_backlog();
    }

    /// Gives a replica's connection its next portion, and says whether there is more.
    pub(crate) fn feed_replica(&mut self, id: ClientId, buffers: &mut Buffers) -> bool {
        let Replication { replicas, backlog, spill, .. } = &mut self.replication;
        let Some(replica) = replicas.iter_mut().find(|replica| replica.client == id) else {
            return false;
        };
        if replica.is_online() {
            // A replica that is loading sends empty lines to show that it is alive.
            replica.last_heard = replica.last_heard.max(self.clients[id].last_active);
        }
        while buffers.unsent() < PORTION {
            let piece = match &replica.state {
                ReplicaState::Waiting | ReplicaState::Loading => return false,
                ReplicaState::Preparing(pieces) | ReplicaState::Receiving(pieces) => {
                    pieces.try_recv()
                }
                ReplicaState::Online => {
                    match replica.read_stream(backlog, spill.as_ref(), buffers.reply.buffer()) {
                        Ok(0) => return false,
                        Ok(_) => continue,
                        Err(_) => Err(TryRecvError::Disconnected),
                    }
                }
            };
            match piece {
                Ok(Piece::Bytes(bytes)) => {
                    buffers.reply.raw(&bytes);
                    replica.last_heard = self.clock.instant;
                    replica.state =
                        match std::mem::replace(&mut replica.state, ReplicaState::Waiting) {
                            ReplicaState::Preparing(pieces) => ReplicaState::Receiving(pieces),
                            other => other,
                        };
                }
                Ok(Piece::End { .. }) if self.clients[id].introduction.snapshot_only => {
                    self.close_client(id, Closing::AfterReply);
                    return false;
                }
                Ok(Piece::End { is_marked }) => {
                    tracing::info!("Synchronization with replica {} succeeded", replica.address);
                    replica.state =
                        if is_marked { ReplicaState::Loading } else { ReplicaState::Online };
                }
                Err(TryRecvError::Empty) => return false,
                Err(TryRecvError::Disconnected) => {
                    tracing::warn!("The full sync of replica {} failed", replica.address);
                    self.close_client(id, Closing::Now);
                    return false;
                }
            }
        }
        true
    }

    /// Once a second: keeps links alive, drops dead ones, and frees a backlog that nobody needs.
    pub(crate) fn review_replicas(&mut self) {
        let since_ping = self.clock.since(self.replication.last_ping).as_secs_f64();
        if since_ping.round() >= self.config.repl_ping_period.into()
            && !self.is_paused(PauseScope::Writes)
        {
            self.replication.last_ping = self.clock.instant;
            self.send_to_replicas(&["PING"]);
        }
        for index in (0..self.replication.replicas.len()).rev() {
            let replica = &self.replication.replicas[index];
            let (id, unsent) = (replica.client, self.replication.limited_output(replica));
            let is_silent = self.clock.exceeds(replica.last_heard, self.config.repl_timeout);
            let stalled_in = match replica.state {
                ReplicaState::Waiting | ReplicaState::Preparing(_) => {
                    self.clients[id].outbox.raw(b"\n");
                    self.clients[id].wake();
                    None
                }
                ReplicaState::Receiving(_) => {
                    (self.clients[id].unsent() > 0).then_some("full sync")
                }
                ReplicaState::Loading | ReplicaState::Online => {
                    replica.uses_psync.then_some("streaming sync")
                }
            };
            if let Some(phase) = stalled_in.filter(|_| is_silent) {
                tracing::warn!("Disconnecting timedout replica ({phase}): {}", replica.address);
                self.close_client(id, Closing::Now);
            } else {
                self.check_output(id, unsent);
            }
        }
        self.trim_backlog();
        self.expire_backlog();
    }

    fn expire_backlog(&mut self) {
        let (replication, ttl) = (&mut self.replication, self.config.repl_backlog_ttl);
        // A replica keeps its backlog, in case it is promoted, and so does any server that a
        // sentinel of ours might have to compare with another.
        if !replication.replicas.is_empty()
            || !replication.role.is_master()
            || !replication.is_recording
            || self.durability.member.identity().group.is_some()
        {
            replication.last_had_replicas = self.clock.instant;
        } else if ttl > 0 && self.clock.exceeds(replication.last_had_replicas, ttl) {
            tracing::info!(
                "Replication backlog freed after {ttl} seconds without connected replicas."
            );
            replication.forget_history(replication.offset());
        }
    }
}
