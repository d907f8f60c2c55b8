//! Streams.

mod claim;
mod entries;
mod groups;
mod info;
mod member;
mod read;

use std::ops::RangeInclusive;

use picket_resp::number::parse_u64;
use picket_store::{End, StreamEntry, StreamId};

pub use self::read::has_block_option;
use crate::handler::keys::{Extent, KeySpec, Start};
use crate::handler::prelude::*;

const UPDATED: &[KeySpec] = &[keys::at(1, Access::Update)];
const SHRUNK: &[KeySpec] = &[keys::at(1, Access::Delete)];
const READ: &[KeySpec] = &[keys::at(1, Access::Read)];
const DESCRIBED: &[KeySpec] = &[keys::at(2, Access::Read)];

const fn after_streams(from: usize) -> KeySpec {
    KeySpec {
        start: Start::Keyword { word: "streams", from, find: read::find_streams },
        extent: Extent::FirstHalf,
        access: Access::Read,
    }
}

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "stream",
    category: Categories::STREAM,
    commands: &[
        data("xadd", -5, entries::xadd).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(UPDATED)
            .doc("key [NOMKSTREAM] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] id field value [field value ...]", "Adds an entry, with a new id if the one given is *."),
        data("xtrim", -4, entries::xtrim).is(&[Flags::WRITE]).keys(SHRUNK)
            .doc("key <MAXLEN | MINID> [= | ~] threshold [LIMIT count]", "Removes the oldest entries."),
        data("xdel", -3, entries::xdel).is(&[Flags::WRITE, Flags::FAST]).keys(SHRUNK)
            .doc("key id [id ...]", "Removes entries."),
        data("xsetid", -3, entries::xsetid).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(UPDATED)
            .doc("key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]", "Sets what a stream remembers of past entries."),
        data("xlen", 2, entries::xlen).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)])
            .doc("key", "Returns the number of entries."),
        data("xrange", -4, |call, args| entries::range(call, args, End::Front)).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key start end [COUNT count]", "Returns entries, oldest first."),
        data("xrevrange", -4, |call, args| entries::range(call, args, End::Back)).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key end start [COUNT count]", "Returns entries, newest first."),
        data("xread", -4, read::xread).is(&[Flags::READ_ONLY, Flags::BLOCKING]).keys(&[after_streams(1)])
            .doc("[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]", "Returns the entries after some ids, waiting for one if asked to."),
        data("xreadgroup", -7, read::xreadgroup).is(&[Flags::WRITE, Flags::BLOCKING]).keys(&[after_streams(4)])
            .doc("GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]", "Gives a consumer new entries, or its pending ones again."),
        data("xack", -4, groups::xack).is(&[Flags::WRITE, Flags::FAST]).keys(UPDATED)
            .doc("key group id [id ...]", "Acknowledges entries."),
        data("xpending", -3, info::xpending).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key group [[IDLE min-idle-time] start end count [consumer]]", "Describes a group's pending entries."),
        data("xclaim", -6, claim::xclaim).is(&[Flags::WRITE, Flags::FAST]).keys(UPDATED)
            .doc("key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]", "Takes pending entries over."),
        data("xautoclaim", -6, claim::xautoclaim).is(&[Flags::WRITE, Flags::FAST]).keys(SHRUNK)
            .doc("key group consumer min-idle-time start [COUNT count] [JUSTID]", "Finds idle pending entries and takes them over."),
        container("xgroup", "Manages consumer groups.", &[
            data("create", -5, groups::create).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(2, Access::Insert)])
                .doc("key group id [MKSTREAM] [ENTRIESREAD entries-read]", "Creates a group that reads after an id, or after the last for $."),
            data("setid", -5, groups::setid).is(&[Flags::WRITE]).keys(&[keys::at(2, Access::Update)])
                .doc("key group id [ENTRIESREAD entries-read]", "Moves a group's place."),
            data("destroy", 4, groups::destroy).is(&[Flags::WRITE]).keys(&[keys::at(2, Access::Delete)])
                .doc("key group", "Removes a group."),
            data("createconsumer", 5, groups::createconsumer).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(2, Access::Insert)])
                .doc("key group consumer", "Adds a consumer."),
            data("delconsumer", 5, groups::delconsumer).is(&[Flags::WRITE]).keys(&[keys::at(2, Access::Delete)])
                .doc("key group consumer", "Removes a consumer and its pending entries."),
            help(),
        ]),
        container("xinfo", "Describes streams and their groups.", &[
            data("stream", -3, info::stream).is(&[Flags::READ_ONLY]).keys(DESCRIBED)
                .doc("key [FULL [COUNT count]]", "Describes a stream."),
            data("groups", 3, info::groups).is(&[Flags::READ_ONLY]).keys(DESCRIBED)
                .doc("key", "Describes a stream's groups."),
            data("consumers", 4, info::consumers).is(&[Flags::READ_ONLY]).keys(DESCRIBED)
                .doc("key group", "Describes a group's consumers."),
            help(),
        ]),
    ],
};

const INVALID_ID: Error =
    Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// Reads `millis-sequence`, or `millis` with the sequence given.
fn parse_id_or(arg: &[u8], sequence: u64) -> Outcome<StreamId> {
    let mut parts =
        arg.splitn(2, |&byte| byte == b'-').map(|part| parse_u64(part).ok_or(INVALID_ID));
    Ok(StreamId {
        millis: parts.next().ok_or(INVALID_ID)??,
        sequence: parts.next().unwrap_or(Ok(sequence))?,
    })
}

fn parse_id(arg: &[u8]) -> Outcome<StreamId> {
    parse_id_or(arg, 0)
}

/// Reads one end of a range: an id, `-` or `+`, or `(` and an id that is itself left out.
fn parse_bound(arg: &[u8], end: End) -> Outcome<StreamId> {
    let sequence = if end == End::Front { 0 } else { u64::MAX };
    match (arg, end) {
        (b"-", _) => Ok(StreamId::MIN),
        (b"+", _) => Ok(StreamId::MAX),
        ([b'(', id @ ..], End::Front) => parse_id_or(id, sequence)?
            .next()
            .ok_or_else(|| Error::new("invalid start ID for the interval")),
        ([b'(', id @ ..], End::Back) => parse_id_or(id, sequence)?
            .previous()
            .ok_or_else(|| Error::new("invalid end ID for the interval")),
        _ => parse_id_or(arg, sequence),
    }
}

fn parse_range(start: &[u8], end: &[u8]) -> Outcome<RangeInclusive<StreamId>> {
    Ok(parse_bound(start, End::Front)?..=parse_bound(end, End::Back)?)
}

/// An id as text, on the stack.
fn id_text(id: StreamId) -> smallvec::SmallVec<[u8; 64]> {
    let mut text = smallvec::SmallVec::from_slice(&Digits::of(id.millis));
    text.push(b'-');
    text.extend_from_slice(&Digits::of(id.sequence));
    text
}

fn write_entry(reply: &mut Reply, entry: &StreamEntry<'_>) {
    reply.array(2);
    reply.bulk(id_text(entry.id));
    reply.bulks(entry.words());
}

fn write_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = StreamEntry<'a>>) {
    let start = reply.mark();
    let count = entries.map(|entry| write_entry(reply, &entry)).count();
    reply.insert(start, |header| header.array(count));
}

/// `suffix` says which command or option needed the group.
fn no_key_or_group(key: &[u8], group: &[u8], suffix: &str) -> Error {
    Error::coded(format!(
        "NOGROUP No such key '{}' or consumer group '{}'{suffix}",
        key.shown(),
        group.shown()
    ))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::coded(format!(
        "NOGROUP No such consumer group '{}' for key name '{}'",
        group.shown(),
        key.shown()
    ))
}
