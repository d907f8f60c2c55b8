//! Replication, as a master (`replicas`, `full_sync`) and as a replica (`upstream`, `link`).

mod failover;
mod full_sync;
mod link;
mod receive;
mod replicas;
mod role;
mod spill;
mod upstream;
mod waiting;

use std::time::Instant;

use picket_replication::{Backlog, History, Offset, Position, ReplicationId};
use picket_resp::number::parse_i64;
use picket_store::DbIndex;
use picket_store::rdb::Loaded;

pub(crate) use self::failover::Failover;
pub(crate) use self::replicas::{Acknowledgement, Replica, ReplicaState, SyncRequest};
pub(crate) use self::role::{Role, Standby};
pub(crate) use self::upstream::{LinkState, Upstream};
use crate::engine::Engine;
use crate::persistence::log::Bookmark;

pub(crate) struct Replication {
    pub(crate) history: History,
    pub(crate) backlog: Backlog,
    /// Whether the stream is kept. It is not until a replica needs it, and while it is not, no
    /// other server knows our id.
    pub(crate) is_recording: bool,
    pub(crate) role: Role,
    /// When a link to any master was last lost.
    pub(crate) master_lost_at: Option<Instant>,
    /// The database that the master's stream was in when the link was last up.
    resume_db: DbIndex,
    pub(crate) replicas: Vec<Replica>,
    pub(crate) waiting: waiting::WaitingReplicas,
    spill: Option<spill::Spill>,
    pub(crate) term: Term,
    pub(crate) failover: Option<Failover>,
    pub(crate) wants_acknowledgements: bool,
    /// How far the stream had come when the replicas were last woken.
    announced: Offset,
    last_ping: Instant,
    last_had_replicas: Instant,
}

/// Counts our changes of role.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Term(u64);

impl Term {
    pub(crate) fn advance(&mut self) {
        self.0 += 1;
    }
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
            role: Role::Master,
            master_lost_at: None,
            resume_db: DbIndex(0),
            replicas: Vec::new(),
            waiting: Default::default(),
            spill: None,
            term: Term::default(),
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

    /// Begins to keep the stream, under an id that nobody could have seen without it.
    pub(crate) fn start_recording(&mut self) {
        if !self.is_recording {
            self.adopt(Position { id: new_id(), offset: self.offset() });
        }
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
fn stream_db_of(loaded: &Loaded) -> Option<DbIndex> {
    parse_i64(loaded.aux("repl-stream-db")?)?.try_into().ok().map(DbIndex)
}

impl Bookmark {
    /// Where a snapshot says that it stands.
    pub(crate) fn of(loaded: &Loaded) -> Option<Self> {
        let (id, offset) = (
            ReplicationId::parse(loaded.aux("repl-id")?)?,
            Offset::parse(loaded.aux("repl-offset")?)?,
        );
        Some(Self { position: Position { id, offset }, db: stream_db_of(loaded)? })
    }
}

/// What the files on disk know of the stream.
pub(crate) struct Resumption {
    pub(crate) bookmark: Bookmark,
    /// The stream's last bytes before the bookmark, if any are known.
    pub(crate) backlog: Backlog,
}

impl Resumption {
    pub(crate) fn at(bookmark: Bookmark) -> Self {
        Self { bookmark, backlog: Backlog::new(bookmark.position.offset) }
    }
}

impl Engine {
    /// The database that the next command of the stream applies to, unless it selects another.
    pub(crate) fn stream_db(&self) -> DbIndex {
        match self.master_client() {
            Some(id) => self.clients[id].db,
            None if !self.replication.role.is_master() => self.replication.resume_db,
            None => self.effects.selected.unwrap_or_default(),
        }
    }

    /// Takes up the history that was on disk, so that a restart needs no full sync.
    pub(crate) fn resume_history(&mut self, Resumption { bookmark, backlog }: Resumption) {
        let Some(db) = self.keyspace.index(bookmark.db.0.into()) else { return };
        self.replication.adopt(bookmark.position);
        self.replication.backlog = backlog;
        if !self.starts_as_master() {
            self.effects.selected = Some(db);
        } else {
            // The old id may have gone further than the disk, so a master never continues it.
            self.replication.branch();
        }
    }
}
