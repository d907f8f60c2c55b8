//! Appending to the log, writing it and syncing it.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use picket_replication::Offset;
use picket_resp::number::Digits;
use picket_resp::write_command;
use picket_store::DbIndex;

use super::trailer::Trailer;
use super::{Bookmark, Log, Sequence, Trouble};
use crate::client::Closing;
use crate::config::Fsync;
use crate::engine::{Engine, Shared};

const KEPT_BUFFER: usize = 1 << 20;
/// How much of its master's writes a replica holds for a log that fails.
const MOST_UNWRITTEN: usize = 32 << 20;

/// What will be durable once this file is synced.
struct SyncPoint {
    file: Arc<File>,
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
                let file = point.file.clone();
                let outcome = tokio::task::spawn_blocking(move || file.sync_data()).await;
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
        self.persistence.log.as_ref().filter(|log| log.is_established)
    }

    /// Adds one commit, which starts in the database `before` and leaves `after` selected.
    #[inline]
    pub(crate) fn append_to_log(
        &mut self,
        parts: &[&[u8]],
        (before, after): (Option<DbIndex>, Option<DbIndex>),
        is_as_streamed: bool,
    ) {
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
            is_as_streamed && pending.len() == start && self.replication.upstream.is_none();
        increment.selected = after;
        parts.iter().for_each(|part| pending.extend_from_slice(part));
        let progress = &mut self.persistence.progress;
        progress.noted.0 += 1;
        progress.changed = progress.noted;
    }

    pub(crate) fn bookmark(&self) -> Option<Bookmark> {
        self.replication.position().map(|position| Bookmark { position, db: self.stream_db() })
    }

    /// Has the log written soon, if the data or the stream has moved.
    #[inline]
    pub(crate) fn schedule_log_write(&mut self) {
        let Some(Log { increment: Some(increment), trouble: None, .. }) = &self.persistence.log
        else {
            return;
        };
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
        let Some(Log { increment: Some(increment), pending, trouble, size, .. }) =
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
        if let Err(error) = increment.file.write_all_at(pending, increment.size) {
            pending.truncate(commands);
            // If this fails too, the next write covers what is left, or a restart sets it aside.
            _ = increment.file.set_len(increment.size);
            if trouble.is_none() {
                tracing::warn!(
                    "Error writing to the AOF file: {error}. Writes are refused until it works again."
                );
                *trouble = Some(Trouble::Write(error.to_string()));
            }
            return self.open_gate();
        }
        if trouble.take_if(|trouble| matches!(trouble, Trouble::Write(_))).is_some() {
            tracing::info!("The AOF can be written again, so writes are taken again.");
        }
        increment.size += pending.len() as u64;
        *size += pending.len() as u64;
        (increment.last_bookmark, increment.is_from_stream) = (bookmark, true);
        pending.clear();
        pending.shrink_to(KEPT_BUFFER);
        let progress = &mut self.persistence.progress;
        progress.written = progress.noted;
        if self.config.appendfsync == Fsync::Always && progress.synced < progress.changed {
            progress.wants_sync.notify_one();
        }
        self.open_gate();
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
        let progress = &self.persistence.progress;
        let is_wanted = progress.synced < progress.changed && !self.is_sync_suspended();
        let (sequence, offset) = (progress.written, self.replication.offset());
        let log = self
            .persistence
            .log
            .as_mut()
            .filter(|log| is_wanted && log.is_established && log.trouble.is_none())?;
        log.last_sync = self.clock.instant;
        Some(SyncPoint { file: log.increment.as_ref()?.file.clone(), sequence, offset })
    }

    fn end_sync(&mut self, point: &SyncPoint, outcome: io::Result<()>) {
        let Some(log) = &mut self.persistence.log else { return };
        let progress = &mut self.persistence.progress;
        match outcome {
            Ok(()) if log.trouble.is_none() && point.sequence > progress.synced => {
                (progress.synced, progress.synced_offset) = (point.sequence, point.offset);
                // The master may have clients in WAITAOF.
                self.send_acknowledgement();
                self.cast_vote();
            }
            Ok(()) => {}
            Err(error) => {
                tracing::warn!(
                    "Error syncing the AOF file: {error}. Writes are refused until it has been rewritten."
                );
                log.trouble = Some(Trouble::Sync(error.to_string()));
            }
        }
        self.open_gate();
    }

    /// Writes and syncs the log before returning.
    pub(crate) fn sync_log_now(&mut self) -> Result<(), String> {
        self.write_log();
        let Some(increment) = self.established_log().and_then(|log| log.increment.as_ref()) else {
            return Ok(());
        };
        let point = SyncPoint {
            file: increment.file.clone(),
            sequence: self.persistence.progress.written,
            offset: self.replication.offset(),
        };
        self.end_sync(&point, point.file.sync_data());
        self.log_trouble().map_or(Ok(()), |cause| Err(cause.to_owned()))
    }

    #[inline]
    pub(crate) fn log_trouble(&self) -> Option<&str> {
        let (Trouble::Write(cause) | Trouble::Sync(cause)) =
            self.established_log()?.trouble.as_ref()?;
        Some(cause)
    }

    /// Whether a replica must take no more from its master until the log works again.
    pub(crate) fn is_log_overfull(&self) -> bool {
        self.established_log()
            .is_some_and(|log| log.trouble.is_some() && log.pending.len() > MOST_UNWRITTEN)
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
        if matches!(log.trouble, Some(Trouble::Write(_))) {
            self.write_log();
        }
        let progress = &self.persistence.progress;
        if is_due && progress.synced < progress.changed {
            progress.wants_sync.notify_one();
        }
    }
}
