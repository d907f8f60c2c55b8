//! A hash table of small segments that split and merge one at a time.
//!
//! A directory maps the leading bits of a hash to a segment, and each segment keeps its items
//! sorted by hash, so the whole table is in hash order. That gives:
//!
//! - growth without a second table, in steps of a few thousand items;
//! - a [`Cursor`] that is simply the next hash, and so survives any growth or shrinkage;
//! - a clone that shares every segment until one side changes it.

mod segment;
#[cfg(test)]
mod tests;

use std::num::NonZeroU64;

use rand::RngExt;
use siphasher::sip::SipHasher13;
use triomphe::Arc;

use self::segment::{MAX_LEN, Segment, is_due_for_review};
use crate::{Random, UnixMillis, unshared};

/// Beyond this depth segments grow instead of splitting, which bounds the directory at 64 MiB.
const MAX_DEPTH: u32 = 24;

/// The secret that keeps clients from choosing keys that collide.
#[derive(Clone, Copy, Debug, Default)]
pub struct HashKey(pub [u64; 2]);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyHash(u32);

/// Where a scan goes on. As in `SCAN`, 0 is both the start and the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

impl Cursor {
    /// The start, and the end.
    pub const START: Self = Self(0);

    fn at(hash: u64) -> Self {
        Self(hash % (1 << 32))
    }
}

/// What a table can hold.
pub(crate) trait Keyed: Clone {
    fn key(&self) -> &[u8];

    /// When the item, or a part of it, expires.
    fn deadline(&self) -> UnixMillis {
        UnixMillis::NEVER
    }

    /// Starts loading whatever `key` will read.
    fn prefetch(&self);
}

/// An item's place, valid until the next insertion or removal.
///
/// It is one word, even in an `Option`, since it is passed around on every lookup.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot(NonZeroU64);

impl Slot {
    #[inline]
    fn new(segment: usize, index: usize) -> Self {
        const PRESENT: NonZeroU64 = NonZeroU64::new(1 << 63).unwrap();
        Self(PRESENT | (segment as u64) << 32 | index as u64)
    }

    #[inline]
    fn segment(self) -> usize {
        (self.0.get() << 1 >> 33) as usize
    }

    #[inline]
    fn index(self) -> usize {
        self.0.get() as u32 as usize
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Table<T> {
    hash_key: HashKey,
    /// 2^`depth` indexes into `segments`.
    directory: Vec<u32>,
    segments: Vec<Arc<Segment<T>>>,
    depth: u32,
    /// How many segments are as deep as the directory. At zero it can halve.
    deepest: usize,
    len: usize,
}

impl<T: Keyed> Table<T> {
    pub(crate) fn new(hash_key: HashKey) -> Self {
        let segments = vec![Arc::new(Segment::new(0, 0, UnixMillis::NEVER, 0))];
        Self { hash_key, directory: vec![0], segments, depth: 0, deepest: 1, len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The bytes taken by the table, and by its items as estimated from the first few.
    pub(crate) fn memory_usage(&self, of_item: impl Fn(&T) -> usize) -> usize {
        let sample = self.len.clamp(1, 64);
        let items = self.iter().take(sample).map(of_item).sum::<usize>() * self.len / sample;
        let segments = self.segments[0].memory_usage() * self.segments.len();
        size_of::<Self>() + size_of_val(self.directory.as_slice()) + segments + items
    }

    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> KeyHash {
        let [k0, k1] = self.hash_key.0;
        // The greatest value marks a vacant slot.
        KeyHash((SipHasher13::new_with_keys(k0, k1).hash(key) as u32).min(u32::MAX - 1))
    }

    #[inline]
    fn directory_index(&self, hash: u64) -> usize {
        (hash >> (32 - self.depth)) as usize
    }

    #[inline]
    fn segment_of(&self, hash: KeyHash) -> usize {
        self.directory[self.directory_index(hash.0.into())] as usize
    }

    #[inline]
    fn segment_mut(&mut self, segment: usize) -> &mut Segment<T> {
        unshared(&mut self.segments[segment])
    }

    #[inline]
    pub(crate) fn find(&self, hash: KeyHash, key: &[u8]) -> Option<Slot> {
        let segment = self.segment_of(hash);
        let index = self.segments[segment].find(hash, key)?;
        Some(Slot::new(segment, index))
    }

    /// The hash of `key` if it is at `slot`, which may be from before any change.
    #[inline]
    pub(crate) fn recognise(&self, slot: Slot, key: &[u8]) -> Option<KeyHash> {
        self.segments.get(slot.segment())?.recognise(slot.index(), key)
    }

    #[inline]
    pub(crate) fn slot(&self, key: &[u8]) -> Option<Slot> {
        self.find(self.hash(key), key)
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&T> {
        self.slot(key).map(|slot| self.at(slot))
    }

    #[inline]
    pub(crate) fn at(&self, slot: Slot) -> &T {
        let item = &self.segments[slot.segment()].items()[slot.index()];
        item.as_ref().expect("a slot is not used after the table changes")
    }

    /// The caller keeps the key as it is, and calls `note_deadline` if it sets an earlier one.
    #[inline]
    pub(crate) fn at_mut(&mut self, slot: Slot) -> &mut T {
        let item = &mut self.segment_mut(slot.segment()).items_mut()[slot.index()];
        item.as_mut().expect("a slot is not used after the table changes")
    }

    #[inline]
    pub(crate) fn note_deadline(&mut self, slot: Slot) {
        let deadline = self.at(slot).deadline();
        if deadline < self.segments[slot.segment()].earliest {
            self.segment_mut(slot.segment()).earliest = deadline;
        }
    }

    /// Adds an item whose key is not in the table.
    pub(crate) fn insert(&mut self, hash: KeyHash, item: T) -> Slot {
        let mut segment = self.segment_of(hash);
        while self.segments[segment].len() >= MAX_LEN && self.segments[segment].depth < MAX_DEPTH {
            self.split(segment);
            segment = self.segment_of(hash);
        }
        self.len += 1;
        let index = self.segment_mut(segment).insert(hash, item);
        let slot = Slot::new(segment, index);
        self.note_deadline(slot);
        slot
    }

    /// Adds the item that `make` returns unless `key` is present, and says whether it did.
    pub(crate) fn insert_new(&mut self, key: &[u8], make: impl FnOnce() -> T) -> bool {
        let hash = self.hash(key);
        let is_new = self.find(hash, key).is_none();
        if is_new {
            self.insert(hash, make());
        }
        is_new
    }

    pub(crate) fn remove_at(&mut self, slot: Slot) -> T {
        let item = self.segment_mut(slot.segment()).remove(slot.index());
        self.len -= 1;
        let start = KeyHash(self.segments[slot.segment()].start);
        while self.merge_if_sparse(start) {}
        item.expect("a slot is not used after the table changes")
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Option<T> {
        self.slot(key).map(|slot| self.remove_at(slot))
    }

    fn split(&mut self, segment: usize) {
        if self.segments[segment].depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
            self.deepest = 0;
        }
        let upper = self.segment_mut(segment).split();
        self.deepest += if upper.depth == self.depth { 2 } else { 0 };
        self.segments.push(Arc::new(upper));
        self.point_directory_at(self.segments.len() - 1);
    }

    /// Merges the segment of `hash` with the other half of its split, if they are half empty.
    fn merge_if_sparse(&mut self, hash: KeyHash) -> bool {
        let this = &self.segments[self.segment_of(hash)];
        let depth = this.depth;
        if depth == 0 || this.len() > MAX_LEN / 2 {
            return false;
        }
        let bit = 1 << (32 - depth);
        let (lower_start, upper_start) = (KeyHash(this.start & !bit), KeyHash(this.start | bit));
        let [lower, upper] = [lower_start, upper_start].map(|start| self.segment_of(start));
        let (a, b) = (&self.segments[lower], &self.segments[upper]);
        let len = a.len() + b.len();
        if a.depth != b.depth || len > MAX_LEN / 2 || !is_due_for_review(len) || !a.can_absorb(b) {
            return false;
        }
        let removed = Arc::unwrap_or_clone(self.segments.swap_remove(upper));
        if upper < self.segments.len() {
            self.point_directory_at(upper);
        }
        let lower = self.segment_of(lower_start);
        self.segment_mut(lower).absorb(removed);
        self.point_directory_at(lower);
        self.deepest -= if depth == self.depth { 2 } else { 0 };
        if self.deepest == 0 {
            self.directory = self.directory.iter().copied().step_by(2).collect();
            self.depth -= 1;
            self.deepest = self.segments.iter().filter(|s| s.depth == self.depth).count();
            self.segments.shrink_to_fit();
        }
        true
    }

    fn point_directory_at(&mut self, segment: usize) {
        let (start, end) = (self.segments[segment].start, self.segments[segment].end());
        let range = self.directory_index(start.into())..self.directory_index(end);
        self.directory[range].fill(segment as u32);
    }

    /// Every item, in no useful order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(|segment| segment.items().iter().flatten())
    }

    /// Visits about `count` items from `cursor` on. Over a whole scan, an item that was present
    /// throughout is visited exactly once.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut(&'a T),
    ) -> Cursor {
        let (mut from, mut visited, mut last) = (cursor.0, 0, None);
        while let Ok(hash) = u32::try_from(from).map(KeyHash) {
            let segment = &self.segments[self.segment_of(hash)];
            for (hash, item) in segment.iter_from(hash) {
                // A cursor cannot point between two items of one hash.
                if visited >= count.max(1) && last != Some(hash) {
                    return Cursor(hash.0.into());
                }
                visit(item);
                (visited, last) = (visited + 1, Some(hash));
            }
            from = segment.end();
        }
        Cursor::START
    }

    /// The items of the segment at `cursor`, and the cursor of the next segment.
    pub(crate) fn segment_at(&mut self, cursor: Cursor) -> (impl Iterator<Item = &mut T>, Cursor) {
        let segment = self.segment_mut(self.segment_of(KeyHash(cursor.0 as u32)));
        segment.items().iter().flatten().for_each(T::prefetch);
        let next = Cursor::at(segment.end());
        (segment.items_mut().iter_mut().flatten(), next)
    }

    /// Reports items of the segment at `cursor` whose deadline is before `now`. The caller must remove
    /// each or note its new deadline. Returns how many items were read, and the next cursor, unless
    /// more than `most` are due here.
    pub(crate) fn sweep(
        &mut self,
        cursor: Cursor,
        now: UnixMillis,
        most: usize,
        mut due: impl FnMut(&T),
    ) -> (usize, Option<Cursor>) {
        let index = self.segment_of(KeyHash(cursor.0 as u32));
        let segment = &self.segments[index];
        let next = Some(Cursor::at(segment.end()));
        if segment.earliest >= now {
            return (0, next);
        }
        segment.items().iter().flatten().for_each(T::prefetch);
        let (mut earliest, mut reported) = (UnixMillis::NEVER, 0);
        for (read, item) in segment.items().iter().flatten().enumerate() {
            match item.deadline() {
                deadline if deadline < now && reported == most => return (read, None),
                deadline if deadline < now => {
                    due(item);
                    reported += 1;
                }
                deadline => earliest = earliest.min(deadline),
            }
        }
        self.segment_mut(index).earliest = earliest;
        (self.segments[index].len(), next)
    }

    /// No item has a deadline before this.
    pub(crate) fn earliest(&self) -> UnixMillis {
        self.segments.iter().map(|segment| segment.earliest).min().unwrap_or(UnixMillis::NEVER)
    }

    /// Any item, each as likely as any other.
    pub(crate) fn random(&self, random: &mut Random) -> Option<&T> {
        if self.len == 0 {
            return None;
        }
        // Accepting a segment in proportion to its items makes the choice uniform.
        let segment = loop {
            let segment = &self.segments[random.random_range(0..self.segments.len())];
            if self.segments.len() == 1 || random.random_range(0..MAX_LEN) < segment.len() {
                break segment.items();
            }
        };
        std::iter::repeat_with(|| &segment[random.random_range(0..segment.len())]).flatten().next()
    }

    /// The items of the segments that may hold deadlines, starting anywhere.
    pub(crate) fn near_deadlines(&self, random: &mut Random) -> impl Iterator<Item = &T> {
        let (before, after) = self.segments.split_at(random.random_range(0..self.segments.len()));
        let offset = random.random::<u32>() as usize;
        let timed = after.iter().chain(before).filter(|s| s.earliest != UnixMillis::NEVER);
        timed.flat_map(move |segment| {
            let (before, after) = segment.items().split_at(offset % segment.items().len());
            after.iter().chain(before).flatten()
        })
    }

    /// Whether it is so small that loading ahead gains nothing.
    #[inline]
    pub(crate) fn stays_cached(&self) -> bool {
        self.len <= 4096
    }

    /// Starts loading the slots where a key would be, if that is of use.
    #[inline]
    pub(crate) fn prefetch_slot(&self, key: &[u8]) -> Option<KeyHash> {
        let hash = (!self.stays_cached()).then(|| self.hash(key))?;
        self.segments[self.segment_of(hash)].prefetch_slots(hash);
        Some(hash)
    }

    /// Starts loading the item that a slot, once loaded, points to.
    #[inline]
    pub(crate) fn prefetch_item(&self, hash: KeyHash) {
        self.segments[self.segment_of(hash)].prefetch_item(hash);
    }
}
