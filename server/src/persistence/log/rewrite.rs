//! Opening, closing and rewriting the log.
//!
//! At every step the manifest names files that hold all the data. A rewrite first adds a new
//! increment to it, then writes a base as of that moment, and only then drops the older files.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use picket_daemon::files::Replacement;
use picket_replication::Offset;

use super::manifest::Part;
use super::{Folder, Increment, Log, Manifest, Trouble};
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
}

impl Increment {
    fn open(folder: &Folder, part: Part, is_new: bool) -> io::Result<Self> {
        let file =
            File::options().write(true).create(is_new).truncate(is_new).open(folder.file(&part))?;
        let size = file.metadata()?.len();
        Ok(Self {
            part,
            file: Arc::new(file),
            size,
            selected: None,
            last_bookmark: None,
            last_timestamp: 0,
            is_from_stream: false,
        })
    }
}

impl Log {
    fn new(folder: Folder, manifest: Manifest, now: Instant) -> Self {
        let (pending, size, size_after_rewrite) = Default::default();
        Self {
            folder,
            manifest,
            is_established: false,
            increment: None,
            pending,
            trouble: None,
            size,
            size_after_rewrite,
            last_sync: now,
        }
    }

    /// Starts a new increment. That of an established log is in the manifest before it is written to.
    fn add_increment(&mut self) -> io::Result<()> {
        self.folder.create()?;
        if !self.is_established {
            File::create(self.folder.unfinished_path())?;
        }
        let increment =
            Increment::open(&self.folder, self.folder.next_increment(&self.manifest), true)?;
        if self.is_established {
            let mut manifest = self.manifest.clone();
            manifest.increments.push(increment.part.clone());
            self.set_manifest(manifest)?;
        }
        self.increment = Some(increment);
        Ok(())
    }

    fn set_manifest(&mut self, manifest: Manifest) -> io::Result<()> {
        let unused = self.folder.replace_manifest(&self.manifest, &manifest)?;
        self.manifest = Manifest { history: Vec::new(), ..manifest };
        // A large file's blocks are freed when it is closed, which is slow, so another thread does that.
        let open: Vec<File> = unused.iter().flat_map(File::open).collect();
        unused.iter().for_each(|path| _ = fs::remove_file(path));
        _ = std::thread::Builder::new().spawn(|| drop(open));
        Ok(())
    }

    /// Makes the next base, which is on disk, and the current increment the whole log.
    fn adopt_base(&mut self) -> io::Result<()> {
        self.increment.iter().try_for_each(|increment| increment.file.sync_data())?;
        let increments = self.increment.iter().map(|increment| increment.part.clone()).collect();
        self.set_manifest(Manifest {
            base: Some(self.folder.next_base(&self.manifest)),
            increments,
            history: Vec::new(),
        })?;
        self.is_established = true;
        self.trouble.take_if(|trouble| matches!(trouble, Trouble::Sync(_)));
        self.measure();
        Ok(())
    }

    fn measure(&mut self) {
        self.size = self
            .manifest
            .parts()
            .flat_map(|part| fs::metadata(self.folder.file(part)))
            .map(|facts| facts.len())
            .sum();
        self.size_after_rewrite = self.size;
    }

    /// Where the next base goes.
    pub(crate) fn next_base_path(&self) -> io::Result<PathBuf> {
        self.folder.create()?;
        Ok(self.folder.file(&self.folder.next_base(&self.manifest)))
    }
}

impl Engine {
    /// A log that knows the files already in its folder, so that it overwrites none of them.
    fn unopened_log(&self) -> Result<Log, String> {
        let folder = Folder::of(&self.config);
        let manifest = folder.read_manifest()?.unwrap_or_default();
        Ok(Log::new(folder, manifest, self.clock.instant))
    }

    /// At start: goes on with the log that was just loaded, or begins one with the data at hand.
    pub(crate) fn open_log(&mut self, was_loaded: bool) -> Result<(), String> {
        let mut log = self.unopened_log()?;
        let mut open = || -> io::Result<()> {
            log.is_established = was_loaded;
            match log.manifest.increments.last().cloned().filter(|_| was_loaded) {
                Some(last) => log.increment = Some(Increment::open(&log.folder, last, false)?),
                None => log.add_increment()?,
            }
            if !was_loaded {
                self.write_rdb(&log.next_base_path()?, self.rdb_header())?;
                return log.adopt_base();
            }
            // What was loaded may still be only in the kernel's cache.
            log.increment.iter().try_for_each(|increment| increment.file.sync_data())?;
            log.measure();
            Ok(())
        };
        open().map_err(|error| {
            format!("Can't open the append-only file in {}: {error}", log.folder.path.display())
        })?;
        self.persistence.log = Some(log);
        Ok(())
    }

    /// Switches the log on. It is established once a rewrite has given it a base.
    pub(crate) fn switch_log_on(&mut self) -> Result<(), String> {
        if self.is_rewriting() {
            self.cancel_snapshot();
        }
        self.persistence.log = Some(self.unopened_log()?);
        self.persistence.rewrites.failures = None;
        Ok(())
    }

    pub(crate) fn switch_log_off(&mut self) {
        self.commit(None);
        // A failure is logged, and there is no log left to refuse writes for.
        _ = self.sync_log_now();
        if self.is_rewriting() {
            self.cancel_snapshot();
        }
        self.persistence.log = None;
        self.persistence.rewrites.is_scheduled = false;
        self.open_gate();
    }

    pub(crate) fn is_rewriting(&self) -> bool {
        self.persistence
            .job
            .as_ref()
            .is_some_and(|job| job.purpose == Purpose::Rewrite && !job.is_cancelled())
    }

    pub(crate) fn is_rewrite_due(&self) -> bool {
        let (rewrites, config) = (&self.persistence.rewrites, &self.config);
        let is_resting = rewrites.failures.is_some_and(|(count, at)| {
            self.clock.since(at) < (FIRST_RETRY * (1 << count.min(8))).min(LAST_RETRY)
        });
        let is_needed = |log: &Log| {
            let growth =
                (log.size.saturating_mul(100) / log.size_after_rewrite.max(1)).saturating_sub(100);
            let has_grown = config.auto_rewrite_percentage > 0
                && growth >= config.auto_rewrite_percentage.into();
            !log.is_established
                || matches!(log.trouble, Some(Trouble::Sync(_)))
                || (has_grown && log.size > config.auto_rewrite_min_size as u64)
        };
        rewrites.is_scheduled
            || (!is_resting && self.persistence.log.as_ref().is_some_and(is_needed))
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
            Err(cause) => self.fail_rewrite(&cause),
        }
    }

    /// Sends further writes to a new increment, and returns where the base goes.
    fn prepare_rewrite(&mut self) -> Result<PathBuf, String> {
        // A later increment must never be on disk without all of the one before it.
        let synced = self.sync_log_now();
        let path = match &mut self.persistence.log {
            None => self.unopened_log()?.next_base_path(),
            Some(Log { trouble: Some(Trouble::Write(cause)), is_established: true, .. }) => {
                return Err(cause.clone());
            }
            Some(log) => {
                // The base will hold whatever could not be written.
                log.pending.clear();
                log.trouble = log.trouble.take().filter(|_| synced.is_err());
                log.add_increment().and_then(|()| log.next_base_path())
            }
        };
        path.map_err(|error| error.to_string())
    }

    /// Called when the snapshot for a base has been written, or has failed.
    pub(crate) fn end_rewrite(&mut self, failure: Option<&io::Error>, took: Duration) {
        let adopted = failure.map_or_else(|| self.adopt_base(), |error| Err(error.to_string()));
        match adopted {
            Ok(()) => {
                tracing::info!("Background AOF rewrite finished successfully");
                (self.persistence.rewrites.failures, self.persistence.rewrites.last_duration) =
                    (None, Some(took));
            }
            Err(cause) => self.fail_rewrite(&cause),
        }
    }

    fn adopt_base(&mut self) -> Result<(), String> {
        self.write_log();
        let adopted = match &mut self.persistence.log {
            Some(Log { trouble: Some(Trouble::Write(cause)), is_established: false, .. }) => {
                return Err(cause.clone());
            }
            Some(log) => log.adopt_base(),
            None => self.unopened_log()?.adopt_base(),
        };
        adopted.map_err(|error| error.to_string())?;
        let progress = &mut self.persistence.progress;
        progress.synced = progress.written;
        self.send_acknowledgement();
        self.open_gate();
        Ok(())
    }

    fn fail_rewrite(&mut self, cause: &str) {
        tracing::warn!("Background AOF rewrite failed: {cause}");
        let failures = &mut self.persistence.rewrites.failures;
        *failures = Some((failures.map_or(0, |(count, _)| count) + 1, self.clock.instant));
    }

    /// Starts the log afresh from a snapshot that the master sent, which was written as `base`.
    /// Until the manifest changes, the old log still describes the old data.
    pub(crate) fn restart_log_from(&mut self, base: Option<Replacement>) -> io::Result<()> {
        // An offset of the old history says nothing of the new one.
        self.persistence.progress.synced_offset = Offset(0);
        let Some(old) = &self.persistence.log else { return Ok(()) };
        let mut log = Log::new(old.folder.clone(), old.manifest.clone(), self.clock.instant);
        // The log may have been switched on, or rewritten, since the transfer began.
        if let Some(base) = base {
            log.add_increment()?;
            base.commit_as(&log.next_base_path()?)?;
            log.adopt_base()?;
        }
        let progress = &mut self.persistence.progress;
        (progress.written, progress.synced) = (progress.noted, progress.noted);
        self.persistence.log = Some(log);
        self.open_gate();
        Ok(())
    }
}
