//! Small collections packed into one buffer.
//!
//! Elements are encoded as in an RDB listpack, so saving and loading copy bytes. Each ends with
//! its own length, written to be read backwards.

use picket_resp::number::parse_i64;

use crate::{End, Text};

/// Ours is the element count and the size of the gap. The RDB form has the total size and a count.
const HEADER: usize = 6;
const MAX_GAP: usize = u16::MAX as usize;
const RDB_HEADER: usize = 6;
const RDB_END: u8 = 0xff;
/// Whatever the thresholds say, a collection leaves this encoding before it outgrows this size.
pub(crate) const MAX_SIZE: usize = 1 << 30;

/// Rounds up to one of four sizes per doubling, as the allocator would.
pub(crate) fn size_class(size: usize) -> usize {
    size.next_multiple_of((size.next_power_of_two() / 8).max(1))
}

/// Makes room for `extra` bytes with no more slack than the allocator leaves anyway.
pub(crate) fn reserve_tightly(bytes: &mut Vec<u8>, extra: usize) {
    if bytes.capacity() - bytes.len() < extra {
        bytes.reserve_exact(size_class(bytes.len() + extra).next_multiple_of(16) - bytes.len());
    }
}

/// An element as it is stored. Text that spells an integer is always held as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Element<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    #[inline]
    pub(crate) fn of(text: &'a [u8]) -> Self {
        parse_i64(text).map_or(Self::Bytes(text), Self::Int)
    }

    #[inline]
    pub(crate) fn text(self) -> Text<'a> {
        match self {
            Self::Int(value) => value.into(),
            Self::Bytes(bytes) => Text::Bytes(bytes),
        }
    }

    /// The encoding's leading bytes, how many they are, and the bytes that follow them.
    #[inline]
    fn parts(self) -> ([u8; 9], usize, &'a [u8]) {
        let tagged = |tag: u8, value: i64, width: usize| {
            let mut head = [tag; 9];
            head[1..].copy_from_slice(&value.to_le_bytes());
            (head, 1 + width)
        };
        let ((head, head_len), body) = match self {
            Self::Int(value @ 0..128) => (tagged(value as u8, 0, 0), &[][..]),
            Self::Int(value @ -4096..4096) => {
                (tagged(0xc0 | (value >> 8) as u8 & 0x1f, value, 1), &[][..])
            }
            Self::Int(value @ -0x8000..0x8000) => (tagged(0xf1, value, 2), &[][..]),
            Self::Int(value @ -0x80_0000..0x80_0000) => (tagged(0xf2, value, 3), &[][..]),
            Self::Int(value @ -0x8000_0000..0x8000_0000) => (tagged(0xf3, value, 4), &[][..]),
            Self::Int(value) => (tagged(0xf4, value, 8), &[][..]),
            Self::Bytes(bytes) => match bytes.len() as i64 {
                len @ 0..64 => (tagged(0x80 | len as u8, 0, 0), bytes),
                len @ 64..4096 => (tagged(0xe0 | (len >> 8) as u8, len, 1), bytes),
                len => (tagged(0xf0, len, 4), bytes),
            },
        };
        (head, head_len, body)
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        let (_, head_len, body) = self.parts();
        head_len + body.len() + trailer_len(head_len + body.len())
    }

    /// Writes the element at the start of `out`, and returns the rest.
    #[inline]
    fn write(self, out: &mut [u8]) -> &mut [u8] {
        let (head, head_len, body) = self.parts();
        let len = head_len + body.len();
        if head_len == 1 {
            // A short string or a small number, which is worth no loop.
            let (written, rest) = out.split_at_mut(len + 1);
            (written[0], written[len]) = (head[0], len as u8);
            written[1..len].copy_from_slice(body);
            return rest;
        }
        out[..head_len].copy_from_slice(&head[..head_len]);
        out[head_len..len].copy_from_slice(body);
        let (trailer, rest) = out[len..].split_at_mut(trailer_len(len));
        for (index, byte) in trailer.iter_mut().rev().enumerate() {
            *byte = (len >> (7 * index)) as u8 | 0x80;
        }
        trailer[0] &= 0x7f;
        rest
    }

    /// The element at the start of `bytes`, and its size with its trailer.
    #[inline]
    fn read(bytes: &'a [u8]) -> Option<(Self, usize)> {
        let int = |width: usize| {
            let mut wide = [0; 8];
            wide[8 - width..].copy_from_slice(bytes.get(1..=width)?);
            Some((Self::Int(i64::from_le_bytes(wide) >> (64 - 8 * width)), 1 + width))
        };
        let string = |start: usize, len: usize| {
            Some((Self::Bytes(bytes.get(start..start + len)?), start + len))
        };
        let (element, len) = match *bytes {
            [tag @ 0..0x80, ..] => (Self::Int(tag.into()), 1),
            [tag @ 0x80..0xc0, ..] => string(1, usize::from(tag & 0x3f))?,
            [tag @ 0xc0..0xe0, low, ..] => {
                (Self::Int((i16::from_be_bytes([tag, low]) << 3 >> 3).into()), 2)
            }
            [tag @ 0xe0..=0xef, low, ..] => string(2, u16::from_be_bytes([tag & 0xf, low]).into())?,
            [0xf0, a, b, c, d, ..] => string(5, u32::from_le_bytes([a, b, c, d]) as usize)?,
            [tag @ 0xf1..=0xf3, ..] => int(usize::from(tag - 0xef))?,
            [0xf4, ..] => int(8)?,
            _ => return None,
        };
        Some((element, len + trailer_len(len)))
    }
}

/// The bounds are one short of what seven bits a byte could hold, as the format has it.
#[inline]
fn trailer_len(len: usize) -> usize {
    match len {
        0..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

/// The size of the element that ends where `bytes` does.
#[inline]
fn last_size(bytes: &[u8]) -> usize {
    let mut len = 0;
    for (index, byte) in bytes.iter().rev().take(5).enumerate() {
        len |= usize::from(byte & 0x7f) << (7 * index);
        if byte & 0x80 == 0 {
            break;
        }
    }
    len + trailer_len(len)
}

/// Where an element starts, or the end, counted from the first. Valid until a change before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position(usize);

/// The header, a gap, then the elements. The gap lets the front change without moving the rest.
#[derive(Clone, Debug)]
pub(crate) struct Listpack(Vec<u8>);

impl Default for Listpack {
    fn default() -> Self {
        Self(vec![0; HEADER])
    }
}

impl Listpack {
    pub(crate) const START: Position = Position(0);

    /// An empty listpack that can grow to the [`size`](Self::size) of `size` where it is.
    pub(crate) fn with_room(size: usize) -> Self {
        let mut bytes = Vec::with_capacity(size_class(size.max(HEADER)));
        bytes.resize(HEADER, 0);
        Self(bytes)
    }

    /// The number of elements, and the size of the gap.
    #[inline]
    fn header(&self) -> (usize, usize) {
        let [a, b, c, d, low, high] = self.0.first_chunk().copied().unwrap_or_default();
        (u32::from_le_bytes([a, b, c, d]) as usize, u16::from_le_bytes([low, high]).into())
    }

    #[inline]
    fn set_header(&mut self, len: usize, gap: usize) {
        self.0[..4].copy_from_slice(&(len as u32).to_le_bytes());
        self.0[4..HEADER].copy_from_slice(&(gap as u16).to_le_bytes());
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.header().0
    }

    #[inline]
    fn elements(&self) -> &[u8] {
        &self.0[HEADER + self.header().1..]
    }

    /// The size of the RDB form, which is what the thresholds speak of.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.elements().len() + RDB_HEADER + 1
    }

    pub(crate) fn memory_usage(&self) -> usize {
        self.0.capacity()
    }

    #[inline]
    pub(crate) fn end(&self) -> Position {
        Position(self.elements().len())
    }

    #[inline]
    pub(crate) fn iter(&self) -> Iter<'_> {
        self.iter_from(Self::START)
    }

    #[inline]
    pub(crate) fn iter_from(&self, position: Position) -> Iter<'_> {
        Iter { bytes: self.elements(), front: position.0 }
    }

    /// The elements before `position`.
    pub(crate) fn iter_until(&self, position: Position) -> Iter<'_> {
        Iter { bytes: &self.elements()[..position.0], front: 0 }
    }

    /// The position of element `index`, or the end, reached from the nearer side.
    #[inline]
    pub(crate) fn seek(&self, index: usize) -> Position {
        let mut iter = self.iter();
        if index <= self.len() / 2 {
            iter.by_ref().take(index).for_each(drop);
            return iter.place();
        }
        iter.by_ref().rev().take(self.len().saturating_sub(index)).for_each(drop);
        Position(iter.bytes.len())
    }

    pub(crate) fn get(&self, index: usize) -> Option<Element<'_>> {
        self.iter_from(self.seek(index)).next()
    }

    /// The position of `text` among the first element and every `stride`th after it.
    pub(crate) fn find(&self, text: &[u8], stride: usize) -> Option<Position> {
        let (wanted, mut iter) = (Element::of(text), self.iter());
        loop {
            let position = iter.place();
            if iter.next()? == wanted {
                return Some(position);
            }
            iter.by_ref().take(stride - 1).for_each(drop);
        }
    }

    /// Replaces up to `remove` elements from `at` on with `insert`.
    #[inline]
    pub(crate) fn splice(&mut self, at: Position, remove: usize, insert: &[Element<'_>]) {
        let mut iter = self.iter_from(at);
        let len = self.len() - iter.by_ref().take(remove).count() + insert.len();
        let (old, new) = (iter.front - at.0, insert.iter().map(|element| element.size()).sum());
        let gap = self.header().1;
        let fits_gap = (gap + old).saturating_sub(new) <= MAX_GAP && new <= MAX_GAP;
        let gap = if at == Self::START && fits_gap {
            self.resize_front(old, new)
        } else {
            self.resize_within(at, old, new)
        };
        insert.iter().fold(&mut self.0[HEADER + gap + at.0..], |out, element| element.write(out));
        self.set_header(len, gap);
        if old > new && self.0.len() - gap < self.0.capacity() / 2 {
            self.move_elements(0);
            self.0.shrink_to(size_class(self.0.len()));
        }
    }

    /// Makes the first `old` bytes of the elements `new` bytes, and returns the gap that is left.
    #[inline]
    fn resize_front(&mut self, old: usize, new: usize) -> usize {
        let gap = self.header().1;
        if let Some(left) = (gap + old).checked_sub(new) {
            return left;
        }
        // The front is where it grows, so that is where the spare room goes.
        reserve_tightly(&mut self.0, new - old - gap);
        let gap = (gap + self.0.capacity() - self.0.len()).min(MAX_GAP);
        self.move_elements(gap);
        gap + old - new
    }

    /// Makes `old` bytes from `at` on `new` bytes by moving what follows, and returns the gap.
    #[inline]
    fn resize_within(&mut self, at: Position, old: usize, new: usize) -> usize {
        if self.0.len() - old + new > self.0.capacity() {
            self.move_elements(0);
            reserve_tightly(&mut self.0, new - old);
        }
        let (gap, old_size) = (self.header().1, self.0.len());
        let (start, new_size) = (HEADER + gap + at.0, old_size - old + new);
        self.0.resize(new_size.max(old_size), 0);
        self.0.copy_within(start + old..old_size, start + new);
        self.0.truncate(new_size);
        gap
    }

    fn move_elements(&mut self, gap: usize) {
        let ((len, old_gap), old_size) = (self.header(), self.0.len());
        if gap != old_gap {
            let new_size = old_size - old_gap + gap;
            self.0.resize(new_size.max(old_size), 0);
            self.0.copy_within(HEADER + old_gap..old_size, HEADER + gap);
            self.0.truncate(new_size);
            self.set_header(len, gap);
        }
    }

    /// Adds an element at one end.
    #[inline]
    pub(crate) fn push_at(&mut self, end: End, element: Element<'_>) {
        let ((len, gap), size, used) = (self.header(), element.size(), self.0.len());
        let (at, gap) = match end {
            End::Front if size <= gap => (HEADER + gap - size, gap - size),
            End::Back if size <= self.0.capacity() - used => {
                self.0.resize(used + size, 0);
                (used, gap)
            }
            End::Front => return self.splice(Self::START, 0, &[element]),
            End::Back => return self.push(&[element]),
        };
        element.write(&mut self.0[at..]);
        self.set_header(len + 1, gap);
    }

    pub(crate) fn push(&mut self, elements: &[Element<'_>]) {
        self.splice(self.end(), 0, elements);
    }

    /// Adds all of another's elements at the end.
    pub(crate) fn append(&mut self, other: &Self) {
        self.move_elements(0);
        reserve_tightly(&mut self.0, other.elements().len());
        self.0.extend_from_slice(other.elements());
        self.set_header(self.len() + other.len(), 0);
    }

    /// Keeps the elements before `at`, and returns the rest.
    pub(crate) fn split_off(&mut self, at: Position) -> Self {
        let mut tail = Self([&[0; HEADER], &self.elements()[at.0..]].concat());
        tail.set_header(tail.iter().count(), 0);
        self.splice(at, usize::MAX, &[]);
        tail
    }

    /// A copy without the elements that `is_unwanted` picks, which it is asked about in order.
    pub(crate) fn without(&self, mut is_unwanted: impl FnMut(&Element<'_>) -> bool) -> Self {
        let mut kept = Self::default();
        kept.push(&self.iter().filter(|element| !is_unwanted(element)).collect::<Vec<_>>());
        kept
    }

    /// The bytes as they are held, for compressing.
    pub(crate) fn raw(&self) -> &[u8] {
        &self.0
    }

    /// The listpack whose `raw` bytes these are.
    pub(crate) fn from_raw(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    /// Checks every element of an RDB listpack.
    pub(crate) fn from_rdb(bytes: &[u8]) -> Option<Self> {
        let ([a, b, c, d, low, high], body) = bytes.split_first_chunk::<RDB_HEADER>()?;
        let body = body.strip_suffix(&[RDB_END])?;
        let mut listpack = Self(Vec::with_capacity(HEADER + body.len()));
        listpack.0.resize(HEADER, 0);
        let (mut rest, mut count) = (body, 0);
        while !rest.is_empty() {
            let (element, size) = Element::read(rest)?;
            let (encoded, after) = rest.split_at_checked(size)?;
            // Without a byte that ends it, a trailer would be read on into the element before.
            if last_size(encoded) != size || encoded.iter().all(|byte| byte & 0x80 != 0) {
                return None;
            }
            match element {
                // Searches rely on one encoding for each text.
                Element::Bytes(text) if parse_i64(text).is_some() => {
                    let (integer, end) = (Element::of(text), listpack.0.len());
                    listpack.0.resize(end + integer.size(), 0);
                    integer.write(&mut listpack.0[end..]);
                }
                _ => listpack.0.extend_from_slice(encoded),
            }
            (rest, count) = (after, count + 1);
        }
        listpack.set_header(count, 0);
        let declared_count = u16::from_le_bytes([*low, *high]);
        let is_consistent = u32::from_le_bytes([*a, *b, *c, *d]) as usize == bytes.len()
            && (declared_count == u16::MAX || usize::from(declared_count) == count);
        is_consistent.then_some(listpack)
    }

    pub(crate) fn to_rdb(&self) -> Vec<u8> {
        let count = u16::try_from(self.len()).unwrap_or(u16::MAX).to_le_bytes();
        [&(self.size() as u32).to_le_bytes(), &count[..], self.elements(), &[RDB_END]].concat()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Iter<'a> {
    /// Ends after the last element not yet taken from the back.
    bytes: &'a [u8],
    front: usize,
}

impl Iter<'_> {
    /// The position of the next element.
    pub(crate) fn place(&self) -> Position {
        Position(self.front)
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let (element, size) = Element::read(&self.bytes[self.front..])?;
        self.front += size;
        Some(element)
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.front == self.bytes.len() {
            return None;
        }
        let (rest, last) = self.bytes.split_at(self.bytes.len() - last_size(self.bytes));
        self.bytes = rest;
        Element::read(last).map(|(element, _)| element)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Integers of every width, and strings on both sides of each change of encoding.
    fn text() -> impl Strategy<Value = Vec<u8>> {
        let lengths = &[0, 1, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379];
        prop_oneof![
            (any::<i64>(), 0..64_u32)
                .prop_map(|(n, shift): (i64, u32)| (n >> shift).to_string().into_bytes()),
            (prop::sample::select(lengths), any::<u8>()).prop_map(|(len, byte)| vec![byte; len]),
        ]
    }

    /// Members from a small pool, of which most are integers and a few are long.
    pub(crate) fn member() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![
            20 => (-9..9_i64, prop::sample::select(&[1, 70_000, 1 << 40])).prop_map(|(n, scale)| (n * scale).to_string()),
            6 => "[a-c]{0,2}",
            1 => "z{70,71}",
        ]
        .prop_map(String::into_bytes)
    }

    #[test]
    fn the_rdb_form_is_the_one_redis_writes() {
        let mut listpack = Listpack::default();
        listpack.push(&[Element::of(b"a"), Element::of(b"-2"), Element::of(b"7")]);
        assert_eq!(listpack.to_rdb(), b"\x0f\0\0\0\x03\0\x81a\x02\xdf\xfe\x02\x07\x01\xff");
    }

    #[test]
    fn no_short_element_that_loads_misleads_a_walk_from_the_back() {
        let pairs = (0..=u16::MAX).map(|pair| pair.to_be_bytes().to_vec());
        let triples = pairs.clone().map(|pair| [&[0x81], &pair[..]].concat());
        for last in pairs.chain(triples) {
            let size = 10 + last.len() as u8;
            let bytes = [&[size, 0, 0, 0, 2, 0], &b"\x81a\x02"[..], &last, &[RDB_END]].concat();
            if let Some(loaded) = Listpack::from_rdb(&bytes) {
                assert_eq!(loaded.iter().next_back(), loaded.iter().nth(1), "{last:x?}");
            }
        }
    }

    proptest! {
        #[test]
        fn it_is_a_sequence(
            edits in prop::collection::vec((prop_oneof![Just(0), 0..8_usize], 0..7_usize, prop::collection::vec(text(), 0..7)), 0..16),
        ) {
            let (mut listpack, mut model) = (Listpack::default(), Vec::new());
            for (index, remove, texts) in edits {
                let index = index.min(model.len());
                let elements: Vec<_> = texts.iter().map(|text| Element::of(text)).collect();
                listpack.splice(listpack.seek(index), remove, &elements);
                model.splice(index..model.len().min(index + remove), texts);
            }
            let listpack = Listpack::from_rdb(&listpack.to_rdb()).unwrap();
            prop_assert_eq!(listpack.len(), model.len());
            prop_assert!(listpack.iter().eq(model.iter().map(|text| Element::of(text))));
            prop_assert!(listpack.iter().rev().eq(model.iter().rev().map(|text| Element::of(text))));
        }

        #[test]
        fn whatever_loads_reads_the_same_both_ways(
            texts in prop::collection::vec(member(), 1..6), at: prop::sample::Index, byte: u8,
        ) {
            let mut listpack = Listpack::default();
            texts.iter().for_each(|text| listpack.push(&[Element::of(text)]));
            let mut bytes = listpack.to_rdb();
            *at.get_mut(&mut bytes) = byte;
            if let Some(loaded) = Listpack::from_rdb(&bytes) {
                let mut backwards: Vec<_> = loaded.iter().rev().collect();
                backwards.reverse();
                prop_assert_eq!(backwards.len(), loaded.len());
                prop_assert!(loaded.iter().eq(backwards));
            }
        }
    }
}
