//! Overlapping the cache misses of lookups that are about to be made one after another.

use super::{DbIndex, Keyspace};
use crate::Value;
use crate::table::KeyHash;

/// How many lookups are prepared together. Many more would push the first out of the cache.
pub const PREFETCH_GROUP: usize = 32;

/// A key that will be used, and the field or member of it, if one will be.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct Wanted<'a> {
    pub key: &'a [u8],
    pub member: Option<&'a [u8]>,
}

impl Keyspace {
    /// Whether a database has so few keys that only their members are worth loading ahead.
    pub fn stays_cached(&self, index: DbIndex) -> bool {
        self.database(index).table.stays_cached()
    }

    /// Starts loading the first [`PREFETCH_GROUP`] of `wanted`. Each pass asks for what the next reads.
    pub fn prefetch<'a>(&self, index: DbIndex, wanted: impl Iterator<Item = Wanted<'a>>) {
        let table = &self.database(index).table;
        let (mut hashes, mut keys) = ([KeyHash::default(); PREFETCH_GROUP], 0);
        let (mut with_members, mut members) = ([(&[][..], &[][..]); PREFETCH_GROUP], 0);
        for Wanted { key, member } in wanted.take(PREFETCH_GROUP) {
            if let Some(hash) = table.prefetch_slot(key) {
                (hashes[keys], keys) = (hash, keys + 1);
            }
            if let Some(member) = member {
                (with_members[members], members) = ((key, member), members + 1);
            }
        }
        hashes[..keys].iter().for_each(|&hash| table.prefetch_item(hash));

        let mut slots = [None::<(&Value, KeyHash)>; PREFETCH_GROUP];
        let runs = with_members[..members].chunk_by(|a, b| a.0 == b.0);
        let found = runs.flat_map(|run| {
            let value = table.get(run[0].0).and_then(crate::Entry::value);
            run.iter().map(move |(_, member)| Some((value?, value?.prefetch_slot(member)?)))
        });
        slots.iter_mut().zip(found).for_each(|(slot, found)| *slot = found);
        slots[..members].iter().flatten().for_each(|(value, hash)| value.prefetch_member(*hash));
    }
}
