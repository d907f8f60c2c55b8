//! One segment: a linear-probing table whose items stay sorted by hash.

use super::{KeyHash, Keyed};
use crate::UnixMillis;
use crate::prefetch::prefetch;

/// Sorts after every hash, so one comparison ends a probe at a gap or at a greater hash.
const VACANT: KeyHash = KeyHash(u32::MAX);
/// Segments split at about the same time. With fewer slots, the arrays that they free would be too
/// small for the allocator to use for anything else.
const MAX_SLOTS: usize = if cfg!(test) { 1024 } else { 4096 };
/// A segment that holds this many items splits instead of growing.
pub(super) const MAX_LEN: usize = max_len(MAX_SLOTS);

/// Items that are spread evenly seldom sit further than this from their homes.
const MAX_DISPLACEMENT: usize = 64;
/// How many slots a probe compares at once.
const PROBE: usize = 8;

/// Whether it is time to ask if `len` items could do with fewer slots. The answer costs a pass over them.
pub(super) fn is_due_for_review(len: usize) -> bool {
    len <= MAX_DISPLACEMENT || len.is_multiple_of(MAX_DISPLACEMENT)
}

const fn max_len(slots: usize) -> usize {
    slots - slots / 8
}

/// The fewest slots with room for more than `len` items.
///
/// Sizes step as the allocator's do, four to a doubling, which keeps every segment 70 to 88% full.
fn slots_for(len: usize) -> usize {
    crate::listpack::size_class((len + len / 7 + 1).max(4))
}

/// The last few slots are nobody's home, so that a run seldom reaches the end.
#[inline]
fn home(hash: KeyHash, depth: u32, slots: u32) -> usize {
    let homes = slots - slots / 64 - 1;
    ((u64::from(hash.0 << depth) * u64::from(homes)) >> 32) as usize
}

/// Whether `hashes` would all sit near their homes in a new segment with this depth and room.
///
/// They would not in the middle of a removal in hash order, as by expiry or `SCAN`: the survivors
/// would form one long run, and each later removal would move all of it.
fn would_spread<'a>(hashes: impl Iterator<Item = &'a KeyHash>, depth: u32, room: usize) -> bool {
    let (slots, mut next) = (slots_for(room) as u32, 0);
    hashes.filter(|&&hash| hash != VACANT).all(|&hash| {
        let home = home(hash, depth, slots);
        next = home.max(next) + 1;
        next - home <= MAX_DISPLACEMENT
    })
}

/// The items whose hashes start with the same `depth` bits.
///
/// Each item sits at or after its home slot, with no gap between. Probes do not wrap around: a run
/// that reaches the end lengthens the arrays.
#[derive(Clone, Debug)]
pub(super) struct Segment<T> {
    hashes: Vec<KeyHash>,
    items: Vec<Option<T>>,
    slots: u32,
    len: u32,
    pub(super) depth: u32,
    /// The lowest hash that belongs here.
    pub(super) start: u32,
    /// No item has a deadline before this.
    pub(super) earliest: UnixMillis,
}

impl<T: Keyed> Segment<T> {
    pub(super) fn new(start: u32, depth: u32, earliest: UnixMillis, room: usize) -> Self {
        let slots = slots_for(room);
        let items = std::iter::repeat_with(|| None).take(slots).collect();
        let slots = slots as u32;
        Self { hashes: vec![VACANT; slots as usize], items, slots, len: 0, depth, start, earliest }
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn items(&self) -> &[Option<T>] {
        &self.items
    }

    pub(super) fn items_mut(&mut self) -> &mut [Option<T>] {
        &mut self.items
    }

    /// The lowest hash of the next segment, which is 2^32 after the last.
    pub(super) fn end(&self) -> u64 {
        u64::from(self.start) + (1 << (32 - self.depth))
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.items.capacity() * (size_of::<Option<T>>() + size_of::<KeyHash>())
    }

    #[inline]
    fn home(&self, hash: KeyHash) -> usize {
        home(hash, self.depth, self.slots)
    }

    /// The first slot that holds `hash` or could be given to it.
    ///
    /// From its home on, the lower hashes come before all others, so counting them finds it.
    #[inline]
    fn seek(&self, hash: KeyHash) -> usize {
        let home = self.home(hash);
        let run = &self.hashes[home..];
        let lower = |near: &[KeyHash; PROBE]| near.iter().filter(|&&other| other < hash).count();
        match run.first_chunk().map(lower) {
            Some(count @ ..PROBE) => home + count,
            _ => home + gallop(run, hash),
        }
    }

    #[inline]
    pub(super) fn find(&self, hash: KeyHash, key: &[u8]) -> Option<usize> {
        let mut index = self.seek(hash);
        while self.hashes.get(index) == Some(&hash) {
            if self.items[index].as_ref().is_some_and(|item| item.key() == key) {
                return Some(index);
            }
            index += 1;
        }
        None
    }

    #[inline]
    pub(super) fn recognise(&self, index: usize, key: &[u8]) -> Option<KeyHash> {
        (self.items.get(index)?.as_ref()?.key() == key).then(|| self.hashes[index])
    }

    #[inline]
    pub(super) fn prefetch_slots(&self, hash: KeyHash) {
        let home = self.home(hash);
        prefetch(self.hashes.as_ptr().wrapping_add(home));
        prefetch(self.hashes.as_ptr().wrapping_add(home + PROBE - 1));
        prefetch(self.items.as_ptr().wrapping_add(home));
        prefetch(self.items.as_ptr().wrapping_add(home + 4));
    }

    #[inline]
    pub(super) fn prefetch_item(&self, hash: KeyHash) {
        let index = self.seek(hash);
        if self.hashes.get(index) == Some(&hash) {
            self.items[index].iter().for_each(T::prefetch);
        }
    }

    /// The items from `hash` on, in order.
    pub(super) fn iter_from(&self, hash: KeyHash) -> impl Iterator<Item = (KeyHash, &T)> {
        let first = self.seek(hash);
        let slots = self.hashes[first..].iter().zip(&self.items[first..]);
        slots.filter_map(|(hash, item)| Some((*hash, item.as_ref()?)))
    }

    pub(super) fn insert(&mut self, hash: KeyHash, item: T) -> usize {
        if self.len() >= max_len(self.slots as usize) {
            self.resize(self.len());
        }
        let index = self.seek(hash);
        let gap = index + self.hashes[index..].iter().take_while(|&&other| other != VACANT).count();
        self.fill(gap, hash, item);
        if gap > index {
            self.hashes[index..=gap].rotate_right(1);
            self.items[index..=gap].rotate_right(1);
        }
        index
    }

    pub(super) fn remove(&mut self, index: usize) -> Option<T> {
        let item = self.items[index].take()?;
        self.hashes[index] = VACANT;
        self.len -= 1;
        for next in index + 1..self.hashes.len() {
            if self.hashes[next] == VACANT || self.home(self.hashes[next]) == next {
                break;
            }
            self.hashes.swap(next - 1, next);
            self.items.swap(next - 1, next);
        }
        let room = self.len() * 3 / 2;
        if self.len < self.slots / 4
            && self.slots > 16
            && is_due_for_review(self.len())
            && would_spread(self.hashes.iter(), self.depth, room)
        {
            self.resize(room);
        }
        Some(item)
    }

    /// Keeps the lower half of the hashes, and returns a segment with the upper half.
    pub(super) fn split(&mut self) -> Self {
        let depth = self.depth + 1;
        let middle = KeyHash(self.start | 1 << (32 - depth));
        let lower_len = self.hashes.iter().filter(|&&hash| hash < middle).count();
        let mut upper = Self::new(middle.0, depth, self.earliest, self.len() - lower_len);
        let whole = std::mem::replace(self, Self::new(self.start, depth, self.earliest, lower_len));
        let mut items = whole.into_items();
        self.fill_in_order(items.by_ref().take(lower_len));
        upper.fill_in_order(items);
        upper
    }

    /// Whether the two halves of a split would share a segment without crowding.
    pub(super) fn can_absorb(&self, upper: &Self) -> bool {
        let hashes = self.hashes.iter().chain(&upper.hashes);
        would_spread(hashes, self.depth - 1, self.len() + upper.len())
    }

    /// Undoes a split.
    pub(super) fn absorb(&mut self, upper: Self) {
        let (earliest, len) = (self.earliest.min(upper.earliest), self.len() + upper.len());
        let lower = std::mem::replace(self, Self::new(self.start, self.depth - 1, earliest, len));
        self.fill_in_order(lower.into_items().chain(upper.into_items()));
    }

    fn resize(&mut self, room: usize) {
        let old = std::mem::replace(self, Self::new(self.start, self.depth, self.earliest, room));
        self.fill_in_order(old.into_items());
    }

    fn into_items(self) -> impl Iterator<Item = (KeyHash, T)> {
        self.hashes.into_iter().zip(self.items).filter_map(|(hash, item)| Some((hash, item?)))
    }

    /// Fills an empty segment without hashing, or even reading, any item.
    fn fill_in_order(&mut self, items: impl Iterator<Item = (KeyHash, T)>) {
        let mut next = 0;
        for (hash, item) in items {
            let index = self.home(hash).max(next);
            self.fill(index, hash, item);
            next = index + 1;
        }
    }

    #[inline]
    fn fill(&mut self, gap: usize, hash: KeyHash, item: T) {
        if gap == self.hashes.len() {
            self.lengthen();
        }
        self.hashes[gap] = hash;
        self.items[gap] = Some(item);
        self.len += 1;
    }

    #[cold]
    fn lengthen(&mut self) {
        let extra = self.hashes.len() / 8 + 1;
        self.hashes.reserve_exact(extra);
        self.items.reserve_exact(extra);
        self.hashes.resize(self.hashes.len() + extra, VACANT);
        self.items.resize_with(self.hashes.len(), || None);
    }

    /// How far the item furthest from its home is.
    #[cfg(test)]
    pub(super) fn displacement(&self) -> usize {
        let taken = self.hashes.iter().enumerate().filter(|(_, hash)| **hash != VACANT);
        taken.map(|(index, &hash)| index - self.home(hash)).max().unwrap_or(0)
    }
}

/// How many of `run` are lower than `hash`. Copying from another table makes runs long, since the
/// items then arrive in hash order.
#[inline(never)]
fn gallop(run: &[KeyHash], hash: KeyHash) -> usize {
    let mut end = 2 * PROBE;
    while run.get(end).is_some_and(|&other| other < hash) {
        end *= 2;
    }
    run[..end.min(run.len())].partition_point(|&other| other < hash)
}
