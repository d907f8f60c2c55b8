//! `XREAD` and `XREADGROUP`.

use std::ops::Bound;
use std::time::Duration;

use picket_resp::Mark;
use picket_store::{End, Kind, Stream, StreamId};

use super::member::Member;
use super::{id_text, no_key_or_group, parse_id, write_entries, write_entry};
use crate::handler::prelude::*;

#[derive(Default)]
struct Request<'a> {
    count: usize,
    /// Present if it may block.
    timeout: Option<Option<Duration>>,
    /// The group and the consumer.
    member: Option<[&'a [u8]; 2]>,
    no_ack: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, is_grouped: bool, now: UnixMillis) -> Outcome<Self> {
        let (mut request, mut options) =
            (Self { count: usize::MAX, ..Self::default() }, Options(&args[1..]));
        let misplaced = |option: &str| {
            Error::new(format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        loop {
            match &*options.keyword().ok_or(Error::SYNTAX)? {
                "block" => request.timeout = Some(args::timeout_millis(options.value()?, now)?),
                "count" => {
                    request.count = usize::try_from(options.value()?.int()?)
                        .ok()
                        .filter(|&count| count > 0)
                        .unwrap_or(usize::MAX)
                }
                "group" if !is_grouped && options.0.len() >= 2 => return Err(misplaced("GROUP")),
                "group" => request.member = Some([options.value()?, options.value()?]),
                "noack" if !is_grouped => return Err(misplaced("NOACK")),
                "noack" => request.no_ack = true,
                "streams" if !options.0.is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        if !options.0.len().is_multiple_of(2) {
            let (name, sign) = if is_grouped { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::new(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an ID or '{sign}' must be specified."
            )));
        }
        (request.keys, request.ids) = options.0.split_at(options.0.len() / 2);
        Ok(request)
    }

    /// Ends a reply for which `count` streams were written from `start` on or, if none was, waits
    /// to run `args`.
    fn finish(&self, call: &mut Call<'_>, start: Mark, count: usize, args: Args<'_>) -> Outcome {
        if count > 0 {
            call.reply.insert(start, |header| {
                if header.is_resp3() { header.map(count) } else { header.array(count) }
            });
            return Ok(());
        }
        call.may_block &= self.timeout.is_some();
        call.wait_for(self.keys, Kind::Stream, self.timeout.flatten(), args)?;
        call.block.iter_mut().for_each(|block| block.wake_on_loss = self.member.is_some());
        Ok(())
    }
}

/// Where an option is, up to `STREAMS`. A group or a consumer that has an option's name is none.
fn find_option(args: Args<'_>, wanted: &str) -> Option<usize> {
    let mut at = 1;
    loop {
        at += match &*args.get(at)?.keyword() {
            option if option == wanted => return Some(at),
            "streams" => return None,
            "group" => 3,
            _ => 1,
        };
    }
}

/// Where the word before the keys is.
pub(super) fn find_streams(args: Args<'_>) -> Option<usize> {
    find_option(args, "streams")
}

/// Whether an `XREAD` or `XREADGROUP` asks to wait.
pub fn has_block_option(args: Args<'_>) -> bool {
    find_option(args, "block").is_some()
}

fn begin_stream(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn after(stream: &Stream, id: StreamId) -> impl Iterator<Item = picket_store::StreamEntry<'_>> {
    id.next().into_iter().flat_map(|first| stream.range(first..=StreamId::MAX, End::Front))
}

pub(super) fn xread(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (request, start) = (Request::parse(args, false, call.db.now())?, call.reply.mark());
    let (mut served, mut resolved) = (0, Vec::new());
    for (key, id) in request.keys.iter().zip(request.ids) {
        let stream = call.db.get::<Stream>(key)?;
        let id = match *id {
            b"$" => stream.map_or(StreamId::MIN, |stream| stream.history().last_id),
            b">" => {
                return Err(Error::new(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            id => parse_id(id)?,
        };
        let mut entries =
            stream.into_iter().flat_map(|stream| after(stream, id)).take(request.count).peekable();
        if entries.peek().is_some() {
            begin_stream(call.reply, key);
            write_entries(call.reply, entries);
            served += 1;
        }
        resolved.push(id_text(id));
    }
    // When it runs again, `$` must still mean what it meant now.
    let again: Vec<&[u8]> = args[..args.len() - resolved.len()]
        .iter()
        .copied()
        .chain(resolved.iter().map(|id| &id[..]))
        .collect();
    request.finish(call, start, served, &again)
}

pub(super) fn xreadgroup(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (request, start) = (Request::parse(args, true, call.db.now())?, call.reply.mark());
    let [group, consumer] =
        request.member.ok_or_else(|| Error::new("Missing GROUP option for XREADGROUP"))?;
    let mut places = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        let found = call.db.get::<Stream>(key)?.and_then(|stream| stream.group(group));
        found.ok_or_else(|| no_key_or_group(key, group, " in XREADGROUP with GROUP option"))?;
        places.push(match *id {
            b">" => None,
            b"$" => {
                return Err(Error::new(
                    "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
                     specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set.",
                ));
            }
            id => Some(parse_id(id)?),
        });
    }
    let mut served = 0;
    for (key, place) in request.keys.iter().zip(places) {
        let mut member = Member::find(&mut call.db, call.rewrite, [key, group, consumer])?;
        member.arrive();
        if place.is_some() || after(&member.stream, member.group().last_delivered).next().is_some()
        {
            begin_stream(call.reply, key);
            match place {
                Some(id) => redeliver(&mut member, consumer, id, request.count, call.reply),
                None => deliver(&mut member, &request, call.reply),
            }
            served += 1;
        }
        member.leave();
    }
    request.finish(call, start, served, args)
}

fn deliver(member: &mut Member<'_>, request: &Request<'_>, reply: &mut Reply) {
    let (mut ids, group) = (Vec::new(), member.group());
    write_entries(
        reply,
        after(&member.stream, group.last_delivered)
            .take(request.count)
            .inspect(|entry| ids.push(entry.id)),
    );
    let entries_read =
        ids.iter().fold(group.entries_read, |read, &id| member.stream.read_count_after(read, id));
    if !request.no_ack {
        ids.iter().for_each(|&id| member.take(id, member.now, 1));
    }
    ids.last().into_iter().for_each(|&last| member.advance(last, entries_read));
}

fn redeliver(
    member: &mut Member<'_>,
    consumer: &[u8],
    after: StreamId,
    count: usize,
    reply: &mut Reply,
) {
    let own = member.group().consumers().get(consumer).into_iter();
    let ids: Vec<_> = own
        .flat_map(|own| own.pending().range((Bound::Excluded(after), Bound::Unbounded)))
        .copied()
        .take(count)
        .collect();
    reply.array(ids.len());
    for id in ids {
        if member.stream.get(id).inspect(|entry| write_entry(reply, entry)).is_some() {
            member.redeliver(id);
        } else {
            reply.array(2);
            reply.bulk(id_text(id));
            reply.null_array();
        }
    }
}
