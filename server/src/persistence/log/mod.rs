//! The append-only log.
//!
//! Commits gather in memory, and one task writes all that the connections of one round produced.
//! Their replies wait at the gate until then or, under `appendfsync always`, until another task
//! has synced it. So no client is answered, and no replica is sent anything, that the log lacks.
//!
//! The files that the manifest names always hold the data as of some moment, with no write missing
//! before it. Files that may lack a write are never appended to again, only replaced.

mod files;
mod increment;
mod layout;
mod manifest;
mod open;
mod reader;
mod replay;
mod rewrite;
mod scan;
mod trailer;
mod watermark;
mod writer;

use std::sync::Arc;
use std::time::Instant;

use picket_replication::Offset;
use tokio::sync::Notify;

use self::increment::Increment;
pub(crate) use self::layout::{Layout, LogFile, Role};
pub(crate) use self::manifest::{Folder, Manifest};
pub(crate) use self::reader::{Ending, Reader};
pub(crate) use self::replay::{Entrance, Integrity, Replayed, replay};
pub(crate) use self::rewrite::Rewrites;
pub(crate) use self::scan::{Consumer, Problem, Scanned, check_command, scan};
pub(crate) use self::trailer::{Bookmark, REPAIR_AUX, REPAIR_LINE, Trailer};
pub(crate) use self::watermark::Watermark;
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
    /// The latest change that a voter acknowledged without waiting for a sync.
    pub(crate) acknowledged_unsynced: Sequence,
    pub(super) wants_write: Arc<Notify>,
    pub(super) wants_sync: Arc<Notify>,
}

/// What the log's files can be relied on for. A failure comes with its cause.
#[derive(Debug, PartialEq, Eq)]
enum State {
    /// The log was just switched on, and has no base yet. Nothing waits for it.
    Creating,
    Healthy,
    /// The files lack what is pending. Writing it is tried again until that works.
    WriteFailed(String),
    /// The files may lack a write, as after a failed sync, when the kernel may have dropped the
    /// data. They are left as they are until a rewrite replaces them.
    Frozen(String),
}

pub(crate) struct Log {
    folder: Folder,
    /// What the manifest on disk says.
    manifest: Manifest,
    state: State,
    /// While the log is being created or is frozen, this is a draft: it begins with the snapshot for
    /// a new base, and enters the manifest only together with that base.
    increment: Option<Increment>,
    pending: Vec<u8>,
    /// The bytes of all its files, now and after the last rewrite.
    pub(crate) size: u64,
    pub(crate) size_after_rewrite: u64,
    last_sync: Instant,
}

impl Log {
    fn new(folder: Folder, manifest: Manifest, now: Instant) -> Self {
        Self {
            folder,
            manifest,
            state: State::Creating,
            increment: None,
            pending: Vec::new(),
            size: 0,
            size_after_rewrite: 0,
            last_sync: now,
        }
    }

    pub(crate) fn buffered(&self) -> usize {
        self.pending.capacity()
    }

    /// Whether commits are taken. A frozen log counts them, so that none passes for synced.
    #[inline]
    fn is_recording(&self) -> bool {
        self.increment.is_some() || matches!(self.state, State::Frozen(_))
    }

    /// Why the log cannot be trusted with more writes, if it cannot.
    #[inline]
    pub(crate) fn failure(&self) -> Option<&str> {
        match &self.state {
            State::Creating | State::Healthy => None,
            State::WriteFailed(cause) | State::Frozen(cause) => Some(cause),
        }
    }

    /// Whether the files in the manifest cannot be continued, so that an increment is only a draft.
    fn needs_base(&self) -> bool {
        matches!(self.state, State::Creating | State::Frozen(_))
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
