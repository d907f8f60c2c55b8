//! Lists.

use std::ops::ControlFlow;

use picket_store::{Edit, End, Kind, List, Tuning};

use crate::common::multi_pop::{MultiPop, parse_end};
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;

const PUSH: &[Flags] = &[Flags::WRITE, Flags::DENY_OOM, Flags::FAST];
const GROWN: &[KeySpec] = &[keys::at(1, Access::Insert)];
const POPPED: &[KeySpec] = &[keys::at(1, Access::ReadDelete)];
const READ: &[KeySpec] = &[keys::at(1, Access::Read)];
const MOVED: &[KeySpec] = &[keys::at(1, Access::ReadDelete), keys::at(2, Access::Insert)];
const AWAITED: &[KeySpec] = &[keys::range(1, -2, 1, Access::ReadDelete)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "list",
    category: Categories::LIST,
    commands: &[
        data("lpush", -3, |call, args| push(call, args, End::Front, true)).is(PUSH).keys(GROWN)
            .doc("key element [element ...]", "Adds elements at the left."),
        data("rpush", -3, |call, args| push(call, args, End::Back, true)).is(PUSH).keys(GROWN)
            .doc("key element [element ...]", "Adds elements at the right."),
        data("lpushx", -3, |call, args| push(call, args, End::Front, false)).is(PUSH).keys(GROWN)
            .doc("key element [element ...]", "Adds elements at the left of a list that exists."),
        data("rpushx", -3, |call, args| push(call, args, End::Back, false)).is(PUSH).keys(GROWN)
            .doc("key element [element ...]", "Adds elements at the right of a list that exists."),
        data("linsert", 5, linsert).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(GROWN)
            .doc("key <BEFORE | AFTER> pivot element", "Adds an element next to another."),
        data("lset", 4, lset).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Update)])
            .doc("key index element", "Replaces the element at an index."),
        data("lpop", -2, |call, args| pop(call, args, End::Front)).is(&[Flags::WRITE, Flags::FAST]).keys(POPPED)
            .doc("key [count]", "Removes and returns elements from the left."),
        data("rpop", -2, |call, args| pop(call, args, End::Back)).is(&[Flags::WRITE, Flags::FAST]).keys(POPPED)
            .doc("key [count]", "Removes and returns elements from the right."),
        data("lmpop", -4, |call, args| lmpop(call, args, false)).is(&[Flags::WRITE]).keys(&[keys::counted(1, Access::ReadDelete)])
            .doc("numkeys key [key ...] <LEFT | RIGHT> [COUNT count]", "Pops from the first list that has elements."),
        data("lrem", 4, lrem).is(&[Flags::WRITE]).keys(&[keys::at(1, Access::Delete)])
            .doc("key count element", "Removes equal elements, from the right if the count is negative."),
        data("ltrim", 4, ltrim).is(&[Flags::WRITE]).keys(&[keys::at(1, Access::Delete)])
            .doc("key start stop", "Keeps only a range of elements."),
        data("lmove", 5, lmove).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(MOVED)
            .doc("source destination <LEFT | RIGHT> <LEFT | RIGHT>", "Moves an element from one list to another."),
        data("rpoplpush", 3, lmove).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(MOVED)
            .doc("source destination", "LMOVE from the right to the left."),
        data("llen", 2, llen).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)])
            .doc("key", "Returns the number of elements."),
        data("lindex", 3, lindex).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key index", "Returns the element at an index."),
        data("lrange", 4, lrange).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key start stop", "Returns a range of elements."),
        data("lpos", -3, lpos).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key element [RANK rank] [COUNT num-matches] [MAXLEN len]", "Returns the indexes of equal elements."),
        data("blpop", -3, |call, args| blocking_pop(call, args, End::Front)).is(&[Flags::WRITE, Flags::BLOCKING]).keys(AWAITED)
            .doc("key [key ...] timeout", "LPOP from the first list that has an element, waiting for one."),
        data("brpop", -3, |call, args| blocking_pop(call, args, End::Back)).is(&[Flags::WRITE, Flags::BLOCKING]).keys(AWAITED)
            .doc("key [key ...] timeout", "RPOP from the first list that has an element, waiting for one."),
        data("blmpop", -5, |call, args| lmpop(call, args, true)).is(&[Flags::WRITE, Flags::BLOCKING]).keys(&[keys::counted(2, Access::ReadDelete)])
            .doc("timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]", "LMPOP, waiting for an element."),
        data("blmove", 6, blocking_move).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::BLOCKING]).keys(MOVED)
            .doc("source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout", "LMOVE, waiting for an element."),
        data("brpoplpush", 4, blocking_move).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::BLOCKING]).keys(MOVED)
            .doc("source destination timeout", "RPOPLPUSH, waiting for an element."),
    ],
};

const ENDS: [&str; 2] = ["left", "right"];

fn push_event(end: End) -> Event {
    Class::List.event(if end == End::Front { "lpush" } else { "rpush" })
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Front { b"LPOP" } else { b"RPOP" }
}

fn push(call: &mut Call<'_>, args: Args<'_>, end: End, creates: bool) -> Outcome {
    let mut edit = call.db.edit_or_create::<List>(args[1])?;
    let elements = if creates || !edit.is_new() { &args[2..] } else { &[] };
    let list = &mut *edit;
    elements.iter().for_each(|element| list.push(end, element, call.tuning));
    call.reply.int(list.len());
    edit.changed_by(elements.len(), push_event(end));
    Ok(())
}

/// Removes up to `count` elements, and lets `each` see them first.
fn take(
    list: &mut Edit<'_, List>,
    end: End,
    count: usize,
    tuning: &Tuning,
    each: impl FnMut(&[u8]),
) {
    let range = end.nearest(count, list.len());
    list.for_each(range.clone(), end, each);
    list.remove(range.clone(), tuning);
    list.changed_by(
        range.len(),
        Class::List.event(if end == End::Front { "lpop" } else { "rpop" }),
    );
}

fn pop(call: &mut Call<'_>, args: Args<'_>, end: End) -> Outcome {
    if args.len() > 3 {
        return Err(Error::arity(&args[0].keyword()));
    }
    let count = args::optional_count(args)?;
    match (call.db.edit::<List>(args[1])?, count) {
        (None, None) => call.reply.null(),
        (None, Some(_)) => call.reply.null_array(),
        (Some(mut list), count) => {
            count.into_iter().for_each(|count| call.reply.array(count.min(list.len())));
            take(&mut list, end, count.unwrap_or(1), call.tuning, |element| {
                call.reply.bulk(element)
            });
        }
    }
    Ok(())
}

fn blocking_pop(call: &mut Call<'_>, args: Args<'_>, end: End) -> Outcome {
    let (keys, timeout) = args::keys_then_timeout(args, call.db.now())?;
    for key in keys {
        if let Some(mut list) = call.db.edit::<List>(key)? {
            call.reply.array(2);
            call.reply.bulk(key);
            take(&mut list, end, 1, call.tuning, |element| call.reply.bulk(element));
            call.rewrite.replace(&[pop_command(end), key]);
            return Ok(());
        }
    }
    call.wait_for(keys, Kind::List, timeout, args)
}

fn lmpop(call: &mut Call<'_>, args: Args<'_>, blocks: bool) -> Outcome {
    let request = MultiPop::parse(args, blocks, ENDS, call.db.now())?;
    for key in request.keys {
        if let Some(mut list) = call.db.edit::<List>(key)? {
            let count = request.begin_reply(call.reply, key, list.len());
            take(&mut list, request.end, count, call.tuning, |element| call.reply.bulk(element));
            call.rewrite.replace(&[pop_command(request.end), key, &Digits::of(count)]);
            return Ok(());
        }
    }
    request.wait(call, Kind::List, args)
}

/// The ends that `LMOVE` names, or those that `RPOPLPUSH` implies.
fn parse_ends(args: Args<'_>) -> Outcome<(End, End)> {
    match args {
        [_, _, _, from, to] => Ok((parse_end(from, ENDS)?, parse_end(to, ENDS)?)),
        _ => Ok((End::Back, End::Front)),
    }
}

fn lmove(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let ((from, to), mut element) = (parse_ends(args)?, None);
    if let Some(source) = call.db.get::<List>(args[1])? {
        source
            .for_each(from.nearest(1, source.len()), from, |found| element = Some(found.to_vec()));
    }
    if let Some(element) = &element {
        // Pushing first keeps a list that is rotated from ever being empty, and so deleted.
        let mut destination = call.db.edit_or_create::<List>(args[2])?;
        destination.push(to, element, call.tuning);
        destination.changed(push_event(to));
        drop(destination);
        take(&mut call.db.edit_or_create(args[1])?, from, 1, call.tuning, |_| {});
    }
    call.reply.bulk_or_null(element);
    Ok(())
}

fn blocking_move(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let plain = &args[..args.len() - 1];
    parse_ends(plain)?;
    let timeout = args::timeout_seconds(args[plain.len()], call.db.now())?;
    if call.db.get::<List>(args[1])?.is_none() {
        return if call.may_block {
            call.wait_for(&args[1..2], Kind::List, timeout, args)
        } else {
            lmove(call, plain)
        };
    }
    lmove(call, plain)?;
    let name: &[u8] = if plain.len() == 3 { b"RPOPLPUSH" } else { b"LMOVE" };
    call.rewrite.replace(&[&[name], &plain[1..]].concat());
    Ok(())
}

fn llen(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(call.db.get(args[1])?.map_or(0, List::len));
    Ok(())
}

/// The element that an index names, where a negative one counts from the end.
fn resolve(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index })
        .ok()
        .filter(|&index| index < len)
}

fn lindex(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    match call.db.get::<List>(args[1])? {
        Some(list) if let Some(index) = resolve(args[2].int()?, list.len()) => {
            list.for_each(index..index + 1, End::Front, |element| call.reply.bulk(element));
        }
        _ => call.reply.null(),
    }
    Ok(())
}

fn lset(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut list = call.db.edit::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index =
        resolve(args[2].int()?, list.len()).ok_or_else(|| Error::new("index out of range"))?;
    list.set(index, args[3], call.tuning);
    list.changed(Class::List.event("lset"));
    call.reply.ok();
    Ok(())
}

fn linsert(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let distance =
        ["before", "after"].iter().position(|word| args[2].is(word)).ok_or(Error::SYNTAX)?;
    let (mut list, mut pivot) = (call.db.edit_or_create::<List>(args[1])?, None);
    list.visit(0..list.len(), End::Front, |index, element| {
        pivot = (element == args[3]).then_some(index);
        if pivot.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if let Some(pivot) = pivot {
        list.insert(pivot + distance, args[4], call.tuning);
        list.changed(Class::List.event("linsert"));
    }
    call.reply.int(if pivot.is_some() || list.is_new() { list.len() as i64 } else { -1 });
    Ok(())
}

fn lrange(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (start, stop) = (args[2].int()?, args[3].int()?);
    let list = call.db.get::<List>(args[1])?;
    let range = args::index_range(start, stop, list.map_or(0, List::len));
    call.reply.array(range.len());
    if let Some(list) = list {
        list.for_each(range, End::Front, |element| call.reply.bulk(element));
    }
    Ok(())
}

fn ltrim(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (start, stop) = (args[2].int()?, args[3].int()?);
    if let Some(mut list) = call.db.edit::<List>(args[1])? {
        let (len, kept) = (list.len(), args::index_range(start, stop, list.len()));
        list.remove(kept.end..len, call.tuning);
        list.remove(0..kept.start, call.tuning);
        // Redis announces a trim even when it removes nothing.
        list.changed_by((len - kept.len()).max(1), Class::List.event("ltrim"));
    }
    call.reply.ok();
    Ok(())
}

fn lrem(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let count = args[2].int_in(-i64::MAX..=i64::MAX)?;
    let (from, limit) = (if count < 0 { End::Back } else { End::Front }, no_limit_if_zero(count));
    let mut list = call.db.edit_or_create::<List>(args[1])?;
    let removed = list.remove_equal(args[3], from, limit, call.tuning);
    list.changed_by(removed, Class::List.event("lrem"));
    call.reply.int(removed);
    Ok(())
}

fn no_limit_if_zero(count: i64) -> usize {
    if count == 0 { usize::MAX } else { count.unsigned_abs() as usize }
}

fn lpos(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut rank, mut count, mut depth, mut options) = (1, None, 0, Options(&args[3..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "rank" => rank = options.value()?.int_in(-i64::MAX..=i64::MAX)?,
            "count" => {
                count = Some(options.value()?.int_or(0..=i64::MAX, "COUNT can't be negative")?)
            }
            "maxlen" => {
                depth = options.value()?.int_or(0..=i64::MAX, "MAXLEN can't be negative")?
            }
            _ => return Err(Error::SYNTAX),
        }
        if rank == 0 {
            return Err(Error::new(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
                 negative to start from the end of the list",
            ));
        }
    }
    let (from, mut to_skip) =
        (if rank < 0 { End::Back } else { End::Front }, rank.unsigned_abs() - 1);
    let (wanted, mut found) = (count.map_or(1, no_limit_if_zero), Vec::new());
    if let Some(list) = call.db.get::<List>(args[1])? {
        list.visit(from.nearest(no_limit_if_zero(depth), list.len()), from, |index, element| {
            match (element == args[2], to_skip) {
                (true, 0) => found.push(index),
                (true, _) => to_skip -= 1,
                (false, _) => {}
            }
            if found.len() == wanted { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }
    match count {
        Some(_) => call.reply.array(found.len()),
        None if found.is_empty() => call.reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| call.reply.int(index));
    Ok(())
}
