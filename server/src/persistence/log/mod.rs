//! The append-only log.
//!
//! Commits gather in memory, and one task writes all that the connections of one round produced.
//! Their replies wait at the gate until then or, under `appendfsync always`, until another task
//! has synced it. So no client is answered, and no replica is sent anything, that the log lacks.

mod manifest;
mod reader;
mod replay;
mod rewrite;
mod trailer;
mod writer;

use std::fs::File;
use std::sync::Arc;
use std::time::Instant;

use picket_replication::Offset;
use picket_store::DbIndex;
use tokio::sync::Notify;

pub(crate) use self::manifest::{Folder, Manifest};
pub(crate) use self::reader::{Ending, Reader};
pub(crate) use self::replay::{Entrance, replay};
pub(crate) use self::rewrite::Rewrites;
pub(crate) use self::trailer::{Bookmark, Trailer};
use crate::config::Config;

/// Counts what is handed to the log, over the life of the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(u64);

/// How far the log has come. It outlives the log, since waiting clients refer to it.
#[derive(Default)]
pub(crate) struct Progress {
    /// The latest of anything, a move of the stream's offset included.
    pub(crate) noted: Sequence,
    /// The latest change of data.
    pub(crate) changed: Sequence,
    pub(crate) written: Sequence,
    pub(crate) synced: Sequence,
    /// The offset of the stream up to which all data is synced.
    pub(crate) synced_offset: Offset,
    pub(super) wants_write: Arc<Notify>,
    pub(super) wants_sync: Arc<Notify>,
}

/// Why the log cannot be trusted with more writes.
pub(crate) enum Trouble {
    /// Writing is tried again until it works.
    Write(String),
    /// The kernel may have dropped what it failed to sync, so only a rewrite mends this.
    Sync(String),
}

pub(crate) struct Log {
    folder: Folder,
    /// What the manifest on disk says.
    manifest: Manifest,
    /// False from switching on until the first base is in place. Until then, the files being
    /// written are in no manifest, and nothing waits for them.
    pub(crate) is_established: bool,
    /// `None` until the snapshot for the first base begins.
    increment: Option<Increment>,
    pending: Vec<u8>,
    pub(crate) trouble: Option<Trouble>,
    /// The bytes of all its files, now and after the last rewrite.
    pub(crate) size: u64,
    pub(crate) size_after_rewrite: u64,
    last_sync: Instant,
}

/// The file being appended to.
struct Increment {
    part: manifest::Part,
    file: Arc<File>,
    size: u64,
    /// The database that whoever replays the file is in at its end.
    selected: Option<DbIndex>,
    last_bookmark: Option<Bookmark>,
    last_timestamp: i64,
    /// Whether `pending` holds nothing that the stream does not.
    is_from_stream: bool,
}

impl Log {
    pub(crate) fn buffered(&self) -> usize {
        self.pending.capacity()
    }

    /// Whether commits are taken.
    #[inline]
    pub(crate) fn is_recording(&self) -> bool {
        self.increment.is_some()
    }
}

impl Folder {
    pub(crate) fn of(config: &Config) -> Self {
        Self {
            path: config.dir.join(&config.appenddirname),
            prefix: config.appendfilename.to_string_lossy().into_owned(),
        }
    }
}
