//! The RDB format: files, replication payloads, and the payloads of `DUMP` and `RESTORE`.
//!
//! We write version 10, which every Redis since 7.0 and every Valkey reads, and version 12 only
//! when hash fields have expiries. We read every version up to 12. Input is never trusted: every
//! encoding is checked in full, and memory grows only with the bytes actually read.

mod input;
mod legacy;
mod load;
pub(crate) mod lzf;
mod output;
mod read_collections;
mod read_value;
mod save;
mod streams;
#[cfg(test)]
mod tests;
mod write_value;

use std::io;

pub use self::load::{LoadOptions, Loaded, load, restore, restore_libraries};
pub use self::save::{Header, Writer, dump, dump_libraries};

/// The newest version that we read.
pub const NEWEST_VERSION: u16 = 12;
const PORTABLE_VERSION: u16 = 10;
const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

static CRC: crc::Crc<u64, crc::Table<16>> =
    crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);
type Checksum = crc::Digest<'static, u64, crc::Table<16>>;

/// The bytes that introduce something other than a key.
mod opcode {
    pub(super) const SLOT_INFO: u8 = 244;
    pub(super) const FUNCTION: u8 = 245;
    pub(super) const FUNCTION_PRERELEASE: u8 = 246;
    pub(super) const MODULE_AUX: u8 = 247;
    pub(super) const IDLE: u8 = 248;
    pub(super) const FREQUENCY: u8 = 249;
    pub(super) const AUX: u8 = 250;
    pub(super) const RESIZE_DB: u8 = 251;
    pub(super) const EXPIRY_MILLIS: u8 = 252;
    pub(super) const EXPIRY_SECONDS: u8 = 253;
    pub(super) const SELECT_DB: u8 = 254;
    pub(super) const END: u8 = 255;
}

/// The bytes that introduce a key, by its value's encoding.
mod tag {
    pub(super) const STRING: u8 = 0;
    pub(super) const LIST: u8 = 1;
    pub(super) const SET: u8 = 2;
    pub(super) const SORTED_SET: u8 = 3;
    pub(super) const HASH: u8 = 4;
    pub(super) const SORTED_SET_2: u8 = 5;
    pub(super) const MODULE_PRERELEASE: u8 = 6;
    pub(super) const MODULE: u8 = 7;
    pub(super) const HASH_ZIPMAP: u8 = 9;
    pub(super) const LIST_ZIPLIST: u8 = 10;
    pub(super) const SET_INTSET: u8 = 11;
    pub(super) const SORTED_SET_ZIPLIST: u8 = 12;
    pub(super) const HASH_ZIPLIST: u8 = 13;
    pub(super) const LIST_QUICKLIST: u8 = 14;
    pub(super) const STREAM: u8 = 15;
    pub(super) const HASH_LISTPACK: u8 = 16;
    pub(super) const SORTED_SET_LISTPACK: u8 = 17;
    pub(super) const LIST_QUICKLIST_2: u8 = 18;
    pub(super) const STREAM_2: u8 = 19;
    pub(super) const SET_LISTPACK: u8 = 20;
    pub(super) const STREAM_3: u8 = 21;
    pub(super) const HASH_EXPIRING_PRERELEASE: u8 = 22;
    pub(super) const HASH_LISTPACK_EXPIRING_PRERELEASE: u8 = 23;
    pub(super) const HASH_EXPIRING: u8 = 24;
    pub(super) const HASH_LISTPACK_EXPIRING: u8 = 25;
}

/// Why data could not be read.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum Problem {
    #[error("{0}")]
    Io(io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("this is not an RDB file")]
    NotRdb,
    #[error("RDB version {0} is not one that Picket reads (1 to {NEWEST_VERSION})")]
    Version(u16),
    #[error("the checksum does not match")]
    Checksum,
    #[error("{0} is damaged")]
    Damaged(&'static str),
    #[error("value type {0} is unknown")]
    UnknownType(u8),
    #[error("it holds data of the module type '{0}', and Picket has no modules")]
    Module(String),
    #[error("it uses database {index}, but 'databases' is {count}")]
    TooFewDatabases { index: u64, count: usize },
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Io(error) }
    }
}

/// A problem, and how far into the data it was met.
#[derive(Debug, thiserror::Error)]
#[error("{problem} (at offset {offset})")]
pub struct Error {
    /// What is wrong.
    pub problem: Problem,
    /// The bytes read until then.
    pub offset: u64,
    /// The keys before the problem, for whoever would salvage them.
    pub partial: Option<Box<Loaded>>,
}
