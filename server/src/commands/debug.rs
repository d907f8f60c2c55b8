//! `DEBUG`: the subcommands that test harnesses use.

use std::time::Duration;

use picket_store::{Expired, View, rdb};

use super::digest::Digest;
use crate::command::Flag;
use crate::command::prelude::*;
use crate::persistence::log::{Entrance, Folder, replay};

const DEBUG: &[Flag] = &[Admin, NoScript, Loading, Stale, Protected];
/// For what changes data, which a load would then replace.
const NOT_LOADING: &[Flag] = &[Admin, NoScript, Stale, Protected];

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[container("debug", "Helps to test the server. It needs enable-debug-command.", &[
        server("sleep", 3, sleep).is(DEBUG)
            .doc("seconds", "Holds up the whole server."),
        server("log", 3, log).is(DEBUG)
            .doc("message", "Writes a line to the log."),
        server("error", 3, |_, args| Err(Error::coded(args[2].shown().into_owned()))).is(DEBUG)
            .doc("text", "Answers with an error."),
        server("digest", 2, digest).is(DEBUG)
            .doc("", "Returns a digest of all data."),
        server("digest-value", -2, digest_value).is(DEBUG)
            .doc("[key [key ...]]", "Returns a digest of each key's value."),
        server("object", 3, object).is(DEBUG)
            .doc("key", "Describes how a key is held."),
        server("populate", -3, populate).is(NOT_LOADING)
            .doc("count [prefix] [size]", "Creates the keys prefix:0 and so on, without replicating them."),
        server("reload", -2, reload).is(NOT_LOADING)
            .doc("[NOSAVE]", "Saves the RDB file and loads it again."),
        server("loadaof", 2, loadaof).is(NOT_LOADING).is(&[NoMulti])
            .doc("", "Empties the server and loads the append-only file again."),
        server("set-active-expire", 3, set_active_expire).is(DEBUG)
            .doc("<0 | 1>", "Stops or resumes the search for expired keys."),
        server("change-repl-id", 2, change_repl_id).is(DEBUG)
            .doc("", "Takes a new replication id, so that replicas need a full sync."),
        server("replicate", -3, replicate).is(DEBUG)
            .doc("command [arg [arg ...]]", "Sends a command to the replicas without running it."),
        help().is(DEBUG),
    ])],
};

fn sleep(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    std::thread::sleep(Duration::try_from_secs_f64(args[2].float()?).unwrap_or_default());
    session.ok()
}

fn log(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    tracing::warn!("DEBUG LOG: {}", String::from_utf8_lossy(args[2]));
    session.ok()
}

fn digest(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.status(Digest::of_keyspace(&session.engine.keyspace).to_string());
    Ok(())
}

fn digest_value(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let db = session.client().db;
    session.reply.array(args.len() - 2);
    for entry in args[2..].iter().map(|key| session.engine.keyspace.stored(db, key)) {
        session.reply.status(
            entry.map(|entry| Digest::default().with_value(entry)).unwrap_or_default().to_string(),
        );
    }
    Ok(())
}

fn object(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    /// A payload's type, version and checksum.
    const FRAMING: usize = 11;
    let (db, engine) = (session.client().db, &*session.engine);
    let entry = engine.keyspace.stored(db, args[2]).ok_or(Error::NO_SUCH_KEY)?;
    let (encoding, size, idle) = (
        entry.encoding(),
        rdb::dump(entry).len() - FRAMING,
        entry.usage().idle_seconds(engine.clock.now),
    );
    session.reply.status(format!("Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{size} lru:0 lru_seconds_idle:{idle}"));
    Ok(())
}

fn populate(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (count, prefix) = (args[2].count()?, args.get(3).copied().unwrap_or(b"key"));
    let size = args
        .get(4)
        .map(|size| size.int_in(0..=session.engine.config.proto_max_bulk_len as i64))
        .transpose()?;
    let (db, engine) = (session.client().db, &mut *session.engine);
    let mut db = engine.keyspace.db(db, View::internal(engine.clock.now, Expired::Keep));
    for number in 0..count {
        let (name, mut text) =
            ([prefix, b":", &Digits::of(number)].concat(), format!("value:{number}").into_bytes());
        size.filter(|&size| size > 0).into_iter().for_each(|size| text.resize(size as usize, 0));
        let mut key = db.key(&name);
        if !key.exists() {
            key.set_text(&text, None, Event::UNANNOUNCED);
        }
    }
    session.ok()
}

fn reload(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let engine = &mut *session.engine;
    match &args[2..] {
        [] => {
            engine.cancel_save();
            engine.save().map_err(Error::new)?;
        }
        [option] if option.is("nosave") => {}
        _ => return Err(Error::new("DEBUG RELOAD only supports the NOSAVE option.")),
    }
    let file = std::fs::File::open(engine.config.rdb_path()).map_err(|error| error.to_string());
    let loaded = file.and_then(|file| engine.loader(false).run(file));
    engine.install(
        loaded.map_err(|error| {
            Error::new(format_args!("Error trying to load the RDB dump: {error}"))
        })?,
    );
    engine.persistence.saved_writes = engine.keyspace.journal().writes();
    session.ok()
}

fn loadaof(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (folder, engine) = (Folder::of(&session.engine.config), &mut *session.engine);
    engine.write_log();
    let manifest = folder
        .find_log()
        .map_err(Error::new)?
        .ok_or_else(|| Error::new("there is no append-only file"))?;
    engine.flush_databases(&engine.keyspace.indexes().collect::<Vec<_>>());
    replay(Entrance::Inside(engine), &folder, &manifest).map_err(Error::new)?;
    engine.persistence.saved_writes = engine.keyspace.journal().writes();
    session.ok()
}

fn set_active_expire(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.housekeeping.expires_actively = args[2].int()? != 0;
    session.ok()
}

fn change_repl_id(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.engine.replication.history =
        picket_replication::History::new(crate::replication::new_id());
    session.ok()
}

fn replicate(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.stage(None, &args[2..]);
    session.ok()
}
