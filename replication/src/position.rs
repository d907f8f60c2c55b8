//! Places in a replication stream.

use std::fmt;
use std::ops::{Add, AddAssign};

use picket_resp::number::parse_i64;
use rand::RngExt;

/// Names one history of writes. Two servers at the same id and offset hold the same data.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ReplicationId([u8; 40]);

impl ReplicationId {
    /// What `INFO` shows where there is no id.
    pub const NONE: Self = Self([b'0'; 40]);

    /// A new id.
    pub fn random(random: &mut impl rand::Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[random.random_range(0..16)]))
    }

    /// Reads forty letters or digits.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let id = <[u8; 40]>::try_from(text).ok()?;
        id.iter().all(u8::is_ascii_alphanumeric).then(|| Self(id.map(|b| b.to_ascii_lowercase())))
    }

    /// The forty characters.
    pub fn as_bytes(&self) -> &[u8; 40] {
        &self.0
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// How many bytes of the stream precede a point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(pub u64);

impl Offset {
    /// Reads an offset, which the protocol limits to 63 bits.
    pub fn parse(text: &[u8]) -> Option<Self> {
        u64::try_from(parse_i64(text)?).ok().map(Self)
    }

    /// The bytes from `earlier` to here, or 0 if it is not earlier.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The number of the byte that follows, which is how `PSYNC` and parts of `INFO` count.
    pub fn next_byte(self) -> u64 {
        self.0 + 1
    }
}

impl Add<usize> for Offset {
    type Output = Self;

    fn add(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

impl AddAssign<usize> for Offset {
    fn add_assign(&mut self, bytes: usize) {
        *self = *self + bytes;
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A point in one history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The history.
    pub id: ReplicationId,
    /// The point in it.
    pub offset: Offset,
}

impl Position {
    /// Reads the arguments of `PSYNC`. A replica with no history sends `? -1`.
    pub fn from_psync(id: &[u8], next_byte: i64) -> Option<Self> {
        let offset = Offset(u64::try_from(next_byte).ok()?.checked_sub(1)?);
        Some(Self { id: ReplicationId::parse(id)?, offset })
    }
}
