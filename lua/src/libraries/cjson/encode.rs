//! Lua values as JSON.

use super::{InvalidNumbers, Settings, require_one_argument};
use crate::context::Context;
use crate::libraries::{format_number, one};
use crate::vm::{Fault, Kind, Result, Return, Slot, Stack};

pub(super) fn encode(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    require_one_argument(stack)?;
    let mut encoder = Encoder { settings: context.json, out: Vec::with_capacity(128) };
    encoder.value(stack, 1, 0)?;
    one(stack.push_bytes(encoder.out))
}

struct Encoder {
    settings: Settings,
    out: Vec<u8>,
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack, value: Slot, depth: i32) -> Result {
        stack.afford(self.out.len())?;
        match stack.kind(value) {
            Kind::Table => return self.table(stack, value, depth + 1),
            Kind::String => return self.string(stack, value),
            Kind::Number => return self.number(stack.number(value)),
            Kind::Boolean if stack.is_true(value) => self.out.extend(b"true"),
            Kind::Boolean => self.out.extend(b"false"),
            Kind::Nil | Kind::Null => self.out.extend(b"null"),
            other => return Err(refusal(other, "type not supported")),
        }
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack, table: Slot, depth: i32) -> Result {
        if depth > self.settings.encode_max_depth || !stack.can_recurse() {
            return Err(Fault::new(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(length) = self.array_length(stack, table)? else {
            return self.object(stack, table, depth);
        };
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            let element = stack.element(table, position)?;
            self.value(stack, element, depth)?;
            stack.truncate(element - 1);
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: Slot, depth: i32) -> Result {
        self.out.push(b'{');
        let start = self.out.len();
        stack.for_each(table, |stack, key, value| {
            self.out.extend((self.out.len() > start).then_some(b','));
            self.key(stack, key)?;
            self.value(stack, value, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }

    fn key(&mut self, stack: &Stack, key: Slot) -> Result {
        match stack.kind(key) {
            Kind::String => self.string(stack, key)?,
            Kind::Number => {
                self.out.push(b'"');
                self.number(stack.number(key))?;
                self.out.push(b'"');
            }
            other => return Err(refusal(other, "table key must be a number or string")),
        }
        self.out.push(b':');
        Ok(())
    }

    /// The length of a table that is to be an array. An empty table is an object.
    fn array_length(&self, stack: &mut Stack, table: Slot) -> Result<Option<usize>> {
        let (mut count, mut highest, mut all_positions) = (0.0, 0.0_f64, true);
        stack.for_each(table, |stack, key, _| {
            let position = if stack.kind(key) == Kind::Number { stack.number(key) } else { 0.0 };
            all_positions &= position >= 1.0 && position.fract() == 0.0;
            (count, highest) = (count + 1.0, highest.max(position));
            Ok(())
        })?;
        if !all_positions || count == 0.0 {
            return Ok(None);
        }
        let Settings { sparse_convert, sparse_ratio: ratio, sparse_safe: safe, .. } = self.settings;
        let is_sparse =
            ratio > 0 && highest > count * f64::from(ratio) && highest > f64::from(safe);
        if is_sparse && !sparse_convert {
            return Err(refusal(Kind::Table, "excessively sparse array"));
        }
        Ok((!is_sparse).then_some(highest as usize))
    }

    fn number(&mut self, number: f64) -> Result {
        match self.settings.encode_invalid_numbers {
            InvalidNumbers::Refused if !number.is_finite() => {
                return Err(refusal(Kind::Number, "must not be NaN or Inf"));
            }
            InvalidNumbers::Null if !number.is_finite() => self.out.extend(b"null"),
            _ => format_number(number, self.settings.precision as usize, &mut self.out),
        }
        Ok(())
    }

    fn string(&mut self, stack: &Stack, string: Slot) -> Result {
        let mut rest = stack.bytes(string).unwrap_or_default();
        let needs_escape = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f);
        self.out.push(b'"');
        while let Some(at) = rest.iter().position(needs_escape) {
            stack.afford(self.out.len())?;
            self.out.extend_from_slice(&rest[..at]);
            self.out.push(b'\\');
            match rest[at] {
                0x08 => self.out.push(b'b'),
                0x0c => self.out.push(b'f'),
                b'\n' => self.out.push(b'n'),
                b'\r' => self.out.push(b'r'),
                b'\t' => self.out.push(b't'),
                byte @ (b'"' | b'\\' | b'/') => self.out.push(byte),
                byte => self.out.extend(format!("u{byte:04x}").bytes()),
            }
            rest = &rest[at + 1..];
        }
        self.out.extend_from_slice(rest);
        self.out.push(b'"');
        Ok(())
    }
}

fn refusal(kind: Kind, reason: &str) -> Fault {
    Fault::new(format!("Cannot serialise {}: {reason}", kind.name()))
}
