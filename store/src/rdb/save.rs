//! Writing whole files and `DUMP` payloads.

use std::io::{self, Write};
use std::sync::Arc;

use super::output::Output;
use super::write_value::{tag_of, write_contents};
use super::{NEWEST_VERSION, PORTABLE_VERSION, opcode};
use crate::{Census, DbIndex, Entry, Keyspace, UnixMillis, UsagePolicy};

/// What a file says about itself and its data, fixed at the moment of the snapshot.
#[derive(Clone, Debug, Default)]
pub struct Header {
    /// Named facts, such as `repl-id`.
    pub aux: Vec<(&'static str, String)>,
    /// The source of each function library.
    pub libraries: Vec<Arc<[u8]>>,
    /// Whether to compress long strings.
    pub compress: bool,
    /// Whether to end with a checksum.
    pub checksum: bool,
    /// If given, each key's record of use is saved as of this time.
    pub usage: Option<(UsagePolicy, UnixMillis)>,
    /// Each database's census, in order.
    pub databases: Vec<Census>,
}

impl Header {
    /// The header for the keyspace as it is now.
    pub fn of(keyspace: &Keyspace) -> Self {
        let databases = keyspace.indexes().map(|index| keyspace.census(index)).collect();
        Self { databases, compress: true, checksum: true, ..Self::default() }
    }
}

/// Writes a file, one entry at a time. Entries of different databases may come in any order.
pub struct Writer<W> {
    output: Output<W>,
    header: Header,
    selected: Option<DbIndex>,
}

impl<W: Write> Writer<W> {
    /// Starts a file.
    pub fn new(sink: W, header: Header) -> io::Result<Self> {
        let mut output = Output::new(sink, header.compress);
        let needs_newest = header.databases.iter().any(|census| census.with_expiring_fields > 0);
        let version = if needs_newest { NEWEST_VERSION } else { PORTABLE_VERSION };
        output.fixed(format!("REDIS{version:04}").as_bytes());
        for (name, value) in &header.aux {
            output.byte(opcode::AUX);
            output.string(name.as_bytes())?;
            output.string(value.as_bytes())?;
        }
        write_libraries(&mut output, &header.libraries)?;
        Ok(Self { output, header, selected: None })
    }

    /// Adds an entry.
    pub fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        let output = &mut self.output;
        if self.selected.replace(db) != Some(db) {
            output.byte(opcode::SELECT_DB);
            output.length(db.0.into());
            let census = self.header.databases.get_mut(db.0 as usize).map(std::mem::take);
            if let Some(census) = census.filter(|census| census.keys > 0) {
                output.byte(opcode::RESIZE_DB);
                output.count(census.keys);
                output.count(census.expiring);
            }
        }
        if let Some(expiry) = entry.expiry() {
            output.byte(opcode::EXPIRY_MILLIS);
            output.fixed(&expiry.0.to_le_bytes());
        }
        match self.header.usage {
            None => {}
            Some((UsagePolicy::Recency, now)) => {
                // A key used since the snapshot began would seem to be from before the clock wrapped.
                let later = UnixMillis(now.0 + DAY_MILLIS);
                output.byte(opcode::IDLE);
                output
                    .length((entry.usage().idle_seconds(later) - DAY_MILLIS / 1000).max(0) as u64);
            }
            Some((UsagePolicy::Frequency { .. }, now)) => {
                output.fixed(&[opcode::FREQUENCY, entry.usage().frequency(0, now)]);
            }
        }
        output.byte(tag_of(entry));
        output.string(entry.key())?;
        write_contents(output, entry)
    }

    /// Adds every entry of a keyspace.
    pub fn keyspace(&mut self, keyspace: &Keyspace) -> io::Result<()> {
        keyspace
            .indexes()
            .try_for_each(|db| keyspace.entries(db).try_for_each(|entry| self.entry(db, entry)))
    }

    /// Ends the file, and returns the sink.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.byte(opcode::END);
        self.output.finish(self.header.checksum)
    }
}

const DAY_MILLIS: i64 = 24 * 60 * 60 * 1000;

/// An entry's contents, as `DUMP` returns them.
pub fn dump(entry: &Entry) -> Vec<u8> {
    let needs_newest = entry.value().is_some_and(|value| value.deadline() != UnixMillis::NEVER);
    let version = if needs_newest { NEWEST_VERSION } else { PORTABLE_VERSION };
    payload(version, |output| {
        output.byte(tag_of(entry));
        write_contents(output, entry)
    })
}

/// The sources of function libraries, as `FUNCTION DUMP` returns them.
pub fn dump_libraries(sources: &[Arc<[u8]>]) -> Vec<u8> {
    payload(PORTABLE_VERSION, |output| write_libraries(output, sources))
}

fn write_libraries(output: &mut Output<impl Write>, sources: &[Arc<[u8]>]) -> io::Result<()> {
    sources.iter().try_for_each(|source| {
        output.byte(opcode::FUNCTION);
        output.string(source)
    })
}

fn payload(version: u16, write: impl FnOnce(&mut Output<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut output = Output::new(Vec::new(), true);
    let written = write(&mut output).and_then(|()| {
        output.fixed(&version.to_le_bytes());
        output.finish(true)
    });
    written.expect("writing to memory cannot fail")
}
