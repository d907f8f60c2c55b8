//! The ids of stream entries.

use std::fmt;

/// A time in milliseconds, and a number that tells apart the entries of that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct StreamId {
    pub millis: u64,
    pub sequence: u64,
}

impl StreamId {
    /// Before every entry.
    pub const MIN: Self = Self { millis: 0, sequence: 0 };
    /// The last id that there can be.
    pub const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    pub(crate) fn as_number(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    pub(crate) fn from_number(number: u128) -> Self {
        Self { millis: (number >> 64) as u64, sequence: number as u64 }
    }

    /// The id just after this one.
    pub fn next(self) -> Option<Self> {
        self.as_number().checked_add(1).map(Self::from_number)
    }

    /// The id just before this one.
    pub fn previous(self) -> Option<Self> {
        self.as_number().checked_sub(1).map(Self::from_number)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.sequence)
    }
}
