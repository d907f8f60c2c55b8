//! Keeping the stream on disk for replicas that are in a full sync.
//!
//! Dropping such a replica at its output limit would only make it start again, for ever if the
//! writes go on. Instead, what it has yet to read moves to a file, and as that fills, writers slow down.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use picket_daemon::files::Replacement;
use picket_replication::Offset;

use super::Replica;
use crate::engine::{Engine, PauseCause, PauseScope};

/// The most of the stream that a full sync keeps in memory, unless an output limit is lower.
const IN_MEMORY: usize = 64 << 20;
/// The pause after each batch of writes when the file is full.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A ring in a file that has no name, so that nothing is left of it after a crash.
pub(super) struct Spill {
    file: File,
    capacity: u64,
}

impl Spill {
    fn create(config: &crate::config::Config) -> io::Result<Self> {
        let file = Replacement::create(&config.dir.join("spill"))?.file().try_clone()?;
        Ok(Self { file, capacity: config.repl_spill_limit as u64 })
    }

    /// Where `offset` is in the file, and how many bytes fit from there to its end.
    fn place(&self, offset: Offset) -> (u64, usize) {
        (offset.0 % self.capacity, (self.capacity - offset.0 % self.capacity) as usize)
    }

    fn write(&self, offset: Offset, bytes: &[u8]) -> io::Result<()> {
        let (place, room) = self.place(offset);
        let (first, wrapped) = bytes.split_at(bytes.len().min(room));
        self.file.write_all_at(first, place)?;
        self.file.write_all_at(wrapped, 0)
    }

    /// Appends up to `len` bytes from `offset` to `out`, and returns how many.
    pub(super) fn read(&self, offset: Offset, len: usize, out: &mut Vec<u8>) -> io::Result<usize> {
        let ((place, room), start) = (self.place(offset), out.len());
        out.resize(start + len.min(room), 0);
        self.file
            .read_exact_at(&mut out[start..], place)
            .map(|()| len.min(room))
            .inspect_err(|_| out.truncate(start))
    }
}

impl Engine {
    /// How much of the stream may wait in memory for a replica in a full sync.
    pub(super) fn memory_for_full_sync(&self) -> u64 {
        let limit = self.config.output_limits.replica;
        let limits =
            [limit.hard / 2, limit.soft / 2, IN_MEMORY].into_iter().filter(|&bytes| bytes > 0);
        limits.min().unwrap_or(IN_MEMORY).max(self.config.repl_backlog_size) as u64
    }

    /// Frees the part of the backlog that no replica needs in memory.
    pub(super) fn trim_backlog(&mut self) {
        let (size, in_memory, end) = (
            self.config.repl_backlog_size as u64,
            self.memory_for_full_sync(),
            self.replication.offset(),
        );
        let replicas = &self.replication.replicas;
        let oldest = |may_spill| {
            replicas
                .iter()
                .filter(|replica| replica.may_spill == may_spill)
                .filter_map(Replica::needs)
                .min()
        };
        let (needed, spilling) = (oldest(false).unwrap_or(end), oldest(true));
        while self.replication.backlog.trim(size, needed.min(spilling.unwrap_or(end))) {}
        let Some(from) = spilling else { return self.replication.spill = None };
        let fullness = match self.spill_oldest(from, needed, in_memory) {
            Ok(fullness) => fullness,
            Err(error) => {
                tracing::warn!(
                    "Cannot keep the stream on disk for a full sync, so writes are slowed: {error}"
                );
                1.0
            }
        };
        if fullness > 0.5 {
            let pause = LONGEST_PAUSE.mul_f64((fullness.min(1.0) * 2.0 - 1.0).powi(6));
            self.pause(PauseCause::Spill, PauseScope::Writes, Some(self.clock.after(pause)));
        }
    }

    /// Moves blocks to the file while it has room, and returns how full it is for the replica at `from`.
    fn spill_oldest(&mut self, from: Offset, needed: Offset, in_memory: u64) -> io::Result<f64> {
        let replication = &mut self.replication;
        while let Some(block) = replication.backlog.spare_block(in_memory, needed) {
            let spill = match &replication.spill {
                Some(spill) => spill,
                None => replication.spill.insert(Spill::create(&self.config)?),
            };
            let start = replication.backlog.start();
            if (start + block.len()).since(from) > spill.capacity {
                return Ok(1.0);
            }
            spill.write(start, block)?;
            replication.backlog.trim(in_memory, needed);
        }
        Ok(replication.spill.as_ref().map_or(0.0, |spill| {
            replication.backlog.start().since(from) as f64 / spill.capacity as f64
        }))
    }
}
