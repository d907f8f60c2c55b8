//! Taking pending entries over from other consumers.

use picket_store::{End, StreamId};

use super::member::Member;
use super::{id_text, parse_bound, parse_id, write_entry};
use crate::handler::prelude::*;

/// `XAUTOCLAIM` looks at this many pending entries for each that it is asked for.
const TRIES_PER_CLAIM: usize = 10;

#[derive(Default)]
struct Terms {
    min_idle: i64,
    at: Option<UnixMillis>,
    count: Option<u64>,
    force: bool,
    just_id: bool,
    /// The claim is how a master or the log says that a consumer read its own entry again.
    is_redelivery: bool,
}

enum Claim {
    Taken,
    Refused,
    /// The entry is gone from the stream.
    Gone,
}

fn claim(member: &mut Member<'_>, id: StreamId, terms: &Terms) -> Claim {
    if member.stream.get(id).is_none() {
        member.forget(id);
        return Claim::Gone;
    }
    let deliveries = match member.group().pending().get(&id) {
        Some(delivery) if member.now.since(delivery.at) >= terms.min_idle => delivery.count,
        None if terms.force => 1,
        _ => return Claim::Refused,
    };
    let count = terms
        .count
        .unwrap_or(deliveries.saturating_add((!terms.just_id).into()).min(i64::MAX as u64));
    let at = terms.at.unwrap_or(member.now);
    if terms.is_redelivery {
        member.reassign(id, at, count);
    } else {
        member.take(id, at, count);
    }
    Claim::Taken
}

fn write_claimed(reply: &mut Reply, member: &Member<'_>, ids: &[StreamId], terms: &Terms) {
    if terms.just_id {
        return reply.bulks(ids.iter().map(|&id| id_text(id)));
    }
    reply.array(ids.len());
    ids.iter().filter_map(|&id| member.stream.get(id)).for_each(|entry| write_entry(reply, &entry));
}

fn number(arg: &[u8], what: &str, command: &str) -> Outcome<i64> {
    arg.int().map_err(|_| Error::new(format_args!("Invalid {what} argument for {command}")))
}

pub(super) fn xclaim(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let is_replayed = call.is_replayed();
    let mut member = Member::find(&mut call.db, call.rewrite, [args[1], args[2], args[3]])?;
    let mut terms =
        Terms { min_idle: number(args[4], "min-idle-time", "XCLAIM")?, ..Terms::default() };
    let mut ids: Vec<_> = args[5..].iter().map_while(|id| parse_id(id).ok()).collect();
    let (mut last_id, mut options) = (StreamId::MIN, &args[5 + ids.len()..]);
    while let Some(option) = options.split_off_first() {
        let mut value =
            |what| options.split_off_first().map(|value| number(value, what, "XCLAIM")).transpose();
        match &*option.keyword() {
            "force" => terms.force = true,
            "justid" => terms.just_id = true,
            "idle" if let Some(idle) = value("IDLE option")? => {
                terms.at = Some(UnixMillis(member.now.0.saturating_sub(idle)))
            }
            "time" if let Some(time) = value("TIME option")? => terms.at = Some(UnixMillis(time)),
            "retrycount" if let Some(count) = value("RETRYCOUNT option")? => {
                terms.count = u64::try_from(count).ok()
            }
            "lastid" if let Some(id) = options.split_off_first() => last_id = parse_id(id)?,
            _ => {
                return Err(Error::new(format_args!(
                    "Unrecognized XCLAIM option '{}'",
                    option.shown()
                )));
            }
        }
    }
    // A client's clock may be ahead of ours. A master's time is the one to keep, ahead or not.
    terms.at = terms.at.filter(|&at| at.0 >= 0 && (at <= member.now || is_replayed));
    terms.is_redelivery = is_replayed && !terms.force;
    if last_id > member.group().last_delivered {
        member.advance(last_id, member.group().entries_read);
    }
    member.arrive();
    ids.retain(|&id| matches!(claim(&mut member, id, &terms), Claim::Taken));
    write_claimed(call.reply, &member, &ids, &terms);
    member.leave();
    Ok(())
}

pub(super) fn xautoclaim(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut terms =
        Terms { min_idle: number(args[4], "min-idle-time", "XAUTOCLAIM")?, ..Terms::default() };
    let (start, mut count, mut options) =
        (parse_bound(args[5], End::Front)?, 100, Options(&args[6..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "count" => {
                count = options.value()?.int_or(1..=i64::MAX / 16, "COUNT must be > 0")? as usize
            }
            "justid" => terms.just_id = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut member = Member::find(&mut call.db, call.rewrite, [args[1], args[2], args[3]])?;
    member.arrive();
    let pending_from =
        |member: &Member<'_>, id| member.group().pending().range(id..).next().map(|(id, _)| *id);
    let (mut taken, mut gone, mut next) = (Vec::new(), Vec::new(), pending_from(&member, start));
    for _ in 0..count * TRIES_PER_CLAIM {
        let Some(id) = next.filter(|_| taken.len() + gone.len() < count) else { break };
        match claim(&mut member, id, &terms) {
            Claim::Taken => taken.push(id),
            Claim::Gone => gone.push(id),
            Claim::Refused => {}
        }
        next = id.next().and_then(|id| pending_from(&member, id));
    }
    call.reply.array(3);
    call.reply.bulk(id_text(next.unwrap_or_default()));
    write_claimed(call.reply, &member, &taken, &terms);
    call.reply.bulks(gone.into_iter().map(id_text));
    member.leave();
    Ok(())
}
