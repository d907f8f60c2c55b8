//! `BITFIELD`.

use picket_resp::number::parse_i64;
use picket_store::LongString;

use crate::bitmaps::{SETBIT, bit, parse_offset, set_bit};
use crate::handler::prelude::*;

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: u32,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    fn parse(call: &Call<'_>, encoding: &[u8], offset: &[u8]) -> Outcome<Self> {
        let (is_signed, width) = match encoding {
            [b'i', width @ ..] if let Some(width @ 1..=64) = parse_i64(width) => {
                (true, width as u32)
            }
            [b'u', width @ ..] if let Some(width @ 1..=63) = parse_i64(width) => {
                (false, width as u32)
            }
            _ => {
                return Err(Error::new(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        Ok(Self { offset: parse_offset(call, offset, Some(width))?, width, is_signed })
    }

    fn bits(self) -> std::ops::Range<usize> {
        self.offset..self.offset + self.width as usize
    }

    fn min(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(self, value: i128) -> i64 {
        ((value - self.min()).rem_euclid(1 << self.width) + self.min()) as i64
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let nearest = value.clamp(self.min(), self.min() + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(value as i64),
        }
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrap(self.bits().fold(0, |value, offset| value << 1 | i128::from(bit(bytes, offset))))
    }

    /// Returns what to answer, which is nothing on an overflow that fails.
    fn run(self, action: Action, bytes: &mut [u8]) -> Option<i64> {
        let old = self.read(bytes);
        let (new, answer) = match action {
            Action::Get => return Some(old),
            // As in Redis, a negative value is a huge one to an unsigned field.
            Action::Set(value, overflow) if !self.is_signed => {
                (self.fit((value as u64).into(), overflow)?, old)
            }
            Action::Set(value, overflow) => (self.fit(value.into(), overflow)?, old),
            Action::Add(amount, overflow) => {
                self.fit(i128::from(old) + i128::from(amount), overflow).map(|sum| (sum, sum))?
            }
        };
        self.bits()
            .rev()
            .zip(0..)
            .for_each(|(offset, place)| set_bit(bytes, offset, new >> place & 1 == 1));
        Some(answer)
    }
}

fn parse(call: &Call<'_>, mut words: Args<'_>) -> Outcome<Vec<(Field, Action)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let [name, rest @ ..] = words {
        words = match (&*name.keyword(), rest) {
            ("get", [encoding, offset, later @ ..]) => {
                steps.push((Field::parse(call, encoding, offset)?, Action::Get));
                later
            }
            (name @ ("set" | "incrby"), [encoding, offset, value, later @ ..]) => {
                let action = if name == "set" { Action::Set } else { Action::Add };
                steps.push((Field::parse(call, encoding, offset)?, action(value.int()?, overflow)));
                later
            }
            ("overflow", [mode, later @ ..]) => {
                overflow = match &*mode.keyword() {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return Err(Error::new("Invalid OVERFLOW type specified")),
                };
                later
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(steps)
}

pub(crate) fn bitfield(call: &mut Call<'_>, args: Args<'_>, may_write: bool) -> Outcome {
    let steps = parse(call, &args[2..])?;
    let written = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    call.reply.array(steps.len());
    let Some(len) = written.map(|(field, _)| field.bits().end.div_ceil(8)).max() else {
        let bytes = call.db.text(args[1])?.unwrap_or_default();
        steps.iter().for_each(|(field, _)| call.reply.int(field.read(bytes)));
        return Ok(());
    };
    if !may_write {
        return Err(Error::new("BITFIELD_RO only supports the GET subcommand"));
    }
    let mut string = call.db.edit_or_create::<LongString>(args[1])?;
    let mut changes = usize::from(string.len() < len);
    let bytes = string.grown_to(len)?;
    for (field, action) in steps {
        let before = field.read(bytes);
        match field.run(action, bytes) {
            Some(answer) => call.reply.int(answer),
            None => call.reply.null(),
        }
        changes = changes.max(usize::from(field.read(bytes) != before));
    }
    string.changed_by(changes, SETBIT);
    Ok(())
}
