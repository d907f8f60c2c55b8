//! Keys' expiries.

use picket_store::Key;

use crate::handler::args::TimeUnit;
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;

const CHANGED: &[KeySpec] = &[keys::at(1, Access::Update)];
const READ: &[KeySpec] = &[keys::at(1, Access::Read)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "generic",
    category: Categories::KEYSPACE,
    commands: &[
        data("expire", -3, |call, args| expire(call, args, TimeUnit::Seconds)).is(&[Flags::WRITE, Flags::FAST]).keys(CHANGED)
            .doc("key seconds [NX | XX | GT | LT]", "Makes a key expire after some seconds."),
        data("pexpire", -3, |call, args| expire(call, args, TimeUnit::Millis)).is(&[Flags::WRITE, Flags::FAST]).keys(CHANGED)
            .doc("key milliseconds [NX | XX | GT | LT]", "Makes a key expire after some milliseconds."),
        data("expireat", -3, |call, args| expire(call, args, TimeUnit::UnixSeconds)).is(&[Flags::WRITE, Flags::FAST]).keys(CHANGED)
            .doc("key unix-time-seconds [NX | XX | GT | LT]", "Makes a key expire at a time in seconds."),
        data("pexpireat", -3, |call, args| expire(call, args, TimeUnit::UnixMillis)).is(&[Flags::WRITE, Flags::FAST]).keys(CHANGED)
            .doc("key unix-time-milliseconds [NX | XX | GT | LT]", "Makes a key expire at a time in milliseconds."),
        data("persist", 2, persist).is(&[Flags::WRITE, Flags::FAST]).keys(CHANGED)
            .doc("key", "Removes a key's expiry."),
        data("ttl", 2, |call, args| ttl(call, args, TimeUnit::Seconds)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key", "Returns the seconds that a key has left."),
        data("pttl", 2, |call, args| ttl(call, args, TimeUnit::Millis)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key", "Returns the milliseconds that a key has left."),
        data("expiretime", 2, |call, args| ttl(call, args, TimeUnit::UnixSeconds)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key", "Returns when a key expires, in seconds."),
        data("pexpiretime", 2, |call, args| ttl(call, args, TimeUnit::UnixMillis)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key", "Returns when a key expires, in milliseconds."),
    ],
};

pub(crate) const EXPIRE: Event = Class::Generic.event("expire");

/// `NX`, `XX`, `GT` or `LT`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Condition {
    HasNone,
    HasOne,
    Later,
    Sooner,
}

impl Condition {
    pub(crate) fn parse(word: &[u8]) -> Option<Self> {
        match &*word.keyword() {
            "nx" => Some(Self::HasNone),
            "xx" => Some(Self::HasOne),
            "gt" => Some(Self::Later),
            "lt" => Some(Self::Sooner),
            _ => None,
        }
    }

    /// No expiry counts as one that never comes.
    pub(crate) fn holds(self, old: Option<UnixMillis>, new: UnixMillis) -> bool {
        match self {
            Self::HasNone => old.is_none(),
            Self::HasOne => old.is_some(),
            Self::Later => old.is_some_and(|old| new > old),
            Self::Sooner => old.is_none_or(|old| new < old),
        }
    }
}

fn expire(call: &mut Call<'_>, args: Args<'_>, unit: TimeUnit) -> Outcome {
    let parse = |word: &&[u8]| {
        Condition::parse(word)
            .ok_or_else(|| Error::new(format_args!("Unsupported option {}", word.shown())))
    };
    let conditions = args[3..].iter().map(parse).collect::<Outcome<Vec<_>>>()?;
    if conditions.contains(&Condition::HasNone)
        && conditions.iter().any(|&other| other != Condition::HasNone)
    {
        return Err(Error::new("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if conditions.contains(&Condition::Later) && conditions.contains(&Condition::Sooner) {
        return Err(Error::new("GT and LT options at the same time are not compatible"));
    }
    let at =
        unit.resolve(args[2].int()?, call.db.now()).ok_or_else(|| args::invalid_expiry(args[0]))?;
    let key = call.db.key(args[1]);
    let applies =
        key.exists() && conditions.iter().all(|condition| condition.holds(key.expiry(), at));
    if applies {
        expire_at(call, args[1], at);
    }
    call.reply.flag(applies);
    Ok(())
}

/// Gives a key that exists an expiry, or deletes it if that has passed.
pub(crate) fn expire_at(call: &mut Call<'_>, key: &[u8], at: UnixMillis) {
    if call.has_passed(at) {
        call.db.key(key).remove(Event::DEL);
        call.rewrite.replace(&[deletion(call.settings.lazy_expire), key]);
    } else {
        call.db.key(key).set_expiry(Some(at), EXPIRE);
        call.rewrite.replace(&[b"PEXPIREAT", key, &Digits::of(at.0)]);
    }
}

/// Removes a key's expiry, and says whether it had one.
pub(crate) fn make_lasting(key: &mut Key<'_>) -> bool {
    key.expiry().inspect(|_| key.set_expiry(None, Class::Generic.event("persist"))).is_some()
}

fn persist(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.flag(make_lasting(&mut call.db.key(args[1])));
    Ok(())
}

fn ttl(call: &mut Call<'_>, args: Args<'_>, unit: TimeUnit) -> Outcome {
    let (now, rounded) = (call.db.now(), |millis: i64| millis.saturating_add(500) / 1000);
    call.reply.int(match call.db.inspect(args[1]).map(|entry| entry.expiry()) {
        None => -2,
        Some(None) => -1,
        Some(Some(at)) => unit.express(at, now, rounded),
    });
    Ok(())
}
