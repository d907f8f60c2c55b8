//! What a key can hold.
//!
//! Cloning any value is cheap: a small one is copied, and a large one shares its parts until
//! either side changes them. Snapshots rely on this.

use std::collections::TryReserveError;
use std::ops::Deref;

use triomphe::Arc;

use crate::listpack::size_class;
use crate::{Hash, List, Set, SortedSet, Stream, UnixMillis};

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
}

macro_rules! value_types {
    ($($variant:ident($inner:ty) = $name:literal,)*) => {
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
        })*
    };
}

value_types! {
    String(LongString) = "string",
    List(List) = "list",
    Set(Set) = "set",
    Hash(Hash) = "hash",
    SortedSet(SortedSet) = "zset",
    Stream(Stream) = "stream",
}

impl Value {
    /// Whether this is a collection with nothing left, whose key must go.
    pub fn is_spent(&self) -> bool {
        match self {
            Self::String(_) | Self::Stream(_) => false,
            Self::List(list) => list.is_empty(),
            Self::Set(set) => set.is_empty(),
            Self::Hash(hash) => hash.is_empty(),
            Self::SortedSet(set) => set.is_empty(),
        }
    }

    /// No part of the value expires before this.
    #[inline]
    pub(crate) fn deadline(&self) -> UnixMillis {
        if let Self::Hash(hash) = self { hash.deadline() } else { UnixMillis::NEVER }
    }
}

/// A string that is long, or that was changed in place.
#[derive(Clone, Debug, Default)]
pub struct LongString(Arc<Vec<u8>>);

impl LongString {
    /// The bytes, for changing. They are copied first if a snapshot still holds them.
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.0)
    }

    /// The bytes, padded with zeros to at least `len`, unless there is no memory for that.
    pub fn grown_to(&mut self, len: usize) -> Result<&mut [u8], TryReserveError> {
        let bytes = self.bytes_mut();
        if len > bytes.capacity() {
            bytes.try_reserve_exact(size_class(len.min(isize::MAX as usize)) - bytes.len())?;
        }
        bytes.resize(len.max(bytes.len()), 0);
        Ok(bytes)
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }

    /// Returning pages to the system costs about as much as that many small frees.
    fn allocations(&self) -> usize {
        self.0.capacity() >> 16
    }

    fn memory_usage(&self) -> usize {
        size_of::<(usize, Vec<u8>)>() + self.0.capacity()
    }
}

impl From<Vec<u8>> for LongString {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes))
    }
}

impl Deref for LongString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}
