//! Times, epochs and identifiers.

use std::fmt;
use std::ops::Add;

/// A span of time, in the unit of every Sentinel setting.
pub type Millis = u64;

/// A reading of the driver's clock, in milliseconds from any origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// The time from `earlier` to `self`, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Millis {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Millis> for Time {
    type Output = Self;

    fn add(self, span: Millis) -> Self {
        Self(self.0.saturating_add(span))
    }
}

/// Numbers elections, and the configurations that their winners publish.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

impl Epoch {
    /// Epochs travel as RESP integers, which are signed.
    const MAX: u64 = i64::MAX as u64;

    /// Returns `None` for a number that the wire protocol cannot carry.
    pub fn new(number: u64) -> Option<Self> {
        (number <= Self::MAX).then_some(Self(number))
    }

    /// Reads a decimal epoch.
    pub fn parse(text: &str) -> Option<Self> {
        Self::new(text.parse().ok()?)
    }

    /// The epoch as a RESP integer.
    pub fn get(self) -> i64 {
        self.0.cast_signed()
    }

    pub(crate) fn next(self) -> Option<Self> {
        Self::new(self.0 + 1)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

macro_rules! forty_character_id {
    ($(#[$doc:meta] $name:ident,)*) => {$(
        #[$doc]
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name([u8; 40]);

        impl $name {
            /// Accepts 40 printable ASCII characters, none a comma: the hello message's separator.
            pub fn parse(text: &str) -> Option<Self> {
                let bytes: [u8; 40] = text.as_bytes().try_into().ok()?;
                bytes.iter().all(|&byte| byte.is_ascii_graphic() && byte != b',').then_some(Self(bytes))
            }

            /// The identifier that spells `bytes` in hexadecimal.
            pub fn from_bytes(bytes: [u8; 20]) -> Self {
                Self(std::array::from_fn(|at| {
                    let shift = if at % 2 == 0 { 4 } else { 0 };
                    b"0123456789abcdef"[usize::from(bytes[at / 2] >> shift & 0xf)]
                }))
            }

            /// The 40 characters.
            pub fn as_str(&self) -> &str {
                str::from_utf8(&self.0).expect("every constructor checks for ASCII")
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.as_str())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.as_str())
            }
        }
    )*};
}

forty_character_id! {
    /// Names a sentinel, across restarts and changes of address.
    SentinelId,
    /// Names one run of a data server's process.
    RunId,
    /// A replication id: names the stream of writes that one master produced.
    HistoryId,
}

/// Names one connection attempt. It is never reused, so late news of a closed one is recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(crate) u64);

/// Names one run of a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScriptId(pub(crate) u64);

/// Chosen by the driver to match an [`Answer`](crate::Answer) to the request that it settles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Names a group within this process. It is never stored or sent, unlike the servers' `GroupId`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GroupKey(pub(crate) u64);

/// Names a watched server within this process. It is never stored or sent, unlike its `NodeId`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NodeKey(pub(crate) u64);
