//! HyperLogLogs.

use picket_store::hyperloglog::{self as hll, Registers};
use picket_store::{Edit, Expired, LongString};

use crate::handler::prelude::*;

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "hyperloglog",
    category: Categories::HYPERLOGLOG,
    commands: &[
        data("pfadd", -2, pfadd).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::Insert)])
            .doc("key [element [element ...]]", "Adds elements to a HyperLogLog."),
        data("pfcount", -2, pfcount).is(&[Flags::READ_ONLY, Flags::MAY_REPLICATE]).keys(&[keys::from(1, Access::Read)])
            .doc("key [key ...]", "Estimates how many different elements were added to any of them."),
        data("pfmerge", -2, pfmerge).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::ReadUpdate), keys::from(2, Access::Read)])
            .doc("destkey [sourcekey [sourcekey ...]]", "Adds the elements of other HyperLogLogs."),
        data("pfdebug", 3, pfdebug).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::ADMIN]).keys(&[keys::at(2, Access::ReadUpdate)])
            .doc("<GETREG | ENCODING | TODENSE> key", "Shows or changes how a HyperLogLog is held."),
    ],
};

const PFADD: Event = Class::String.event("pfadd");

impl From<hll::Invalid> for Error {
    fn from(error: hll::Invalid) -> Self {
        Self::coded(error.to_string())
    }
}

/// Opens a HyperLogLog for changing, which starts empty if the key is missing.
fn open<'a>(db: &'a mut picket_store::Db<'_>, key: &'a [u8]) -> Outcome<Edit<'a, LongString>> {
    db.text(key)?.map(hll::is_dense).transpose()?;
    let mut string = db.edit_or_create::<LongString>(key)?;
    if string.is_new() {
        *string.bytes_mut() = hll::empty();
        hll::invalidate(string.bytes_mut());
    }
    Ok(string)
}

fn pfadd(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut string = open(&mut call.db, args[1])?;
    let values = args[2..].iter().map(|element| hll::register_for(element));
    let has_changed = hll::raise(string.bytes_mut(), values, call.tuning.hll_sparse_max_bytes)?
        || string.is_new();
    string.changed_by(has_changed.into(), PFADD);
    call.reply.flag(has_changed);
    Ok(())
}

/// The union of some HyperLogLogs, and whether any of them is dense.
fn union(call: &mut Call<'_>, keys: Args<'_>) -> Outcome<(Registers, bool)> {
    let (mut registers, mut is_any_dense) = (Registers::default(), false);
    for key in keys {
        if let Some(bytes) = call.db.text(key)? {
            is_any_dense |= hll::is_dense(bytes)?;
            registers.merge(bytes)?;
        }
    }
    Ok((registers, is_any_dense))
}

fn pfcount(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let only = if let [_, key] = args { call.db.text(key)? } else { None };
    only.map(hll::is_dense).transpose()?;
    if let Some(count) = only.and_then(hll::cached_count) {
        call.reply.int(count);
        return Ok(());
    }
    // The cache is part of the string, so a replica leaves it to its master.
    let keeps_cache = only.is_some() && call.db.view().expired != Expired::Hide;
    let count = union(call, &args[1..])?.0.estimate();
    if keeps_cache {
        let mut string = open(&mut call.db, args[1])?;
        hll::cache_count(string.bytes_mut(), count);
        string.changed(Event::UNANNOUNCED);
    }
    call.reply.int(count);
    Ok(())
}

fn pfmerge(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (registers, is_any_dense) = union(call, &args[1..])?;
    let mut string = open(&mut call.db, args[1])?;
    if is_any_dense {
        hll::make_dense(string.bytes_mut())?;
    }
    hll::raise(string.bytes_mut(), registers.set(), call.tuning.hll_sparse_max_bytes)?;
    hll::invalidate(string.bytes_mut());
    string.changed(PFADD);
    call.reply.ok();
    Ok(())
}

fn pfdebug(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let is_dense = hll::is_dense(
        call.db.text(args[2])?.ok_or_else(|| Error::new("The specified key does not exist"))?,
    )?;
    match &*args[1].keyword() {
        "encoding" => call.reply.status(if is_dense { "dense" } else { "sparse" }),
        "getreg" => {
            let (registers, _) = union(call, &args[2..])?;
            call.reply.array(hll::REGISTERS);
            registers.0.iter().for_each(|&value| call.reply.int(value));
        }
        "todense" => {
            let mut string = open(&mut call.db, args[2])?;
            hll::make_dense(string.bytes_mut())?;
            string.changed_by((!is_dense).into(), Event::UNANNOUNCED);
            call.reply.flag(!is_dense);
        }
        _ => {
            return Err(Error::new(format_args!(
                "Unknown PFDEBUG subcommand '{}'",
                args[1].shown()
            )));
        }
    }
    Ok(())
}
