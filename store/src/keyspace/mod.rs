//! The databases, and the one handle through which their keys change.
//!
//! A command gets a [`Db`], opens a [`Key`] and changes it through that. Before a change the key
//! serves any running snapshot; after it, it writes the [`Journal`], from which the server serves
//! `WATCH`, notifications, tracking and blocked clients. Expiry and eviction use the same handle.

mod database;
mod db;
mod evict;
mod expire;
mod journal;
mod key;
mod prefetch;
mod snapshot;
#[cfg(test)]
mod tests;

use std::fmt;

use rand::SeedableRng;

use self::database::Database;
pub use self::database::{Census, Dataset};
pub use self::db::{Db, Expired, View};
pub use self::evict::{Eviction, Victims};
pub use self::expire::Sweep;
pub use self::journal::{Cause, Change, Class, Event, Journal, Removal};
pub use self::key::{Edit, Key};
pub use self::prefetch::{PREFETCH_GROUP, Wanted};
pub use self::snapshot::{Progress, Saved};
use crate::{Entry, HashKey, Random, UsagePolicy, Value};

/// The number of a database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub u32);

impl fmt::Display for DbIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Counters for `INFO`.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "named as in INFO")]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

/// Something large that is no longer needed, to be dropped where it stalls nobody.
pub struct Garbage {
    /// How many keys it held.
    pub keys: usize,
    _contents: Box<dyn Send>,
}

/// Freeing fewer allocations than this is quicker than handing them to another thread.
const WORTH_HANDING_OVER: usize = 64;

/// Every database of a server.
pub struct Keyspace {
    databases: Vec<Database>,
    hash_key: HashKey,
    journal: Journal,
    snapshot: snapshot::State,
    garbage: Vec<Garbage>,
    sweeping: usize,
    candidates: Vec<evict::Candidate>,
    random: Random,
    /// The buffer in which the running commands arrived, which a string may keep instead of a copy.
    pub offered: Option<triomphe::Arc<Vec<u8>>>,
    /// What each key records about its use.
    pub usage_policy: UsagePolicy,
    /// Counters for `INFO`.
    pub stats: Stats,
}

impl Keyspace {
    /// `count` empty databases.
    pub fn new(count: u32, hash_key: HashKey, seed: u64) -> Self {
        Self {
            databases: Dataset::new(count, hash_key).0,
            hash_key,
            journal: Journal::default(),
            snapshot: snapshot::State::default(),
            garbage: Vec::new(),
            sweeping: 0,
            candidates: Vec::new(),
            random: Random::seed_from_u64(seed),
            offered: None,
            usage_policy: UsagePolicy::default(),
            stats: Stats::default(),
        }
    }

    /// The index of a database, if there is one with this number.
    pub fn index(&self, number: i64) -> Option<DbIndex> {
        u32::try_from(number).ok().filter(|&n| (n as usize) < self.databases.len()).map(DbIndex)
    }

    /// Every database's index.
    pub fn indexes(&self) -> impl Iterator<Item = DbIndex> + use<> {
        (0..self.databases.len() as u32).map(DbIndex)
    }

    /// One database, as `view` sees it.
    #[inline]
    pub fn db(&mut self, index: DbIndex, view: View) -> Db<'_> {
        Db { keyspace: self, index, view }
    }

    /// How many keys a database has, expired ones included.
    pub fn census(&self, index: DbIndex) -> Census {
        self.database(index).census()
    }

    /// The keys of all databases, expired ones included.
    pub fn key_count(&self) -> usize {
        self.databases.iter().map(|database| database.table.len()).sum()
    }

    /// An entry as it is stored, expired or not, without counting as a use.
    pub fn stored(&self, index: DbIndex, key: &[u8]) -> Option<&Entry> {
        self.database(index).table.get(key)
    }

    /// Every stored entry of a database, expired or not.
    pub fn entries(&self, index: DbIndex) -> impl Iterator<Item = &Entry> {
        self.database(index).table.iter()
    }

    /// The bytes that a database's table takes besides its entries.
    pub fn overhead(&self, index: DbIndex) -> usize {
        self.database(index).table.memory_usage(|_| 0)
    }

    /// What changed since the journal was last cleared.
    #[inline]
    pub fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    /// The large things that were removed since the last call.
    #[inline]
    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        std::mem::take(&mut self.garbage)
    }

    /// Empties a database. Its keys get no entry in the journal.
    pub fn flush(&mut self, index: DbIndex) {
        self.install(index, Database::new(self.hash_key));
    }

    /// Exchanges two databases. Their keys get no entry in the journal.
    pub fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.databases.swap(a.0 as usize, b.0 as usize);
        self.journal.count_writes(1);
    }

    /// An empty dataset of the same shape, to load into.
    pub fn blank_dataset(&self) -> Dataset {
        Dataset::new(self.databases.len() as u32, self.hash_key)
    }

    /// Replaces all data at once. The keys get no entry in the journal.
    pub fn replace(&mut self, dataset: Dataset) {
        for (index, database) in self.indexes().zip(dataset.0) {
            self.install(index, database);
        }
    }

    fn install(&mut self, index: DbIndex, database: Database) {
        let old = std::mem::replace(self.database_mut(index), database);
        self.journal.count_writes(old.table.len() as u64);
        if let Some(old) = self.snapshot.adopt(old) {
            self.discard_database(old);
        }
    }

    fn discard_database(&mut self, database: Database) {
        if database.table.len() > 0 {
            self.garbage
                .push(Garbage { keys: database.table.len(), _contents: Box::new(database) });
        }
    }

    #[inline]
    fn discard(&mut self, entry: Entry) {
        if entry.value().map_or(0, Value::allocations) > WORTH_HANDING_OVER {
            self.garbage.push(Garbage { keys: 1, _contents: Box::new(entry) });
        }
    }

    #[inline]
    fn database(&self, index: DbIndex) -> &Database {
        &self.databases[index.0 as usize]
    }

    #[inline]
    fn database_mut(&mut self, index: DbIndex) -> &mut Database {
        &mut self.databases[index.0 as usize]
    }
}
