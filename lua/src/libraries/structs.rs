//! `struct`: packs values into binary records by a format string.

use super::{one, push_library};
use crate::context::Context;
use crate::vm::{Fault, Kind, Result, Return, Slot, Stack};

const MAX_INTEGER_SIZE: usize = 32;

pub(crate) fn open(stack: &mut Stack) -> Result<Slot> {
    push_library(stack, &[("pack", pack), ("unpack", unpack), ("size", size)])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero, the length comes from the data.
    Chars,
    ZeroTerminated,
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn of(stack: &Stack<'a>) -> Result<Self> {
        Ok(Self {
            rest: stack.bytes_argument(1)?,
            big_endian: cfg!(target_endian = "big"),
            alignment: 1,
        })
    }

    /// The next field's type and size. Moves `offset` to where the field starts.
    fn next_field(&mut self, offset: &mut usize) -> Result<Option<(Type, usize)>> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Type::Signed } else { Type::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Type::Float, 4),
                b'd' => (Type::Float, 8),
                b'x' => (Type::Padding, 1),
                b'c' => (Type::Chars, self.number_or(1)?),
                b's' => (Type::ZeroTerminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            if kind != Type::Chars && size > 0 {
                let mask = size.min(self.alignment) - 1;
                *offset += (mask + 1 - (*offset & mask)) & mask;
            }
            return Ok(Some((kind, size)));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result {
        match option {
            b' ' => {}
            b'>' | b'<' => self.big_endian = option == b'>',
            b'=' => self.big_endian = cfg!(target_endian = "big"),
            b'!' => match self.number_or(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Fault::new(format!("alignment {other} is not a power of 2"))),
            },
            _ => {
                let complaint = format!("invalid format option '{}'", char::from(option));
                return Err(Fault::argument(1, complaint));
            }
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.number_or(4)? {
            size @ ..=MAX_INTEGER_SIZE => Ok(size),
            size => Err(Fault::new(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
            ))),
        }
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let Some(digits) = self.rest.split_off(..length).filter(|_| length > 0) else {
            return Ok(default);
        };
        let number = digits.iter().try_fold(0_i32, |number, digit| {
            number.checked_mul(10)?.checked_add(i32::from(digit - b'0'))
        });
        number.map(|number| number as usize).ok_or(Fault::new("integral size overflow"))
    }

    fn write(&self, bits: u64, size: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(bits.to_le_bytes());
        out.resize(start + size, 0);
        if self.big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
    }
}

fn pack(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let (mut format, mut out, mut offset, mut slot) = (Format::of(stack)?, Vec::new(), 0, 1);
    while let Some((kind, size)) = format.next_field(&mut offset)? {
        stack.afford(offset)?;
        out.resize(offset, 0);
        slot += usize::from(kind != Type::Padding);
        match kind {
            Type::Padding => out.push(0),
            Type::Signed | Type::Unsigned => {
                let number = stack.number_argument(slot)?;
                let bits = if number < 0.0 { number as i64 as u64 } else { number as u64 };
                format.write(bits, size, &mut out);
            }
            Type::Float => {
                let number = stack.number_argument(slot)?;
                let bits =
                    if size == 4 { (number as f32).to_bits().into() } else { number.to_bits() };
                format.write(bits, size, &mut out);
            }
            Type::Chars | Type::ZeroTerminated => {
                let text = stack.bytes_argument(slot)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                out.extend_from_slice(
                    text.ok_or_else(|| Fault::argument(slot, "string too short"))?,
                );
                out.extend((kind == Type::ZeroTerminated).then_some(0));
            }
        }
        offset = out.len();
    }
    one(stack.push_bytes(out))
}

/// Returns the values, and then the position after them.
fn unpack(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let (mut format, data) = (Format::of(stack)?, stack.bytes_argument(2)?);
    let start = if stack.is_given(3) { stack.number_argument(3)? as usize } else { 1 };
    let start =
        start.checked_sub(1).ok_or_else(|| Fault::argument(3, "offset must be 1 or greater"))?;
    let too_short = || Fault::argument(2, "data string too short");
    let (mut offset, base) = (start.min(data.len() + 1), stack.top());
    while let Some((kind, mut size)) = format.next_field(&mut offset)? {
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if kind == Type::ZeroTerminated {
            let end = rest.iter().position(|&byte| byte == 0);
            size = end.ok_or(Fault::new("unfinished string in data"))? + 1;
        } else if kind == Type::Chars && size == 0 {
            let last = stack.top();
            if last == base || stack.kind(last) != Kind::Number {
                return Err(Fault::new("format 'c0' needs a previous size"));
            }
            size = usize::try_from(stack.number(last) as i64).map_err(|_| too_short())?;
            stack.truncate(last - 1);
        }
        let field = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        match kind {
            Type::Padding => continue,
            Type::Chars => stack.push_bytes(field),
            Type::ZeroTerminated => stack.push_bytes(&field[..size - 1]),
            Type::Unsigned => stack.push_number(format.read(field) as f64),
            Type::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                stack.push_number(((format.read(field) << unused) as i64 >> unused) as f64)
            }
            Type::Float if size == 4 => {
                stack.push_number(f32::from_bits(format.read(field) as u32).into())
            }
            Type::Float => stack.push_number(f64::from_bits(format.read(field))),
        }?;
    }
    Ok(Return::Values(stack.push_number((offset + 1) as f64)? - base))
}

fn size(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let (mut format, mut offset) = (Format::of(stack)?, 0);
    while let Some(field) = format.next_field(&mut offset)? {
        match field {
            (Type::ZeroTerminated, _) => {
                return Err(Fault::argument(1, "option 's' has no fixed size"));
            }
            (Type::Chars, 0) => return Err(Fault::argument(1, "option 'c0' has no fixed size")),
            (_, size) => offset += size,
        }
    }
    one(stack.push_number(offset as f64))
}
