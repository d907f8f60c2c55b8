//! Picket's keyspace, data types, snapshots and the RDB format.
//!
//! Nothing here reads a clock, opens a file or draws on global randomness: the time and a seed are
//! arguments, and what the server must act on is left in a [`Journal`].
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod entry;
pub mod geo;
mod hash;
pub mod hyperloglog;
mod intset;
mod keyspace;
mod list;
mod listpack;
mod long_string;
mod prefetch;
pub mod rdb;
mod set;
mod sorted_set;
mod stream;
mod table;
mod text;
mod time;
mod tuning;
mod usage;
mod value;

pub use entry::{Contents, Entry};
pub use hash::{Field, Hash, Visible};
pub use keyspace::*;
pub use list::{End, List};
pub use long_string::LongString;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::{Consumer, Delivery, Group, Keep, Stream, StreamEntry, StreamHistory, StreamId};
pub use table::{Cursor, HashKey};
pub use text::Text;
pub use time::UnixMillis;
pub use tuning::Tuning;
pub use usage::{Usage, UsagePolicy};
pub use value::{Kind, Typed, Value, WrongType};

/// The generator behind random keys, members and counters. Its output is stable across releases.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// What an `Arc` holds, copied first if a snapshot shares it. Unlike `Arc::make_mut`, this inlines.
#[inline]
fn unshared<T: Clone>(shared: &mut triomphe::Arc<T>) -> &mut T {
    #[cold]
    fn copy<T: Clone>(shared: &mut triomphe::Arc<T>) -> &mut T {
        triomphe::Arc::make_mut(shared)
    }
    if shared.is_unique() {
        triomphe::Arc::get_mut(shared).expect("only we could share it")
    } else {
        copy(shared)
    }
}
