//! Each type's encoding, as we write it.

use std::io::{self, Write};

use super::output::Output;
use super::read_collections::{PACKED_NODE, PLAIN_NODE};
use super::tag;
use crate::{
    Contents, End, Entry, Hash, List, Set, SortedSet, UnixMillis, Value, hash, listpack, set,
    sorted_set,
};

pub(super) fn tag_of(entry: &Entry) -> u8 {
    match entry.value() {
        None | Some(Value::String(_)) => tag::STRING,
        Some(Value::List(_)) => tag::LIST_QUICKLIST_2,
        Some(Value::Set(Set(set::Encoding::Ints(_)))) => tag::SET_INTSET,
        // Version 10 has no packed form for other sets.
        Some(Value::Set(_)) => tag::SET,
        Some(Value::Hash(Hash(hash::Encoding::Packed(_)))) => tag::HASH_LISTPACK,
        Some(Value::Hash(hash)) if hash.deadline() != UnixMillis::NEVER => tag::HASH_EXPIRING,
        Some(Value::Hash(_)) => tag::HASH,
        Some(Value::SortedSet(SortedSet(sorted_set::Encoding::Packed(_)))) => {
            tag::SORTED_SET_LISTPACK
        }
        Some(Value::SortedSet(_)) => tag::SORTED_SET_2,
        Some(Value::Stream(_)) => tag::STREAM_2,
    }
}

pub(super) fn write_contents(output: &mut Output<impl Write>, entry: &Entry) -> io::Result<()> {
    match entry.contents() {
        Contents::Inline(text) => output.string(text),
        Contents::Value(Value::String(text)) => output.string(text),
        Contents::Value(Value::List(list)) => write_list(output, list),
        Contents::Value(Value::Set(set)) => write_set(output, set),
        Contents::Value(Value::Hash(hash)) => write_hash(output, hash),
        Contents::Value(Value::SortedSet(set)) => write_sorted_set(output, set),
        Contents::Value(Value::Stream(stream)) => output.stream(stream),
    }
}

fn write_list(output: &mut Output<impl Write>, list: &List) -> io::Result<()> {
    let mut nodes = list.listpacks();
    output.count(nodes.len());
    nodes.try_for_each(|packed| match packed.iter().next() {
        // Only a single element makes a node this large, and Redis cannot load that packed.
        Some(element) if packed.size() >= listpack::MAX_SIZE => {
            output.length(PLAIN_NODE);
            output.string(&element.text())
        }
        _ => {
            output.length(PACKED_NODE);
            output.string(&packed.to_rdb())
        }
    })
}

fn write_set(output: &mut Output<impl Write>, set: &Set) -> io::Result<()> {
    if let set::Encoding::Ints(ints) = &set.0 {
        return output.string(&ints.to_rdb());
    }
    output.count(set.len());
    set.iter().try_for_each(|member| output.string(&member))
}

fn write_hash(output: &mut Output<impl Write>, hash: &Hash) -> io::Result<()> {
    if let hash::Encoding::Packed(packed) = &hash.0 {
        return output.string(&packed.to_rdb());
    }
    let has_expiries = hash.deadline() != UnixMillis::NEVER;
    let earliest =
        has_expiries.then(|| hash.iter().filter_map(|field| field.expiry).min()).flatten();
    earliest.into_iter().for_each(|earliest| output.fixed(&earliest.0.to_le_bytes()));
    output.count(hash.len());
    hash.iter().try_for_each(|field| {
        if let Some(earliest) = earliest {
            output.length(field.expiry.map_or(0, |expiry| expiry.since(earliest) as u64 + 1));
        }
        output.string(&field.name)?;
        output.string(&field.value)
    })
}

fn write_sorted_set(output: &mut Output<impl Write>, set: &SortedSet) -> io::Result<()> {
    if let sorted_set::Encoding::Packed(packed) = &set.0 {
        return output.string(&packed.to_rdb());
    }
    output.count(set.len());
    // Redis loads fastest from the highest down.
    set.range(0..set.len(), End::Back).try_for_each(|(member, score)| {
        output.string(&member).map(|()| output.fixed(&score.to_le_bytes()))
    })
}
