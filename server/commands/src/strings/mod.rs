//! Strings.

mod lcs;

use picket_store::{Key, LongString};

use crate::common::long_double::LongDouble;
use crate::handler::args::TimeUnit;
use crate::handler::prelude::*;

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "string",
    category: Categories::STRING,
    commands: &[
        data("get", 2, get).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Read)])
            .doc("key", "Returns a string."),
        data("set", -3, set).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::UpdateOrGet)])
            .doc("key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]", "Makes a key a string, whatever it held."),
        data("setnx", 3, setnx).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::Create)])
            .doc("key value", "Sets a string if the key is missing."),
        data("setex", 4, |call, args| set_expiring(call, args, TimeUnit::Seconds)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Overwrite)])
            .doc("key seconds value", "Sets a string that expires after some seconds."),
        data("psetex", 4, |call, args| set_expiring(call, args, TimeUnit::Millis)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Overwrite)])
            .doc("key milliseconds value", "Sets a string that expires after some milliseconds."),
        data("getset", 3, getset).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key value", "Sets a string and returns the old one."),
        data("getdel", 2, getdel).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::ReadDelete)])
            .doc("key", "Returns a string and deletes its key."),
        data("getex", -2, getex).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]", "Returns a string and changes its expiry."),
        data("mget", -2, mget).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::from(1, Access::Read)])
            .doc("key [key ...]", "Returns several strings."),
        data("mset", -3, mset).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::range(1, -1, 2, Access::Overwrite)])
            .doc("key value [key value ...]", "Sets several strings."),
        data("msetnx", -3, msetnx).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::range(1, -1, 2, Access::Create)])
            .doc("key value [key value ...]", "Sets several strings if none of the keys exists."),
        data("strlen", 2, strlen).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)])
            .doc("key", "Returns a string's length."),
        data("append", 3, append).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::Insert)])
            .doc("key value", "Adds to the end of a string."),
        data("getrange", 4, getrange).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key start end", "Returns part of a string."),
        data("substr", 4, getrange).is(&[Flags::READ_ONLY]).keys(&[keys::at(1, Access::Read)])
            .doc("key start end", "The old name of GETRANGE."),
        data("setrange", 4, setrange).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Update)])
            .doc("key offset value", "Overwrites part of a string, padding it with zeros if need be."),
        data("incr", 2, |call, args| add(call, args[1], 1)).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key", "Adds one to an integer."),
        data("decr", 2, |call, args| add(call, args[1], -1)).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key", "Takes one from an integer."),
        data("incrby", 3, |call, args| add(call, args[1], args[2].int()?)).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key increment", "Adds to an integer."),
        data("decrby", 3, decrby).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key decrement", "Takes from an integer."),
        data("incrbyfloat", 3, incrbyfloat).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)])
            .doc("key increment", "Adds to a floating-point number."),
        data("lcs", -3, lcs::lcs).is(&[Flags::READ_ONLY]).keys(&[keys::range(1, 1, 1, Access::Read)])
            .doc("key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]", "Finds the longest common subsequence of two strings."),
    ],
};

pub(crate) const SET: Event = Class::String.event("set");
pub(crate) const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");

fn get(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.bulk_or_null(call.db.text(args[1])?);
    Ok(())
}

/// What `SET` or `GETEX` was told to do about the expiry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expiry<'a> {
    #[default]
    Unsaid,
    /// `KEEPTTL` or `PERSIST`, whichever the command has.
    Word,
    In(TimeUnit, &'a [u8]),
}

impl<'a> Expiry<'a> {
    /// Takes an option. It may be repeated, but not contradicted.
    fn read(&mut self, option: &str, word: &str, options: &mut Options<'a>) -> Outcome {
        *self = match (*self, TimeUnit::of_option(option)) {
            (Self::Unsaid | Self::Word, None) if option == word => Self::Word,
            (Self::Unsaid, Some(unit)) => Self::In(unit, options.value()?),
            (Self::In(earlier, _), Some(unit)) if earlier == unit => {
                Self::In(unit, options.value()?)
            }
            _ => return Err(Error::SYNTAX),
        };
        Ok(())
    }

    fn resolve(self, command: &[u8], now: UnixMillis) -> Outcome<Option<UnixMillis>> {
        let Self::In(unit, amount) = self else { return Ok(None) };
        let amount = Some(amount.int()?).filter(|&amount| amount > 0);
        amount
            .and_then(|amount| unit.resolve(amount, now))
            .map(Some)
            .ok_or_else(|| args::invalid_expiry(command))
    }
}

fn set(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut must_exist, mut wants_old, mut expiry) = (None, false, Expiry::Unsaid);
    let mut options = Options(&args[3..]);
    while let Some(option) = options.keyword() {
        match &*option {
            "nx" if must_exist != Some(true) => must_exist = Some(false),
            "xx" if must_exist != Some(false) => must_exist = Some(true),
            "get" => wants_old = true,
            option => expiry.read(option, "keepttl", &mut options)?,
        }
    }
    let at = expiry.resolve(args[0], call.db.now())?;
    let mut key = call.db.key(args[1]);
    let applies = must_exist.is_none_or(|must_exist| must_exist == key.exists());
    match (wants_old, applies) {
        (true, _) => call.reply.bulk_or_null(key.text()?),
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    match at {
        _ if !applies => {}
        // It already says what a replica needs.
        Some(at) if args.len() == 5 && args[3].is("pxat") => {
            key.set_text(args[2], Some(at), SET);
            key.announce(crate::generic::expire::EXPIRE);
        }
        Some(at) => store_until(&mut key, args[1], args[2], at, call.rewrite),
        None => {
            key.set_text(args[2], key.expiry().filter(|_| expiry == Expiry::Word), SET);
            if wants_old {
                let options = args[3..].iter().filter(|option| !option.is("get"));
                call.rewrite.replace(&args[..3].iter().chain(options).copied().collect::<Vec<_>>());
            }
        }
    }
    Ok(())
}

fn store_until(
    key: &mut Key<'_>,
    name: &[u8],
    text: &[u8],
    at: UnixMillis,
    rewrite: &mut crate::handler::Rewrite,
) {
    key.set_text(text, Some(at), SET);
    key.announce(crate::generic::expire::EXPIRE);
    rewrite.replace(&[b"SET", name, text, b"PXAT", &Digits::of(at.0)]);
}

fn set_expiring(call: &mut Call<'_>, args: Args<'_>, unit: TimeUnit) -> Outcome {
    if let Some(at) = Expiry::In(unit, args[2]).resolve(args[0], call.db.now())? {
        store_until(&mut call.db.key(args[1]), args[1], args[3], at, call.rewrite);
    }
    call.reply.ok();
    Ok(())
}

fn setnx(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut key = call.db.key(args[1]);
    call.reply.flag(!key.exists());
    if !key.exists() {
        key.set_text(args[2], None, SET);
    }
    Ok(())
}

fn getset(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut key = call.db.key(args[1]);
    call.reply.bulk_or_null(key.text()?);
    key.set_text(args[2], None, SET);
    call.rewrite.replace(&[b"SET", args[1], args[2]]);
    Ok(())
}

fn getdel(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut key = call.db.key(args[1]);
    call.reply.bulk_or_null(key.text()?);
    if key.remove(Event::DEL) {
        call.rewrite.replace(&[b"DEL", args[1]]);
    }
    Ok(())
}

fn getex(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut expiry, mut options) = (Expiry::Unsaid, Options(&args[2..]));
    while let Some(option) = options.keyword() {
        expiry.read(&option, "persist", &mut options)?;
    }
    let text = call.db.text(args[1])?;
    call.reply.bulk_or_null(text);
    if text.is_none() {
        return Ok(());
    }
    if let Some(at) = expiry.resolve(args[0], call.db.now())? {
        crate::generic::expire::expire_at(call, args[1], at);
    } else if expiry == Expiry::Word
        && crate::generic::expire::make_lasting(&mut call.db.key(args[1]))
    {
        call.rewrite.replace(&[b"PERSIST", args[1]]);
    }
    Ok(())
}

fn mget(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.array(args.len() - 1);
    args[1..].iter().for_each(|key| call.reply.bulk_or_null(call.db.text(key).ok().flatten()));
    Ok(())
}

fn mset(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    args::pairs(&args[1..], "mset")?
        .iter()
        .for_each(|[key, text]| call.db.key(key).set_text(text, None, SET));
    call.reply.ok();
    Ok(())
}

fn msetnx(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let pairs = args::pairs(&args[1..], "msetnx")?;
    let all_missing = pairs.iter().all(|[key, _]| !call.db.key(key).exists());
    if all_missing {
        pairs.iter().for_each(|[key, text]| call.db.key(key).set_text(text, None, SET));
    }
    call.reply.flag(all_missing);
    Ok(())
}

fn strlen(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(call.db.text(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

/// Refuses to let a string grow past `proto-max-bulk-len`, unless a master has already let it.
pub(crate) fn check_length(call: &Call<'_>, len: usize) -> Outcome {
    if len > call.settings.proto_max_bulk_len && !call.is_replayed() {
        return Err(Error::new("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    Ok(())
}

fn append(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    const APPEND: Event = Class::String.event("append");
    let Some(len) = call.db.text(args[1])?.map(<[u8]>::len) else {
        call.db.key(args[1]).set_text(args[2], None, APPEND);
        call.reply.int(args[2].len());
        return Ok(());
    };
    write_at(call, args[1], len, args[2], APPEND)
}

fn setrange(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let offset =
        usize::try_from(args[2].int()?).map_err(|_| Error::new("offset is out of range"))?;
    let len = call.db.text(args[1])?.map_or(0, <[u8]>::len);
    if args[3].is_empty() {
        call.reply.int(len);
        return Ok(());
    }
    write_at(call, args[1], offset, args[3], Class::String.event("setrange"))
}

fn write_at(call: &mut Call<'_>, key: &[u8], offset: usize, bytes: &[u8], event: Event) -> Outcome {
    let end = offset + bytes.len();
    check_length(call, end)?;
    let mut text = call.db.edit_or_create::<LongString>(key)?;
    text.grown_to(end)?[offset..end].copy_from_slice(bytes);
    text.changed(event);
    call.reply.int(text.len());
    Ok(())
}

/// The range of `GETRANGE` and the bit commands, where an end before the start of the string
/// still takes its first element.
pub(crate) fn clamped_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    args::index_range(start, end.max(-(len as i64)), len)
}

fn getrange(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (start, end) = (args[2].int()?, args[3].int()?);
    let text = call.db.text(args[1])?.unwrap_or_default();
    let is_backwards = start < 0 && end < 0 && start > end;
    call.reply.bulk(if is_backwards { &[] } else { &text[clamped_range(start, end, text.len())] });
    Ok(())
}

fn add(call: &mut Call<'_>, key: &[u8], amount: i64) -> Outcome {
    let mut key = call.db.key(key);
    let sum = key.text()?.map_or(Ok(0), Arg::int)?.checked_add(amount).ok_or(Error::OVERFLOW)?;
    key.set_text(&Digits::of(sum), key.expiry(), Class::String.event("incrby"));
    call.reply.int(sum);
    Ok(())
}

fn decrby(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    add(
        call,
        args[1],
        args[2].int()?.checked_neg().ok_or_else(|| Error::new("decrement would overflow"))?,
    )
}

fn incrbyfloat(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let parse = |text| LongDouble::parse(text).ok_or(Error::NOT_FLOAT);
    let mut key = call.db.key(args[1]);
    let sum = parse(key.text()?.unwrap_or(b"0"))?.add_to_text(parse(args[2])?).ok_or(NOT_FINITE)?;
    key.set_text(sum.as_bytes(), key.expiry(), Class::String.event("incrbyfloat"));
    // Another machine's arithmetic might round otherwise.
    call.rewrite.replace(&[b"SET", args[1], sum.as_bytes(), b"KEEPTTL"]);
    call.reply.bulk(sum);
    Ok(())
}
