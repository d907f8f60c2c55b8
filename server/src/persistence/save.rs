//! Saving the RDB file.

use std::fs::File;
use std::io::{self, Write};

use picket_daemon::files::Replacement;
use picket_daemon::{PICKET_VERSION, REDIS_VERSION};
use picket_store::Eviction;
use picket_store::rdb::{Header, Writer};

use super::Purpose;
use crate::durability::MEMBERSHIP_AUX;
use crate::engine::Engine;

/// How long a failed background save is left before it is tried again.
const RETRY_SECONDS: u32 = 5;
const SYNC_EVERY: usize = 32 << 20;

/// Syncs as it writes, so that the last sync is short and other files' syncs are not held up.
pub(crate) struct SyncingFile<'a> {
    file: &'a File,
    unsynced: usize,
}

impl<'a> SyncingFile<'a> {
    pub(crate) fn new(file: &'a File) -> Self {
        Self { file, unsynced: 0 }
    }
}

impl Write for SyncingFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_EVERY {
            self.flush()?;
        }
        self.file.write(bytes).inspect(|count| self.unsynced += count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced = 0;
        self.file.sync_data()
    }
}

impl Engine {
    pub(super) fn rdb_header(&self) -> Header {
        let mut aux = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("picket-ver", PICKET_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", self.clock.now.seconds().to_string()),
            ("used-mem", crate::memory::used().to_string()),
        ];
        if let Some(position) = self.replication.position() {
            aux.push(("repl-stream-db", self.stream_db().to_string()));
            aux.push(("repl-id", position.id.to_string()));
            aux.push(("repl-offset", position.offset.to_string()));
        }
        aux.extend(
            self.durability
                .member
                .membership()
                .map(|membership| (MEMBERSHIP_AUX, membership.to_string())),
        );
        let eviction = self.config.maxmemory_policy.eviction();
        let needs_usage = eviction.is_some_and(|(_, order)| order == Eviction::LeastUsed);
        Header {
            aux,
            libraries: self.scripting.sources.clone(),
            compress: self.config.rdbcompression,
            checksum: self.config.rdbchecksum,
            usage: needs_usage.then(|| (self.config.usage_policy(), self.clock.now)),
            ..Header::of(&self.keyspace)
        }
    }

    /// Writes all data to a file, holding up everything else.
    pub(super) fn write_rdb(&self, path: &std::path::Path, header: Header) -> io::Result<()> {
        let replacement = Replacement::create(path)?;
        let mut writer = Writer::new(SyncingFile::new(replacement.file()), header)?;
        writer.keyspace(&self.keyspace)?;
        writer.finish()?;
        replacement.commit()
    }

    /// Saves in the foreground. No background save may be running.
    pub(crate) fn save(&mut self) -> io::Result<()> {
        self.save_with(self.rdb_header())
    }

    /// Saves data that is ahead of the stream, and so must not claim a place in it.
    pub(crate) fn save_within_write(&mut self) -> io::Result<()> {
        let mut header = self.rdb_header();
        header.aux.retain(|(name, _)| !name.starts_with("repl-"));
        self.save_with(header)
    }

    fn save_with(&mut self, header: Header) -> io::Result<()> {
        let path = self.config.rdb_path();
        self.write_rdb(&path, header)
            .inspect_err(|error| tracing::warn!("Failed saving {}: {error}", path.display()))?;
        tracing::info!("DB saved on disk");
        let writes = self.keyspace.journal().writes();
        self.record_save(writes);
        Ok(())
    }

    pub(super) fn record_save(&mut self, writes: u64) {
        let persistence = &mut self.persistence;
        (persistence.saved_writes, persistence.last_save) = (writes, self.clock.now);
        persistence.failed_at = None;
        persistence.saves += 1;
    }

    /// The purpose of a snapshot, begun now, that will become the RDB file.
    pub(crate) fn file_purpose(&mut self) -> Purpose {
        self.persistence.is_save_scheduled = false;
        Purpose::File { writes: self.keyspace.journal().writes() }
    }

    pub(super) fn start_save(&mut self) {
        tracing::info!("Background saving started");
        let (purpose, path) = (self.file_purpose(), self.config.rdb_path());
        self.begin_snapshot(purpose, move |snapshot| {
            let outcome = snapshot.write_file(&path);
            snapshot.finish(&outcome);
        });
    }

    pub(super) fn is_save_due(&mut self) -> bool {
        // Writes may be refused until a save succeeds, so no rule can be left to count them.
        if let Some(at) = self.persistence.failed_at {
            return !self.config.save.is_empty() && self.clock.exceeds(at, RETRY_SECONDS);
        }
        let changes = self.unsaved_writes();
        let seconds = self.clock.now.since(self.persistence.last_save) as u64 / 1000;
        let rule =
            self.config.save.iter().find(|rule| changes >= rule.changes && seconds >= rule.seconds);
        rule.inspect(|rule| {
            tracing::info!("{} changes in {} seconds. Saving...", rule.changes, rule.seconds)
        })
        .is_some()
    }
}
