//! All writes go through `Key`, which records each change.
//!
//! What builds a [`Key`] or an [`Edit`] is always inlined: moving one costs more than building it.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::database::Database;
use super::{Cause, Db, Event, Expired, Removal, View};
use crate::table::{KeyHash, Keyed, Slot};
use crate::{Entry, Hash, Kind, LongString, Typed, UnixMillis, Usage, WrongType};

/// A key that was looked up, present or not. Each change names the event that it causes.
pub struct Key<'a> {
    db: Db<'a>,
    name: &'a [u8],
    hash: KeyHash,
    slot: Option<Slot>,
}

impl<'a> Key<'a> {
    #[inline(always)]
    pub(super) fn open(db: Db<'a>, name: &'a [u8]) -> Self {
        let (hash, slot) = db.keyspace.database_mut(db.index).locate(name);
        let mut key = Self { db, name, hash, slot };
        if !key.count_use(|view, entry| !view.is_past(Some(entry.deadline()))) {
            key.count_miss_unless_partly_alive();
        }
        key
    }

    /// Counts a hit, if the key is present and `is_usable`.
    #[inline(always)]
    fn count_use(&mut self, is_usable: impl FnOnce(View, &Entry) -> bool) -> bool {
        let (keyspace, view) = (&mut *self.db.keyspace, self.db.view);
        let table = &mut keyspace.databases[self.db.index.0 as usize].table;
        let entry = self.slot.map(|slot| table.at_mut(slot));
        let Some(entry) = entry.filter(|entry| is_usable(view, entry)) else { return false };
        keyspace.stats.hits += u64::from(view.count);
        if view.touch {
            let usage =
                entry.usage().touched(keyspace.usage_policy, view.now, &mut keyspace.random);
            // A write would stall the reads of the header that follow.
            if usage != entry.usage() {
                entry.set_usage(usage);
            }
        }
        true
    }

    /// For a key that is missing or has expired. A hash may outlive its expired fields.
    #[inline(never)]
    fn count_miss_unless_partly_alive(&mut self) {
        if self.exists() {
            self.expire();
        }
        if !self.count_use(|_, _| true) && self.db.view.count {
            self.db.keyspace.stats.misses += 1;
            self.record(Event::MISS);
        }
    }

    #[cold]
    fn expire(&mut self) {
        let view = self.db.view;
        match (view.is_past(self.expiry()), view.expired, self.slot) {
            (true, Expired::Hide, _) => self.slot = None,
            (true, ..) => {
                self.db.keyspace.stats.expired_keys += 1;
                self.remove_unasked(Event::EXPIRED);
            }
            (false, Expired::Remove, Some(slot)) => self.expire_fields(slot),
            // Readers skip the fields that have expired.
            (false, ..) => {}
        }
    }

    fn expire_fields(&mut self, slot: Slot) {
        let now = self.db.view.now;
        let remove = |entry: &mut Entry| {
            entry.value_mut().and_then(Hash::of_mut).map(|hash| hash.remove_expired(now))
        };
        let fields = self.change(slot, remove).unwrap_or_default();
        if fields.is_empty() {
            return;
        }
        self.db.keyspace.stats.expired_fields += fields.len() as u64;
        self.db.keyspace.journal.removals.push(Removal {
            db: self.db.index,
            key: self.name.to_vec(),
            cause: Cause::FieldsExpired(fields),
        });
        self.record(Event::FIELDS_EXPIRED);
        if self.entry().and_then(Entry::value).and_then(Hash::of).is_some_and(Hash::is_spent) {
            self.remove_spent();
        }
    }

    #[inline(never)]
    fn remove_spent(&mut self) {
        self.unlink();
        self.record(Event::DEL);
    }

    /// Removes the key by the keyspace's own rules, which is no command's write.
    pub(super) fn remove_unasked(&mut self, event: Event) {
        if let Some(entry) = self.unlink() {
            self.db.keyspace.discard(entry);
            let cause = if event == Event::EVICTED { Cause::Evicted } else { Cause::Expired };
            let removal = Removal { db: self.db.index, key: self.name.to_vec(), cause };
            self.db.keyspace.journal.removals.push(removal);
            self.record(event);
        }
    }

    /// Whether the key is present.
    #[inline]
    pub fn exists(&self) -> bool {
        self.slot.is_some()
    }

    /// The key's entry.
    #[inline]
    pub fn entry(&self) -> Option<&Entry> {
        self.slot.map(|slot| self.db.keyspace.database(self.db.index).table.at(slot))
    }

    /// The key's entry, for as long as the database is borrowed.
    #[inline]
    pub fn into_entry(self) -> Option<&'a Entry> {
        self.slot.map(|slot| self.db.keyspace.database(self.db.index).table.at(slot))
    }

    /// The string at the key.
    #[inline]
    pub fn text(&self) -> Result<Option<&[u8]>, WrongType> {
        self.entry().map(Entry::text).transpose()
    }

    /// The key's expiry.
    #[inline]
    pub fn expiry(&self) -> Option<UnixMillis> {
        self.entry()?.expiry()
    }

    /// Makes the key a string, whatever it was.
    #[inline]
    pub fn set_text(&mut self, text: &[u8], expiry: Option<UnixMillis>, event: Event) {
        let offered = self.db.keyspace.offered.as_ref();
        if let Some(long) = offered.and_then(|buffer| LongString::within(buffer, text)) {
            return self.put(Entry::with_value(self.name, long.into(), expiry), event);
        }
        match self.slot {
            Some(slot) => {
                if let Some(old) = self.change(slot, |entry| entry.overwrite(text, expiry)) {
                    self.db.keyspace.discard(old);
                }
            }
            None => _ = self.create(Entry::with_text(self.name, text, expiry)),
        }
        self.announce(event);
    }

    /// Makes `entry`, which must bear this key's name, the key's entry.
    pub fn put(&mut self, entry: Entry, event: Event) {
        debug_assert_eq!(entry.key(), self.name);
        match self.unlink() {
            Some(old) => {
                self.link(entry, old.usage());
                self.db.keyspace.discard(old);
            }
            None => _ = self.create(entry),
        }
        self.announce(event);
    }

    /// Sets or clears the expiry of a key that is present.
    pub fn set_expiry(&mut self, expiry: Option<UnixMillis>, event: Event) {
        if let Some(slot) = self.slot {
            self.change(slot, |entry| entry.set_expiry(expiry));
            self.announce(event);
        }
    }

    /// Replaces the record of use, which is no part of the data.
    pub fn set_usage(&mut self, usage: Usage) {
        if let Some(slot) = self.slot {
            self.database().table.at_mut(slot).set_usage(usage);
        }
    }

    /// Removes the key and returns its entry.
    pub fn take(&mut self, event: Event) -> Option<Entry> {
        self.unlink().inspect(|_| self.announce(event))
    }

    /// Removes the key, and says whether it was present.
    pub fn remove(&mut self, event: Event) -> bool {
        self.take(event).map(|entry| self.db.keyspace.discard(entry)).is_some()
    }

    /// Reports a change.
    #[inline]
    pub fn announce(&mut self, event: Event) {
        self.db.keyspace.journal.count_writes(1);
        self.record(event);
    }

    /// The value, for changing in place. It starts empty if the key is missing.
    #[inline(always)]
    pub fn edit<T: Typed>(mut self) -> Result<Edit<'a, T>, WrongType> {
        if self.entry().is_some_and(|entry| entry.kind() != T::KIND) {
            return Err(WrongType);
        }
        let is_new = self.slot.is_none();
        let slot = match self.slot {
            Some(slot) => slot,
            None => self.link_empty::<T>(),
        };
        self.preserve(slot);
        self.database().last_edited = Some(slot);
        if T::KIND.has_deadlines() {
            self.database().check_out(slot);
        }
        if T::KIND == Kind::String {
            move_out_of_line(self.database().table.at_mut(slot));
        }
        Ok(Edit { key: self, slot, is_new, kind: PhantomData })
    }

    #[inline(never)]
    fn link_empty<T: Typed>(&mut self) -> Slot {
        self.link(Entry::with_value(self.name, T::default().into(), None), self.new_usage())
    }

    #[inline]
    fn database(&mut self) -> &mut Database {
        self.db.keyspace.database_mut(self.db.index)
    }

    #[inline]
    fn record(&mut self, event: Event) {
        self.db.keyspace.journal.record(self.db.index, self.name, event);
    }

    /// Lets a running snapshot save the entry as it is.
    #[inline]
    fn preserve(&mut self, slot: Slot) {
        let keyspace = &mut *self.db.keyspace;
        keyspace.snapshot.preserve(&mut keyspace.databases[self.db.index.0 as usize], slot);
    }

    #[inline]
    fn before_change(&mut self, slot: Slot) {
        self.preserve(slot);
        self.database().check_out(slot);
    }

    #[inline]
    fn change<R>(&mut self, slot: Slot, change: impl FnOnce(&mut Entry) -> R) -> R {
        self.before_change(slot);
        let outcome = change(self.database().table.at_mut(slot));
        self.database().check_in(slot);
        outcome
    }

    fn new_usage(&self) -> Usage {
        Usage::new(self.db.keyspace.usage_policy, self.db.view.now)
    }

    #[inline]
    fn create(&mut self, entry: Entry) -> Slot {
        self.record(Event::NEW);
        self.link(entry, self.new_usage())
    }

    #[inline]
    fn link(&mut self, mut entry: Entry, usage: Usage) -> Slot {
        assert!(self.db.view.expired != Expired::Hide, "a hidden key would be doubled");
        entry.set_usage(usage);
        let hash = self.hash;
        let slot = self.database().insert(hash, entry);
        *self.slot.insert(slot)
    }

    #[inline(never)]
    fn unlink(&mut self) -> Option<Entry> {
        let slot = self.slot.take()?;
        self.before_change(slot);
        Some(self.database().table.remove_at(slot))
    }
}

/// Gives an inline string an allocation of its own, in which it can grow.
fn move_out_of_line(entry: &mut Entry) {
    if let (None, Ok(text)) = (entry.value(), entry.text()) {
        let value = LongString::from(text.to_vec()).into();
        let mut moved = Entry::with_value(entry.key(), value, entry.expiry());
        moved.set_mark(entry.mark());
        moved.set_usage(entry.usage());
        *entry = moved;
    }
}

/// A value being changed in place.
///
/// Call [`changed`](Self::changed) if it did change. When the edit ends, a collection left empty
/// is removed, and so is a new value for which no change was reported.
pub struct Edit<'a, T: Typed> {
    key: Key<'a>,
    slot: Slot,
    is_new: bool,
    kind: PhantomData<T>,
}

impl<T: Typed> Edit<'_, T> {
    /// Whether the key was missing, and no change was reported yet.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Reports a change.
    #[inline]
    pub fn changed(&mut self, event: Event) {
        if std::mem::take(&mut self.is_new) {
            self.key.record(Event::NEW);
        }
        self.key.announce(event);
    }

    /// Reports a change if `count` elements changed and that is any.
    #[inline]
    pub fn changed_by(&mut self, count: usize, event: Event) {
        if count > 0 {
            self.changed(event);
            self.key.db.keyspace.journal.count_writes(count as u64 - 1);
        }
    }

    /// Reports a change that must be saved and replicated, but that aborts no `WATCH`.
    pub fn changed_quietly(&mut self) {
        self.key.db.keyspace.journal.count_writes(1);
    }
}

impl<T: Typed> Deref for Edit<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        let db = &self.key.db;
        let value = db.keyspace.database(db.index).table.at(self.slot).value();
        value.and_then(T::of).expect("the type was checked when the edit began")
    }
}

impl<T: Typed> DerefMut for Edit<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        let value = self.key.database().table.at_mut(self.slot).value_mut();
        value.and_then(T::of_mut).expect("the type was checked when the edit began")
    }
}

impl<T: Typed> Drop for Edit<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if T::KIND.has_deadlines() {
            self.key.database().check_in(self.slot);
        }
        if self.is_new {
            self.key.unlink();
        } else if T::is_spent(self) {
            self.key.remove_spent();
        }
    }
}
