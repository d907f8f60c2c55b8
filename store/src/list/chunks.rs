//! A long list: listpacks in a deque, of which the inner ones may be compressed.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};

use triomphe::Arc;

use super::{Capacity, End, without};
use crate::listpack::{Element, Listpack};
use crate::rdb::lzf;
use crate::{Tuning, unshared};

/// From this many chunks on, a new one at an end gets all its room at once, instead of growing.
const LONG: usize = 8;

/// Never empty.
#[derive(Clone, Debug)]
struct Chunk {
    len: usize,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    Plain(Arc<Listpack>),
    Compressed { bytes: Arc<[u8]>, raw_size: usize },
}

impl Chunk {
    fn new(packed: Listpack) -> Self {
        Self { len: packed.len(), body: Body::Plain(Arc::new(packed)) }
    }

    fn size(&self) -> usize {
        match &self.body {
            Body::Plain(packed) => packed.size(),
            Body::Compressed { raw_size, .. } => *raw_size,
        }
    }

    #[inline]
    fn has_room_for(&self, element: Element<'_>, tuning: &Tuning) -> bool {
        Capacity::of(tuning).holds(self.len + 1, self.size() + element.size())
    }

    fn read(&self) -> Cow<'_, Listpack> {
        match &self.body {
            Body::Plain(packed) => Cow::Borrowed(packed),
            Body::Compressed { bytes, raw_size } => {
                let mut raw = Vec::new();
                lzf::decompress(bytes, *raw_size, &mut raw).expect("we compressed it");
                Cow::Owned(Listpack::from_raw(raw))
            }
        }
    }

    #[inline]
    fn edit<R>(&mut self, edit: impl FnOnce(&mut Listpack) -> R) -> R {
        self.decompress();
        let Body::Plain(packed) = &mut self.body else { unreachable!("it was just decompressed") };
        let outcome = edit(unshared(packed));
        self.len = packed.len();
        outcome
    }

    #[inline]
    fn decompress(&mut self) {
        if let Body::Compressed { .. } = self.body {
            self.unpack();
        }
    }

    #[cold]
    fn unpack(&mut self) {
        *self = Self::new(self.read().into_owned());
    }

    #[cold]
    fn compress(&mut self) {
        if let Body::Plain(packed) = &self.body
            && let Some(bytes) = lzf::Compressor::default().compress(packed.raw())
        {
            self.body = Body::Compressed { bytes: bytes.into(), raw_size: packed.raw().len() };
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Chunks {
    chunks: VecDeque<Chunk>,
    len: usize,
}

impl Chunks {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn listpacks(&self) -> impl ExactSizeIterator<Item = Cow<'_, Listpack>> {
        self.chunks.iter().map(Chunk::read)
    }

    /// All the elements, if they are in at most one chunk.
    pub(super) fn only(&self) -> Option<Cow<'_, Listpack>> {
        (self.chunks.len() <= 1).then(|| self.listpacks().next().unwrap_or_default())
    }

    pub(super) fn memory_usage(&self) -> usize {
        let size = |chunk: &Chunk| match &chunk.body {
            Body::Plain(packed) => size_of::<(usize, Listpack)>() + packed.memory_usage(),
            Body::Compressed { bytes, .. } => bytes.len(),
        };
        let sample = self.chunks.iter().step_by(self.chunks.len() / 32 + 1);
        let bodies =
            sample.clone().map(size).sum::<usize>() * self.chunks.len() / sample.len().max(1);
        size_of::<Self>() + self.chunks.capacity() * size_of::<Chunk>() + bodies
    }

    /// The chunk that holds `index`, and that chunk's first index. The length is in the last chunk.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut place, mut first) = (0, 0);
        if index < self.len / 2 {
            while index >= first + self.chunks[place].len {
                (place, first) = (place + 1, first + self.chunks[place].len);
            }
            return (place, first);
        }
        (place, first) = (self.chunks.len(), self.len);
        while place > 0 && (index < first || place == self.chunks.len()) {
            (place, first) = (place - 1, first - self.chunks[place - 1].len);
        }
        (place, first)
    }

    pub(super) fn append(&mut self, packed: Listpack, tuning: &Tuning) {
        if packed.len() > 0 {
            self.len += packed.len();
            self.chunks.push_back(Chunk::new(packed));
            self.settle_ends(tuning);
        }
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: Element<'_>, tuning: &Tuning) {
        let last = if end == End::Front { self.chunks.front_mut() } else { self.chunks.back_mut() };
        match last {
            Some(chunk) if chunk.has_room_for(element, tuning) => {
                chunk.edit(|packed| packed.push_at(end, element));
                self.len += 1;
            }
            _ => self.insert(end.index(self.len), element, tuning),
        }
    }

    #[inline(never)]
    pub(super) fn insert(&mut self, index: usize, element: Element<'_>, tuning: &Tuning) {
        let (place, first) = self.locate(index);
        let offset = index - first;
        self.len += 1;
        match self.chunks.get_mut(place) {
            Some(chunk) if chunk.has_room_for(element, tuning) => {
                chunk.edit(|packed| packed.splice(packed.seek(offset), 0, &[element]));
                self.settle(place, tuning);
            }
            _ => self.insert_chunk(place, offset, element, tuning),
        }
    }

    /// Gives the element a chunk of its own, splitting another if need be, and merges what then fits.
    fn insert_chunk(
        &mut self,
        mut place: usize,
        offset: usize,
        element: Element<'_>,
        tuning: &Tuning,
    ) {
        let neighbour = self.chunks.get(place).map_or(0, Chunk::size);
        if offset > 0 {
            if offset < self.chunks[place].len {
                let tail = self.chunks[place].edit(|packed| packed.split_off(packed.seek(offset)));
                self.chunks.insert(place + 1, Chunk::new(tail));
            }
            place += 1;
        }
        let is_growing = self.chunks.len() >= LONG && (place == 0 || place == self.chunks.len());
        let room = if is_growing { neighbour.min(Capacity::of(tuning).size) } else { 0 };
        let mut packed = Listpack::with_room(room);
        packed.push(&[element]);
        self.chunks.insert(place, Chunk::new(packed));
        self.tidy(place.saturating_sub(1)..place + 2, tuning);
    }

    pub(super) fn remove(&mut self, range: Range<usize>, tuning: &Tuning) {
        let (start, first) = self.locate(range.start);
        let (mut offset, mut left, mut end) = (range.start - first, range.len(), start);
        self.len -= left;
        let mut emptied = start..start;
        while left > 0 {
            let chunk = &mut self.chunks[end];
            let count = left.min(chunk.len - offset);
            if count < chunk.len {
                chunk.edit(|packed| packed.splice(packed.seek(offset), count, &[]));
            } else {
                emptied = if emptied.is_empty() { end } else { emptied.start }..end + 1;
            }
            (offset, left, end) = (0, left - count, end + 1);
        }
        // A pop that empties no chunk, which is most of them, leaves nothing to tidy.
        let is_pop = range.start == 0 || range.start == self.len;
        if !is_pop || !emptied.is_empty() {
            self.chunks.drain(emptied.clone());
            self.tidy(start..end - emptied.len(), tuning);
        }
    }

    pub(super) fn remove_equal(
        &mut self,
        unwanted: Element<'_>,
        from: End,
        limit: usize,
        tuning: &Tuning,
    ) -> usize {
        let (before, count, mut visited) = (self.len, self.chunks.len(), 0);
        while visited < count && before - self.len < limit {
            let chunk =
                &mut self.chunks[if from == End::Front { visited } else { count - 1 - visited }];
            if let Some(kept) = without(&chunk.read(), unwanted, from, limit - (before - self.len))
            {
                self.len -= chunk.len - kept.len();
                *chunk = Chunk::new(kept);
            }
            visited += 1;
        }
        if self.len < before {
            // Moving the visited chunks out and back keeps the work proportional to their number.
            let mut kept = Self::default();
            for chunk in
                self.chunks.drain(from.nearest(visited, count)).filter(|chunk| chunk.len > 0)
            {
                kept.chunks.push_back(chunk);
                kept.merge_with_next(kept.chunks.len().saturating_sub(2), tuning);
            }
            let touched = kept.chunks.len();
            match from {
                End::Front => {
                    kept.chunks.into_iter().rev().for_each(|chunk| self.chunks.push_front(chunk))
                }
                End::Back => self.chunks.extend(kept.chunks),
            }
            from.nearest(touched, self.chunks.len()).for_each(|place| self.settle(place, tuning));
            self.settle_ends(tuning);
        }
        before - self.len
    }

    /// Calls `visit` with each chunk that has elements in `range`, and with its first index.
    pub(super) fn visit(
        &self,
        range: Range<usize>,
        from: End,
        mut visit: impl FnMut(&Listpack, usize) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let (mut place, mut first) =
            self.locate(if from == End::Front { range.start } else { range.end - 1 });
        loop {
            let chunk = &self.chunks[place];
            visit(&chunk.read(), first)?;
            (place, first) = match from {
                End::Front if first + chunk.len < range.end => (place + 1, first + chunk.len),
                End::Back if first > range.start => (place - 1, first - self.chunks[place - 1].len),
                _ => return ControlFlow::Continue(()),
            };
        }
    }

    /// Merges the chunks at `places` with each other and their neighbours where they fit, and
    /// restores the compression.
    fn tidy(&mut self, places: Range<usize>, tuning: &Tuning) {
        let around = places.start.saturating_sub(1)..places.end + 1;
        around.clone().rev().for_each(|place| self.merge_with_next(place, tuning));
        around.for_each(|place| self.settle(place, tuning));
        self.settle_ends(tuning);
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
    }

    fn merge_with_next(&mut self, place: usize, tuning: &Tuning) {
        if let (Some(this), Some(next)) = (self.chunks.get(place), self.chunks.get(place + 1))
            && Capacity::of(tuning).holds(this.len + next.len, this.size() + next.size())
            && let Some(next) = self.chunks.remove(place + 1)
        {
            self.chunks[place].edit(|packed| packed.append(&next.read()));
        }
    }

    /// Compresses a chunk or not, as its distance from the ends asks.
    #[inline]
    fn settle(&mut self, place: usize, tuning: &Tuning) {
        let (depth, count) = (tuning.list_compress_depth, self.chunks.len());
        match self.chunks.get_mut(place) {
            Some(chunk) if depth > 0 && place >= depth && place + depth < count => chunk.compress(),
            Some(chunk) => chunk.decompress(),
            None => {}
        }
    }

    /// Settles the chunks that may have crossed into or out of the uncompressed ends.
    fn settle_ends(&mut self, tuning: &Tuning) {
        let (depth, count) = (tuning.list_compress_depth, self.chunks.len());
        for distance in (0..count.min(depth + 2)).filter(|_| depth > 0) {
            self.settle(distance, tuning);
            self.settle(count - 1 - distance, tuning);
        }
    }

    #[cfg(test)]
    pub(super) fn compressed(&self) -> Vec<bool> {
        self.chunks.iter().map(|chunk| matches!(chunk.body, Body::Compressed { .. })).collect()
    }
}
