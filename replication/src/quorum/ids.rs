//! The names of servers, groups and their terms.

use std::fmt;
use std::str::FromStr;

use crate::ReplicationId;

/// A term of one master. Sentinels' election epochs serve as these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Epoch {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        text.parse().map(Self).map_err(drop)
    }
}

macro_rules! random_ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $name(ReplicationId);

        impl $name {
            /// A new id.
            pub fn random(random: &mut impl rand::Rng) -> Self {
                Self(ReplicationId::random(random))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ();

            fn from_str(text: &str) -> Result<Self, ()> {
                ReplicationId::parse(text.as_bytes()).map(Self).ok_or(())
            }
        }
    )*};
}

random_ids! {
    /// Names a server for as long as it keeps its state file.
    NodeId;
    /// Names a master and its replicas, whatever their addresses.
    GroupId;
    /// Names one unbroken period of quorum durability in a group. Ranks compare only within one.
    /// `INFO` calls it the charter.
    GenerationId;
}

/// Shows a value, or `-` for none.
pub(super) struct OrDash<'a, T>(pub(super) &'a Option<T>);

impl<T: fmt::Display> fmt::Display for OrDash<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(value) => value.fmt(f),
            None => f.write_str("-"),
        }
    }
}

/// The words of a message. Those after the ones that we know are a later version's, and are skipped.
pub(super) struct Words<'a>(std::str::SplitAsciiWhitespace<'a>);

impl<'a> Words<'a> {
    /// Starts after the word that names the message and its version.
    pub(super) fn of(text: &'a str, tag: &str) -> Result<Self, ()> {
        let mut words = text.split_ascii_whitespace();
        if words.next() == Some(tag) { Ok(Self(words)) } else { Err(()) }
    }

    pub(super) fn next<T: FromStr>(&mut self) -> Result<T, ()> {
        self.0.next().ok_or(())?.parse().map_err(drop)
    }

    /// Whether `flag` is among the remaining words.
    pub(super) fn has(&self, flag: &str) -> bool {
        self.0.clone().any(|word| word == flag)
    }

    pub(super) fn optional<T: FromStr>(&mut self) -> Result<Option<T>, ()> {
        self.0.next().ok_or(()).and_then(|word| {
            if word == "-" { Ok(None) } else { word.parse().map(Some).map_err(drop) }
        })
    }
}
