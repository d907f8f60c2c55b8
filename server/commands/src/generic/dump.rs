//! Keys as payloads.

use picket_store::rdb::{self, Problem};
use picket_store::{Usage, UsagePolicy};

use crate::handler::prelude::*;

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "generic",
    category: Categories::KEYSPACE,
    commands: &[
        data("dump", 2, dump).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key", "Returns a value as a payload for RESTORE."),
        data("restore", -4, restore).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::DANGEROUS]).keys(&[keys::at(1, Access::Overwrite)])
            .doc("key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", "Creates a key from a payload."),
    ],
};

fn dump(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.bulk_or_null(call.db.key(args[1]).entry().map(rdb::dump));
    Ok(())
}

fn restore(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (name, now) = (args[1], call.db.now());
    let (mut replace, mut is_absolute, mut idle, mut frequency) = (false, false, None, None);
    let mut options = Options(&args[4..]);
    while let Some(option) = options.keyword() {
        let mut bounded = |max: i64, message: &str| {
            Some(options.value()?.int()?)
                .filter(|value| (0..=max).contains(value))
                .ok_or_else(|| Error::new(message))
        };
        match &*option {
            "replace" => replace = true,
            "absttl" => is_absolute = true,
            "idletime" if frequency.is_none() => {
                idle = Some(bounded(i64::MAX, "Invalid IDLETIME value, must be >= 0")?)
            }
            "freq" if idle.is_none() => {
                frequency = Some(bounded(255, "Invalid FREQ value, must be >= 0 and <= 255")? as u8)
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if !replace && call.db.key(name).exists() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let expiry = match args[2].int()? {
        ..0 => return Err(Error::new("Invalid TTL value, must be >= 0")),
        0 => None,
        ttl => Some(UnixMillis(if is_absolute { ttl } else { ttl.saturating_add(now.0) })),
    };
    let entry =
        rdb::restore(args[3], name, expiry, call.tuning).map_err(|problem| match problem {
            Problem::Checksum | Problem::Version(_) => {
                Error::new("DUMP payload version or checksum are wrong")
            }
            _ => Error::new("Bad data format"),
        })?;
    let usage = match call.db.usage_policy() {
        UsagePolicy::Recency => idle.map(|seconds| Usage::idle_for(seconds, now)),
        UsagePolicy::Frequency { .. } => frequency.map(|count| Usage::with_frequency(count, now)),
    };
    call.reply.ok();
    if expiry.is_some_and(|at| call.has_passed(at)) {
        if call.db.key(name).remove(Event::DEL) {
            call.rewrite.replace(&[deletion(call.settings.lazy_server_del), name]);
        }
        return Ok(());
    }
    // A payload from a newer Redis is replicated in our own form, which older ones read too.
    if call.rewrite.is_wanted {
        let (at, payload) = (Digits::of(expiry.map_or(0, |at| at.0)), rdb::dump(&entry));
        let absolute: Args<'_> = if expiry.is_some() && !is_absolute { &[b"ABSTTL"] } else { &[] };
        call.rewrite.replace(&[&[args[0], name, &at, &payload], &args[4..], absolute].concat());
    }
    let mut key = call.db.key(name);
    key.put(entry, Class::Generic.event("restore"));
    usage.into_iter().for_each(|usage| key.set_usage(usage));
    Ok(())
}
