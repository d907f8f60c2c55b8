//! Reading a value, whatever its type.

use std::io::Read;

use super::input::{Input, Result};
use super::read_collections::Reader;
use super::{Problem, tag};
use crate::{Entry, LongString, Tuning, UnixMillis, Value};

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
    let mut reader = Reader { input, tuning, scratch };
    let value: Value = match tag {
        tag::STRING => {
            input.value_into(scratch)?;
            if scratch.len() < LARGE_STRING {
                return Ok(Entry::with_text(key, scratch, expiry));
            }
            LongString::from(std::mem::take(scratch)).into()
        }
        tag::LIST | tag::LIST_ZIPLIST | tag::LIST_QUICKLIST | tag::LIST_QUICKLIST_2 => {
            reader.list(tag)?.into()
        }
        tag::SET | tag::SET_INTSET | tag::SET_LISTPACK => reader.set(tag)?.into(),
        tag::SORTED_SET
        | tag::SORTED_SET_2
        | tag::SORTED_SET_ZIPLIST
        | tag::SORTED_SET_LISTPACK => reader.sorted_set(tag)?.into(),
        tag::HASH
        | tag::HASH_ZIPMAP
        | tag::HASH_ZIPLIST
        | tag::HASH_LISTPACK
        | tag::HASH_EXPIRING_PRERELEASE..=tag::HASH_LISTPACK_EXPIRING => reader.hash(tag)?.into(),
        tag::STREAM | tag::STREAM_2 | tag::STREAM_3 => reader.stream(tag)?.into(),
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
