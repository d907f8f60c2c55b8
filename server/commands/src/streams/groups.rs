//! `XGROUP` and `XACK`.

use picket_store::{Group, Stream, StreamId};

use super::{no_group, parse_id};
use crate::handler::prelude::*;

pub(super) const NEW_CONSUMER: Event = Class::Stream.event("xgroup-createconsumer");
const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// Reads `[MKSTREAM] [ENTRIESREAD count]`.
fn parse_options(args: Args<'_>, may_create: bool) -> Outcome<(bool, Option<u64>)> {
    let (mut creates, mut entries_read, mut options) = (false, None, Options(&args[5..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "mkstream" if may_create => creates = true,
            "entriesread" if !options.0.is_empty() => match options.value()?.int()? {
                count @ -1.. => entries_read = u64::try_from(count).ok(),
                _ => return Err(Error::new("value for ENTRIESREAD must be positive or -1")),
            },
            _ => return Err(Error::subcommand_syntax(args)),
        }
    }
    Ok((creates, entries_read))
}

pub(super) fn create(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (creates, entries_read) = parse_options(args, true)?;
    let mut stream = call.db.edit_or_create::<Stream>(args[2])?;
    if stream.is_new() && !creates {
        return Err(NO_STREAM);
    }
    let id = if args[4] == b"$" { stream.history().last_id } else { parse_id(args[4])? };
    if !stream.add_group(args[3], Group::new(id, entries_read)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    stream.changed(Class::Stream.event("xgroup-create"));
    call.reply.ok();
    Ok(())
}

/// Runs `change` on the group that an `XGROUP` subcommand names. It returns the event, if any.
fn change_group(
    call: &mut Call<'_>,
    args: Args<'_>,
    change: impl FnOnce(&mut Group, StreamId, &mut Reply) -> Outcome<Option<Event>>,
) -> Outcome {
    let mut stream = call.db.edit::<Stream>(args[2])?.ok_or(NO_STREAM)?;
    let last_id = stream.history().last_id;
    let event = change(
        stream.group_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))?,
        last_id,
        call.reply,
    )?;
    event.into_iter().for_each(|event| stream.changed(event));
    Ok(())
}

pub(super) fn setid(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (_, entries_read) = parse_options(args, false)?;
    change_group(call, args, |group, last_id, reply| {
        group.last_delivered = match args[4] {
            b"$" => last_id,
            b"-" => StreamId::MIN,
            b"+" => StreamId::MAX,
            id => parse_id(id)?,
        };
        group.entries_read = entries_read;
        reply.ok();
        Ok(Some(Class::Stream.event("xgroup-setid")))
    })
}

pub(super) fn createconsumer(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let now = call.db.now();
    change_group(call, args, |group, _, reply| {
        let is_new = group.add_consumer(args[4], now);
        reply.flag(is_new);
        Ok(is_new.then_some(NEW_CONSUMER))
    })
}

pub(super) fn delconsumer(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    change_group(call, args, |group, _, reply| {
        let pending = group.remove_consumer(args[4]);
        reply.int(pending.unwrap_or(0));
        Ok(pending.map(|_| Class::Stream.event("xgroup-delconsumer")))
    })
}

pub(super) fn destroy(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut stream = call.db.edit::<Stream>(args[2])?.ok_or(NO_STREAM)?;
    let was_there = stream.remove_group(args[3]);
    stream.changed_by(was_there.into(), Class::Stream.event("xgroup-destroy"));
    call.reply.flag(was_there);
    Ok(())
}

pub(super) fn xack(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut stream, mut count) = (call.db.edit_or_create::<Stream>(args[1])?, 0);
    if let Some(group) = stream.group_mut(args[2]) {
        let ids = args[3..].iter().map(|id| parse_id(id)).collect::<Outcome<Vec<_>>>()?;
        count = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
    }
    (0..count).for_each(|_| stream.changed_quietly());
    call.reply.int(count);
    Ok(())
}
