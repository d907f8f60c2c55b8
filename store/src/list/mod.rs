//! Lists: one listpack while small, then a deque of them.

mod chunks;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::{ControlFlow, Range};

use self::chunks::Chunks;
use crate::Tuning;
use crate::listpack::{Element, Listpack};

/// One end of a list or sorted set, and so also the direction from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The left, or lowest.
    Front,
    /// The right, or highest.
    Back,
}

impl End {
    /// The indexes of the `count` elements nearest this end, out of `len`.
    pub fn nearest(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Front => 0..count.min(len),
            Self::Back => len.saturating_sub(count)..len,
        }
    }

    /// Where an element goes that is added at this end of `len` others.
    fn index(self, len: usize) -> usize {
        self.nearest(0, len).start
    }
}

/// How much one listpack of a list may hold.
#[derive(Clone, Copy)]
struct Capacity {
    len: usize,
    size: usize,
}

impl Capacity {
    fn of(tuning: &Tuning) -> Self {
        match tuning.list_max_listpack_size {
            len @ 0.. => Self { len: len.max(1) as usize, size: 8192 },
            level => Self { len: usize::MAX, size: 2048 << level.unsigned_abs().min(5) },
        }
    }

    fn holds(self, len: usize, size: usize) -> bool {
        len <= self.len && size <= self.size
    }
}

/// A sequence of strings, quick to change at both ends.
#[derive(Clone, Debug)]
pub struct List(Encoding);

#[derive(Clone, Debug)]
enum Encoding {
    Packed(Listpack),
    Chunks(Box<Chunks>),
}

impl Default for List {
    fn default() -> Self {
        Self(Encoding::Packed(Listpack::default()))
    }
}

impl List {
    /// The number of elements.
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.len(),
            Encoding::Chunks(chunks) => chunks.len(),
        }
    }

    /// Whether it has no elements.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds an element at one end.
    #[inline]
    pub fn push(&mut self, end: End, text: &[u8], tuning: &Tuning) {
        match &mut self.0 {
            Encoding::Chunks(chunks) => chunks.push(end, Element::of(text), tuning),
            Encoding::Packed(_) => self.insert(end.index(self.len()), text, tuning),
        }
    }

    /// Adds an element before `index`, which may be the length.
    pub fn insert(&mut self, index: usize, text: &[u8], tuning: &Tuning) {
        let element = Element::of(text);
        match &mut self.0 {
            Encoding::Packed(packed)
                if Capacity::of(tuning).holds(packed.len() + 1, packed.size() + element.size()) =>
            {
                packed.splice(packed.seek(index), 0, &[element]);
            }
            _ => self.chunks(tuning).insert(index, element, tuning),
        }
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, text: &[u8], tuning: &Tuning) {
        self.remove(index..index + 1, tuning);
        self.insert(index, text, tuning);
    }

    /// Removes the elements at these indexes, which must exist.
    pub fn remove(&mut self, range: Range<usize>, tuning: &Tuning) {
        match &mut self.0 {
            Encoding::Packed(packed) => packed.splice(packed.seek(range.start), range.len(), &[]),
            Encoding::Chunks(chunks) => chunks.remove(range, tuning),
        }
        self.pack_if_small(tuning);
    }

    /// Removes up to `limit` elements equal to `text`, nearest `from` first, and counts them.
    pub fn remove_equal(&mut self, text: &[u8], from: End, limit: usize, tuning: &Tuning) -> usize {
        let unwanted = Element::of(text);
        let removed = match &mut self.0 {
            Encoding::Packed(packed) => without(packed, unwanted, from, limit)
                .map_or(0, |kept| std::mem::replace(packed, kept).len() - packed.len()),
            Encoding::Chunks(chunks) => chunks.remove_equal(unwanted, from, limit, tuning),
        };
        self.pack_if_small(tuning);
        removed
    }

    /// Visits the elements at `range` with their indexes, from one end of it, until told to stop.
    pub fn visit(
        &self,
        range: Range<usize>,
        from: End,
        mut visit: impl FnMut(usize, &[u8]) -> ControlFlow<()>,
    ) {
        let mut visit_chunk = |chunk: &Listpack, first: usize| {
            let within = range.start.max(first)..range.end.min(first + chunk.len());
            let mut each = |(index, element): (usize, Element<'_>)| visit(index, &element.text());
            match from {
                End::Front => within
                    .clone()
                    .zip(chunk.iter_from(chunk.seek(within.start - first)))
                    .try_for_each(&mut each),
                End::Back => within
                    .clone()
                    .rev()
                    .zip(chunk.iter_until(chunk.seek(within.end - first)).rev())
                    .try_for_each(&mut each),
            }
        };
        _ = match &self.0 {
            _ if range.is_empty() => ControlFlow::Continue(()),
            Encoding::Packed(packed) => visit_chunk(packed, 0),
            Encoding::Chunks(chunks) => chunks.visit(range.clone(), from, visit_chunk),
        };
    }

    /// Visits all the elements at `range`, from one end of it.
    pub fn for_each(&self, range: Range<usize>, from: End, mut visit: impl FnMut(&[u8])) {
        self.visit(range, from, |_, text| {
            visit(text);
            ControlFlow::Continue(())
        });
    }

    fn chunks(&mut self, tuning: &Tuning) -> &mut Chunks {
        if let Encoding::Packed(packed) = &mut self.0 {
            let mut chunks = Chunks::default();
            chunks.append(std::mem::take(packed), tuning);
            self.0 = Encoding::Chunks(chunks.into());
        }
        match &mut self.0 {
            Encoding::Chunks(chunks) => chunks,
            Encoding::Packed(_) => unreachable!("it was just converted"),
        }
    }

    /// Waiting until half the capacity keeps a list at the threshold from converting back and forth.
    fn pack_if_small(&mut self, tuning: &Tuning) {
        if let Encoding::Chunks(chunks) = &self.0
            && let Some(only) = chunks.only()
            && Capacity::of(tuning).holds(only.len() * 2, only.size() * 2)
        {
            self.0 = Encoding::Packed(only.into_owned());
        }
    }

    /// Adds a whole listpack at the back, as it is if it is within the capacity.
    pub(crate) fn append(&mut self, packed: Listpack, tuning: &Tuning) {
        if !Capacity::of(tuning).holds(packed.len(), packed.size()) {
            packed.iter().for_each(|element| self.push(End::Back, &element.text(), tuning));
        } else if self.is_empty() {
            self.0 = Encoding::Packed(packed);
        } else {
            self.chunks(tuning).append(packed, tuning);
        }
    }

    pub(crate) fn listpacks(&self) -> Box<dyn ExactSizeIterator<Item = Cow<'_, Listpack>> + '_> {
        match &self.0 {
            Encoding::Packed(packed) => Box::new(std::iter::once(Cow::Borrowed(packed))),
            Encoding::Chunks(chunks) => Box::new(chunks.listpacks()),
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Packed(_) => "listpack",
            Encoding::Chunks(_) => "quicklist",
        }
    }

    pub(crate) fn allocations(&self) -> usize {
        match &self.0 {
            Encoding::Packed(_) => 1,
            Encoding::Chunks(chunks) => chunks.listpacks().len(),
        }
    }

    pub(crate) fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.memory_usage(),
            Encoding::Chunks(chunks) => chunks.memory_usage(),
        }
    }
}

/// `packed` without up to `limit` of the `unwanted` elements nearest `from`, if it has any.
fn without(packed: &Listpack, unwanted: Element<'_>, from: End, limit: usize) -> Option<Listpack> {
    let found = packed.iter().filter(|element| *element == unwanted).count();
    let (doomed, mut occurrences) = (from.nearest(limit, found), 0..);
    let is_doomed = |element: &Element<'_>| {
        *element == unwanted && occurrences.next().is_some_and(|n| doomed.contains(&n))
    };
    (!doomed.is_empty()).then(|| packed.without(is_doomed))
}
