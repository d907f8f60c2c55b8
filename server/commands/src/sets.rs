//! Sets.

use picket_store::{Cursor, Set, Text, Tuning};

use crate::common::sample;
use crate::common::scan::{Page, Scan, Scanned, parse_cursor};
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;

const STORE_KEYS: &[KeySpec] = &[keys::at(1, Access::Overwrite), keys::from(2, Access::Read)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "set",
    category: Categories::SET,
    commands: &[
        data("sadd", -3, sadd).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::Insert)]).member(2)
            .doc("key member [member ...]", "Adds members to a set."),
        data("srem", -3, srem).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::Delete)]).member(2)
            .doc("key member [member ...]", "Removes members from a set."),
        data("smove", 4, smove).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::ReadDelete), keys::at(2, Access::Insert)])
            .doc("source destination member", "Moves a member from one set to another."),
        data("spop", -2, spop).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::ReadDelete)])
            .doc("key [count]", "Removes and returns random members."),
        data("scard", 2, scard).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)])
            .doc("key", "Returns the number of members."),
        data("sismember", 3, sismember).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)]).member(2)
            .doc("key member", "Says whether a set has a member."),
        data("smismember", -3, smismember).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Read)]).member(2)
            .doc("key member [member ...]", "Says whether a set has each of several members."),
        data("smembers", 2, smembers).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key", "Returns all members."),
        data("srandmember", -2, srandmember).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key [count]", "Returns random members, with repeats if the count is negative."),
        data("sscan", -3, sscan).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key cursor [MATCH pattern] [COUNT count]", "Returns members a page at a time."),
        data("sinter", -2, |call, args| reply_with(call, args, intersection)).is(&[Flags::READ_ONLY]).keys(&[keys::from(1, Access::Read)])
            .doc("key [key ...]", "Returns the members that all the sets have."),
        data("sunion", -2, |call, args| reply_with(call, args, union)).is(&[Flags::READ_ONLY]).keys(&[keys::from(1, Access::Read)])
            .doc("key [key ...]", "Returns the members that any of the sets has."),
        data("sdiff", -2, |call, args| reply_with(call, args, difference)).is(&[Flags::READ_ONLY]).keys(&[keys::from(1, Access::Read)])
            .doc("key [key ...]", "Returns the members that only the first set has."),
        data("sinterstore", -3, |call, args| store(call, args, intersection, "sinterstore")).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(STORE_KEYS)
            .doc("destination key [key ...]", "Stores the result of SINTER."),
        data("sunionstore", -3, |call, args| store(call, args, union, "sunionstore")).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(STORE_KEYS)
            .doc("destination key [key ...]", "Stores the result of SUNION."),
        data("sdiffstore", -3, |call, args| store(call, args, difference, "sdiffstore")).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(STORE_KEYS)
            .doc("destination key [key ...]", "Stores the result of SDIFF."),
        data("sintercard", -3, sintercard).is(&[Flags::READ_ONLY]).keys(&[keys::counted(1, Access::Read)])
            .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
    ],
};

const SADD: Event = Class::Set.event("sadd");
const SREM: Event = Class::Set.event("srem");
/// The most members that one replicated `SREM` carries.
const SREM_BATCH: usize = 1024;

fn sadd(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut set = call.db.edit_or_create::<Set>(args[1])?;
    let added = args[2..].iter().filter(|member| set.insert(member, call.tuning)).count();
    set.changed_by(added, SADD);
    call.reply.int(added);
    Ok(())
}

fn srem(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut set = call.db.edit_or_create::<Set>(args[1])?;
    let removed = args[2..].iter().filter(|member| set.remove(member)).count();
    set.changed_by(removed, SREM);
    call.reply.int(removed);
    Ok(())
}

fn smove(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (source, destination, member) = (args[1], args[2], args[3]);
    let is_member = call.db.get::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        call.db.get::<Set>(destination)?;
    }
    if is_member == Some(true) && source != destination {
        let mut from = call.db.edit_or_create::<Set>(source)?;
        from.remove(member);
        from.changed(SREM);
        drop(from);
        let mut to = call.db.edit_or_create::<Set>(destination)?;
        let added = to.insert(member, call.tuning);
        to.changed_by(added.into(), SADD);
    }
    call.reply.flag(is_member == Some(true));
    Ok(())
}

fn spop(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let count = args::optional_count(args)?;
    let mut random = call.db.random();
    let mut set = call.db.edit_or_create::<Set>(args[1])?;
    let chosen = sample::distinct(&*set, count.unwrap_or(1), &mut random);
    let chosen: Vec<Vec<u8>> = chosen.iter().map(|(member, ())| member.to_vec()).collect();
    chosen.iter().for_each(|member| _ = set.remove(member));
    set.changed_by(chosen.len(), Class::Set.event("spop"));
    if count.is_some() && set.is_empty() && !chosen.is_empty() {
        call.rewrite.replace(&[deletion(call.settings.lazy_server_del), args[1]]);
    } else {
        for batch in chosen.chunks(SREM_BATCH) {
            let members = batch.iter().map(Vec::as_slice);
            call.rewrite
                .replace(&[b"SREM", args[1]].into_iter().chain(members).collect::<Vec<_>>());
        }
    }
    match count {
        None => call.reply.bulk_or_null(chosen.first()),
        Some(_) => write_set(call.reply, chosen.len(), chosen.iter()),
    }
    Ok(())
}

fn write_set(reply: &mut Reply, len: usize, members: impl Iterator<Item: AsRef<[u8]>>) {
    reply.set(len);
    members.for_each(|member| reply.bulk(member));
}

fn scard(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(call.db.get(args[1])?.map_or(0, Set::len));
    Ok(())
}

fn sismember(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.flag(call.db.get::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let set = call.db.get::<Set>(args[1])?;
    call.reply.array(args.len() - 2);
    args[2..]
        .iter()
        .for_each(|member| call.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let set = call.db.get::<Set>(args[1])?;
    write_set(call.reply, set.map_or(0, Set::len), set.into_iter().flat_map(Set::iter));
    Ok(())
}

fn srandmember(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let request = sample::Request::parse(args, None, call)?;
    request.answer(call.db.get::<Set>(args[1])?, call.reply, |_, ()| {})
}

fn sscan(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (cursor, mut page) = (parse_cursor(args[2])?, Page::new(call.reply));
    let Some(set) = call.db.get::<Set>(args[1])? else { return page.finish(Cursor::START) };
    let scan = Scan::parse(Scanned::Members, &args[3..])?;
    let next = set.scan(cursor, scan.count, |member| {
        if scan.matches(member) {
            page.add(member);
        }
    });
    page.finish(next)
}

/// Combines sets, of which a missing one is empty.
type Operation = fn(&[Option<&Set>], &Tuning) -> Set;

/// The members of the smallest set that the others have too.
fn common<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = Text<'a>> + use<'a> {
    let mut sets: Vec<&Set> = sets.iter().copied().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied().into_iter().flat_map(Set::iter);
    smallest.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: &[Option<&Set>], tuning: &Tuning) -> Set {
    Set::of(common(sets), tuning)
}

fn union(sets: &[Option<&Set>], tuning: &Tuning) -> Set {
    Set::of(sets.iter().flatten().flat_map(|set| set.iter()), tuning)
}

/// Whether a difference should look each member of the first set up in all the others, rather than
/// in their union. That is quadratic when the others are many and small.
pub(crate) fn are_lookups_cheaper(
    first: usize,
    others: impl ExactSizeIterator<Item = usize>,
) -> bool {
    first * others.len() / 2 <= first + others.sum::<usize>()
}

fn difference(sets: &[Option<&Set>], tuning: &Tuning) -> Set {
    let Some(first) = sets[0] else { return Set::default() };
    let others: Vec<&Set> = sets[1..].iter().copied().flatten().collect();
    if are_lookups_cheaper(first.len(), others.iter().map(|set| set.len())) {
        return Set::of(
            first.iter().filter(|member| !others.iter().any(|set| set.contains(member))),
            tuning,
        );
    }
    let unwanted = union(&sets[1..], tuning);
    Set::of(first.iter().filter(|member| !unwanted.contains(member)), tuning)
}

fn reply_with(call: &mut Call<'_>, args: Args<'_>, operation: Operation) -> Outcome {
    let result = operation(&call.db.get_all(&args[1..])?, call.tuning);
    write_set(call.reply, result.len(), result.iter());
    Ok(())
}

fn store(
    call: &mut Call<'_>,
    args: Args<'_>,
    operation: Operation,
    event: &'static str,
) -> Outcome {
    let result = operation(&call.db.get_all(&args[2..])?, call.tuning);
    call.reply.int(result.len());
    call.db.store(args[1], result, Class::Set.event(event));
    Ok(())
}

/// Reads the options of `SINTERCARD` and `ZINTERCARD`.
pub(crate) fn parse_limit(options: Args<'_>) -> Outcome<usize> {
    let (mut limit, mut options) = (0, Options(options));
    while let Some(option) = options.keyword() {
        match &*option {
            "limit" => limit = options.value()?.int_or(0..=i64::MAX, "LIMIT can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(if limit == 0 { usize::MAX } else { limit as usize })
}

fn sintercard(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let count = args[1].int_or(1..=i64::MAX, "numkeys should be greater than 0")? as usize;
    let split = args[2..].split_at_checked(count);
    let (keys, options) =
        split.ok_or_else(|| Error::new("Number of keys can't be greater than number of args"))?;
    let limit = parse_limit(options)?;
    call.reply.int(common(&call.db.get_all(keys)?).take(limit).count());
    Ok(())
}
