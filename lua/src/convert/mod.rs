//! Between RESP and Lua values, by Redis's rules.

mod from_reply;
mod to_reply;

pub(crate) use from_reply::{from_reply, push_wrapped};
pub(crate) use to_reply::to_reply;

use crate::Outcome;
use crate::libraries::format_number;
use crate::vm::{Kind, Result, Slot, Stack};

/// Marks an error table that a command produced. Scripts can see the name, so it is Redis's.
const FROM_COMMAND: &str = "ignore_error_stats_update";

/// A Lua value read as an error reply.
pub(crate) struct ErrorValue {
    pub(crate) text: Vec<u8>,
    pub(crate) outcome: Outcome,
}

impl ErrorValue {
    /// Reads a table of the form `{err = "..."}`.
    fn of_table(stack: &mut Stack, table: Slot) -> Result<Option<Self>> {
        let text = stack.field(table, "err")?;
        let Some(text) = stack.bytes(text).map(|text| text.trim_ascii_end().to_vec()) else {
            return Ok(None);
        };
        let mark = stack.field(table, FROM_COMMAND)?;
        let outcome =
            if stack.is_true(mark) { Outcome::CommandError } else { Outcome::ScriptError };
        Ok(Some(Self { text, outcome }))
    }

    /// Reads whatever a script raised.
    pub(crate) fn raised(stack: &mut Stack, value: Slot) -> Result<Self> {
        let mut text = b"ERR ".to_vec();
        match stack.kind(value) {
            Kind::Table => match Self::of_table(stack, value)? {
                Some(error) => return Ok(error),
                None => text.extend(b"unknown error"),
            },
            Kind::String => text.extend(stack.bytes(value).unwrap_or_default()),
            Kind::Number => format_number(stack.number(value), 14, &mut text),
            Kind::Boolean => text.extend(stack.is_true(value).to_string().bytes()),
            other => text.extend(other.name().bytes()),
        }
        Ok(Self { text, outcome: Outcome::ScriptError })
    }
}
