//! Strings as arrays of bits, of which the first is the first byte's highest.

mod bitfield;

use std::ops::Range;

use picket_resp::number::parse_i64;
use picket_store::{Entry, LongString};

use crate::handler::prelude::*;
use crate::strings::{SET, clamped_range};

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "bitmap",
    category: Categories::BITMAP,
    commands: &[
        data("setbit", 4, setbit).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key offset value", "Sets a bit, and returns what it was."),
        data("getbit", 3, getbit).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Read)])
            .doc("key offset", "Returns a bit."),
        data("bitcount", -2, bitcount).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key [start end [BYTE | BIT]]", "Counts the bits that are set."),
        data("bitpos", -3, bitpos).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key bit [start [end [BYTE | BIT]]]", "Finds the first bit that is set, or clear."),
        data("bitop", -4, bitop).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(2, Access::Overwrite), keys::from(3, Access::Read)])
            .doc("<AND | OR | XOR | NOT> destkey key [key ...]", "Combines strings bit by bit."),
        data("bitfield", -2, |call, args| bitfield::bitfield(call, args, true)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::ReadOrUpdate)])
            .doc("key [<GET encoding offset | OVERFLOW <WRAP | SAT | FAIL> | SET encoding offset value | INCRBY encoding offset increment> ...]", "Reads and changes integers of any width."),
        data("bitfield_ro", -2, |call, args| bitfield::bitfield(call, args, false)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Read)])
            .doc("key [GET encoding offset [GET encoding offset ...]]", "Reads integers of any width."),
    ],
};

pub(crate) const SETBIT: Event = Class::String.event("setbit");

/// Reads a bit's offset. Given a `width`, `#n` is that of the `n`th field.
pub(crate) fn parse_offset(call: &Call<'_>, arg: &[u8], width: Option<u32>) -> Outcome<usize> {
    let offset = match (arg, width) {
        ([b'#', index @ ..], Some(width)) => {
            parse_i64(index).and_then(|index| index.checked_mul(width.into()))
        }
        _ => parse_i64(arg),
    };
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    let offset =
        offset.filter(|offset| offset / 8 < call.settings.proto_max_bulk_len || call.is_replayed());
    offset.ok_or_else(|| Error::new("bit offset is not an integer or out of range"))
}

pub(crate) fn bit(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

pub(crate) fn set_bit(bytes: &mut [u8], offset: usize, value: bool) {
    let (byte, mask) = (&mut bytes[offset / 8], 0x80 >> (offset % 8));
    *byte = if value { *byte | mask } else { *byte & !mask };
}

fn setbit(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (offset, value) = (
        parse_offset(call, args[2], None)?,
        args[3].int_or(0..=1, "bit is not an integer or out of range")? == 1,
    );
    let mut string = call.db.edit_or_create::<LongString>(args[1])?;
    let old = bit(&string, offset);
    if old != value || string.len() <= offset / 8 {
        set_bit(string.grown_to(offset / 8 + 1)?, offset, value);
        string.changed(SETBIT);
    }
    call.reply.flag(old);
    Ok(())
}

fn getbit(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let offset = parse_offset(call, args[2], None)?;
    call.reply.flag(bit(call.db.text(args[1])?.unwrap_or_default(), offset));
    Ok(())
}

/// The bits that `start`, `end` and an optional unit name in a string of `len` bytes.
fn bit_range(start: i64, end: i64, unit: Option<&&[u8]>, len: usize) -> Outcome<Range<usize>> {
    match unit {
        Some(unit) if unit.is("bit") => Ok(clamped_range(start, end, len * 8)),
        Some(unit) if !unit.is("byte") => Err(Error::SYNTAX),
        _ => Ok(clamped_range(start, end, len)).map(|bytes| bytes.start * 8..bytes.end * 8),
    }
}

/// A range of bits as the loose bits before its whole bytes, those bytes, and the loose bits after.
fn split(bits: Range<usize>) -> (Range<usize>, Range<usize>, Range<usize>) {
    let first = bits.start.next_multiple_of(8).min(bits.end);
    let last = (bits.end / 8 * 8).max(first);
    (bits.start..first, first / 8..last / 8, last..bits.end)
}

fn bitcount(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let Some(bytes) = call.db.text(args[1])? else {
        call.reply.int(0);
        return Ok(());
    };
    let bits = match &args[2..] {
        [] => 0..bytes.len() * 8,
        [start, end, unit @ ..] if unit.len() < 2 => match (start.int()?, end.int()?) {
            (start @ ..0, end) if end < start => 0..0,
            (start, end) => bit_range(start, end, unit.first(), bytes.len())?,
        },
        _ => return Err(Error::SYNTAX),
    };
    let (before, whole, after) = split(bits);
    let (words, rest) = bytes[whole].as_chunks();
    let counts = words
        .iter()
        .map(|word| u64::from_ne_bytes(*word).count_ones())
        .chain(rest.iter().map(|byte| byte.count_ones()));
    call.reply.int(
        counts.map(|count| count as usize).sum::<usize>()
            + before.chain(after).filter(|&offset| bit(bytes, offset)).count(),
    );
    Ok(())
}

fn bitpos(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let wanted = Some(args[2].int()?)
        .filter(|bit| matches!(bit, 0 | 1))
        .ok_or_else(|| Error::new("The bit argument must be 1 or 0."))?
        == 1;
    let Some(bytes) = call.db.text(args[1])? else {
        call.reply.int(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let bound = |index: usize, default| args.get(index).map_or(Ok(default), |arg| arg.int());
    let bits = bit_range(bound(3, 0)?, bound(4, -1)?, args.get(5), bytes.len())?;
    let (before, whole, after) = split(bits.clone());
    let byte = bytes[whole.clone()]
        .iter()
        .position(|&byte| byte != if wanted { 0 } else { 0xff })
        .map(|place| (whole.start + place) * 8);
    let found = before
        .chain(byte.into_iter().flat_map(|first| first..first + 8))
        .chain(after)
        .find(|&offset| bit(bytes, offset) == wanted);
    // With no end given, the string counts as followed by zeros.
    let beyond = (!wanted && args.len() < 5 && !bits.is_empty()).then_some(bits.end);
    call.reply.int(found.or(beyond).map_or(-1, |offset| offset as i64));
    Ok(())
}

fn bitop(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    fn apply(result: &mut [u8], other: &[u8], operation: impl Fn(u8, u8) -> u8) {
        let (shared, beyond) = result.split_at_mut(other.len());
        shared.iter_mut().zip(other).for_each(|(byte, other)| *byte = operation(*byte, *other));
        beyond.iter_mut().for_each(|byte| *byte = operation(*byte, 0));
    }
    type Combine = fn(&mut [u8], &[u8]);
    let (identity, combine): (u8, Combine) = match &*args[1].keyword() {
        "and" => (0xff, |result, other| apply(result, other, |a, b| a & b)),
        "or" => (0, |result, other| apply(result, other, |a, b| a | b)),
        "xor" => (0, |result, other| apply(result, other, |a, b| a ^ b)),
        "not" if args.len() == 4 => (0, |result, other| apply(result, other, |_, b| !b)),
        "not" => return Err(Error::new("BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let sources =
        call.db.entries(&args[3..]).into_iter().map(|entry| entry.map_or(Ok(&[][..]), Entry::text));
    let sources = sources.collect::<Result<Vec<_>, _>>()?;
    let mut result = vec![identity; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    sources.iter().for_each(|source| combine(&mut result, source));
    call.reply.int(result.len());
    if result.is_empty() {
        call.db.key(args[2]).remove(Event::DEL);
    } else {
        call.db.store(args[2], LongString::from(result), SET);
    }
    Ok(())
}
