//! Replication, as a master (`replicas`, `full_sync`) and as a replica (`upstream`, `link`).

mod failover;
mod full_sync;
mod link;
mod receive;
mod replicas;
mod upstream;

use std::time::Instant;

use picket_replication::{Backlog, History, Offset, Position, ReplicationId};
use picket_resp::number::parse_i64;
use picket_store::DbIndex;
use picket_store::rdb::Loaded;

pub(crate) use self::failover::Failover;
pub(crate) use self::replicas::{Replica, ReplicaState};
pub(crate) use self::upstream::{LinkState, Upstream};
use crate::engine::Engine;

pub(crate) struct Replication {
    pub(crate) history: History,
    pub(crate) backlog: Backlog,
    /// Whether the stream is kept. It is not until a replica needs it, and while it is not, no
    /// other server knows our id.
    pub(crate) is_recording: bool,
    /// Our master, if we are a replica.
    pub(crate) upstream: Option<Upstream>,
    pub(crate) replicas: Vec<Replica>,
    pub(crate) failover: Option<Failover>,
    pub(crate) wants_acknowledgements: bool,
    /// How far the stream had come when the replicas were last woken.
    announced: Offset,
    last_ping: Instant,
    last_had_replicas: Instant,
}

pub(crate) fn new_id() -> ReplicationId {
    ReplicationId::random(&mut rand::rng())
}

impl Replication {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            history: History::new(new_id()),
            backlog: Backlog::new(Offset(0)),
            is_recording: false,
            upstream: None,
            replicas: Vec::new(),
            failover: None,
            wants_acknowledgements: false,
            announced: Offset(0),
            last_ping: now,
            last_had_replicas: now,
        }
    }

    pub(crate) fn offset(&self) -> Offset {
        self.backlog.end()
    }

    /// Where our data stands, if another server could know that history.
    pub(crate) fn position(&self) -> Option<Position> {
        self.is_recording.then(|| Position { id: self.history.id, offset: self.offset() })
    }

    /// Takes up another server's history, with nothing of it in the backlog.
    fn adopt(&mut self, position: Position) {
        self.history = History::new(position.id);
        self.backlog = Backlog::new(position.offset);
        self.is_recording = true;
    }

    /// Leaves every history that another server could know, for data that no longer follows it.
    pub(crate) fn forget_history(&mut self, offset: Offset) {
        self.adopt(Position { id: new_id(), offset });
        self.is_recording = false;
    }

    /// Goes on under an id of our own. Replicas of the old one can continue up to here.
    fn branch(&mut self) {
        self.history.branch(new_id(), self.offset());
    }
}

/// The database that the stream was in when a snapshot was taken.
fn stream_db_of(loaded: &Loaded, engine: &Engine) -> Option<DbIndex> {
    engine.keyspace.index(parse_i64(loaded.aux("repl-stream-db")?)?)
}

impl Engine {
    /// The database that the next command of the stream applies to, unless it selects another.
    pub(crate) fn stream_db(&self) -> DbIndex {
        match self.master_client() {
            Some(id) => self.clients[id].db,
            None => self.effects.selected.unwrap_or_default(),
        }
    }

    /// Takes up the history that a file recorded, so that a restart needs no full sync.
    pub(crate) fn resume_history(&mut self, loaded: &Loaded) {
        let id = loaded.aux("repl-id").and_then(ReplicationId::parse);
        let offset = loaded.aux("repl-offset").and_then(Offset::parse);
        let (Some(id), Some(offset), Some(db)) = (id, offset, stream_db_of(loaded, self)) else {
            return;
        };
        self.replication.adopt(Position { id, offset });
        if self.config.replicaof.is_some() {
            self.effects.selected = Some(db);
            return;
        }
        // The old id may have gone further than the file, so a master never continues it.
        self.replication.branch();
        for (db, key) in &loaded.expired_keys {
            self.stage(Some(*db), &[b"DEL", key]);
            self.commit(None);
        }
    }
}
