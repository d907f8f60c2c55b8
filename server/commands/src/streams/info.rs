//! `XINFO` and `XPENDING`.

use picket_store::{End, Group, Stream, StreamId};

use super::{id_text, no_group, no_key_or_group, parse_range, write_entries, write_entry};
use crate::handler::prelude::*;

fn int_or_null(reply: &mut Reply, value: Option<impl itoa::Integer>) {
    match value {
        Some(value) => reply.int(value),
        None => reply.null(),
    }
}

pub(super) fn stream(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (stream, reply) =
        (call.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?, &mut *call.reply);
    let full_count = match &args[3..] {
        [] => None,
        [full] if full.is("full") => Some(10),
        [full, option, count] if full.is("full") && option.is("count") => {
            Some(match count.int()? {
                ..0 => 10,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let history = stream.history();
    reply.map(if full_count.is_some() { 9 } else { 10 });
    reply.field("length").int(stream.len());
    // Redis keeps its nodes in a radix tree. Ours are in a deque, which counts as one node more.
    reply.field("radix-tree-keys").int(stream.node_count());
    reply.field("radix-tree-nodes").int(stream.node_count() + 1);
    reply.field("last-generated-id").bulk(id_text(history.last_id));
    reply.field("max-deleted-entry-id").bulk(id_text(history.max_deleted));
    reply.field("entries-added").int(signed(history.added));
    reply.field("recorded-first-entry-id").bulk(id_text(stream.first_id()));
    if let Some(count) = full_count {
        write_entries(
            reply.field("entries"),
            stream.range(StreamId::MIN..=StreamId::MAX, End::Front).take(count),
        );
        reply.field("groups").array(stream.groups().len());
        stream
            .groups()
            .for_each(|(name, group)| write_full_group(reply, stream, name, group, count));
        return Ok(());
    }
    reply.field("groups").int(stream.groups().len());
    for (name, end) in [("first-entry", End::Front), ("last-entry", End::Back)] {
        match stream.edge(end) {
            Some(entry) => write_entry(reply.field(name), &entry),
            None => reply.field(name).null(),
        }
    }
    Ok(())
}

fn write_place(reply: &mut Reply, stream: &Stream, group: &Group) {
    reply.field("last-delivered-id").bulk(id_text(group.last_delivered));
    int_or_null(reply.field("entries-read"), group.entries_read.map(signed));
    int_or_null(reply.field("lag"), stream.lag(group));
}

fn write_full_group(reply: &mut Reply, stream: &Stream, name: &[u8], group: &Group, count: usize) {
    let write_pending =
        |reply: &mut Reply, ids: &mut dyn ExactSizeIterator<Item = &StreamId>, with_owner: bool| {
            reply.field("pel-count").int(ids.len());
            reply.field("pending").array(ids.len().min(count));
            for id in ids.take(count) {
                let delivery = &group.pending()[id];
                reply.array(3 + usize::from(with_owner));
                reply.bulk(id_text(*id));
                with_owner.then(|| reply.bulk(&delivery.consumer));
                reply.int(delivery.at.0);
                reply.int(signed(delivery.count));
            }
        };
    reply.map(7);
    reply.field("name").bulk(name);
    write_place(reply, stream, group);
    write_pending(reply, &mut group.pending().keys(), true);
    reply.field("consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        reply.field("name").bulk(name);
        reply.field("seen-time").int(consumer.seen.0);
        reply.field("active-time").int(consumer.active.map_or(-1, |at| at.0));
        write_pending(reply, &mut consumer.pending().iter(), false);
    }
}

pub(super) fn groups(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (stream, reply) =
        (call.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?, &mut *call.reply);
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").int(group.consumers().len());
        reply.field("pending").int(group.pending().len());
        write_place(reply, stream, group);
    }
    Ok(())
}

pub(super) fn consumers(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (now, stream, reply) = (
        call.db.now(),
        call.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?,
        &mut *call.reply,
    );
    let consumers = stream.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?.consumers();
    reply.array(consumers.len());
    for (name, consumer) in consumers {
        reply.map(4);
        reply.field("name").bulk(name);
        reply.field("pending").int(consumer.pending().len());
        reply.field("idle").int(now.since(consumer.seen));
        reply.field("inactive").int(consumer.active.map_or(-1, |at| now.since(at)));
    }
    Ok(())
}

pub(super) fn xpending(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (min_idle, listing) = match &args[3..] {
        [option, idle, rest @ ..] if option.is("idle") && !rest.is_empty() => (idle.int()?, rest),
        rest => (0, rest),
    };
    let listing = match listing {
        [] => None,
        [start, end, count, consumer @ ..] if consumer.len() < 2 => {
            Some((count.int()?.max(0) as usize, parse_range(start, end)?, consumer.first()))
        }
        _ => return Err(Error::SYNTAX),
    };
    let (now, group) =
        (call.db.now(), call.db.get::<Stream>(args[1])?.and_then(|stream| stream.group(args[2])));
    let (group, reply) =
        (group.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?, &mut *call.reply);
    let Some((count, range, consumer)) = listing else {
        write_summary(reply, group);
        return Ok(());
    };
    let from = *range.start()..;
    let ids: Box<dyn Iterator<Item = &StreamId>> = match consumer {
        None => Box::new(group.pending().range(from).map(|(id, _)| id)),
        Some(name) => Box::new(
            group
                .consumers()
                .get(*name)
                .into_iter()
                .flat_map(move |consumer| consumer.pending().range(from.clone())),
        ),
    };
    let deliveries = ids.take_while(|id| range.contains(id)).map(|id| (id, &group.pending()[id]));
    let chosen: Vec<_> =
        deliveries.filter(|(_, delivery)| now.since(delivery.at) >= min_idle).take(count).collect();
    reply.array(chosen.len());
    for (id, delivery) in chosen {
        reply.array(4);
        reply.bulk(id_text(*id));
        reply.bulk(&delivery.consumer);
        reply.int(now.since(delivery.at));
        reply.int(signed(delivery.count));
    }
    Ok(())
}

fn write_summary(reply: &mut Reply, group: &Group) {
    let owners: Vec<_> =
        group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty()).collect();
    reply.array(4);
    reply.int(group.pending().len());
    for edge in [group.pending().keys().next(), group.pending().keys().next_back()] {
        reply.bulk_or_null(edge.map(|id| id_text(*id)));
    }
    if owners.is_empty() {
        reply.null_array()
    } else {
        reply.array(owners.len())
    }
    owners.iter().for_each(|(name, consumer)| {
        reply.bulks([&name[..], &Digits::of(consumer.pending().len())])
    });
}

/// A count as clients can read it: their integers are signed, and ours can be set just below the limit.
fn signed(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}
