//! Each type's encodings, old and new, as we read them.

use std::io::Read;

use super::input::{Input, Result};
use super::{Problem, tag};
use crate::intset::IntSet;
use crate::listpack::Listpack;
use crate::{Entry, LongString, Set, Text, Tuning, UnixMillis, Value, set};

/// Above this a string takes over the buffer that it was read into, instead of being copied.
const LARGE_STRING: usize = 64 * 1024;

/// Reads the value that `tag` announces. `scratch` is reused between calls.
pub(super) fn read_entry(
    input: &mut Input<impl Read>,
    tag: u8,
    key: &[u8],
    expiry: Option<UnixMillis>,
    tuning: &Tuning,
    scratch: &mut Vec<u8>,
) -> Result<Entry> {
    if u32::try_from(key.len()).is_err() {
        return Err(Problem::Damaged("a key"));
    }
    let value: Value = match tag {
        tag::STRING => {
            input.string_into(scratch)?;
            if scratch.len() < LARGE_STRING {
                return Ok(Entry::with_text(key, scratch, expiry));
            }
            LongString::from(std::mem::take(scratch)).into()
        }
        tag::SET | tag::SET_INTSET | tag::SET_LISTPACK => {
            read_set(input, tag, tuning, scratch)?.into()
        }
        tag::MODULE | tag::MODULE_PRERELEASE => {
            return Err(Problem::Module(module_name(input.length()?)));
        }
        _ => return Err(Problem::UnknownType(tag)),
    };
    Ok(Entry::with_value(key, value, expiry))
}

/// A module type's id is nine characters of six bits each, then ten bits of version.
pub(super) fn module_name(id: u64) -> String {
    const ALPHABET: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).map(|place| char::from(ALPHABET[(id >> (58 - 6 * place)) as usize & 63])).collect()
}

fn read_listpack(input: &mut Input<impl Read>, scratch: &mut Vec<u8>) -> Result<Listpack> {
    input.string_into(scratch)?;
    Listpack::from_rdb(scratch).ok_or(Problem::Damaged("a listpack"))
}

fn read_set(
    input: &mut Input<impl Read>,
    tag: u8,
    tuning: &Tuning,
    scratch: &mut Vec<u8>,
) -> Result<Set> {
    let mut set = Set::default();
    let mut add =
        |member: &[u8]| set.insert(member, tuning).then_some(()).ok_or(Problem::Damaged("a set"));
    match tag {
        tag::SET_INTSET => {
            input.string_into(scratch)?;
            let ints = IntSet::from_rdb(scratch).ok_or(Problem::Damaged("an intset"))?;
            if ints.len() <= tuning.set_max_intset_entries {
                return Ok(Set(set::Encoding::Ints(ints)));
            }
            ints.iter().try_for_each(|value| add(&Text::from(value)))?;
        }
        tag::SET_LISTPACK => {
            read_listpack(input, scratch)?.iter().try_for_each(|member| add(&member.text()))?;
        }
        _ => {
            for _ in 0..input.length()? {
                input.string_into(scratch)?;
                add(scratch)?;
            }
        }
    }
    Ok(set)
}
