//! A script's result as a reply. No metamethod runs, so the script is over by now.

use picket_resp::{Protocol, Reply};

use super::ErrorValue;
use crate::Outcome;
use crate::vm::{Kind, Result, Slot, Stack};

/// A table that holds itself is cut off here.
const MAX_DEPTH: usize = 1000;

/// Writes `value`. `protocol` is the one that the script chose, which decides what booleans mean.
pub(crate) fn to_reply(
    stack: &mut Stack,
    value: Slot,
    protocol: Protocol,
    out: &mut Reply,
) -> Result<Outcome> {
    Writer { start: out.len(), out, protocol }.value(stack, value, 0)
}

struct Writer<'a> {
    out: &'a mut Reply,
    start: usize,
    protocol: Protocol,
}

impl Writer<'_> {
    fn value(&mut self, stack: &mut Stack, value: Slot, depth: usize) -> Result<Outcome> {
        if depth > 0 {
            // Tables that share their parts can be small, and yet endless when written out.
            stack.afford(self.out.len() - self.start)?;
        }
        match stack.kind(value) {
            Kind::String => self.out.bulk(stack.bytes(value).unwrap_or_default()),
            Kind::Number => self.out.int(truncate(stack.number(value))),
            Kind::Boolean if self.protocol == Protocol::Resp3 => {
                self.out.bool(stack.is_true(value))
            }
            Kind::Boolean if stack.is_true(value) => self.out.int(1),
            Kind::Table if depth == MAX_DEPTH || !stack.can_recurse() => {
                self.out.error("ERR reached lua stack limit");
            }
            Kind::Table => {
                let top = stack.top();
                let special = self.scalar_table(stack, value)?;
                stack.truncate(top);
                if let Some(outcome) = special {
                    return Ok(outcome);
                }
                self.collection(stack, value, depth + 1)?;
                stack.truncate(top);
            }
            _ => self.out.null(),
        }
        Ok(Outcome::Value)
    }

    /// Writes a table that stands for one value of a type that Lua lacks, if it is one.
    fn scalar_table(&mut self, stack: &mut Stack, table: Slot) -> Result<Option<Outcome>> {
        if let Some(error) = ErrorValue::of_table(stack, table)? {
            self.out.error(error.text);
            return Ok(Some(error.outcome));
        }
        if let Some(status) = field(stack, table, "ok", Kind::String)? {
            self.out.status(stack.bytes(status).unwrap_or_default());
        } else if let Some(double) = field(stack, table, "double", Kind::Number)? {
            self.out.double(stack.number(double));
        } else if let Some(digits) = field(stack, table, "big_number", Kind::String)? {
            self.big_number(stack.bytes(digits).unwrap_or_default());
        } else if let Some(verbatim) = field(stack, table, "verbatim_string", Kind::Table)?
            && let Some(format) = field(stack, verbatim, "format", Kind::String)?
            && let Some(text) = field(stack, verbatim, "string", Kind::String)?
        {
            let [format, text] = [format, text].map(|slot| stack.bytes(slot).unwrap_or_default());
            self.verbatim(format, text);
        } else {
            return Ok(None);
        }
        Ok(Some(Outcome::Value))
    }

    fn collection(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result {
        if let Some(map) = field(stack, table, "map", Kind::Table)? {
            return self.entries(stack, map, Reply::map, |writer, stack, key, value| {
                writer.value(stack, key, depth)?;
                writer.value(stack, value, depth)
            });
        }
        if let Some(set) = field(stack, table, "set", Kind::Table)? {
            return self.entries(stack, set, Reply::set, |writer, stack, key, _| {
                writer.value(stack, key, depth)
            });
        }
        let length = count_elements(stack, table)?;
        self.out.array(length);
        for position in 1..=length {
            let element = stack.element(table, position)?;
            self.value(stack, element, depth)?;
            stack.truncate(element - 1);
        }
        Ok(())
    }

    /// The header comes last, since the collector may empty a weak table while it is written.
    fn entries(
        &mut self,
        stack: &mut Stack,
        table: Slot,
        header: fn(&mut Reply, usize),
        write: impl Fn(&mut Self, &mut Stack, Slot, Slot) -> Result<Outcome>,
    ) -> Result {
        let (start, mut count) = (self.out.mark(), 0);
        stack.for_each(table, |stack, key, value| {
            count += 1;
            write(self, stack, key, value).map(drop)
        })?;
        self.out.insert(start, |out| header(out, count));
        Ok(())
    }

    fn big_number(&mut self, digits: &[u8]) {
        let on_one_line = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        let digits: Vec<u8> = digits.iter().map(on_one_line).collect();
        if self.out.is_resp3() {
            [b"(", digits.as_slice(), b"\r\n"].iter().for_each(|part| self.out.raw(part));
        } else {
            self.out.bulk(digits);
        }
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        self.out.verbatim(text);
        if self.out.is_resp3() {
            let format_at = self.out.len() - text.len() - b"txt:\r\n".len();
            for (index, byte) in self.out.buffer()[format_at..][..3].iter_mut().enumerate() {
                *byte = format.get(index).copied().unwrap_or(b' ');
            }
        }
    }
}

/// Pushes a field, if it has this type.
fn field(stack: &mut Stack, table: Slot, name: &'static str, kind: Kind) -> Result<Option<Slot>> {
    let slot = stack.field(table, name)?;
    if stack.kind(slot) == kind {
        return Ok(Some(slot));
    }
    stack.truncate(slot - 1);
    Ok(None)
}

/// An array ends at its first `nil`.
fn count_elements(stack: &mut Stack, table: Slot) -> Result<usize> {
    let mut count = 0;
    loop {
        let element = stack.element(table, count + 1)?;
        let kind = stack.kind(element);
        stack.truncate(element - 1);
        if kind == Kind::Nil {
            return Ok(count);
        }
        count += 1;
    }
}

/// What does not fit becomes the least integer, as it does in Redis on x86-64.
fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
