//! Appending to the log, writing it and syncing it.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use picket_replication::Offset;
use picket_resp::number::Digits;
use picket_resp::write_command;
use picket_store::DbIndex;

use super::increment::Handle;
use super::trailer::Trailer;
use super::{Bookmark, Log, Sequence, State};
use crate::client::{Closing, Peer};
use crate::config::Fsync;
use crate::engine::{Engine, Shared};

const KEPT_BUFFER: usize = 1 << 20;
/// How much of its master's writes a replica holds for a log that fails.
const MOST_UNWRITTEN: usize = 32 << 20;

/// What will be durable once this file is synced.
struct SyncPoint {
    handle: Arc<Handle>,
    size: u64,
    sequence: Sequence,
    offset: Offset,
}

impl Shared {
    /// Starts the two tasks that serve the log whenever there is one.
    pub(crate) fn start_log_tasks(&self) {
        let (writer, syncer, progress) =
            (self.clone(), self.clone(), &self.lock().persistence.progress);
        let (wants_write, wants_sync) = (progress.wants_write.clone(), progress.wants_sync.clone());
        tokio::spawn(async move {
            loop {
                wants_write.notified().await;
                // Every connection that is ready goes first, and shares the write.
                tokio::task::yield_now().await;
                let mut engine = writer.lock();
                let started = engine.clock.instant;
                engine.write_log();
                let elapsed = engine.clock.lap() - started;
                engine.note_spike("aof-write", elapsed);
            }
        });
        tokio::spawn(async move {
            loop {
                wants_sync.notified().await;
                let Some(point) = syncer.lock().begin_sync() else { continue };
                let handle = point.handle.clone();
                let outcome = tokio::task::spawn_blocking(move || handle.sync()).await;
                syncer.lock().end_sync(&point, outcome.unwrap_or_else(|error| Err(error.into())));
            }
        });
    }
}

impl Engine {
    #[inline]
    pub(crate) fn is_logging(&self) -> bool {
        self.persistence.log.as_ref().is_some_and(Log::is_recording)
    }

    /// The log, if clients may rely on it.
    #[inline]
    pub(crate) fn established_log(&self) -> Option<&Log> {
        self.persistence.log.as_ref().filter(|log| !matches!(log.state, State::Creating))
    }

    /// Adds one commit, which starts in the database `before` and leaves `after` selected.
    #[inline]
    pub(crate) fn append_to_log(
        &mut self,
        parts: &[&[u8]],
        (before, after): (Option<DbIndex>, Option<DbIndex>),
        is_as_streamed: bool,
    ) {
        let progress = &mut self.persistence.progress;
        progress.noted.0 += 1;
        progress.changed = progress.noted;
        // A frozen log has no increment, and the base that replaces it will hold the commit.
        let Some(Log { increment: Some(increment), pending, .. }) = &mut self.persistence.log
        else {
            return;
        };
        let (start, second) = (pending.len(), self.clock.now.seconds());
        if self.config.aof_timestamps
            && std::mem::replace(&mut increment.last_timestamp, second) != second
        {
            _ = write!(pending, "#TS:{second}\r\n");
        }
        if let Some(db) = before.filter(|_| increment.selected != before) {
            write_command(pending, &[&b"SELECT"[..], &Digits::of(db.0)]);
        }
        increment.is_from_stream &=
            is_as_streamed && pending.len() == start && self.replication.role.is_master();
        increment.selected = after;
        parts.iter().for_each(|part| pending.extend_from_slice(part));
    }

    pub(crate) fn bookmark(&self) -> Option<Bookmark> {
        self.replication.position().map(|position| Bookmark { position, db: self.stream_db() })
    }

    /// Has the log written soon, if the data or the stream has moved.
    #[inline]
    pub(crate) fn schedule_log_write(&mut self) {
        let Some(Log { increment: Some(increment), state, .. }) = &self.persistence.log else {
            return;
        };
        if matches!(state, State::WriteFailed(_)) {
            return;
        }
        let has_moved =
            self.bookmark().is_some_and(|bookmark| increment.last_bookmark != Some(bookmark));
        let progress = &mut self.persistence.progress;
        progress.noted.0 += u64::from(has_moved);
        if progress.written < progress.noted {
            progress.wants_write.notify_one();
        }
    }

    /// Writes all that is pending, and lets through the replies that waited for that.
    pub(crate) fn write_log(&mut self) {
        let bookmark = self.bookmark();
        let Some(Log { increment: Some(increment), pending, state, size, .. }) =
            &mut self.persistence.log
        else {
            return;
        };
        let (commands, previous) = (pending.len(), increment.last_bookmark);
        if let Some(bookmark) =
            bookmark.filter(|&bookmark| commands > 0 || previous != Some(bookmark))
        {
            let is_whole = previous.is_some_and(|previous| {
                previous.position.offset + commands == bookmark.position.offset
            });
            let place = increment.size + commands as u64;
            Trailer { bookmark, place, is_verbatim: increment.is_from_stream && is_whole }
                .write(previous, pending);
        }
        if let Err(error) = increment.append(pending) {
            pending.truncate(commands);
            return self.fail_write(&error);
        }
        if matches!(state, State::WriteFailed(_)) {
            tracing::info!("The AOF can be written again, so writes are taken again.");
            *state = State::Healthy;
        }
        *size += pending.len() as u64;
        (increment.last_bookmark, increment.is_from_stream) = (bookmark, true);
        pending.clear();
        pending.shrink_to(KEPT_BUFFER);
        let progress = &mut self.persistence.progress;
        progress.written = progress.noted;
        self.schedule_log_sync();
        self.open_gate();
    }

    fn fail_write(&mut self, error: &io::Error) {
        let Some(log) = &mut self.persistence.log else { return };
        match log.state {
            State::Creating | State::Frozen(_) => self.fail_draft(error),
            State::WriteFailed(_) => {}
            State::Healthy => {
                tracing::warn!(
                    "Error writing to the AOF file: {error}. Writes are refused until it works again."
                );
                log.state = State::WriteFailed(error.to_string());
                self.drop_unconfirmed_writers();
            }
        }
    }

    /// Called when a sync of the current increment has failed.
    pub(super) fn fail_sync(&mut self, error: &io::Error) {
        let Some(log) = self.persistence.log.as_mut().filter(|log| !log.needs_base()) else {
            return self.fail_draft(error);
        };
        tracing::warn!(
            "Error syncing the AOF file: {error}. Writes are refused until it has been rewritten."
        );
        log.freeze(error.to_string());
        // A running rewrite would keep the increment that has just failed.
        self.cancel_rewrite();
        self.drop_unconfirmed_writers();
    }

    /// A base is of no use without the draft that follows it, so its rewrite ends too.
    fn fail_draft(&mut self, error: &io::Error) {
        self.persistence.log.iter_mut().for_each(Log::drop_draft);
        if self.is_rewriting() {
            self.cancel_snapshot();
            self.fail_rewrite(error);
        }
    }

    /// Disconnects the clients whose writes are not safe, which leaves the outcome unknown to them.
    /// The gate cannot do it alone: it lets through whatever is stamped while the log fails, and a
    /// reply is stamped only at the end of its turn.
    fn drop_unconfirmed_writers(&mut self) {
        let safe = self.safe_sequence();
        for id in self.clients.select(|it| it.peer == Peer::Normal && it.logged_up_to > safe) {
            self.close_client(id, Closing::Now);
        }
        self.open_gate();
    }

    /// Has the log synced soon, if replies wait for that.
    pub(crate) fn schedule_log_sync(&self) {
        if self.config.appendfsync == Fsync::Always && self.is_sync_wanted() {
            self.persistence.progress.wants_sync.notify_one();
        }
    }

    /// Whether there is something to sync, and it can be synced now. The sync task writes before it
    /// syncs, so if a write woke it on any weaker condition, it would wake itself for ever.
    fn is_sync_wanted(&self) -> bool {
        let progress = &self.persistence.progress;
        progress.synced < progress.changed
            && !self.is_sync_suspended()
            && self.persistence.log.as_ref().is_some_and(|log| log.state == State::Healthy)
    }

    /// Whether syncing is put off, as `no-appendfsync-on-rewrite` allows.
    #[inline]
    fn is_sync_suspended(&self) -> bool {
        self.config.no_appendfsync_on_rewrite && self.persistence.job.is_some()
    }

    /// How far the log is as safe as replies need it to be.
    #[inline]
    pub(crate) fn safe_sequence(&self) -> Sequence {
        let progress = &self.persistence.progress;
        if self.config.appendfsync == Fsync::Always && !self.is_sync_suspended() {
            progress.synced
        } else {
            progress.written
        }
    }

    /// The offset of the stream up to which all data is on disk.
    pub(crate) fn synced_offset(&self) -> Offset {
        let progress = &self.persistence.progress;
        match self.established_log() {
            None => Offset(0),
            Some(_) if progress.synced >= progress.changed => self.replication.offset(),
            Some(_) => progress.synced_offset.min(self.replication.offset()),
        }
    }

    fn begin_sync(&mut self) -> Option<SyncPoint> {
        self.write_log();
        if self.is_sync_wanted() { self.sync_point() } else { None }
    }

    /// What a sync that begins now will make durable. A draft has none, since no restart reads it.
    fn sync_point(&mut self) -> Option<SyncPoint> {
        let log = self.persistence.log.as_mut().filter(|log| !log.needs_base())?;
        let (increment, progress) = (log.increment.as_ref()?, &self.persistence.progress);
        log.last_sync = self.clock.instant;
        let is_all_written = log.state == State::Healthy;
        Some(SyncPoint {
            handle: increment.handle.clone(),
            size: increment.size,
            sequence: progress.written,
            offset: if is_all_written { self.replication.offset() } else { progress.synced_offset },
        })
    }

    fn end_sync(&mut self, point: &SyncPoint, outcome: io::Result<()>) {
        // An increment that has given way to another was synced then, or is no longer needed.
        let increment = self.persistence.log.as_mut().and_then(|log| log.increment.as_mut());
        let Some(increment) = increment.filter(|it| Arc::ptr_eq(&it.handle, &point.handle)) else {
            return;
        };
        if let Err(error) = outcome {
            return self.fail_sync(&error);
        }
        increment.synced_size = increment.synced_size.max(point.size);
        let progress = &mut self.persistence.progress;
        if point.sequence > progress.synced {
            (progress.synced, progress.synced_offset) = (point.sequence, point.offset);
            // The master may have clients in WAITAOF.
            self.send_acknowledgement();
            self.cast_vote();
        }
        self.open_gate();
    }

    /// Writes and syncs the log before returning.
    pub(crate) fn sync_log_now(&mut self) -> Result<(), String> {
        self.write_log();
        if let Some(point) = self.sync_point() {
            self.end_sync(&point, point.handle.sync());
        }
        self.log_trouble().map_or(Ok(()), |cause| Err(cause.to_owned()))
    }

    #[inline]
    pub(crate) fn log_trouble(&self) -> Option<&str> {
        self.persistence.log.as_ref()?.failure()
    }

    /// Whether a replica must take no more from its master until the log works again.
    pub(crate) fn is_log_overfull(&self) -> bool {
        self.persistence.log.as_ref().is_some_and(|log| {
            matches!(log.state, State::WriteFailed(_)) && log.pending.len() > MOST_UNWRITTEN
        })
    }

    /// On each tick: tries a failed write again, and syncs if that is due.
    pub(crate) fn review_log(&mut self) {
        if let Some(master) = self.master_client().filter(|_| self.is_log_overfull()) {
            self.close_client(master, Closing::Now);
        }
        let Some(log) = &self.persistence.log else { return };
        let is_due = match self.config.appendfsync {
            Fsync::Always => true,
            Fsync::EverySecond => self.clock.since(log.last_sync) >= Duration::from_secs(1),
            Fsync::Never => false,
        };
        if matches!(log.state, State::WriteFailed(_)) {
            self.write_log();
        }
        if is_due && self.is_sync_wanted() {
            self.persistence.progress.wants_sync.notify_one();
        }
    }
}
