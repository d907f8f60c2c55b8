//! Hashes.

pub(crate) mod field_expiry;

use picket_resp::number::parse_i64;
use picket_store::{Cursor, Field, Hash, Visible};

use crate::common::long_double::LongDouble;
use crate::common::sample;
use crate::common::scan::{Page, Scan, Scanned, parse_cursor};
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;
use crate::strings;

const GROWING: &[Flags] = &[Flags::WRITE, Flags::DENY_OOM, Flags::FAST];
const READ: &[KeySpec] = &[keys::at(1, Access::Read)];
const INSPECTED: &[KeySpec] = &[keys::at(1, Access::Inspect)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "hash",
    category: Categories::HASH,
    commands: &[
        data("hset", -4, hset).is(GROWING).keys(&[keys::at(1, Access::Update)]).member(2)
            .doc("key field value [field value ...]", "Sets fields, clearing their expiries."),
        data("hmset", -4, hmset).is(GROWING).keys(&[keys::at(1, Access::Update)]).member(2)
            .doc("key field value [field value ...]", "HSET, answering OK."),
        data("hsetnx", 4, hsetnx).is(GROWING).keys(&[keys::at(1, Access::Insert)]).member(2)
            .doc("key field value", "Sets a field if it is missing."),
        data("hincrby", 4, hincrby).is(GROWING).keys(&[keys::at(1, Access::ReadUpdate)]).member(2)
            .doc("key field increment", "Adds to a field's integer."),
        data("hincrbyfloat", 4, hincrbyfloat).is(GROWING).keys(&[keys::at(1, Access::ReadUpdate)]).member(2)
            .doc("key field increment", "Adds to a field's floating-point number."),
        data("hdel", -3, hdel).is(&[Flags::WRITE, Flags::FAST]).keys(&[keys::at(1, Access::Delete)]).member(2)
            .doc("key field [field ...]", "Removes fields."),
        data("hget", 3, hget).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ).member(2)
            .doc("key field", "Returns a field's value."),
        data("hmget", -3, hmget).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ).member(2)
            .doc("key field [field ...]", "Returns several fields' values."),
        data("hexists", 3, hexists).is(&[Flags::READ_ONLY, Flags::FAST]).keys(INSPECTED).member(2)
            .doc("key field", "Says whether a field exists."),
        data("hstrlen", 3, hstrlen).is(&[Flags::READ_ONLY, Flags::FAST]).keys(INSPECTED).member(2)
            .doc("key field", "Returns the length of a field's value."),
        data("hlen", 2, hlen).is(&[Flags::READ_ONLY, Flags::FAST]).keys(INSPECTED)
            .doc("key", "Returns the number of fields."),
        data("hgetall", 2, |call, args| all(call, args, Reply::map, |reply, field| [field.name, field.value].iter().for_each(|text| reply.bulk(text)))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key", "Returns all fields and values."),
        data("hkeys", 2, |call, args| all(call, args, Reply::array, |reply, field| reply.bulk(field.name))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key", "Returns all fields."),
        data("hvals", 2, |call, args| all(call, args, Reply::array, |reply, field| reply.bulk(field.value))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key", "Returns all values."),
        data("hrandfield", -2, hrandfield).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key [count [WITHVALUES]]", "Returns random fields, with repeats if the count is negative."),
        data("hscan", -3, hscan).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key cursor [MATCH pattern] [COUNT count] [NOVALUES]", "Returns fields and values a page at a time."),
    ],
};

pub(crate) const HDEL: Event = Class::Hash.event("hdel");
const HSET: Event = Class::Hash.event("hset");

/// The fields of a hash that this command may see.
pub(crate) fn fields<'a>(
    db: &'a mut picket_store::Db<'_>,
    key: &'a [u8],
) -> Outcome<Option<Visible<'a>>> {
    let view = db.view();
    Ok(db.get::<Hash>(key)?.map(|hash| hash.visible(view)))
}

fn field<'a>(db: &'a mut picket_store::Db<'_>, args: Args<'a>) -> Outcome<Option<Field<'a>>> {
    Ok(fields(db, args[1])?.and_then(|fields| fields.get(args[2])))
}

/// Returns how many of the fields are new.
#[inline]
fn set_fields(call: &mut Call<'_>, args: Args<'_>, command: &str) -> Outcome<usize> {
    let pairs = args::pairs(&args[2..], command)?;
    let mut hash = call.db.edit_or_create::<Hash>(args[1])?;
    let added =
        pairs.iter().filter(|[name, value]| hash.set(name, value, None, call.tuning)).count();
    hash.changed_by(pairs.len(), HSET);
    Ok(added)
}

fn hset(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    set_fields(call, args, "hset").map(|added| call.reply.int(added))
}

fn hmset(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    set_fields(call, args, "hmset").map(|_| call.reply.ok())
}

fn hsetnx(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut hash = call.db.edit_or_create::<Hash>(args[1])?;
    let is_set = hash.get(args[2]).is_none() && hash.set(args[2], args[3], None, call.tuning);
    hash.changed_by(is_set.into(), HSET);
    call.reply.flag(is_set);
    Ok(())
}

fn hincrby(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let amount = args[3].int()?;
    let mut hash = call.db.edit_or_create::<Hash>(args[1])?;
    let (old, expiry) =
        hash.get(args[2]).map_or((Some(0), None), |field| (parse_i64(&field.value), field.expiry));
    let old = old.ok_or_else(|| Error::new("hash value is not an integer"))?;
    let sum = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    hash.set(args[2], &Digits::of(sum), expiry, call.tuning);
    hash.changed(Class::Hash.event("hincrby"));
    call.reply.int(sum);
    Ok(())
}

fn hincrbyfloat(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (key, name, amount) =
        (args[1], args[2], LongDouble::parse(args[3]).ok_or(Error::NOT_FLOAT)?);
    if !amount.is_finite() {
        return Err(Error::new("value is NaN or Infinity"));
    }
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let missing = (Some(LongDouble::default()), None);
    let (old, expiry) =
        hash.get(name).map_or(missing, |field| (LongDouble::parse(&field.value), field.expiry));
    let old = old.ok_or_else(|| Error::new("hash value is not a float"))?;
    let sum = old.add_to_text(amount).ok_or(strings::NOT_FINITE)?;
    hash.set(name, sum.as_bytes(), expiry, call.tuning);
    hash.changed(Class::Hash.event("hincrbyfloat"));
    call.rewrite.replace(&[b"HSET", key, name, sum.as_bytes()]);
    if let Some(expiry) = expiry {
        field_expiry::replicate(call.rewrite, key, expiry, &[name]);
    }
    call.reply.bulk(sum);
    Ok(())
}

fn hdel(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut hash = call.db.edit_or_create::<Hash>(args[1])?;
    let removed = args[2..].iter().filter(|name| hash.remove(name)).count();
    hash.changed_by(removed, HDEL);
    call.reply.int(removed);
    Ok(())
}

fn hget(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.bulk_or_null(field(&mut call.db, args)?.map(|field| field.value));
    Ok(())
}

fn hmget(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let fields = fields(&mut call.db, args[1])?;
    call.reply.array(args.len() - 2);
    for name in &args[2..] {
        call.reply
            .bulk_or_null(fields.and_then(|fields| fields.get(name)).map(|field| field.value));
    }
    Ok(())
}

fn hexists(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.flag(field(&mut call.db, args)?.is_some());
    Ok(())
}

fn hstrlen(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(field(&mut call.db, args)?.map_or(0, |field| field.value.len()));
    Ok(())
}

fn hlen(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(call.db.get(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn all(
    call: &mut Call<'_>,
    args: Args<'_>,
    header: fn(&mut Reply, usize),
    write: impl Fn(&mut Reply, Field<'_>),
) -> Outcome {
    let fields = fields(&mut call.db, args[1])?;
    header(call.reply, fields.map_or(0, Visible::count));
    fields.into_iter().flat_map(Visible::iter).for_each(|field| write(call.reply, field));
    Ok(())
}

fn hrandfield(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let request = sample::Request::parse(args, Some("withvalues"), call)?;
    request.answer(fields(&mut call.db, args[1])?, call.reply, |reply, value| reply.bulk(value))
}

fn hscan(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (cursor, mut page) = (parse_cursor(args[2])?, Page::new(call.reply));
    let Some(fields) = fields(&mut call.db, args[1])? else { return page.finish(Cursor::START) };
    let scan = Scan::parse(Scanned::Fields, &args[3..])?;
    let next = fields.scan(cursor, scan.count, |field| {
        if scan.matches(&field.name) {
            [field.name, field.value]
                .iter()
                .take(if scan.no_values { 1 } else { 2 })
                .for_each(|text| page.add(text));
        }
    });
    page.finish(next)
}
