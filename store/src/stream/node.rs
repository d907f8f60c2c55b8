//! A run of stream entries, packed as in an RDB file.
//!
//! Each entry is its flags, its id as a difference from the node's, its fields, and how many
//! elements all that took. An entry with the same field names as the node's first omits them.

use smallvec::SmallVec;

use super::StreamId;
use crate::Text;
use crate::listpack::{self, Element, Listpack, Position};

const DELETED: i64 = 1;
const SAME_NAMES: i64 = 2;
/// How many elements an entry's flags and id take.
const HEAD: usize = 3;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) base: StreamId,
    /// The last id added, though it may have been removed since.
    pub(super) last: StreamId,
    pub(super) len: usize,
    /// How many were ever added, which is what makes a node full.
    pub(super) added: usize,
    names: Listpack,
    entries: Listpack,
}

/// One entry of a stream.
#[derive(Clone, Debug)]
pub struct StreamEntry<'a> {
    /// Its id.
    pub id: StreamId,
    /// The number of its fields.
    pub field_count: usize,
    /// Present if the names are the node's.
    names: Option<listpack::Iter<'a>>,
    elements: listpack::Iter<'a>,
    /// Where it starts, and how many elements it takes.
    extent: (Position, usize),
    is_deleted: bool,
}

impl<'a> StreamEntry<'a> {
    /// Each field's name, then its value.
    pub fn words(&self) -> impl ExactSizeIterator<Item = Text<'a>> + use<'a> {
        let (mut names, mut elements) = (self.names.clone(), self.elements.clone());
        (0..self.field_count * 2).map(move |index| {
            let source = names.as_mut().filter(|_| index % 2 == 0).unwrap_or(&mut elements);
            source.next().map_or(Text::Bytes(&[]), Element::text)
        })
    }
}

fn int(elements: &mut listpack::Iter<'_>) -> Option<i64> {
    if let Element::Int(value) = elements.next()? { Some(value) } else { None }
}

impl Node {
    pub(super) fn new(base: StreamId, words: &[impl AsRef<[u8]>]) -> Self {
        let mut names = Listpack::default();
        names.push(
            &words.iter().step_by(2).map(|name| Element::of(name.as_ref())).collect::<Vec<_>>(),
        );
        Self { base, last: base, len: 0, added: 0, names, entries: Listpack::default() }
    }

    pub(super) fn size(&self) -> usize {
        self.names.size() + self.entries.size()
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.names.memory_usage() + self.entries.memory_usage()
    }

    pub(super) fn push(&mut self, id: StreamId, words: &[impl AsRef<[u8]>]) {
        let names = words.iter().step_by(2).map(|name| Element::of(name.as_ref()));
        let has_same_names = self.names.iter().eq(names);
        let words = words.iter().map(|word| Element::of(word.as_ref()));
        let mut elements = SmallVec::<[_; 16]>::new();
        elements.extend(self.head(id, has_same_names));
        if has_same_names {
            elements.extend(words.skip(1).step_by(2));
        } else {
            elements.push(Element::Int(words.len() as i64 / 2));
            elements.extend(words);
        }
        elements.push(Element::Int(elements.len() as i64));
        self.push_elements(id, &elements);
    }

    /// The flags and the id with which an entry starts.
    #[inline]
    fn head(&self, id: StreamId, has_same_names: bool) -> [Element<'static>; HEAD] {
        [
            if has_same_names { SAME_NAMES } else { 0 },
            id.millis.wrapping_sub(self.base.millis) as i64,
            id.sequence.wrapping_sub(self.base.sequence) as i64,
        ]
        .map(Element::Int)
    }

    #[inline]
    fn push_elements(&mut self, id: StreamId, elements: &[Element<'_>]) {
        self.entries.push(elements);
        (self.last, self.len, self.added) = (id, self.len + 1, self.added + 1);
    }

    /// Reads one entry, unless what follows is not one.
    fn read<'a>(&'a self, elements: &mut listpack::Iter<'a>) -> Option<StreamEntry<'a>> {
        let (start, flags) = (elements.place(), int(elements)?);
        let millis = self.base.millis.wrapping_add(int(elements)? as u64);
        let id =
            StreamId { millis, sequence: self.base.sequence.wrapping_add(int(elements)? as u64) };
        let names = (flags & SAME_NAMES != 0).then(|| self.names.iter());
        let field_count = if names.is_some() {
            self.names.len()
        } else {
            u32::try_from(int(elements)?).ok()? as usize
        };
        let (stored, before) =
            if names.is_some() { (field_count, HEAD) } else { (field_count * 2, HEAD + 1) };
        let entry = StreamEntry {
            id,
            field_count,
            names,
            elements: elements.clone(),
            extent: (start, before + stored + 1),
            is_deleted: flags & DELETED != 0,
        };
        (elements.nth(stored)? == Element::Int((before + stored) as i64) && field_count > 0)
            .then_some(entry)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        let mut elements = self.entries.iter();
        std::iter::from_fn(move || self.read(&mut elements))
    }

    /// Removes up to `count` entries from `first` on, while `is_wanted` accepts them, and returns how many.
    pub(super) fn remove(
        &mut self,
        first: StreamId,
        count: usize,
        is_wanted: impl Fn(StreamId) -> bool,
    ) -> usize {
        let doomed = self
            .iter()
            .skip_while(|entry| entry.id < first)
            .take_while(|entry| is_wanted(entry.id));
        let extents: Vec<_> = doomed.take(count).map(|entry| entry.extent).collect();
        if let Some((start, _)) = extents.first() {
            self.entries.splice(*start, extents.iter().map(|(_, elements)| elements).sum(), &[]);
            self.len -= extents.len();
        }
        extents.len()
    }

    pub(crate) fn to_rdb(&self) -> Vec<u8> {
        let mut packed = Listpack::default();
        packed.push(&[self.len, 0, self.names.len()].map(|count| Element::Int(count as i64)));
        packed.append(&self.names);
        packed.push(&[Element::Int(0)]);
        packed.append(&self.entries);
        packed.to_rdb()
    }

    /// Checks a node from an RDB file, and keeps its live entries, whose ids must rise from `after`.
    ///
    /// They stay in one node whatever the thresholds say. Each further node would need its own copy
    /// of the names, so a small file could fill any amount of memory.
    pub(crate) fn from_rdb(base: StreamId, mut packed: Listpack, after: StreamId) -> Option<Self> {
        let mut header = packed.iter();
        let (live, deleted, name_count) =
            (int(&mut header)?, int(&mut header)?, u32::try_from(int(&mut header)?).ok()? as usize);
        header.nth(name_count).filter(|end| *end == Element::Int(0))?;
        let entries = packed.split_off(header.place());
        packed.splice(packed.seek(3 + name_count), 1, &[]);
        packed.splice(Listpack::START, 3, &[]);
        let empty = Self {
            base,
            last: after,
            len: 0,
            added: 0,
            names: packed,
            entries: Listpack::default(),
        };
        let (mut node, saved) = (empty.clone(), Self { entries, ..empty });
        let (mut elements, mut skipped, mut copy) = (saved.entries.iter(), 0, Vec::new());
        while elements.place() != saved.entries.end() {
            let (start, entry) = (elements.clone(), saved.read(&mut elements)?);
            if entry.is_deleted {
                skipped += 1;
                continue;
            }
            if entry.id <= node.last {
                return None;
            }
            if node.len == 0 {
                node.base = entry.id;
            }
            copy.clear();
            copy.extend(node.head(entry.id, entry.names.is_some()));
            copy.extend(start.take(entry.extent.1).skip(HEAD));
            node.push_elements(entry.id, &copy);
        }
        ([node.len as i64, skipped] == [live, deleted]).then_some(node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(millis: u64) -> StreamId {
        StreamId { millis, sequence: 0 }
    }

    /// The node that has the name `a`, begins at 10-0, and holds these elements.
    fn load(counts: &str, entries: &str, after: StreamId) -> Option<Vec<String>> {
        let mut packed = Listpack::default();
        for word in format!("{counts} 1 a 0 {entries}").split_whitespace() {
            packed.push(&[Element::of(word.as_bytes())]);
        }
        let show = |entry: StreamEntry<'_>| {
            let words = entry.words().map(|word| format!(" {}", word.escape_ascii()));
            format!("{}{}", entry.id, words.collect::<String>())
        };
        Some(Node::from_rdb(id(10), packed, after)?.iter().map(show).collect())
    }

    #[test]
    fn a_saved_node_loses_its_deleted_entries_and_must_be_in_order() {
        let entries = "3 0 0 x 4   2 1 0 y 4   0 2 5 1 b z 6";
        assert_eq!(load("2 1", entries, id(10)).unwrap(), ["11-0 a y", "12-5 b z"]);
        assert_eq!(load("3 0", entries, id(10)), None);
        assert_eq!(load("2 1", entries, id(11)), None);
        assert_eq!(load("2 0", "2 1 0 x 4   2 0 0 y 4", id(0)), None);
    }
}
