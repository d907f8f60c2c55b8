//! A snapshot being written, on a thread of its own.
//!
//! The thread enters the engine to take a segment's worth of entries, then encodes and writes them
//! outside it. Whoever reads its output therefore sets its pace.

use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use picket_daemon::files::Replacement;
use picket_store::Progress;
use picket_store::rdb::{Header, Writer};

use super::SyncingFile;
use crate::engine::{Engine, Shared};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The RDB file, which holds this many of the journal's writes once it is in place.
    File { writes: u64 },
    /// Straight to replicas.
    Transfer,
    /// A new base for the log.
    Rewrite,
}

pub(crate) struct Job {
    pub(crate) purpose: Purpose,
    pub(crate) started: Instant,
    control: Arc<Mutex<Control>>,
}

/// Locked while a finished file is put in place, so that a cancelled job can never overwrite a
/// file that was saved after the cancellation.
#[derive(Default)]
struct Control {
    is_cancelled: bool,
    file: Option<Replacement>,
}

fn locked(control: &Mutex<Control>) -> std::sync::MutexGuard<'_, Control> {
    control.lock().unwrap_or_else(PoisonError::into_inner)
}

fn cancelled() -> io::Error {
    io::Error::other("it was cancelled")
}

impl Job {
    pub(crate) fn is_cancelled(&self) -> bool {
        locked(&self.control).is_cancelled
    }
}

/// A snapshot, as its thread holds it.
pub(crate) struct Snapshot {
    engine: Shared,
    header: Header,
    control: Arc<Mutex<Control>>,
}

impl Snapshot {
    /// Writes the snapshot as RDB. Without `with_keys`, only its header's contents are written.
    pub(crate) fn write_to<W: Write>(&self, sink: W, with_keys: bool) -> io::Result<W> {
        let (mut writer, mut entries) = (Writer::new(sink, self.header.clone())?, Vec::new());
        let mut progress = if with_keys { Progress::More } else { Progress::Done };
        while progress == Progress::More {
            let delay = {
                let mut engine = self.engine.lock();
                // A cancelled snapshot still reports that it is done, with entries missing.
                if locked(&self.control).is_cancelled {
                    return Err(cancelled());
                }
                progress = engine.keyspace.continue_snapshot(&mut entries);
                key_delay(engine.config.key_save_delay)
            };
            for saved in entries.drain(..) {
                writer.entry(saved.db, &saved.entry)?;
                if let Some(delay) = delay.filter(|_| !locked(&self.control).is_cancelled) {
                    std::thread::sleep(delay);
                }
            }
            // A thread that has woken on this core would otherwise wait for the scheduler's next tick.
            std::thread::yield_now();
        }
        writer.finish()
    }

    /// Writes the snapshot to a file that appears, whole and durable, or not at all.
    pub(crate) fn write_file(&self, path: &Path) -> io::Result<std::fs::File> {
        let replacement = Replacement::create(path)?;
        let file = replacement.file().try_clone()?;
        locked(&self.control).file = Some(replacement);
        let written = self.write_to(SyncingFile::new(&file), true).and_then(|_| file.sync_all());
        let mut control = locked(&self.control);
        let replacement =
            control.file.take().filter(|_| !control.is_cancelled).ok_or_else(cancelled)?;
        written.and_then(|()| replacement.commit()).map(|()| file)
    }

    /// Frees the keyspace for the next snapshot, and reports how this one went.
    pub(crate) fn finish<T>(self, outcome: &io::Result<T>) {
        self.engine.lock().keyspace.abandon_snapshot();
        while self.engine.lock().keyspace.continue_snapshot(&mut Vec::new()) == Progress::More {}
        self.engine.lock().end_snapshot(outcome.as_ref().err());
    }
}

/// The pause that `rdb-key-save-delay` or `key-load-delay` asks for. A negative one is a fraction.
pub(super) fn key_delay(micros: i32) -> Option<Duration> {
    match micros {
        0 => None,
        1.. => Some(Duration::from_micros(micros as u64)),
        _ => {
            (rand::random_range(0..micros.unsigned_abs()) == 0).then_some(Duration::from_micros(1))
        }
    }
}

impl Engine {
    /// Fixes the present state, and hands it to `run` on a new thread, which must `finish` it.
    pub(crate) fn begin_snapshot(
        &mut self,
        purpose: Purpose,
        run: impl FnOnce(Snapshot) + Send + 'static,
    ) {
        let (control, started) = (Arc::<Mutex<Control>>::default(), self.clock.instant);
        let snapshot =
            Snapshot { engine: self.shared(), header: self.rdb_header(), control: control.clone() };
        self.persistence.job = Some(Job { purpose, started, control });
        // The thread's first step needs the engine, so it cannot come before the snapshot begins.
        match std::thread::Builder::new().name("snapshot".into()).spawn(|| run(snapshot)) {
            Ok(_) => self.keyspace.begin_snapshot(),
            Err(error) => self.end_snapshot(Some(&error)),
        }
    }

    /// Stops the running snapshot, if any. It leaves no file, and its replicas are dropped.
    pub(crate) fn cancel_snapshot(&mut self) {
        if let Some(job) = &self.persistence.job {
            *locked(&job.control) = Control { is_cancelled: true, file: None };
            self.keyspace.abandon_snapshot();
        }
    }

    /// Stops the running snapshot if it would become the RDB file.
    pub(crate) fn cancel_save(&mut self) {
        if self
            .persistence
            .job
            .as_ref()
            .is_some_and(|job| matches!(job.purpose, Purpose::File { .. }))
        {
            self.cancel_snapshot();
        }
    }

    fn end_snapshot(&mut self, failure: Option<&io::Error>) {
        let Some(job) = self.persistence.job.take() else { return };
        match (job.purpose, failure) {
            _ if job.is_cancelled() => tracing::info!("Background snapshot cancelled"),
            (Purpose::Rewrite, _) => self.end_rewrite(failure, self.clock.since(job.started)),
            (Purpose::Transfer, None) => {
                tracing::info!("Background RDB transfer terminated with success")
            }
            (Purpose::Transfer, Some(error)) => {
                tracing::warn!("Background transfer error: {error}")
            }
            (Purpose::File { writes }, None) => {
                tracing::info!("Background saving terminated with success");
                self.persistence.last_duration = Some(self.clock.since(job.started));
                self.record_save(writes);
            }
            (Purpose::File { .. }, Some(error)) => {
                let path = self.config.rdb_path();
                tracing::warn!("Background saving error: cannot write {}: {error}", path.display());
                self.persistence.failed_at = Some(self.clock.instant);
            }
        }
        if failure.is_none() || job.is_cancelled() {
            self.start_due_snapshot();
        }
        // `no-appendfsync-on-rewrite` may have put a sync off.
        self.schedule_log_sync();
        self.end_batch();
    }

    /// Starts the most urgent snapshot that is wanted, unless one is running.
    pub(crate) fn start_due_snapshot(&mut self) {
        if self.persistence.job.is_some() || self.persistence.is_unavailable() {
            return;
        }
        if self.start_full_sync() {
            return;
        }
        if self.is_rewrite_due() && !self.persistence.is_save_scheduled {
            self.start_rewrite();
        } else if self.persistence.is_save_scheduled || self.is_save_due() {
            self.start_save();
        }
    }
}
