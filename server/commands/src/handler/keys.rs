//! Where a command's keys are among its arguments, and what it does to them.

use picket_daemon_core::acl::KeyAccess;
use picket_resp::number::parse_i64;

use super::Args;
use super::args::Arg;

/// What a command does to a key. It decides the permission needed, and `COMMAND`'s key flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reads facts about the value, such as its length.
    Inspect,
    /// Returns or uses the value's contents.
    Read,
    /// Only adds to the value.
    Insert,
    /// Changes the value.
    Update,
    /// Changes the value, and returns or uses its contents.
    ReadUpdate,
    /// Changes the value, and returns its contents only if the option `GET` says so.
    UpdateOrGet,
    /// Returns the value's contents, and changes them only if `SET` or `INCRBY` says so.
    ReadOrUpdate,
    /// Removes parts of the value.
    Delete,
    /// Removes parts of the value, and returns them.
    ReadDelete,
    /// Creates the key only if it is missing.
    Create,
    /// Replaces the key, whatever it held.
    Overwrite,
    /// Removes the key.
    Remove,
}

impl Access {
    /// Settles what depends on the arguments.
    pub fn given(self, args: Args<'_>) -> Self {
        match self {
            Self::UpdateOrGet if args.iter().skip(3).any(|arg| arg.is("get")) => Self::ReadUpdate,
            Self::UpdateOrGet => Self::Overwrite,
            Self::ReadOrUpdate if args[2..].iter().any(|arg| arg.is("set") || arg.is("incrby")) => {
                Self::ReadUpdate
            }
            Self::ReadOrUpdate => Self::Read,
            settled => settled,
        }
    }

    /// The key flags that `COMMAND` shows.
    pub fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Inspect => &["RO"],
            Self::Read => &["RO", "access"],
            Self::Insert => &["RW", "insert"],
            Self::Update => &["RW", "update"],
            Self::ReadUpdate => &["RW", "access", "update"],
            Self::UpdateOrGet | Self::ReadOrUpdate => &["RW", "access", "update", "variable_flags"],
            Self::Delete => &["RW", "delete"],
            Self::ReadDelete => &["RW", "access", "delete"],
            Self::Create => &["OW", "insert"],
            Self::Overwrite => &["OW", "update"],
            Self::Remove => &["RM", "delete"],
        }
    }

    /// What an ACL must allow on the key.
    pub fn permission(self) -> KeyAccess {
        let mut permission = KeyAccess::empty();
        permission.set(KeyAccess::READ, self.flags().contains(&"access"));
        permission.set(KeyAccess::WRITE, self.flags()[0] != "RO");
        permission
    }
}

/// The argument at which the search for keys starts.
#[derive(Clone, Copy, Debug)]
pub enum Start {
    /// At a fixed place.
    Index(usize),
    /// After `word`. Clients are told to look for it `from` an index on. But an option's value may
    /// be the same word, and ACLs must see the true keys, so we `find` it by the grammar.
    Keyword {
        /// The option that comes before the keys.
        word: &'static str,
        /// Where clients start to look for it.
        from: usize,
        /// Gives its true index.
        find: fn(Args<'_>) -> Option<usize>,
    },
}

/// Which arguments from the start on are keys.
#[derive(Clone, Copy, Debug)]
pub enum Extent {
    /// Evenly spaced arguments.
    Range {
        /// The last one. It counts from the start or, if negative, from the end.
        last: isize,
        /// The distance from one key to the next.
        step: usize,
    },
    /// The first half of the remaining arguments.
    FirstHalf,
    /// The first argument says how many follow it.
    Counted,
    /// The grammar is too irregular to describe: this finds the indexes.
    Custom(fn(Args<'_>) -> Vec<usize>),
}

/// One run of keys among a command's arguments.
#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    /// Where it starts.
    pub start: Start,
    /// How far it goes.
    pub extent: Extent,
    /// What the command does to these keys.
    pub access: Access,
}

/// One key.
pub const fn at(index: usize, access: Access) -> KeySpec {
    range(index, 0, 1, access)
}

/// Every argument from `index` on.
pub const fn from(index: usize, access: Access) -> KeySpec {
    range(index, -1, 1, access)
}

/// Every `step`th argument from `index` on. See [`Extent::Range`] for `last`.
pub const fn range(index: usize, last: isize, step: usize, access: Access) -> KeySpec {
    KeySpec { start: Start::Index(index), extent: Extent::Range { last, step }, access }
}

/// A count at `index`, then that many keys.
pub const fn counted(index: usize, access: Access) -> KeySpec {
    KeySpec { start: Start::Index(index), extent: Extent::Counted, access }
}

impl KeySpec {
    /// The index of the first key, if it does not depend on the arguments.
    pub fn first_index(&self) -> Option<usize> {
        match (self.start, self.extent) {
            (Start::Index(index), Extent::Range { .. }) => Some(index),
            (Start::Index(index), Extent::Counted) => Some(index + 1),
            _ => None,
        }
    }

    /// The indexes of the keys, or `None` if the arguments contradict themselves.
    pub fn indexes(&self, args: Args<'_>) -> Option<Vec<usize>> {
        let start = match self.start {
            Start::Index(index) => index,
            Start::Keyword { find, .. } => match find(args) {
                Some(found) => found + 1,
                None => return Some(Vec::new()),
            },
        };
        let (keys, step) = match self.extent {
            Extent::Range { last, step } => {
                let base = if last < 0 { args.len() } else { start };
                (start..base.checked_add_signed(last + 1)?, step)
            }
            Extent::FirstHalf => (start..start.midpoint(args.len()), 1),
            Extent::Counted => {
                let count = usize::try_from(parse_i64(args.get(start)?)?).ok()?;
                (start + 1..start + 1 + count, 1)
            }
            Extent::Custom(find) => return Some(find(args)),
        };
        (keys.end <= args.len()).then(|| keys.step_by(step).collect())
    }
}
