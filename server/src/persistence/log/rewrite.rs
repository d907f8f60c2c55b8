//! Rewriting the log.
//!
//! A healthy log first adds a new increment to its manifest, then writes a base as of that moment,
//! and only then drops the older files. A log that is being created, or is frozen, writes both files
//! aside, and one change of the manifest puts them in place.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use picket_daemon::files::Replacement;
use picket_replication::Offset;

use super::manifest::Part;
use super::{Folder, Log, State};
use crate::engine::Engine;
use crate::persistence::Purpose;

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// Each attempt adds an increment, so failures must not repeat quickly.
const LAST_RETRY: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(crate) struct Rewrites {
    pub(crate) is_scheduled: bool,
    pub(crate) count: u64,
    /// How many have failed in a row, and when the last did.
    pub(crate) failures: Option<(u32, Instant)>,
    pub(crate) last_duration: Option<Duration>,
    /// The base that the running rewrite writes.
    base: Option<Part>,
}

impl Engine {
    pub(crate) fn is_rewriting(&self) -> bool {
        self.persistence
            .job
            .as_ref()
            .is_some_and(|job| job.purpose == Purpose::Rewrite && !job.is_cancelled())
    }

    pub(super) fn cancel_rewrite(&mut self) {
        if self.is_rewriting() {
            self.cancel_snapshot();
        }
    }

    pub(crate) fn is_rewrite_due(&self) -> bool {
        let (rewrites, config) = (&self.persistence.rewrites, &self.config);
        let is_resting = |log: &Log| {
            // A frozen log refuses writes until a rewrite succeeds, so it does not wait longer each time.
            let longest =
                if matches!(log.state, State::Frozen(_)) { FIRST_RETRY } else { LAST_RETRY };
            rewrites.failures.is_some_and(|(count, at)| {
                self.clock.since(at) < (FIRST_RETRY * (1 << count.min(8))).min(longest)
            })
        };
        let is_needed = |log: &Log| {
            let growth =
                (log.size.saturating_mul(100) / log.size_after_rewrite.max(1)).saturating_sub(100);
            let has_grown = config.auto_rewrite_percentage > 0
                && growth >= config.auto_rewrite_percentage.into();
            log.needs_base() || (has_grown && log.size > config.auto_rewrite_min_size as u64)
        };
        rewrites.is_scheduled
            || self.persistence.log.as_ref().is_some_and(|log| is_needed(log) && !is_resting(log))
    }

    pub(crate) fn start_rewrite(&mut self) {
        self.persistence.rewrites.is_scheduled = false;
        self.persistence.rewrites.count += 1;
        match self.prepare_rewrite() {
            Ok(path) => {
                tracing::info!("Background append only file rewriting started");
                self.begin_snapshot(Purpose::Rewrite, move |snapshot| {
                    let outcome = snapshot.write_file(&path);
                    snapshot.finish(&outcome);
                });
            }
            Err(error) => self.fail_rewrite(&error),
        }
    }

    /// Sends further writes to a new increment, and returns where the base goes.
    fn prepare_rewrite(&mut self) -> io::Result<PathBuf> {
        // A later increment must never be on disk without all of the one before it. A failure here
        // shows in the log's state.
        _ = self.sync_log_now();
        if self.log_trouble().is_some() {
            self.check_may_replace_log()?;
        }
        let base = match &mut self.persistence.log {
            Some(log) => {
                match &log.state {
                    State::Creating | State::Frozen(_) => log.begin_draft()?,
                    State::Healthy => log.add_increment()?,
                    State::WriteFailed(cause) => return Err(io::Error::other(cause.clone())),
                }
                // After a crash, a first base that no manifest names would look like a lost line.
                if log.manifest.base.is_none() {
                    log.folder.mark_unfinished()?;
                }
                log.folder.next_base(&log.manifest)
            }
            None => {
                let log = self.unopened_log()?;
                log.folder.mark_unfinished()?;
                log.folder.next_base(&log.manifest)
            }
        };
        Ok(Folder::of(&self.config).file(self.persistence.rewrites.base.insert(base)))
    }

    /// The old files may be the only evidence that a voter's log is incomplete, so they stay until
    /// its state file says so.
    pub(super) fn check_may_replace_log(&mut self) -> io::Result<()> {
        if self.durability.member.is_recovering() && !self.store_identity() {
            return Err(io::Error::other("the state file cannot be written"));
        }
        Ok(())
    }

    /// Called when the snapshot for a base has been written, or has failed.
    pub(crate) fn end_rewrite(&mut self, failure: Option<&io::Error>, took: Duration) {
        let Some(base) = self.persistence.rewrites.base.take() else { return };
        let adopted = if failure.is_none() { self.adopt_base(&base) } else { Ok(()) };
        if let Some(error) = failure.or(adopted.as_ref().err()) {
            self.persistence.log.iter().for_each(|log| log.discard(&base));
            return self.fail_rewrite(error);
        }
        tracing::info!("Background AOF rewrite finished successfully");
        (self.persistence.rewrites.failures, self.persistence.rewrites.last_duration) =
            (None, Some(took));
    }

    fn adopt_base(&mut self, base: &Part) -> io::Result<()> {
        self.write_log();
        let Some(log) = &mut self.persistence.log else {
            return self.unopened_log()?.adopt_base(base);
        };
        let increment = log.increment.as_mut();
        let increment = increment.ok_or_else(|| io::Error::other("its increment has failed"))?;
        if let Err(error) = increment.sync() {
            self.fail_sync(&error);
            return Err(error);
        }
        let was_frozen = matches!(log.state, State::Frozen(_));
        log.adopt_base(base)?;
        if was_frozen {
            tracing::info!("The AOF has been replaced, so writes are taken again.");
        }
        let progress = &mut self.persistence.progress;
        progress.synced = progress.written;
        self.send_acknowledgement();
        self.open_gate();
        Ok(())
    }

    pub(super) fn fail_rewrite(&mut self, error: &io::Error) {
        tracing::warn!("Background AOF rewrite failed: {error}");
        self.persistence.log.iter_mut().for_each(Log::drop_draft);
        let failures = &mut self.persistence.rewrites.failures;
        *failures = Some((failures.map_or(0, |(count, _)| count) + 1, self.clock.instant));
    }

    /// Starts the log afresh from a snapshot that the master sent, which was written as `base`.
    /// Until the manifest changes, the old log still describes the old data.
    pub(crate) fn restart_log_from(&mut self, base: Option<Replacement>) -> io::Result<()> {
        if let Some(log) = &mut self.persistence.log {
            match base {
                Some(base) => log.replace_with(|path| base.commit_as(path))?,
                // The log was switched on during the transfer, so it has no base for the new data.
                None => {
                    log.state = State::Creating;
                    log.drop_draft();
                }
            }
            let progress = &mut self.persistence.progress;
            (progress.written, progress.synced) = (progress.noted, progress.noted);
            self.open_gate();
        }
        // An offset of the old history says nothing of the new one.
        self.persistence.progress.synced_offset = Offset(0);
        Ok(())
    }
}
