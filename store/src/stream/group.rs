//! Consumer groups.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::StreamId;
use crate::UnixMillis;

/// An entry that was delivered and not yet acknowledged.
#[derive(Clone, Debug)]
pub struct Delivery {
    /// Who has it.
    pub consumer: Arc<[u8]>,
    /// When it was last delivered.
    pub at: UnixMillis,
    /// How often it was.
    pub count: u64,
}

/// A member of a group.
#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last asked for anything.
    pub seen: UnixMillis,
    /// The latest `seen` that replicas and the log were told of. It is not stored.
    pub seen_replicated: UnixMillis,
    /// When it last got anything.
    pub active: Option<UnixMillis>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    /// The entries that it has yet to acknowledge.
    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

/// Readers that share a stream's entries between them.
#[derive(Clone, Debug, Default)]
pub struct Group {
    /// The last entry delivered to anyone.
    pub last_delivered: StreamId,
    /// How many of all the entries ever added lie up to there, if that is known.
    pub entries_read: Option<u64>,
    /// Each is also among its consumer's.
    pending: BTreeMap<StreamId, Delivery>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

impl Group {
    /// A group with no consumers.
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, ..Self::default() }
    }

    /// Every entry that is not yet acknowledged.
    pub fn pending(&self) -> &BTreeMap<StreamId, Delivery> {
        &self.pending
    }

    /// The consumers, by name.
    pub fn consumers(&self) -> &BTreeMap<Arc<[u8]>, Consumer> {
        &self.consumers
    }

    /// Adds a consumer, and says whether it is new.
    pub fn add_consumer(&mut self, name: &[u8], now: UnixMillis) -> bool {
        let is_new = !self.consumers.contains_key(name);
        if is_new {
            self.consumers.insert(
                name.into(),
                Consumer {
                    seen: now,
                    seen_replicated: now,
                    active: None,
                    pending: BTreeSet::new(),
                },
            );
        }
        is_new
    }

    /// A consumer, for changing its times.
    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|id| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer that exists, taking it from any other.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], at: UnixMillis, count: u64) {
        let Some(name) = self.consumers.get_key_value(consumer).map(|(name, _)| name.clone())
        else {
            return;
        };
        self.acknowledge(id);
        self.consumers.entry(name.clone()).and_modify(|consumer| _ = consumer.pending.insert(id));
        self.pending.insert(id, Delivery { consumer: name, at, count });
    }

    /// Says whether the entry was pending, which it no longer is.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let owner = self
            .pending
            .remove(&id)
            .and_then(|delivery| self.consumers.get_mut(&delivery.consumer));
        owner.is_some_and(|consumer| consumer.pending.remove(&id))
    }
}
