//! A key, its expiry and its value in one allocation, behind one thin pointer.
//!
//! ```text
//! header (8) | expiry (8), if any | Value, unless inline | key | inline text
//! ```
//!
//! A 16-byte key with a 16-byte value takes 40 bytes and one cache miss. The same in safe Rust
//! would be an enum and two boxes: over twice the memory and three misses.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::{fmt, slice};

use crate::prefetch::prefetch;
use crate::table::Keyed;
use crate::{Kind, LongString, UnixMillis, Usage, Value, WrongType};

/// Longer strings get an allocation of their own, so that snapshots can share them.
const MAX_INLINE_TEXT: usize = 1024;

const HAS_EXPIRY: u8 = 1;
const HAS_VALUE: u8 = 2;
const MARK: u8 = 4;

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    /// With `HAS_VALUE`, the key's length. Otherwise the key's in the low half, the text's in the high.
    lengths: u32,
    flags: u8,
    usage: Usage,
}

// Each part then starts aligned, whichever parts precede it.
const _: () = assert!(size_of::<Header>() == 8 && size_of::<UnixMillis>() == 8);
const _: () = assert!(align_of::<Value>() <= 8 && size_of::<Value>().is_multiple_of(8));

impl Header {
    #[inline]
    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    fn value_at(self) -> usize {
        size_of::<Self>() + if self.has(HAS_EXPIRY) { size_of::<UnixMillis>() } else { 0 }
    }

    #[inline]
    fn key_at(self) -> usize {
        self.value_at() + if self.has(HAS_VALUE) { size_of::<Value>() } else { 0 }
    }

    #[inline]
    fn key_len(self) -> usize {
        (if self.has(HAS_VALUE) { self.lengths } else { self.lengths & 0xffff }) as usize
    }

    #[inline]
    fn text_len(self) -> usize {
        (if self.has(HAS_VALUE) { 0 } else { self.lengths >> 16 }) as usize
    }

    #[inline]
    fn layout(self) -> Layout {
        let size = self.key_at() + self.key_len() + self.text_len();
        Layout::from_size_align(size, align_of::<Self>()).expect("a key is shorter than 4 GiB")
    }
}

/// What an entry holds.
#[derive(Clone, Copy, Debug)]
pub enum Contents<'a> {
    /// A short string, in the entry itself.
    Inline(&'a [u8]),
    /// Anything else.
    Value(&'a Value),
}

/// A key with its expiry and contents. Large hashes and sets keep their members in these too.
///
/// Invariant: the pointer owns an allocation of its header's `layout()`, in which every part that
/// the header declares is initialised. `lengths`, `HAS_EXPIRY` and `HAS_VALUE` never change.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns its allocation as a `Box` does, and all that it holds is `Send`.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: `&Entry` allows no change, and all that it lends is `Sync`.
unsafe impl Sync for Entry where Value: Sync {}

impl Entry {
    /// An entry that holds a string. The key must be shorter than 4 GiB.
    #[inline]
    pub(crate) fn with_text(key: &[u8], text: &[u8], expiry: Option<UnixMillis>) -> Self {
        if text.len() <= MAX_INLINE_TEXT && key.len() <= 0xffff {
            Self::allocate(key, text, None, expiry)
        } else {
            Self::with_value(key, LongString::from(text.to_vec()).into(), expiry)
        }
    }

    /// An entry that holds any value. The key must be shorter than 4 GiB.
    pub fn with_value(key: &[u8], value: Value, expiry: Option<UnixMillis>) -> Self {
        Self::allocate(key, &[], Some(value), expiry)
    }

    #[inline]
    fn allocate(key: &[u8], text: &[u8], value: Option<Value>, expiry: Option<UnixMillis>) -> Self {
        let flag = |flag, present| if present { flag } else { 0 };
        let header = Header {
            lengths: (key.len() | text.len() << 16) as u32,
            flags: flag(HAS_EXPIRY, expiry.is_some()) | flag(HAS_VALUE, value.is_some()),
            usage: Usage::default(),
        };
        assert!(header.key_len() == key.len() && header.text_len() == text.len());
        let layout = header.layout();
        // SAFETY: the layout is never empty. It has an aligned place for each part written here,
        // and the assertion shows that it was sized for exactly this key and text.
        unsafe {
            let base = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            base.cast().write(header);
            if let Some(expiry) = expiry {
                base.add(size_of::<Header>()).cast().write(expiry);
            }
            if let Some(value) = value {
                base.add(header.value_at()).cast().write(value);
            }
            let key_start = base.add(header.key_at()).as_ptr();
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            key_start.add(key.len()).copy_from_nonoverlapping(text.as_ptr(), text.len());
            Self(base.cast())
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the header is always initialised.
        unsafe { self.0.read() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: the header is always initialised, and `&mut self` is the only way to it.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    fn part<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the header declares these bytes.
        unsafe { slice::from_raw_parts(self.part(header.key_at()), header.key_len()) }
    }

    /// The last millisecond in which the entry lives.
    #[inline]
    pub fn expiry(&self) -> Option<UnixMillis> {
        // SAFETY: with the flag, the expiry follows the header.
        self.header().has(HAS_EXPIRY).then(|| unsafe { *self.part(size_of::<Header>()) })
    }

    /// The contents.
    #[inline]
    pub fn contents(&self) -> Contents<'_> {
        let header = self.header();
        // SAFETY: the flag says which of the two parts the header declares.
        unsafe {
            if header.has(HAS_VALUE) {
                Contents::Value(&*self.part(header.value_at()))
            } else {
                let start = self.part(header.key_at() + header.key_len());
                Contents::Inline(slice::from_raw_parts(start, header.text_len()))
            }
        }
    }

    #[inline]
    pub(crate) fn value_mut(&mut self) -> Option<&mut Value> {
        let header = self.header();
        // SAFETY: with the flag the value is initialised, and `&mut self` is the only way to it.
        header.has(HAS_VALUE).then(|| unsafe { &mut *self.part(header.value_at()) })
    }

    /// Makes the entry a string, in place if the new text and expiry need exactly the same room.
    /// Otherwise returns the entry that it was.
    #[inline]
    pub(crate) fn overwrite(&mut self, text: &[u8], expiry: Option<UnixMillis>) -> Option<Self> {
        let header = self.header();
        if header.has(HAS_VALUE)
            || header.text_len() != text.len()
            || header.has(HAS_EXPIRY) != expiry.is_some()
        {
            let mut new = Self::with_text(self.key(), text, expiry);
            new.inherit(header);
            return Some(std::mem::replace(self, new));
        }
        let start: *mut u8 = self.part(header.key_at() + header.key_len());
        // SAFETY: the header declares a text of this length, which `&mut self` keeps from overlapping.
        unsafe { start.copy_from_nonoverlapping(text.as_ptr(), text.len()) };
        self.set_expiry(expiry);
        None
    }

    /// Changes the expiry, moving the entry if it gains or loses one.
    #[inline]
    pub(crate) fn set_expiry(&mut self, expiry: Option<UnixMillis>) {
        match (self.header().has(HAS_EXPIRY), expiry) {
            (false, None) => {}
            // SAFETY: with the flag, the expiry follows the header; `&mut self` is the only way to it.
            (true, Some(expiry)) => unsafe { *self.part(size_of::<Header>()) = expiry },
            _ => {
                let old = std::mem::replace(self, Self::with_text(&[], &[], None));
                *self = old.rebuild(None, expiry);
            }
        }
    }

    /// The same contents and expiry under another key.
    #[must_use]
    pub fn renamed(self, key: &[u8]) -> Self {
        let expiry = self.expiry();
        self.rebuild(Some(key), expiry)
    }

    /// Moves the contents into a new allocation.
    fn rebuild(self, key: Option<&[u8]>, expiry: Option<UnixMillis>) -> Self {
        let old = ManuallyDrop::new(self);
        let (header, key) = (old.header(), key.unwrap_or_else(|| old.key()));
        let mut new = match old.contents() {
            Contents::Inline(text) => Self::with_text(key, text, expiry),
            Contents::Value(value) => {
                // SAFETY: `old` is never dropped, so the value is moved and not duplicated.
                Self::with_value(key, unsafe { std::ptr::read(value) }, expiry)
            }
        };
        new.inherit(header);
        // SAFETY: this is the allocation's layout, and nothing uses `old` or `key` again.
        unsafe { alloc::dealloc(old.part(0), header.layout()) };
        new
    }

    fn inherit(&mut self, from: Header) {
        self.set_usage(from.usage);
        self.set_mark(from.has(MARK));
    }

    /// The record of use.
    #[inline]
    pub fn usage(&self) -> Usage {
        self.header().usage
    }

    #[inline]
    pub(crate) fn set_usage(&mut self, usage: Usage) {
        self.header_mut().usage = usage;
    }

    /// The bit by which a snapshot tells what it has yet to save.
    #[inline]
    pub(crate) fn mark(&self) -> bool {
        self.header().has(MARK)
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: bool) {
        let header = self.header_mut();
        header.flags = header.flags & !MARK | if mark { MARK } else { 0 };
    }

    /// The value, unless the entry holds a short string.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        match self.contents() {
            Contents::Inline(_) => None,
            Contents::Value(value) => Some(value),
        }
    }

    /// The string, however it is held.
    #[inline]
    pub fn text(&self) -> Result<&[u8], WrongType> {
        match self.contents() {
            Contents::Inline(text) => Ok(text),
            Contents::Value(Value::String(text)) => Ok(text),
            Contents::Value(_) => Err(WrongType),
        }
    }

    /// The type of the contents.
    pub fn kind(&self) -> Kind {
        self.value().map_or(Kind::String, Value::kind)
    }

    /// Redis's word for how the contents are held.
    pub fn encoding(&self) -> &'static str {
        match self.contents() {
            Contents::Inline(text) if picket_resp::number::parse_i64(text).is_some() => "int",
            Contents::Inline(text) if text.len() <= 44 => "embstr",
            Contents::Inline(_) => "raw",
            Contents::Value(value) => value.encoding(),
        }
    }

    /// The bytes that the entry and its value take, estimated from a sample if it is large.
    pub fn memory_usage(&self) -> usize {
        self.header().layout().size() + self.value().map_or(0, Value::memory_usage)
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        self.key()
    }

    #[inline]
    fn deadline(&self) -> UnixMillis {
        let own = self.expiry().unwrap_or(UnixMillis::NEVER);
        self.value().map_or(own, |value| own.min(value.deadline()))
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.0.as_ptr());
        // A short entry often straddles two cache lines.
        prefetch(self.part::<u8>(39));
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let mut copy = match self.contents() {
            Contents::Inline(text) => Self::with_text(self.key(), text, self.expiry()),
            Contents::Value(value) => Self::with_value(self.key(), value.clone(), self.expiry()),
        };
        copy.inherit(self.header());
        copy
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.header().layout();
        // SAFETY: the value, if any, is initialised; this is the allocation's layout; neither is
        // used again.
        unsafe {
            if let Some(value) = self.value_mut() {
                std::ptr::drop_in_place(value);
            }
            alloc::dealloc(self.part(0), layout);
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} = {:?}, until {:?}",
            self.key().escape_ascii(),
            self.contents(),
            self.expiry()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[derive(Clone, Debug)]
    enum Step {
        Overwrite(Vec<u8>, Option<i64>),
        Expire(Option<i64>),
        Rename(Vec<u8>),
        Copy,
    }

    /// Lengths on both sides of each limit of the inline form.
    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        let lengths = prop::sample::select(&[0, 1, 1, 7, 7, 1024, 1025, 0xffff, 0x10000]);
        (lengths, any::<u8>()).prop_map(|(len, byte)| vec![byte; len])
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            (bytes(), any::<Option<i64>>()).prop_map(|(text, at)| Step::Overwrite(text, at)),
            any::<Option<i64>>().prop_map(Step::Expire),
            bytes().prop_map(Step::Rename),
            Just(Step::Copy),
        ]
    }

    #[test]
    fn a_small_entry_has_eight_bytes_of_overhead() {
        assert_eq!(Entry::with_text(&[0; 16], &[0; 16], None).memory_usage(), 40);
        assert_eq!(size_of::<Option<Entry>>(), 8);
    }

    proptest! {
        #[test]
        fn every_part_survives_every_change(
            mut key in bytes(), mut text in bytes(), mark: bool, usage: [u8; 3],
            steps in prop::collection::vec(step(), 0..12),
        ) {
            let (mut entry, mut expiry) = (Entry::with_text(&key, &text, None), None);
            entry.set_mark(mark);
            entry.set_usage(Usage(usage));
            for step in steps {
                match step {
                    Step::Overwrite(new, at) => {
                        (text, expiry) = (new, at.map(UnixMillis));
                        entry.overwrite(&text, expiry);
                    }
                    Step::Expire(at) => {
                        expiry = at.map(UnixMillis);
                        entry.set_expiry(expiry);
                    }
                    Step::Rename(new) => (entry, key) = (entry.renamed(&new), new),
                    Step::Copy => entry = entry.clone(),
                }
                prop_assert!(entry.key() == key && entry.text() == Ok(&text));
                prop_assert_eq!((entry.expiry(), entry.mark(), entry.usage().0), (expiry, mark, usage));
            }
        }
    }
}
