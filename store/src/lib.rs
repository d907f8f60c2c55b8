//! Picket's keyspace, data types, snapshots and the RDB format.
//!
//! Nothing here reads a clock, opens a file or draws on global randomness: the time and a seed are
//! arguments, and what the server must act on is left in a [`Journal`].
//!
//! Internal to Picket: this API may change in any release.

mod entry;
mod intset;
mod keyspace;
mod listpack;
mod prefetch;
pub mod rdb;
pub mod set;
mod table;
mod text;
mod time;
mod tuning;
mod usage;
mod value;

pub use entry::{Contents, Entry};
pub use keyspace::*;
pub use set::Set;
pub use table::{Cursor, HashKey};
pub use text::Text;
pub use time::UnixMillis;
pub use tuning::Tuning;
pub use usage::{Usage, UsagePolicy};
pub use value::{Kind, LongString, Typed, Value, WrongType};

/// The generator behind random keys, members and counters. Its output is stable across releases.
pub type Random = rand::rngs::Xoshiro256PlusPlus;
