//! A member of a collection, as its reader sees it.

use std::ops::Deref;

use picket_resp::number::Digits;

/// Bytes lent by a collection, or the digits of an integer that it holds in binary.
#[derive(Clone, Copy, Debug)]
pub enum Text<'a> {
    /// Stored as they are.
    Bytes(&'a [u8]),
    /// Formatted for this read.
    Digits(Digits),
}

impl From<i64> for Text<'_> {
    fn from(value: i64) -> Self {
        Self::Digits(Digits::of(value))
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Digits(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}
