//! The expiries of hash fields, as in Redis 7.4.

use picket_store::Hash;

use crate::generic::expire::Condition;
use crate::handler::args::TimeUnit;
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;
use crate::handler::{Flags, Rewrite};
use crate::hashes::{HDEL, fields};

const SETTING: &[Flags] = &[Flags::WRITE, Flags::DENY_OOM, Flags::FAST];
const CHANGED: &[KeySpec] = &[keys::at(1, Access::Update)];
const READ: &[KeySpec] = &[keys::at(1, Access::Read)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "hash",
    category: Categories::HASH,
    commands: &[
        data("hexpire", -6, |call, args| expire(call, args, TimeUnit::Seconds)).is(SETTING).keys(CHANGED)
            .doc("key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire after some seconds."),
        data("hpexpire", -6, |call, args| expire(call, args, TimeUnit::Millis)).is(SETTING).keys(CHANGED)
            .doc("key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire after some milliseconds."),
        data("hexpireat", -6, |call, args| expire(call, args, TimeUnit::UnixSeconds)).is(SETTING).keys(CHANGED)
            .doc("key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire at a time in seconds."),
        data("hpexpireat", -6, |call, args| expire(call, args, TimeUnit::UnixMillis)).is(SETTING).keys(CHANGED)
            .doc("key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire at a time in milliseconds."),
        data("hpersist", -5, persist).is(&[Flags::WRITE, Flags::FAST]).keys(CHANGED)
            .doc("key FIELDS numfields field [field ...]", "Removes fields' expiries."),
        data("httl", -5, |call, args| ttl(call, args, TimeUnit::Seconds)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key FIELDS numfields field [field ...]", "Returns the seconds that fields have left."),
        data("hpttl", -5, |call, args| ttl(call, args, TimeUnit::Millis)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key FIELDS numfields field [field ...]", "Returns the milliseconds that fields have left."),
        data("hexpiretime", -5, |call, args| ttl(call, args, TimeUnit::UnixSeconds)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key FIELDS numfields field [field ...]", "Returns when fields expire, in seconds."),
        data("hpexpiretime", -5, |call, args| ttl(call, args, TimeUnit::UnixMillis)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key FIELDS numfields field [field ...]", "Returns when fields expire, in milliseconds."),
    ],
};

/// What is answered for each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const UNCHANGED: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

fn parse_fields<'a>(args: Args<'a>, bad_count: &str) -> Outcome<Args<'a>> {
    match args {
        [word, count, names @ ..] if word.is("fields") => match count
            .int_or(1..=i64::MAX, bad_count)?
        {
            count if count as usize == names.len() => Ok(names),
            _ => Err(Error::new("The `numfields` parameter must match the number of arguments")),
        },
        _ => Err(Error::new("Mandatory argument FIELDS is missing or not at the right position")),
    }
}

const BAD_COUNT: &str = "Number of fields must be a positive integer";

pub(crate) fn replicate(rewrite: &mut Rewrite, key: &[u8], at: UnixMillis, names: Args<'_>) {
    rewrite.replace(
        &[&[b"HPEXPIREAT", key, &Digits::of(at.0), b"FIELDS", &Digits::of(names.len())], names]
            .concat(),
    );
}

fn expire(call: &mut Call<'_>, args: Args<'_>, unit: TimeUnit) -> Outcome {
    call.db.get::<Hash>(args[1])?;
    let amount = Some(args[2].int()?)
        .filter(|&amount| amount >= 0)
        .ok_or_else(|| Error::new("invalid expire time, must be >= 0"))?;
    let at = unit
        .resolve(amount, call.db.now())
        .filter(|&at| at <= Hash::LATEST_EXPIRY)
        .ok_or_else(|| args::invalid_expiry(args[0]))?;
    let condition = Condition::parse(args[3]);
    let names = parse_fields(
        &args[3 + usize::from(condition.is_some())..],
        "Parameter `numFields` should be greater than 0",
    )?;
    // A saved expiry of zero would read as none.
    let (has_passed, mut changed) = (call.has_passed(at) || at.0 == 0, Vec::new());
    let mut hash = call.db.edit_or_create::<Hash>(args[1])?;
    call.reply.array(names.len());
    for &name in names {
        call.reply.int(match hash.get(name).map(|field| field.expiry) {
            None => NO_FIELD,
            Some(old) if condition.is_some_and(|condition| !condition.holds(old, at)) => UNCHANGED,
            Some(_) if has_passed => {
                hash.remove(name);
                changed.push(name);
                DELETED
            }
            Some(_) => {
                hash.set_expiry(name, Some(at), call.tuning);
                changed.push(name);
                DONE
            }
        });
    }
    hash.changed_by(changed.len(), if has_passed { HDEL } else { Class::Hash.event("hexpire") });
    match changed.as_slice() {
        [] => {}
        names if has_passed => call.rewrite.replace(&[&[b"HDEL", args[1]], names].concat()),
        names => replicate(call.rewrite, args[1], at, names),
    }
    Ok(())
}

fn persist(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut hash, mut changed) = (call.db.edit_or_create::<Hash>(args[1])?, 0);
    let names = parse_fields(&args[2..], BAD_COUNT)?;
    call.reply.array(names.len());
    for name in names {
        call.reply.int(match hash.get(name).map(|field| field.expiry) {
            None => NO_FIELD,
            Some(None) => NO_EXPIRY,
            Some(Some(_)) => {
                hash.set_expiry(name, None, call.tuning);
                changed += 1;
                DONE
            }
        });
    }
    hash.changed_by(changed, Class::Hash.event("hpersist"));
    Ok(())
}

fn ttl(call: &mut Call<'_>, args: Args<'_>, unit: TimeUnit) -> Outcome {
    let (now, fields) = (call.db.now(), fields(&mut call.db, args[1])?);
    let (names, rounded_up) =
        (parse_fields(&args[2..], BAD_COUNT)?, |millis: i64| (millis + 999) / 1000);
    call.reply.array(names.len());
    for name in names {
        call.reply.int(
            match fields.and_then(|fields| fields.get(name)).map(|field| field.expiry) {
                None => NO_FIELD,
                Some(None) => NO_EXPIRY,
                Some(Some(at)) => unit.express(at, now, rounded_up),
            },
        );
    }
    Ok(())
}
