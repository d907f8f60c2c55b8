//! The packed encodings that came before the listpack, read into one.

use crate::listpack::{Element, Listpack};

const END: u8 = 0xff;

fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Option<&'a [u8]> {
    bytes.split_off(..count)
}

/// A number of `width` bytes, least significant first, with its sign.
fn signed(bytes: &mut &[u8], width: usize) -> Option<i64> {
    let mut wide = [0; 8];
    wide[8 - width..].copy_from_slice(take(bytes, width)?);
    Some(i64::from_le_bytes(wide) >> (64 - 8 * width))
}

/// A length of one byte, or of the four that follow the byte 254.
fn short_or_long(bytes: &mut &[u8]) -> Option<usize> {
    match *bytes.split_off_first()? {
        END => None,
        254 => Some(signed(bytes, 4)? as u32 as usize),
        short => Some(short.into()),
    }
}

/// Reads a ziplist: its size, its tail's offset, its count, then elements that each start with the
/// size of the one before.
pub(super) fn from_ziplist(bytes: &[u8]) -> Option<Listpack> {
    let mut rest = bytes.strip_suffix(&[END])?;
    let (size, _tail, count) =
        (signed(&mut rest, 4)? as u32, signed(&mut rest, 4)?, signed(&mut rest, 2)? as u16);
    let (mut packed, mut previous_size) = (Listpack::default(), 0);
    while !rest.is_empty() {
        let before = rest.len();
        if short_or_long(&mut rest)? != previous_size {
            return None;
        }
        packed.push(&[ziplist_element(&mut rest)?]);
        previous_size = before - rest.len();
    }
    (size as usize == bytes.len() && (count == u16::MAX || usize::from(count) == packed.len()))
        .then_some(packed)
}

fn ziplist_element<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    let len = match *bytes.split_off_first()? {
        tag @ 0..0x40 => tag.into(),
        tag @ 0x40..0x80 => u16::from_be_bytes([tag & 0x3f, *bytes.split_off_first()?]).into(),
        0x80..0xc0 => u32::from_be_bytes(take(bytes, 4)?.try_into().ok()?) as usize,
        0xc0 => return signed(bytes, 2).map(Element::Int),
        0xd0 => return signed(bytes, 4).map(Element::Int),
        0xe0 => return signed(bytes, 8).map(Element::Int),
        0xf0 => return signed(bytes, 3).map(Element::Int),
        0xfe => return signed(bytes, 1).map(Element::Int),
        tag @ 0xf1..=0xfd => return Some(Element::Int((tag - 0xf1).into())),
        _ => return None,
    };
    take(bytes, len).map(Element::of)
}

/// Reads a zipmap: a count, then fields and values, each value followed by some unused bytes.
pub(super) fn from_zipmap(bytes: &[u8]) -> Option<Listpack> {
    let (&count, mut rest) = bytes.strip_suffix(&[END])?.split_first()?;
    let mut packed = Listpack::default();
    while !rest.is_empty() {
        let name_len = short_or_long(&mut rest)?;
        let name = take(&mut rest, name_len)?;
        let (value_len, unused) = (short_or_long(&mut rest)?, *rest.split_off_first()?);
        packed.push(&[Element::of(name), Element::of(take(&mut rest, value_len)?)]);
        take(&mut rest, unused.into())?;
    }
    (count >= 254 || usize::from(count) * 2 == packed.len()).then_some(packed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ziplist_gives_its_elements_and_no_prefix_of_it_loads() {
        let bytes =
            b"\x1a\0\0\0\x14\0\0\0\x04\0\x00\x02ab\x04\xf6\x02\xc0\x18\xfc\x04\xf0\0\0\x40\xff";
        let bytes = &bytes[..];
        let expected =
            [Element::Bytes(b"ab"), Element::Int(5), Element::Int(-1000), Element::Int(1 << 22)];
        assert!(from_ziplist(bytes).unwrap().iter().eq(expected));
        assert!(
            (0..bytes.len()).all(|len| from_ziplist(&[&bytes[..len], &[END]].concat()).is_none()
                || len + 1 == bytes.len())
        );
    }

    #[test]
    fn a_zipmap_skips_its_unused_bytes() {
        let packed = from_zipmap(b"\x02\x01a\x01\x02x..\x01b\x02\x0042\xff").unwrap();
        assert!(packed.iter().eq(["a", "x", "b", "42"].map(|text| Element::of(text.as_bytes()))));
    }
}
