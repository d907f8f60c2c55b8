//! `cmsgpack`: MessagePack, without the binary and extension types, as in Redis.

use super::{one, push_library};
use crate::context::Context;
use crate::vm::{Fault, Kind, Result, Return, Slot, Stack};

/// Tables nested deeper than this are packed as nil, which is how a cycle ends.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;

const NIL: u8 = 0xc0;

pub(crate) fn open(stack: &mut Stack) -> Result<Slot> {
    push_library(
        stack,
        &[
            ("pack", pack),
            ("unpack", unpack),
            ("unpack_one", |stack, _| unpack_some(stack, 1, stack.int_argument_or(2, 0)?)),
            ("unpack_limit", |stack, _| {
                unpack_some(stack, stack.int_argument(2)?, stack.int_argument_or(3, 0)?)
            }),
        ],
    )
}

fn pack(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    if stack.argument_count() == 0 {
        return Err(Fault::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::new();
    for value in 1..=stack.argument_count() {
        write_value(stack, value, 0, &mut out)?;
    }
    one(stack.push_bytes(out))
}

fn write_value(stack: &mut Stack, value: Slot, depth: usize, out: &mut Vec<u8>) -> Result {
    stack.afford(out.len())?;
    match stack.kind(value) {
        Kind::Boolean => out.push(0xc2 + u8::from(stack.is_true(value))),
        Kind::Number => write_number(stack.number(value), out),
        Kind::String => {
            let bytes = stack.bytes(value).unwrap_or_default();
            match bytes.len() {
                length @ ..32 => out.push(0xa0 | length as u8),
                length @ ..256 => out.extend([0xd9, length as u8]),
                length => write_long_length(0xda, length, out),
            }
            out.extend_from_slice(bytes);
        }
        Kind::Table if depth < MAX_PACK_DEPTH => write_table(stack, value, depth + 1, out)?,
        _ => out.push(NIL),
    }
    Ok(())
}

fn write_table(stack: &mut Stack, table: Slot, depth: usize, out: &mut Vec<u8>) -> Result {
    let (mut count, mut highest) = (0, 0.0_f64);
    stack.for_each(table, |stack, key, _| {
        let position = if stack.kind(key) == Kind::Number { stack.number(key) } else { 0.0 };
        let is_position = position >= 1.0 && position.fract() == 0.0;
        highest = highest.max(if is_position { position } else { f64::INFINITY });
        count += 1;
        Ok(())
    })?;
    let is_array = highest == count as f64;
    let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    match count {
        ..16 => out.push(short | count as u8),
        _ => write_long_length(long, count, out),
    }
    if !is_array {
        return stack.for_each(table, |stack, key, value| {
            write_value(stack, key, depth, out)?;
            write_value(stack, value, depth, out)
        });
    }
    for position in 1..=count {
        let element = stack.element(table, position)?;
        write_value(stack, element, depth, out)?;
        stack.truncate(element - 1);
    }
    Ok(())
}

/// `tag` is that of the 16-bit form, and the 32-bit form has the next.
fn write_long_length(tag: u8, length: usize, out: &mut Vec<u8>) {
    match length {
        ..0x1_0000 => write_tagged(tag, length as u64, 2, out),
        _ => write_tagged(tag + 1, length as u64, 4, out),
    }
}

fn write_tagged(tag: u8, bits: u64, width: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let integer = number as i64;
    let (tag, bits, width) = if integer as f64 == number && integer != i64::MAX {
        let (tag, width) = match integer {
            -32..0x80 => (integer as u8, 0),
            0x80..0x100 => (0xcc, 1),
            0x100..0x1_0000 => (0xcd, 2),
            0x1_0000..0x1_0000_0000 => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        (tag, integer as u64, width)
    } else if f64::from(number as f32) == number {
        (0xca, (number as f32).to_bits().into(), 4)
    } else {
        (0xcb, number.to_bits(), 8)
    };
    write_tagged(tag, bits, width, out);
}

fn unpack(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let mut input = stack.bytes_argument(1)?;
    read_values(stack, &mut input, usize::MAX).map(Return::Values)
}

/// Returns the offset to go on from, or -1 at the end, and then the values.
fn unpack_some(stack: &mut Stack, limit: i32, offset: i32) -> Result<Return> {
    let whole = stack.bytes_argument(1)?;
    if limit < 0 || offset < 0 {
        let text =
            format!("Invalid request to unpack with offset of {offset} and limit of {limit}.");
        return Err(Fault::new(text));
    }
    let mut input = whole.get(offset as usize..).ok_or_else(|| {
        Fault::new(format!("Start offset {offset} greater than input length {}.", whole.len()))
    })?;
    if (limit, offset) == (0, 0) {
        return read_values(stack, &mut input, usize::MAX).map(Return::Values);
    }
    let first = stack.top() + 1;
    let count = read_values(stack, &mut input, limit as usize)?;
    stack.push_number(if input.is_empty() { -1.0 } else { (whole.len() - input.len()) as f64 })?;
    (first..first + count).try_for_each(|value| stack.push_copy(value).map(drop))?;
    Ok(Return::Values(count + 1))
}

fn read_values(stack: &mut Stack, input: &mut &[u8], limit: usize) -> Result<usize> {
    let mut count = 0;
    while count < limit && !input.is_empty() {
        read_value(stack, input, 0)?;
        count += 1;
    }
    Ok(count)
}

fn read_value(stack: &mut Stack, input: &mut &[u8], depth: usize) -> Result<Slot> {
    if depth > MAX_UNPACK_DEPTH || !stack.can_recurse() {
        return Err(Fault::new("Too many nested data structures in input."));
    }
    let tag = take(input, 1)?[0];
    let count = match tag {
        0x80..=0x9f => usize::from(tag & 15),
        0xdc..=0xdf => read_unsigned(input, 2 << (tag & 1))? as usize,
        _ => return read_scalar(stack, tag, input),
    };
    let is_map = matches!(tag, 0x80..=0x8f | 0xde | 0xdf);
    // The count is only a claim, so it reserves little.
    let table = stack.push_table(if is_map { 0 } else { count.min(64) }, 0)?;
    for position in 1..=count {
        read_value(stack, input, depth + 1)?;
        if is_map {
            read_value(stack, input, depth + 1)?;
            stack.set(table)?;
        } else {
            stack.set_element(table, position)?;
        }
    }
    Ok(table)
}

fn read_scalar(stack: &mut Stack, tag: u8, input: &mut &[u8]) -> Result<Slot> {
    let number = match tag {
        NIL => return stack.push_nil(),
        0xc2 | 0xc3 => return stack.push_bool(tag == 0xc3),
        0xa0..=0xbf => return stack.push_bytes(take(input, usize::from(tag & 31))?),
        0xd9..=0xdb => {
            let length = read_unsigned(input, 1 << (tag - 0xd9))?;
            return stack.push_bytes(take(input, length as usize)?);
        }
        ..=0x7f | 0xe0.. => f64::from(tag as i8),
        0xca => f32::from_bits(read_unsigned(input, 4)? as u32).into(),
        0xcb => f64::from_bits(read_unsigned(input, 8)?),
        0xcc..=0xcf => read_unsigned(input, 1 << (tag - 0xcc))? as f64,
        0xd0..=0xd3 => {
            let width = 1 << (tag - 0xd0);
            let unused = 64 - 8 * width;
            ((read_unsigned(input, width)? << unused) as i64 >> unused) as f64
        }
        _ => return Err(Fault::new("Bad data format in input.")),
    };
    stack.push_number(number)
}

fn read_unsigned(input: &mut &[u8], width: usize) -> Result<u64> {
    Ok(take(input, width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
}

fn take<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    input.split_off(..length).ok_or(Fault::new("Missing bytes in input."))
}
