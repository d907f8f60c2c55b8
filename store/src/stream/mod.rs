//! Streams: entries in the order of their ids, and the groups that read them.

mod group;
mod id;
mod node;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use triomphe::Arc;

pub use self::group::{Consumer, Delivery, Group};
pub use self::id::StreamId;
pub(crate) use self::node::Node;
pub use self::node::StreamEntry;
use crate::{End, Tuning, listpack};

/// What a trim keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// This many of the newest entries.
    Newest(u64),
    /// The entries from this id on.
    From(StreamId),
}

/// What a stream remembers of entries that it may no longer have.
#[derive(Clone, Copy, Debug, Default)]
pub struct StreamHistory {
    /// No new entry may have this id or a lower one.
    pub last_id: StreamId,
    /// The highest id deleted other than by trimming.
    pub max_deleted: StreamId,
    /// How many entries were ever added.
    pub added: u64,
}

/// An append-only log. Unlike other collections, it may be empty.
#[derive(Clone, Debug, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    /// None is empty.
    nodes: VecDeque<Arc<Node>>,
    len: usize,
    history: StreamHistory,
    groups: BTreeMap<Vec<u8>, Arc<Group>>,
}

impl Stream {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.len
    }

    /// Whether it has no entries.
    pub fn is_empty(&self) -> bool {
        self.0.len == 0
    }

    /// What it remembers of past entries.
    pub fn history(&self) -> StreamHistory {
        self.0.history
    }

    /// Replaces that. The last id must be no lower than any entry's.
    pub fn set_history(&mut self, history: StreamHistory) {
        self.0.history = history;
        // The last node may remember a later id that was removed, and lookups need the ids in order.
        if let Some(node) = self.0.nodes.back_mut() {
            Arc::make_mut(node).last = node.last.min(history.last_id);
        }
    }

    /// The number of packed nodes.
    pub fn node_count(&self) -> usize {
        self.0.nodes.len()
    }

    /// Adds an entry of field names and values, with an id above the last.
    pub fn push(&mut self, id: StreamId, words: &[impl AsRef<[u8]>], tuning: &Tuning) {
        let size: usize = words.iter().map(|word| word.as_ref().len()).sum();
        let max_size = Some(tuning.stream_node_max_bytes)
            .filter(|bytes| (1..listpack::MAX_SIZE).contains(bytes));
        let has_room = |node: &Arc<Node>| {
            node.size() + size < max_size.unwrap_or(listpack::MAX_SIZE)
                && !(1..=node.added).contains(&tuning.stream_node_max_entries)
        };
        let parts = &mut *self.0;
        if !parts.nodes.back().is_some_and(has_room) {
            parts.nodes.push_back(Arc::new(Node::new(id, words)));
        }
        parts.nodes.back_mut().into_iter().for_each(|node| Arc::make_mut(node).push(id, words));
        (parts.len, parts.history.last_id, parts.history.added) =
            (parts.len + 1, id, parts.history.added.saturating_add(1));
    }

    /// Adds a whole node, whose ids are above the last.
    pub(crate) fn append(&mut self, node: Node) {
        if node.len > 0 {
            self.0.len += node.len;
            self.0.history.last_id = node.last;
            self.0.history.added += node.len as u64;
            self.0.nodes.push_back(Arc::new(node));
        }
    }

    /// The entries with these ids, from one end.
    pub fn range(
        &self,
        ids: RangeInclusive<StreamId>,
        from: End,
    ) -> Box<dyn Iterator<Item = StreamEntry<'_>> + '_> {
        let ((first, last), nodes) = (ids.into_inner(), &self.0.nodes);
        let start = nodes.partition_point(|node| node.last < first);
        let nodes = nodes.range(start..nodes.partition_point(|node| node.base <= last).max(start));
        let within = move |node| {
            Node::iter(node)
                .skip_while(move |entry| entry.id < first)
                .take_while(move |entry| entry.id <= last)
        };
        match from {
            End::Front => Box::new(nodes.flat_map(move |node| within(node))),
            End::Back => Box::new(
                nodes
                    .rev()
                    .flat_map(move |node| within(node).collect::<Vec<_>>().into_iter().rev()),
            ),
        }
    }

    /// One entry.
    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id, End::Front).next()
    }

    /// The entry at one end.
    pub fn edge(&self, end: End) -> Option<StreamEntry<'_>> {
        self.range(StreamId::MIN..=StreamId::MAX, end).next()
    }

    /// The first entry's id, or `0-0`.
    pub fn first_id(&self) -> StreamId {
        self.0
            .nodes
            .front()
            .and_then(|node| node.iter().next())
            .map_or(StreamId::MIN, |entry| entry.id)
    }

    /// Removes an entry, and says whether it was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let place = self.0.nodes.partition_point(|node| node.last < id);
        let was_there =
            place < self.0.nodes.len() && self.remove_from(place, id, 1, |other| other == id) == 1;
        if was_there {
            self.0.history.max_deleted = self.0.history.max_deleted.max(id);
        }
        was_there
    }

    fn remove_from(
        &mut self,
        place: usize,
        first: StreamId,
        count: usize,
        is_wanted: impl Fn(StreamId) -> bool,
    ) -> usize {
        let removed = Arc::make_mut(&mut self.0.nodes[place]).remove(first, count, is_wanted);
        self.0.len -= removed;
        if self.0.nodes[place].len == 0 {
            self.0.nodes.remove(place);
        }
        removed
    }

    /// Removes the oldest entries, and returns how many. With `whole_nodes_up_to` it removes only
    /// whole nodes, which is quicker, and at most that many entries.
    pub fn trim(&mut self, keep: Keep, whole_nodes_up_to: Option<usize>) -> usize {
        let before = self.len();
        while let Some(node) = self.0.nodes.front() {
            let (excess, min_id) = match keep {
                Keep::Newest(count) => ((self.len() as u64).saturating_sub(count) as usize, None),
                Keep::From(id) => (usize::MAX, Some(id)),
            };
            let is_old = |id| min_id.is_none_or(|min_id| id < min_id);
            if node.len <= excess
                && is_old(node.last)
                && whole_nodes_up_to.is_none_or(|limit| before - self.len() + node.len <= limit)
            {
                self.0.len -= node.len;
                self.0.nodes.pop_front();
                continue;
            }
            if whole_nodes_up_to.is_none() && excess > 0 {
                self.remove_from(0, StreamId::MIN, excess, is_old);
            }
            break;
        }
        before - self.len()
    }

    /// The groups, by name.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (name.as_slice(), &**group))
    }

    /// One group.
    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name).map(|group| &**group)
    }

    /// One group, for changing. It is copied first if a snapshot still holds it.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<&mut Group> {
        self.0.groups.get_mut(name).map(Arc::make_mut)
    }

    /// Adds a group unless its name is taken, and says whether it did.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        self.group(name).is_none() && self.0.groups.insert(name.to_vec(), Arc::new(group)).is_none()
    }

    /// Removes a group, and says whether it was there.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.0.groups.remove(name).is_some()
    }

    /// Whether a deletion has left a gap at or after `id`.
    fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.0.history.max_deleted;
        !self.is_empty() && deleted != StreamId::MIN && deleted >= id && deleted >= self.first_id()
    }

    /// How many of all the entries ever added lie up to `id`, where that can be told without counting.
    pub(crate) fn count_up_to(&self, id: StreamId) -> Option<u64> {
        let (history, first) = (self.0.history, self.first_id());
        match history.added.saturating_sub(self.len() as u64) {
            _ if history.added == 0 => Some(0),
            _ if id == history.last_id || (self.is_empty() && id < history.last_id) => {
                Some(history.added)
            }
            gone if id <= first && id < history.last_id && !self.has_gap_from(StreamId::MIN) => {
                Some(gone + u64::from(id == first))
            }
            _ => None,
        }
    }

    /// What a group's count of entries read becomes when it is given the entry `id`.
    pub fn read_count_after(&self, entries_read: Option<u64>, id: StreamId) -> Option<u64> {
        entries_read
            .filter(|_| !self.has_gap_from(id))
            .map(|count| count.saturating_add(1))
            .or_else(|| self.count_up_to(id))
    }

    /// How many entries a group has yet to be given, if that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let known = group
            .entries_read
            .filter(|_| self.0.history.added > 0 && !self.has_gap_from(group.last_delivered));
        known
            .or_else(|| self.count_up_to(group.last_delivered))
            .map(|read| self.0.history.added.wrapping_sub(read) as i64)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.0.nodes.iter().map(|node| &**node)
    }

    pub(crate) fn encoding(&self) -> &'static str {
        "stream"
    }

    pub(crate) fn allocations(&self) -> usize {
        self.node_count()
            + self
                .groups()
                .map(|(_, group)| group.pending().len() / 4 + group.consumers().len())
                .sum::<usize>()
    }

    pub(crate) fn memory_usage(&self) -> usize {
        const PER_DELIVERY: usize = 2 * (2 * size_of::<StreamId>() + size_of::<Delivery>());
        let sample = self.node_count().clamp(1, 16);
        let nodes = self.nodes().take(sample).map(Node::memory_usage).sum::<usize>()
            * self.node_count()
            / sample;
        let group = |(name, group): (&[u8], &Group)| {
            name.len()
                + size_of::<Group>()
                + (group.pending().len() + group.consumers().len()) * PER_DELIVERY
        };
        size_of::<Parts>() + nodes + self.groups().map(group).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

    fn contents<'a>(
        entries: impl Iterator<Item = StreamEntry<'a>>,
    ) -> Vec<(StreamId, Vec<Vec<u8>>)> {
        entries.map(|entry| (entry.id, entry.words().map(|word| word.to_vec()).collect())).collect()
    }

    proptest! {
        #[test]
        fn it_matches_a_plain_map(
            steps in prop::collection::vec((0..9, 0..40_u64, prop::collection::vec(("a|b", "[0-9x]{0,3}"), 1..3)), 0..60),
        ) {
            let (mut stream, mut model) = (Stream::default(), Model::new());
            for (action, number, fields) in steps {
                let (before, id) = (model.len(), StreamId { millis: number, sequence: u64::MAX - number % 2 });
                match action {
                    0 | 1 => prop_assert_eq!(stream.remove(id), model.remove(&id).is_some()),
                    2 => {
                        let keep = if number % 3 == 0 { Keep::From(id) } else { Keep::Newest(number / 2) };
                        let mut left = (0..before as u64).rev();
                        model.retain(|other, _| if keep == Keep::From(id) { *other >= id } else { left.next() < Some(number / 2) });
                        prop_assert_eq!(stream.trim(keep, None), before - model.len());
                    }
                    3 => {
                        let expected: Vec<_> = model.range(..=id).rev().map(|(id, words)| (*id, words.clone())).collect();
                        prop_assert_eq!(contents(stream.range(StreamId::MIN..=id, End::Back)), expected);
                    }
                    _ => {
                        let id = StreamId { millis: stream.history().last_id.millis + 1, ..id };
                        let words: Vec<_> = fields.into_iter().flat_map(|(name, value)| [name.into_bytes(), value.into_bytes()]).collect();
                        stream.push(id, &words, &Tuning::tiny());
                        model.insert(id, words);
                    }
                }
                prop_assert_eq!(stream.len(), model.len());
                prop_assert_eq!(contents(stream.range(StreamId::MIN..=StreamId::MAX, End::Front)), Vec::from_iter(model.clone()));
            }
        }
    }
}
