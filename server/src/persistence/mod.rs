//! Data on disk: saving it, loading it, and refusing writes while the disk fails.

pub(crate) mod check;
mod load;
pub(crate) mod log;
pub(crate) mod repair;
mod save;
mod snapshot;

use std::time::{Duration, Instant};

use picket_commands::{Error, Outcome};
use picket_store::UnixMillis;

pub(crate) use self::load::{Image, LoadKind, Loader, Loading, load_at_start};
pub(crate) use self::save::SyncingFile;
pub(crate) use self::snapshot::{Job, Purpose};
use crate::engine::Engine;

const SAVE_FAILED: Error = Error::fixed(
    "MISCONF Errors writing the RDB snapshot to disk. Commands that may modify the data set are \
     disabled until a save succeeds, as stop-writes-on-bgsave-error asks. The log has the cause.",
);

pub(crate) struct Persistence {
    /// The one snapshot that may run at a time.
    pub(crate) job: Option<Job>,
    pub(crate) loading: Option<Loading>,
    /// Present while `appendonly` is on.
    pub(crate) log: Option<log::Log>,
    pub(crate) progress: log::Progress,
    pub(crate) rewrites: log::Rewrites,
    pub(crate) watermark: log::Watermark,
    /// What is read from the log is not written to it again, nor replicated.
    pub(crate) is_replaying: bool,
    /// A background save was asked for, and starts when the running snapshot ends.
    pub(crate) is_save_scheduled: bool,
    /// The journal's count of writes that the RDB file holds.
    pub(crate) saved_writes: u64,
    pub(crate) last_save: UnixMillis,
    /// When the last background save failed, if it did.
    pub(crate) failed_at: Option<Instant>,
    pub(crate) last_duration: Option<Duration>,
    pub(crate) saves: u64,
    /// How many keys the last load took, and how many it left out as expired.
    pub(crate) last_load: (u64, u64),
}

impl Persistence {
    pub(crate) fn new(now: UnixMillis) -> Self {
        Self {
            job: None,
            loading: None,
            log: None,
            progress: log::Progress::default(),
            rewrites: log::Rewrites::default(),
            watermark: log::Watermark::default(),
            is_replaying: false,
            is_save_scheduled: false,
            saved_writes: 0,
            last_save: now,
            failed_at: None,
            last_duration: None,
            saves: 0,
            last_load: (0, 0),
        }
    }

    /// Whether clients get `LOADING`.
    #[inline]
    pub(crate) fn is_unavailable(&self) -> bool {
        self.loading.as_ref().is_some_and(|loading| loading.kind != LoadKind::Behind)
    }

    #[inline]
    pub(crate) fn has_trouble(&self) -> bool {
        self.failed_at.is_some() || self.log.as_ref().is_some_and(|log| log.failure().is_some())
    }
}

impl Engine {
    /// Refuses while writes would not reach the disk that they are meant for.
    #[inline]
    pub(crate) fn check_disk(&self) -> Outcome {
        if let Some(cause) = self.log_trouble() {
            return Err(Error::coded(format!("MISCONF Errors writing to the AOF file: {cause}")));
        }
        let is_required =
            || self.config.stop_writes_on_bgsave_error && !self.config.save.is_empty();
        if self.persistence.failed_at.is_some() && is_required() {
            Err(SAVE_FAILED)
        } else {
            Ok(())
        }
    }

    /// Whether a snapshot is being written, or is about to be as soon as a cancelled one clears.
    pub(crate) fn is_saving(&self) -> bool {
        self.persistence.job.as_ref().is_some_and(|job| {
            if job.is_cancelled() {
                self.persistence.is_save_scheduled
            } else {
                job.purpose != Purpose::Rewrite
            }
        })
    }

    /// Whether the data on disk is still being loaded.
    pub(crate) fn is_starting(&self) -> bool {
        self.persistence.loading.as_ref().is_some_and(|loading| loading.kind == LoadKind::Start)
    }

    pub(crate) fn unsaved_writes(&mut self) -> u64 {
        self.keyspace.journal().writes() - self.persistence.saved_writes
    }
}
