//! Each type's encoding, as we write it.

use std::io::{self, Write};

use super::output::Output;
use super::tag;
use crate::{Contents, Entry, Set, Value, set};

pub(super) fn tag_of(entry: &Entry) -> u8 {
    match entry.value() {
        None | Some(Value::String(_)) => tag::STRING,
        Some(Value::Set(Set(set::Encoding::Ints(_)))) => tag::SET_INTSET,
        // Version 10 has no packed form for other sets.
        Some(Value::Set(_)) => tag::SET,
    }
}

pub(super) fn write_contents(output: &mut Output<impl Write>, entry: &Entry) -> io::Result<()> {
    match entry.contents() {
        Contents::Inline(text) => output.string(text),
        Contents::Value(Value::String(text)) => output.string(text),
        Contents::Value(Value::Set(set)) => write_set(output, set),
    }
}

fn write_set(output: &mut Output<impl Write>, set: &Set) -> io::Result<()> {
    if let set::Encoding::Ints(ints) = &set.0 {
        return output.string(&ints.to_rdb());
    }
    output.count(set.len());
    set.iter().try_for_each(|member| output.string(&member))
}
