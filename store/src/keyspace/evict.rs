//! Choosing keys to give up under `maxmemory`.
//!
//! Each round samples a few keys and keeps the best candidates seen so far, which comes close to
//! the true order at no cost per key.

use rand::RngExt;

use super::{DbIndex, Event, Expired, Keyspace, View};
use crate::{Entry, UnixMillis, UsagePolicy};

const MAX_CANDIDATES: usize = 16;

/// Which keys may be evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victims {
    /// Any key.
    All,
    /// Only keys with an expiry.
    Expiring,
}

/// Which key goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    /// The least recently or least often used, as the [`UsagePolicy`] has it.
    LeastUsed,
    /// The one that would expire first.
    Soonest,
    /// Any.
    Random,
}

pub(super) struct Candidate {
    /// The higher, the sooner it goes.
    score: i64,
    db: DbIndex,
    key: Vec<u8>,
}

impl Keyspace {
    /// Evicts one key, and says whether there was one to evict.
    pub fn evict(
        &mut self,
        victims: Victims,
        order: Eviction,
        samples: usize,
        now: UnixMillis,
    ) -> bool {
        let policy = self.usage_policy;
        let score = |entry: &Entry| match (order, policy) {
            (Eviction::Random, _) => 0,
            (Eviction::Soonest, _) => entry.expiry().map_or(i64::MIN, |at| at.0.saturating_neg()),
            (Eviction::LeastUsed, UsagePolicy::Recency) => entry.usage().idle_seconds(now),
            (Eviction::LeastUsed, UsagePolicy::Frequency { decay_minutes, .. }) => {
                -i64::from(entry.usage().frequency(decay_minutes, now))
            }
        };
        let may_go = |entry: &Entry| victims == Victims::All || entry.expiry().is_some();
        loop {
            if order == Eviction::Random {
                self.candidates.clear();
            }
            self.sample(victims, if order == Eviction::Random { 1 } else { samples }, score);
            if self.candidates.is_empty() {
                return false;
            }
            if order == Eviction::Random {
                let chosen = self.random.random_range(0..self.candidates.len());
                self.candidates.swap(chosen, 0);
                self.candidates.truncate(1);
            }
            while let Some(candidate) = self.candidates.pop() {
                let mut db = self.db(candidate.db, View::internal(now, Expired::Keep));
                let mut key = db.key(&candidate.key);
                // Since it was sampled, the key may have been used, persisted or removed.
                if key.entry().is_some_and(|entry| may_go(entry) && score(entry) >= candidate.score)
                {
                    key.remove_unasked(Event::EVICTED);
                    self.stats.evicted_keys += 1;
                    return true;
                }
            }
        }
    }

    fn sample(&mut self, victims: Victims, count: usize, score: impl Fn(&Entry) -> i64) {
        for (db, database) in self.indexes().zip(&self.databases) {
            let table = &database.table;
            let sample: Vec<&Entry> = match victims {
                Victims::All => (0..count).map_while(|_| table.random(&mut self.random)).collect(),
                Victims::Expiring => {
                    let near = table.near_deadlines(&mut self.random);
                    let count = count.min(database.census().expiring);
                    near.filter(|entry| entry.expiry().is_some()).take(count).collect()
                }
            };
            for entry in sample {
                let score = score(entry);
                let place = self.candidates.partition_point(|other| other.score < score);
                if place > 0 || self.candidates.len() < MAX_CANDIDATES {
                    self.candidates
                        .insert(place, Candidate { score, db, key: entry.key().to_vec() });
                }
                if self.candidates.len() > MAX_CANDIDATES {
                    self.candidates.remove(0);
                }
            }
        }
    }
}
