//! Managing groups, and replicating what happens in them.

use picket_store::{Db, Edit, Group, Stream, StreamId};

use super::{id_text, no_group, no_key_or_group, parse_id};
use crate::command::Rewrite;
use crate::command::prelude::*;

const NEW_CONSUMER: Event = Class::Stream.event("xgroup-createconsumer");
const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// A consumer at work in a group. What it does depends on the time, so each step is replicated as
/// a command that states its result.
pub(super) struct Member<'a> {
    pub(super) stream: Edit<'a, Stream>,
    rewrite: &'a mut Rewrite,
    /// The key, the group and the consumer.
    names: [&'a [u8]; 3],
    pub(super) now: UnixMillis,
}

impl<'a> Member<'a> {
    pub(super) fn find(
        db: &'a mut Db<'_>,
        rewrite: &'a mut Rewrite,
        names: [&'a [u8]; 3],
    ) -> Outcome<Self> {
        let (now, stream) = (
            db.now(),
            db.edit::<Stream>(names[0])?.filter(|stream| stream.group(names[1]).is_some()),
        );
        Ok(Self {
            stream: stream.ok_or_else(|| no_key_or_group(names[0], names[1], ""))?,
            rewrite,
            names,
            now,
        })
    }

    pub(super) fn group(&self) -> &Group {
        self.stream.group(self.names[1]).expect("it was there when the member was found")
    }

    fn group_mut(&mut self) -> &mut Group {
        self.stream.group_mut(self.names[1]).expect("it was there when the member was found")
    }

    /// Notes that the consumer was seen, which creates it if need be.
    pub(super) fn arrive(&mut self) {
        let ([key, group, name], now) = (self.names, self.now);
        if self.group_mut().add_consumer(name, now) {
            self.stream.changed(NEW_CONSUMER);
            self.rewrite.replace(&[b"XGROUP", b"CREATECONSUMER", key, group, name]);
        }
        self.group_mut().consumer_mut(name).into_iter().for_each(|consumer| consumer.seen = now);
    }

    pub(super) fn note_activity(&mut self) {
        let (name, now) = (self.names[2], self.now);
        self.group_mut()
            .consumer_mut(name)
            .into_iter()
            .for_each(|consumer| consumer.active = Some(now));
    }

    /// Delivers one of the consumer's own entries again. As in Redis, that is not replicated.
    pub(super) fn redeliver(&mut self, id: StreamId) {
        let (name, now) = (self.names[2], self.now);
        let count = self.group().pending().get(&id).map_or(0, |delivery| delivery.count);
        self.group_mut().assign(id, name, now, count.saturating_add(1));
    }

    /// Makes an entry the consumer's.
    pub(super) fn take(&mut self, id: StreamId, at: UnixMillis, count: u64) {
        let [key, group, name] = self.names;
        self.group_mut().assign(id, name, at, count);
        self.note_activity();
        self.stream.changed_quietly();
        let (id, at, count, last) = (
            id_text(id),
            Digits::of(at.0),
            Digits::of(count),
            id_text(self.group().last_delivered),
        );
        self.rewrite.replace(&[
            b"XCLAIM",
            key,
            group,
            name,
            b"0",
            &id,
            b"TIME",
            &at,
            b"RETRYCOUNT",
            &count,
            b"FORCE",
            b"JUSTID",
            b"LASTID",
            &last,
        ]);
    }

    /// Forgets a pending entry that the stream no longer has.
    pub(super) fn forget(&mut self, id: StreamId) {
        if self.group_mut().acknowledge(id) {
            self.stream.changed_quietly();
            self.rewrite.replace(&[b"XACK", self.names[0], self.names[1], &id_text(id)]);
        }
    }

    pub(super) fn advance(&mut self, last_delivered: StreamId, entries_read: Option<u64>) {
        let group = self.group_mut();
        (group.last_delivered, group.entries_read) = (last_delivered, entries_read);
        self.stream.changed_quietly();
        let read = Digits::of(entries_read.map_or(-1, |count| count.min(i64::MAX as u64) as i64));
        self.rewrite.replace(&[
            b"XGROUP",
            b"SETID",
            self.names[0],
            self.names[1],
            &id_text(last_delivered),
            b"ENTRIESREAD",
            &read,
        ]);
    }
}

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
