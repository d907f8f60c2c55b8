//! The record of what happened to keys, for the server to act on after each command.

use std::ops::Range;

use super::DbIndex;

/// The classes of keyspace notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "named as in notify-keyspace-events")]
pub enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Expired,
    Evicted,
    Miss,
    New,
    /// A change that Redis publishes no notification for.
    Unannounced,
}

/// What happened to a key, named as in its keyspace notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// Decides who is notified.
    pub class: Class,
    /// The notification's word.
    pub name: &'static str,
}

impl Event {
    /// The key was deleted, or its collection became empty.
    pub const DEL: Self = Class::Generic.event("del");
    /// The key changed, but nothing is published.
    pub const UNANNOUNCED: Self = Class::Unannounced.event("");
    pub(super) const EXPIRED: Self = Class::Expired.event("expired");
    pub(super) const FIELDS_EXPIRED: Self = Class::Hash.event("hexpired");
    pub(super) const EVICTED: Self = Class::Evicted.event("evicted");
    pub(super) const MISS: Self = Class::Miss.event("keymiss");
    pub(super) const NEW: Self = Class::New.event("new");

    /// Whether the key is different afterwards.
    pub fn is_change(self) -> bool {
        !matches!(self.class, Class::Miss | Class::New)
    }
}

impl Class {
    /// An event of this class.
    pub const fn event(self, name: &'static str) -> Event {
        Event { class: self, name }
    }
}

/// One event on one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct Change<'a> {
    pub db: DbIndex,
    pub key: &'a [u8],
    pub event: Event,
}

/// Something that the keyspace removed by its own rules. Replicas must be told to do the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Removal {
    /// The key's database.
    pub db: DbIndex,
    /// The key.
    pub key: Vec<u8>,
    /// What went, and why.
    pub cause: Cause,
}

/// Why the keyspace removed something.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The key's time had passed.
    Expired,
    /// The key made room.
    Evicted,
    /// The time of these fields of a hash had passed.
    FieldsExpired(Vec<Vec<u8>>),
}

/// What happened since the last [`clear`](Self::clear).
#[derive(Debug, Default)]
pub struct Journal {
    events: Vec<(DbIndex, Range<usize>, Event)>,
    keys: Vec<u8>,
    writes: u64,
    /// Removals precede the command that met them, and are taken apart from the events.
    pub removals: Vec<Removal>,
    /// Whether anyone cares about events. Without an observer none is recorded.
    pub observed: bool,
}

impl Journal {
    /// The events, oldest first.
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.events.iter().map(|(db, key, event)| Change {
            db: *db,
            key: &self.keys[key.clone()],
            event: *event,
        })
    }

    /// Whether there are no events.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// Forgets the events.
    pub fn clear(&mut self) {
        self.events.clear();
        self.keys.clear();
        self.events.shrink_to(1024);
        self.keys.shrink_to(64 * 1024);
    }

    /// How many changes commands have made, ever. It is how the server knows what to replicate.
    #[inline]
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// Counts changes that have no event.
    #[inline]
    pub fn count_writes(&mut self, count: u64) {
        self.writes += count;
    }

    #[inline]
    pub(super) fn record(&mut self, db: DbIndex, key: &[u8], event: Event) {
        if self.observed {
            let start = self.keys.len();
            self.keys.extend_from_slice(key);
            self.events.push((db, start..self.keys.len(), event));
        }
    }
}
