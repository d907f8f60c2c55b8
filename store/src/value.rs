//! What a key can hold.
//!
//! Cloning any value is cheap: a small one is copied, and a large one shares its parts until
//! either side changes them. Snapshots rely on this.

use crate::table::KeyHash;
use crate::{Hash, List, LongString, Set, SortedSet, Stream, UnixMillis, hash, set};

/// The key holds another type than the command works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
pub struct WrongType;

/// A type that a key can hold, for typed lookups.
pub trait Typed: Default + Into<Value> {
    /// Which type this is.
    const KIND: Kind;
    /// The value, if it is of this type.
    fn of(value: &Value) -> Option<&Self>;
    /// The value, if it is of this type.
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    /// Whether this is a collection with nothing left, whose key must go.
    fn is_spent(&self) -> bool;
}

macro_rules! value_types {
    ($($variant:ident($inner:ty) = $name:literal, spent if $is_spent:expr;)*) => {
        /// A value that is not held inline.
        #[derive(Clone, Debug)]
        #[expect(missing_docs, reason = "self-explanatory")]
        pub enum Value { $($variant($inner),)* }

        /// The types of value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[expect(missing_docs, reason = "self-explanatory")]
        pub enum Kind { $($variant,)* }

        impl Kind {
            /// The word that `TYPE` answers.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }

        impl Value {
            /// The type.
            pub fn kind(&self) -> Kind {
                match self { $(Self::$variant(_) => Kind::$variant,)* }
            }

            pub(crate) fn is_spent(&self) -> bool {
                match self { $(Self::$variant(inner) => inner.is_spent(),)* }
            }

            pub(crate) fn encoding(&self) -> &'static str {
                match self { $(Self::$variant(inner) => inner.encoding(),)* }
            }

            /// About how many allocations dropping the value would free.
            pub(crate) fn allocations(&self) -> usize {
                match self { $(Self::$variant(inner) => inner.allocations(),)* }
            }

            pub(crate) fn memory_usage(&self) -> usize {
                match self { $(Self::$variant(inner) => inner.memory_usage(),)* }
            }
        }

        $(impl From<$inner> for Value {
            fn from(inner: $inner) -> Self {
                Self::$variant(inner)
            }
        }

        impl Typed for $inner {
            const KIND: Kind = Kind::$variant;

            #[inline]
            fn of(value: &Value) -> Option<&Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn is_spent(&self) -> bool {
                $is_spent(self)
            }
        })*
    };
}

value_types! {
    String(LongString) = "string", spent if never;
    List(List) = "list", spent if List::is_empty;
    Set(Set) = "set", spent if Set::is_empty;
    Hash(Hash) = "hash", spent if Hash::is_empty;
    SortedSet(SortedSet) = "zset", spent if SortedSet::is_empty;
    Stream(Stream) = "stream", spent if never;
}

fn never<T>(_: &T) -> bool {
    false
}

impl Kind {
    /// Whether a value can have a [`deadline`](Value::deadline), which an edit may then change.
    pub(crate) const fn has_deadlines(self) -> bool {
        matches!(self, Self::Hash)
    }
}

impl Value {
    /// See [`crate::table::Table::prefetch_slot`].
    #[inline]
    pub(crate) fn prefetch_slot(&self, member: &[u8]) -> Option<KeyHash> {
        match self {
            Self::Hash(Hash(hash::Encoding::Table(fields))) => fields.table.prefetch_slot(member),
            Self::Set(Set(set::Encoding::Table(table))) => table.prefetch_slot(member),
            Self::SortedSet(set) => set.table()?.prefetch_slot(member),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn prefetch_member(&self, member: KeyHash) {
        match self {
            Self::Hash(Hash(hash::Encoding::Table(fields))) => fields.table.prefetch_item(member),
            Self::Set(Set(set::Encoding::Table(table))) => table.prefetch_item(member),
            Self::SortedSet(set) => {
                set.table().into_iter().for_each(|all| all.prefetch_item(member))
            }
            _ => {}
        }
    }

    /// No part of the value expires before this.
    #[inline]
    pub(crate) fn deadline(&self) -> UnixMillis {
        if let Self::Hash(hash) = self { hash.deadline() } else { UnixMillis::NEVER }
    }
}
