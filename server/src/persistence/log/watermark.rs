//! How much of a voter's log was synced when the voter last acknowledged a write.
//!
//! A log that was cut at the end of a record looks sound, so its length is kept in a second file:
//!
//! ```text
//! picket-watermark-1 <base> <increment> <bytes before that increment> <bytes in it>
//! ```
//!
//! The line is overwritten after each sync of the log, and is not synced itself. A power cut can
//! leave an older one, which only asks less of the log.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use picket_daemon::files;

use super::{Integrity, Layout, Log, Role};

const FORMAT: &str = "picket-watermark-1";

/// The synced part of a log. Files go by their sequence numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Extent {
    base: u64,
    increment: u64,
    earlier_bytes: u64,
    bytes: u64,
}

impl Extent {
    fn of(log: &Log) -> Option<Self> {
        let increment = log.increment.as_ref().filter(|_| !log.needs_base())?;
        Some(Self {
            base: log.manifest.base.as_ref().map_or(0, |base| base.sequence),
            increment: increment.part.sequence,
            earlier_bytes: log.size - increment.size,
            bytes: increment.synced_size,
        })
    }

    /// Every line is as long as any other, so that it covers the one before.
    fn to_line(self) -> String {
        let Self { base, increment, earlier_bytes, bytes } = self;
        format!("{FORMAT} {base:020} {increment:020} {earlier_bytes:020} {bytes:020}\n")
    }

    fn parse(line: &str) -> Option<Self> {
        let numbers = line.strip_prefix(FORMAT)?.strip_prefix(' ')?.split_whitespace();
        let numbers: Vec<u64> = numbers.map(|word| word.parse().ok()).collect::<Option<_>>()?;
        let [base, increment, earlier_bytes, bytes] = numbers[..] else { return None };
        Some(Self { base, increment, earlier_bytes, bytes })
    }

    /// What a log has lost of this extent.
    fn compare(self, layout: &Layout) -> Integrity {
        let base = layout.manifest.base.as_ref().map_or(0, |base| base.sequence);
        // A later base holds all that the earlier files did.
        if base != self.base {
            return if base > self.base { Integrity::Whole } else { Integrity::Holed };
        }
        let (mut earlier_bytes, mut bytes, mut later_bytes) = (0, 0, 0);
        for (part, file) in layout.manifest.parts().zip(&layout.files) {
            *match file.role {
                Role::Increment if part.sequence > self.increment => &mut later_bytes,
                Role::Increment if part.sequence == self.increment => &mut bytes,
                _ => &mut earlier_bytes,
            } += file.size;
        }
        match (earlier_bytes < self.earlier_bytes, bytes < self.bytes) {
            (false, false) => Integrity::Whole,
            (true, _) if bytes + later_bytes > 0 => Integrity::Holed,
            (_, true) if later_bytes > 0 => Integrity::Holed,
            _ => Integrity::Shortened,
        }
    }
}

/// The file that holds the line.
#[derive(Default)]
pub(crate) struct Watermark {
    file: Option<File>,
    /// The last extent that was stored, or that failed to be.
    last: Option<Extent>,
    is_failing: bool,
}

impl Watermark {
    /// What the log has lost since the watermark at `path` was stored, if there is one.
    pub(super) fn compare(path: &Path, layout: &Layout) -> Integrity {
        match fs::read_to_string(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Integrity::Whole,
            read => read
                .ok()
                .and_then(|line| Extent::parse(&line))
                .map_or(Integrity::Shortened, |extent| extent.compare(layout)),
        }
    }

    /// Records how much of `log` is synced. A failure leaves an older line, which is still true.
    #[inline]
    pub(crate) fn record(&mut self, log: &Log, path: impl FnOnce() -> PathBuf) {
        let Some(extent) = Extent::of(log).filter(|&extent| self.last != Some(extent)) else {
            return;
        };
        self.last = Some(extent);
        let line = extent.to_line();
        let stored = match &self.file {
            Some(file) => file.write_all_at(line.as_bytes(), 0),
            None => {
                let path = path();
                let created = files::replace(&path, line.as_bytes())
                    .and_then(|()| File::options().write(true).open(&path));
                created.map(|file| self.file = Some(file))
            }
        };
        if let Err(error) = &stored
            && !self.is_failing
        {
            tracing::warn!("Cannot write the watermark beside the state file: {error}");
        }
        self.is_failing = stored.is_err();
    }
}
