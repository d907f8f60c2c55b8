//! One database's table and counts.

use super::DbIndex;
use super::snapshot::Walk;
use crate::table::{KeyHash, Slot, Table};
use crate::{Cursor, Entry, HashKey, UnixMillis, Usage};

/// How many keys a database has, of each sort that matters to a snapshot or to `INFO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// All keys.
    pub keys: usize,
    /// Keys with an expiry.
    pub expiring: usize,
    /// Hashes whose fields may expire.
    pub with_expiring_fields: usize,
    expiry_sum: i128,
}

impl Census {
    /// The mean of the milliseconds that the expiring keys have left.
    pub fn average_ttl(&self, now: UnixMillis) -> i64 {
        let mean = self.expiry_sum.checked_div(self.expiring as i128);
        mean.map_or(0, |mean| UnixMillis(mean as i64).since(now))
    }

    /// Counts an entry in (`sign` 1) or out (`sign` -1).
    #[inline]
    fn count(&mut self, entry: &Entry, sign: isize) {
        if let Some(expiry) = entry.expiry() {
            self.expiring = self.expiring.wrapping_add_signed(sign);
            self.expiry_sum += i128::from(expiry.0) * sign as i128;
        }
        if entry.value().is_some_and(|value| value.deadline() != UnixMillis::NEVER) {
            self.with_expiring_fields = self.with_expiring_fields.wrapping_add_signed(sign);
        }
    }
}

/// All that belongs to a database's keys, so that it can be swapped, flushed or loaded as a whole.
pub(super) struct Database {
    pub(super) table: Table<Entry>,
    census: Census,
    /// The mark of entries that no snapshot needs any more.
    pub(super) mark: bool,
    pub(super) walk: Option<Walk>,
    pub(super) sweep: Cursor,
    /// Where the last edited collection was. Queues and logs are edited many times in a row.
    pub(super) last_edited: Option<Slot>,
}

impl Database {
    pub(super) fn new(hash_key: HashKey) -> Self {
        let (table, census) = (Table::new(hash_key), Census::default());
        Self { table, census, mark: false, walk: None, sweep: Cursor::START, last_edited: None }
    }

    pub(super) fn census(&self) -> Census {
        Census { keys: self.table.len(), ..self.census }
    }

    /// The hash of a key, and its slot if it is present.
    #[inline(never)]
    pub(super) fn locate(&mut self, key: &[u8]) -> (KeyHash, Option<Slot>) {
        let guess = self.last_edited.take();
        if let Some(hash) = guess.and_then(|slot| self.table.recognise(slot, key)) {
            return (hash, guess);
        }
        let hash = self.table.hash(key);
        (hash, self.table.find(hash, key))
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> Slot {
        entry.set_mark(self.mark);
        self.census.count(&entry, 1);
        self.table.insert(hash, entry)
    }

    /// Takes an entry out of the counts while it changes. `check_in` or a removal must follow.
    #[inline]
    pub(super) fn check_out(&mut self, slot: Slot) {
        self.census.count(self.table.at(slot), -1);
    }

    #[inline]
    pub(super) fn check_in(&mut self, slot: Slot) {
        self.census.count(self.table.at(slot), 1);
        self.table.note_deadline(slot);
    }
}

/// Databases being loaded, which no client sees until they replace the keyspace's.
pub struct Dataset(pub(super) Vec<Database>);

impl Dataset {
    /// `count` empty databases.
    pub fn new(count: u32, hash_key: HashKey) -> Self {
        Self((0..count).map(|_| Database::new(hash_key)).collect())
    }

    pub(crate) fn database_count(&self) -> usize {
        self.0.len()
    }

    /// Adds an entry, and says whether its key is new.
    pub fn insert(&mut self, index: DbIndex, mut entry: Entry, usage: Usage) -> bool {
        let database = &mut self.0[index.0 as usize];
        let hash = database.table.hash(entry.key());
        let is_new = database.table.find(hash, entry.key()).is_none();
        if is_new {
            entry.set_usage(usage);
            database.insert(hash, entry);
        }
        is_new
    }
}
