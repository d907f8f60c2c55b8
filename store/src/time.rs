//! Points in time.

/// Milliseconds since 1970, the unit of every expiry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixMillis(pub i64);

impl UnixMillis {
    /// Later than any time that can come.
    pub const NEVER: Self = Self(i64::MAX);

    /// The milliseconds from `earlier` to this time, or 0 if it is not earlier.
    pub fn since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0).max(0)
    }

    /// Whole seconds since 1970.
    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }
}
