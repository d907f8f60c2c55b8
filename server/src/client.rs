//! What the engine knows about each connection.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Instant;

use picket_daemon::acl::UserId;
use picket_daemon::net::Endpoint;
use picket_replication::Offset;
use picket_replication::quorum::Applicant;
use picket_resp::Reply;
use picket_store::DbIndex;

use crate::dispatch::Command;
use crate::engine::{Demands, Tracker, Waiting};
use crate::net::Line;
use crate::persistence::log::Sequence;
use crate::replication::Term;

/// Names one connection for the life of the process. Later connections sort later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId {
    pub(crate) serial: u64,
    slot: u32,
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serial.fmt(f)
    }
}

/// Who is at the other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peer {
    Normal,
    /// Our master, whose commands are never refused and never answered.
    Master,
    /// One of our replicas, which gets the stream instead of replies.
    Replica,
    /// The append-only log, being loaded.
    Log,
}

impl Peer {
    /// Whether its commands have run once already, and so must run just as they did.
    #[inline]
    pub(crate) fn replays(self) -> bool {
        matches!(self, Self::Master | Self::Log)
    }
}

/// How a connection that the engine is done with should end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Closing {
    AfterReply,
    Now,
}

/// The setting of `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replies {
    On,
    Off,
    /// Off for this command and the next.
    SkipNext,
    /// Off for this command.
    Skip,
}

/// The commands between `MULTI` and `EXEC`.
#[derive(Default)]
pub(crate) struct Transaction {
    pub(crate) queue: Vec<(&'static Command, Vec<Vec<u8>>)>,
    pub(crate) bytes: usize,
    /// Those of the queued commands together.
    pub(crate) demands: Option<Demands>,
    /// A command was refused, so `EXEC` will be too.
    pub(crate) has_failed: bool,
}

/// What a would-be replica said with `REPLCONF`.
#[derive(Clone, Default)]
pub(crate) struct Introduction {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    /// It can read a snapshot of unknown length.
    pub(crate) reads_marked: bool,
    /// It wants the snapshot and no stream, as `redis-cli --rdb` does.
    pub(crate) snapshot_only: bool,
    /// It wants no keys in the snapshot, only functions.
    pub(crate) functions_only: bool,
    /// It expects the new id after `+CONTINUE`.
    pub(crate) knows_psync2: bool,
    /// Who it is, if it is Picket.
    pub(crate) applicant: Option<Applicant>,
    /// Our term when we told it who we are.
    pub(crate) offered_in: Option<Term>,
}

/// The socket behind a client.
pub(crate) struct Socket {
    pub(crate) line: Arc<Line>,
    pub(crate) remote: Endpoint,
    pub(crate) local: Endpoint,
    pub(crate) descriptor: i32,
}

impl Socket {
    /// For a client that is no connection.
    pub(crate) fn none() -> Self {
        let end = Endpoint::Unix(Default::default());
        Self { line: Arc::default(), remote: end.clone(), local: end, descriptor: -1 }
    }
}

pub(crate) struct Client {
    pub(crate) id: ClientId,
    pub(crate) socket: Socket,
    pub(crate) peer: Peer,
    /// Who it has logged in as, or was taken for when no login was needed.
    pub(crate) user: Option<UserId>,
    pub(crate) db: DbIndex,
    /// Output caused by others, which the connection collects on its next turn.
    pub(crate) outbox: Reply,
    pub(crate) replies: Replies,
    pub(crate) transaction: Option<Transaction>,
    pub(crate) waiting: Option<Waiting>,
    pub(crate) closing: Option<Closing>,
    pub(crate) is_subscriber: bool,
    pub(crate) is_monitor: bool,
    /// `RESET` has ended a login, whose replies may still be unsent.
    pub(crate) has_logged_out: bool,
    pub(crate) tracker: Option<Box<Tracker>>,
    /// It has said `PICKET SUPERVISE`.
    pub(crate) is_sentinel: bool,
    /// Its next output shows data, so under quorum durability that must be confirmed first.
    pub(crate) has_seen_data: bool,
    /// We stopped being master while it was connected, so any data that it has seen is unconfirmed.
    pub(crate) was_deposed: bool,
    /// The stream's offset after this client's last write, which is what `WAIT` waits for.
    pub(crate) wrote_up_to: Offset,
    /// The same in the log, for `WAITAOF`.
    pub(crate) logged_up_to: Sequence,
    pub(crate) held_in_round: Option<u64>,
    pub(crate) introduction: Introduction,
    pub(crate) name: String,
    pub(crate) library_name: String,
    pub(crate) library_version: String,
    pub(crate) no_evict: bool,
    /// Its part of the total that `maxmemory-clients` limits.
    pub(crate) counted_memory: usize,
    pub(crate) no_touch: bool,
    pub(crate) created: Instant,
    pub(crate) last_active: Instant,
    pub(crate) last_command: Option<&'static Command>,
    pub(crate) over_soft_limit_since: Option<Instant>,
    /// The input waiting, and the size of its buffer, as the last turn began or ended.
    pub(crate) input: (usize, usize),
}

impl Client {
    fn new(id: ClientId, socket: Socket, now: Instant) -> Self {
        Self {
            id,
            socket,
            peer: Peer::Normal,
            user: None,
            db: DbIndex(0),
            outbox: Reply::default(),
            replies: Replies::On,
            transaction: None,
            waiting: None,
            closing: None,
            is_subscriber: false,
            is_monitor: false,
            has_logged_out: false,
            tracker: None,
            is_sentinel: false,
            has_seen_data: false,
            was_deposed: false,
            wrote_up_to: Offset(0),
            logged_up_to: Sequence::default(),
            held_in_round: None,
            introduction: Introduction::default(),
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            no_evict: false,
            counted_memory: 0,
            no_touch: false,
            created: now,
            last_active: now,
            last_command: None,
            over_soft_limit_since: None,
            input: (0, 0),
        }
    }

    /// Whether its next request may run.
    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        self.closing.is_none() && self.waiting.is_none()
    }

    /// The output that has not reached the socket.
    pub(crate) fn unsent(&self) -> usize {
        self.outbox.len() + self.socket.line.unsent()
    }

    /// What its buffers and its queued transaction take, with this much output unsent.
    pub(crate) fn buffer_memory(&self, unsent: usize) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        self.input.1 + queued + unsent.max(self.socket.line.allocated())
    }

    /// Gives the connection a turn soon.
    pub(crate) fn wake(&self) {
        self.socket.line.ring();
    }
}

/// All clients. Only its own connection removes one, so its id is valid all through its turn.
#[derive(Default)]
pub(crate) struct Clients {
    slots: Vec<Option<Box<Client>>>,
    vacant: Vec<u32>,
    by_serial: BTreeMap<u64, ClientId>,
    last_serial: u64,
}

impl Clients {
    pub(crate) fn add(&mut self, socket: Socket, now: Instant) -> &mut Client {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.last_serial += 1;
        let id = ClientId { serial: self.last_serial, slot };
        self.by_serial.insert(id.serial, id);
        self.slots[slot as usize].insert(Box::new(Client::new(id, socket, now)))
    }

    pub(crate) fn remove(&mut self, id: ClientId) {
        self.unlist(id);
        self.slots[id.slot as usize] = None;
        self.vacant.push(id.slot);
    }

    /// Leaves a closing client out of counts and lists.
    pub(crate) fn unlist(&mut self, id: ClientId) {
        self.by_serial.remove(&id.serial);
    }

    pub(crate) fn len(&self) -> usize {
        self.by_serial.len()
    }

    pub(crate) fn find(&self, serial: u64) -> Option<ClientId> {
        self.by_serial.get(&serial).copied()
    }

    /// The open clients, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Client> {
        self.by_serial.values().map(|&id| &self[id])
    }

    /// The ids of the open clients that `keep` accepts.
    pub(crate) fn select(&self, keep: impl Fn(&Client) -> bool) -> Vec<ClientId> {
        self.iter().filter(|client| keep(client)).map(|client| client.id).collect()
    }
}

const CLOSED_IDS_ARE_FORGOTTEN: &str = "closing a client removes its id from everywhere";

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.slots[id.slot as usize].as_deref().expect(CLOSED_IDS_ARE_FORGOTTEN)
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.slots[id.slot as usize].as_deref_mut().expect(CLOSED_IDS_ARE_FORGOTTEN)
    }
}
