//! A database as one command sees it.

use rand::SeedableRng;

use super::{DbIndex, Edit, Event, Key, Keyspace};
use crate::{Cursor, Entry, Random, Typed, UnixMillis, UsagePolicy, WrongType};

/// What a command does about a key whose time has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expired {
    /// Removes it, as a master does.
    Remove,
    /// Treats it as missing and leaves it, as a replica does for its readers. Not for writers.
    Hide,
    /// Uses it as it is. Only the master decides when a key of its stream is gone.
    Keep,
}

/// The terms on which a command sees the keyspace.
#[derive(Clone, Copy, Debug)]
pub struct View {
    /// The time, which stands still for a command, a transaction or a script.
    pub now: UnixMillis,
    /// What to do about expired keys.
    pub expired: Expired,
    /// Whether lookups count as uses, for eviction.
    pub touch: bool,
    /// Whether lookups count as hits and misses.
    pub count: bool,
}

impl View {
    /// For the server's own lookups, which are no client's use.
    pub fn internal(now: UnixMillis, expired: Expired) -> Self {
        Self { now, expired, touch: false, count: false }
    }

    /// Whether something with this expiry is to be treated as gone.
    #[inline]
    pub fn is_past(&self, expiry: Option<UnixMillis>) -> bool {
        expiry.is_some_and(|expiry| expiry < self.now) && self.expired != Expired::Keep
    }
}

/// One database, for the length of a command.
pub struct Db<'a> {
    pub(super) keyspace: &'a mut Keyspace,
    pub(super) index: DbIndex,
    pub(super) view: View,
}

impl Db<'_> {
    /// Which database this is.
    pub fn index(&self) -> DbIndex {
        self.index
    }

    /// The terms of this command.
    #[inline]
    pub fn view(&self) -> View {
        self.view
    }

    /// The command's time.
    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.view.now
    }

    /// What keys record about their use.
    pub fn usage_policy(&self) -> UsagePolicy {
        self.keyspace.usage_policy
    }

    /// A generator for this command's random choices.
    pub fn random(&mut self) -> Random {
        Random::from_rng(&mut self.keyspace.random)
    }

    /// Another database on the same terms, if there is one with this number.
    pub fn other(&mut self, number: i64) -> Option<Db<'_>> {
        let index = self.keyspace.index(number)?;
        Some(self.keyspace.db(index, self.view))
    }

    /// Opens a key, present or not, to read or change it.
    #[inline(always)]
    pub fn key<'k>(&'k mut self, name: &'k [u8]) -> Key<'k> {
        Key::open(self.keyspace.db(self.index, self.view), name)
    }

    /// Looks a key up without counting as a use of it.
    pub fn inspect<'k>(&'k mut self, name: &'k [u8]) -> Option<&'k Entry> {
        let view = View { touch: false, ..self.view };
        Key::open(self.keyspace.db(self.index, view), name).into_entry()
    }

    /// The string at a key.
    #[inline]
    pub fn text<'k>(&'k mut self, name: &'k [u8]) -> Result<Option<&'k [u8]>, WrongType> {
        self.key(name).into_entry().map(Entry::text).transpose()
    }

    /// The collection at a key.
    #[inline]
    pub fn get<'k, T: Typed>(&'k mut self, name: &'k [u8]) -> Result<Option<&'k T>, WrongType> {
        self.key(name).into_entry().map(typed).transpose()
    }

    /// The entries at several keys at once.
    pub fn entries(&mut self, names: &[&[u8]]) -> Vec<Option<&Entry>> {
        // Opening a key may remove it and so move the others: all are opened before any is lent.
        let present: Vec<bool> = names.iter().map(|name| self.key(name).exists()).collect();
        let stored = |(name, present): (&&[u8], bool)| {
            self.keyspace.stored(self.index, name).filter(|_| present)
        };
        names.iter().zip(present).map(stored).collect()
    }

    /// The collections at several keys at once.
    pub fn get_all<T: Typed>(&mut self, names: &[&[u8]]) -> Result<Vec<Option<&T>>, WrongType> {
        self.entries(names).into_iter().map(|entry| entry.map(typed).transpose()).collect()
    }

    /// The value at a key, for changing.
    #[inline]
    pub fn edit<'k, T: Typed>(
        &'k mut self,
        name: &'k [u8],
    ) -> Result<Option<Edit<'k, T>>, WrongType> {
        let key = self.key(name);
        key.exists().then(|| key.edit()).transpose()
    }

    /// The value at a key, for changing, which starts empty if the key is missing.
    #[inline(always)]
    pub fn edit_or_create<'k, T: Typed>(
        &'k mut self,
        name: &'k [u8],
    ) -> Result<Edit<'k, T>, WrongType> {
        self.key(name).edit()
    }

    /// Makes `value` the result at a key, as the `STORE` commands do: an empty one deletes the key.
    pub fn store<T: Typed>(&mut self, name: &[u8], value: T, event: Event) {
        let mut key = self.key(name);
        if value.is_spent() {
            key.remove(Event::DEL);
        } else {
            key.put(Entry::with_value(name, value.into(), None), event);
        }
    }

    /// The entries that have not expired.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.keyspace.entries(self.index).filter(|entry| !self.view.is_past(entry.expiry()))
    }

    /// Reads about `count` entries from `cursor` on, and visits those that have not expired.
    pub fn scan(&mut self, cursor: Cursor, count: usize, mut visit: impl FnMut(&Entry)) -> Cursor {
        let mut expired = Vec::new();
        let next = self.keyspace.database(self.index).table.scan(cursor, count, |entry| {
            if self.view.is_past(entry.expiry()) {
                expired.push(entry.key().to_vec());
            } else {
                visit(entry);
            }
        });
        expired.iter().for_each(|name| self.expire(name));
        next
    }

    /// Any key that has not expired.
    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        let (mut random, mut hidden) = (self.random(), 0);
        loop {
            let entry = self.keyspace.database(self.index).table.random(&mut random)?;
            let name = entry.key().to_vec();
            // Where expired keys stay, all of them may be; as in Redis, one is then returned.
            if !self.view.is_past(entry.expiry()) || hidden == 100 {
                return Some(name);
            }
            hidden += usize::from(self.view.expired == Expired::Hide);
            self.expire(&name);
        }
    }

    /// Applies the view's rule to whatever has expired at a key.
    pub(super) fn expire(&mut self, name: &[u8]) {
        Key::open(
            self.keyspace.db(self.index, View::internal(self.view.now, self.view.expired)),
            name,
        );
    }
}

#[inline]
fn typed<T: Typed>(entry: &Entry) -> Result<&T, WrongType> {
    entry.value().and_then(T::of).ok_or(WrongType)
}
