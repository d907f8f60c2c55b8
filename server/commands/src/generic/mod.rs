//! Commands on keys of any type.

pub(crate) mod dump;
pub(crate) mod expire;
pub(crate) mod sort;

use picket_daemon_core::glob;
use picket_store::{Entry, UsagePolicy};

use crate::common::scan::{Page, Scan, Scanned, parse_cursor};
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;

const SUBJECT: &[KeySpec] = &[keys::at(2, Access::Inspect)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "generic",
    category: Categories::KEYSPACE,
    commands: &[
        data("del", -2, del).is(&[Flags::WRITE]).keys(&[keys::from(1, Access::Remove)])
            .doc("key [key ...]", "Deletes keys."),
        data("unlink", -2, del).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::from(1, Access::Remove)])
            .doc("key [key ...]", "The same as DEL: large values are always freed in the background."),
        data("exists", -2, exists).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::from(1, Access::Inspect)])
            .doc("key [key ...]", "Counts the keys that exist."),
        data("touch", -2, touch).is(&[Flags::READ_ONLY, Flags::FAST, Flags::TOUCHES]).keys(&[keys::from(1, Access::Inspect)])
            .doc("key [key ...]", "Marks keys as used, and counts those that exist."),
        data("type", 2, kind).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)])
            .doc("key", "Returns a key's type."),
        data("rename", 3, rename).is(&[Flags::WRITE]).keys(&[keys::at(1, Access::ReadDelete), keys::at(2, Access::Overwrite)])
            .doc("key newkey", "Renames a key, replacing any other of that name."),
        data("renamenx", 3, renamenx).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::ReadDelete), keys::at(2, Access::Create)])
            .doc("key newkey", "Renames a key if the new name is free."),
        data("copy", -3, copy).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Read), keys::at(2, Access::Overwrite)])
            .doc("source destination [DB destination-db] [REPLACE]", "Copies a key."),
        data("move", 3, relocate).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key db", "Moves a key to another database."),
        data("keys", 2, list).is(&[Flags::READ_ONLY, Flags::DANGEROUS])
            .doc("pattern", "Returns all keys that match a pattern."),
        data("scan", -2, scan).is(&[Flags::READ_ONLY])
            .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Returns keys a page at a time."),
        data("randomkey", 1, randomkey).is(&[Flags::READ_ONLY])
            .doc("", "Returns a random key."),
        container("object", "Shows how a key is held.", &[
            data("encoding", 3, encoding).is(&[Flags::READ_ONLY]).keys(SUBJECT)
                .doc("key", "Returns the value's encoding."),
            data("idletime", 3, idletime).is(&[Flags::READ_ONLY]).keys(SUBJECT)
                .doc("key", "Returns the seconds since the key was used."),
            data("freq", 3, freq).is(&[Flags::READ_ONLY]).keys(SUBJECT)
                .doc("key", "Returns the key's logarithmic count of uses."),
            data("refcount", 3, refcount).is(&[Flags::READ_ONLY]).keys(SUBJECT)
                .doc("key", "Returns 1: no two keys hold the same value."),
            help(),
        ]),
    ],
};

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

fn del(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(args[1..].iter().filter(|key| call.db.key(key).remove(Event::DEL)).count());
    Ok(())
}

fn exists(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(args[1..].iter().filter(|key| call.db.inspect(key).is_some()).count());
    Ok(())
}

fn touch(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(args[1..].iter().filter(|key| call.db.key(key).exists()).count());
    Ok(())
}

fn kind(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.status(call.db.inspect(args[1]).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

fn rename(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    rename_unless(call, args, false)?;
    call.reply.ok();
    Ok(())
}

fn renamenx(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let is_taken = call.db.key(args[2]).exists();
    rename_unless(call, args, is_taken)?;
    call.reply.flag(!is_taken);
    Ok(())
}

fn rename_unless(call: &mut Call<'_>, args: Args<'_>, is_refused: bool) -> Outcome {
    let mut source = call.db.key(args[1]);
    if !source.exists() {
        return Err(Error::NO_SUCH_KEY);
    }
    if !is_refused
        && args[1] != args[2]
        && let Some(entry) = source.take(Class::Generic.event("rename_from"))
    {
        call.db.key(args[2]).put(entry.renamed(args[2]), Class::Generic.event("rename_to"));
    }
    Ok(())
}

/// Reads the number of a database, which may yet be out of range.
pub fn parse_db(arg: &[u8]) -> Outcome<i64> {
    arg.int_in(i32::MIN.into()..=i32::MAX.into())
}

fn copy(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let own = i64::from(call.db.index().0);
    let (mut target, mut replace, mut options) = (own, false, Options(&args[3..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "replace" => replace = true,
            "db" => target = parse_db(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        call.db.other(target).ok_or(Error::NO_SUCH_DB)?;
    }
    if target == own && args[1] == args[2] {
        return Err(SAME_KEY);
    }
    let original = call.db.key(args[1]).entry().cloned();
    let mut db = call.db.other(target).ok_or(Error::NO_SUCH_DB)?;
    let mut destination = db.key(args[2]);
    let copy = original.filter(|_| replace || !destination.exists());
    call.reply.flag(copy.is_some());
    if let Some(entry) = copy {
        destination.put(entry.renamed(args[2]), Class::Generic.event("copy_to"));
    }
    Ok(())
}

fn relocate(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (key, target) = (args[1], parse_db(args[2])?);
    if target == i64::from(call.db.index().0) {
        return Err(SAME_KEY);
    }
    let is_taken = call.db.other(target).ok_or(Error::NO_SUCH_DB)?.key(key).exists();
    let moved =
        if is_taken { None } else { call.db.key(key).take(Class::Generic.event("move_from")) };
    call.reply.flag(moved.is_some());
    if let (Some(entry), Some(mut db)) = (moved, call.db.other(target)) {
        db.key(key).put(entry, Class::Generic.event("move_to"));
    }
    Ok(())
}

fn list(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let start = call.reply.mark();
    let matching = call.db.iter().map(Entry::key).filter(|key| glob::matches(args[1], key));
    let count = matching.map(|key| call.reply.bulk(key)).count();
    call.reply.insert(start, |header| header.array(count));
    Ok(())
}

fn scan(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (cursor, scan) = (parse_cursor(args[1])?, Scan::parse(Scanned::Keys, &args[2..])?);
    let mut page = Page::new(call.reply);
    let next = call.db.scan(cursor, scan.count, |entry| {
        if scan.matches(entry.key()) && scan.kind.is_none_or(|kind| kind.is(entry.kind().name())) {
            page.add(entry.key());
        }
    });
    page.finish(next)
}

fn randomkey(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.reply.bulk_or_null(call.db.random_key());
    Ok(())
}

fn encoding(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.bulk_or_null(call.db.inspect(args[2]).map(Entry::encoding));
    Ok(())
}

fn reply_fact(
    call: &mut Call<'_>,
    key: &[u8],
    fact: impl FnOnce(&Entry) -> Outcome<i64>,
) -> Outcome {
    match call.db.inspect(key) {
        Some(entry) => call.reply.int(fact(entry)?),
        None => call.reply.null(),
    }
    Ok(())
}

fn untracked(what: &str) -> Error {
    Error::new(format_args!(
        "An LFU maxmemory policy is {what} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    ))
}

fn idletime(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (now, policy) = (call.db.now(), call.db.usage_policy());
    reply_fact(call, args[2], |entry| match policy {
        UsagePolicy::Recency => Ok(entry.usage().idle_seconds(now)),
        UsagePolicy::Frequency { .. } => Err(untracked("selected, idle time")),
    })
}

fn freq(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (now, policy) = (call.db.now(), call.db.usage_policy());
    reply_fact(call, args[2], |entry| match policy {
        UsagePolicy::Frequency { decay_minutes, .. } => {
            Ok(entry.usage().frequency(decay_minutes, now).into())
        }
        UsagePolicy::Recency => Err(untracked("not selected, access frequency")),
    })
}

fn refcount(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    reply_fact(call, args[2], |_| Ok(1))
}
