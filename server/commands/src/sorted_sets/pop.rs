//! Taking members from either end.

use picket_store::{Edit, End, Kind, SortedSet};

use crate::common::multi_pop::MultiPop;
use crate::handler::prelude::*;

fn command_name(end: End) -> &'static [u8] {
    if end == End::Front { b"ZPOPMIN" } else { b"ZPOPMAX" }
}

/// Removes up to `count` members and writes each with its score, as an array if they are `nested`.
fn take(set: &mut Edit<'_, SortedSet>, end: End, count: usize, reply: &mut Reply, nested: bool) {
    let ranks = end.nearest(count, set.len());
    for (member, score) in set.range(ranks.clone(), end) {
        nested.then(|| reply.array(2));
        reply.bulk(member);
        reply.double(score);
    }
    set.remove_range(ranks.clone());
    set.changed_by(
        ranks.len(),
        Class::SortedSet.event(if end == End::Front { "zpopmin" } else { "zpopmax" }),
    );
}

pub(super) fn pop(call: &mut Call<'_>, args: Args<'_>, end: End) -> Outcome {
    let count = args::optional_count(args)?;
    let mut set = call.db.edit_or_create::<SortedSet>(args[1])?;
    let (taken, nested) =
        (count.unwrap_or(1).min(set.len()), count.is_some() && call.reply.is_resp3());
    call.reply.array(if nested { taken } else { taken * 2 });
    take(&mut set, end, taken, call.reply, nested);
    Ok(())
}

pub(super) fn blocking_pop(call: &mut Call<'_>, args: Args<'_>, end: End) -> Outcome {
    let (keys, timeout) = args::keys_then_timeout(args, call.db.now())?;
    for key in keys {
        if let Some(mut set) = call.db.edit::<SortedSet>(key)? {
            call.reply.array(3);
            call.reply.bulk(key);
            take(&mut set, end, 1, call.reply, false);
            call.rewrite.replace(&[command_name(end), key]);
            return Ok(());
        }
    }
    call.wait_for(keys, Kind::SortedSet, timeout, args)
}

pub(super) fn zmpop(call: &mut Call<'_>, args: Args<'_>, blocks: bool) -> Outcome {
    let request = MultiPop::parse(args, blocks, ["min", "max"], call.db.now())?;
    for key in request.keys {
        if let Some(mut set) = call.db.edit::<SortedSet>(key)? {
            let count = request.begin_reply(call.reply, key, set.len());
            take(&mut set, request.end, count, call.reply, true);
            call.rewrite.replace(&[command_name(request.end), key, &Digits::of(count)]);
            return Ok(());
        }
    }
    request.wait(call, Kind::SortedSet, args)
}
