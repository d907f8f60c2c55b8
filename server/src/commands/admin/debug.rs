//! `DEBUG`: the subcommands that test harnesses use.

use std::time::Duration;

use picket_commands::Digest;
use picket_store::{Expired, View, rdb};

use crate::config::Defaults;
use crate::dispatch::prelude::*;
use crate::engine::Nesting;

const DEBUG: &[Flags] = &[
    Flags::ADMIN,
    Flags::NO_SCRIPT,
    Flags::LOADING,
    Flags::STALE,
    Flags::PROTECTED,
    Flags::SKIP_CONFIRM,
];
const WITH_DATA: &[Flags] =
    &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::PROTECTED];
/// For what changes data, which a load would then replace.
const NOT_LOADING: &[Flags] = &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::STALE, Flags::PROTECTED];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[container("debug", "Helps to test the server. It needs enable-debug-command.", &[
        server("sleep", 3, sleep).is(DEBUG)
            .doc("seconds", "Holds up the whole server."),
        server("log", 3, log).is(DEBUG)
            .doc("message", "Writes a line to the log."),
        server("error", 3, |_, args| Err(Error::coded(args[2].shown().into_owned()))).is(DEBUG)
            .doc("text", "Answers with an error."),
        server("digest", 2, digest).is(WITH_DATA)
            .doc("", "Returns a digest of all data."),
        server("digest-value", -2, digest_value).is(WITH_DATA)
            .doc("[key [key ...]]", "Returns a digest of each key's value."),
        server("object", 3, object).is(WITH_DATA)
            .doc("key", "Describes how a key is held."),
        server("populate", -3, populate).is(NOT_LOADING)
            .doc("count [prefix] [size]", "Creates the keys prefix:0 and so on, without replicating them."),
        server("reload", -2, reload).is(NOT_LOADING)
            .doc("[NOSAVE] [NOFLUSH] [MERGE]", "Saves the RDB file and loads it again, with NOFLUSH on top of the data."),
        server("loadaof", 2, loadaof).is(NOT_LOADING).is(&[Flags::NO_MULTI])
            .doc("", "Empties the server and loads the append-only file again."),
        server("set-active-expire", 3, set_active_expire).is(DEBUG)
            .doc("<0 | 1>", "Stops or resumes the search for expired keys."),
        server("pause-cron", 3, pause_cron).is(DEBUG)
            .doc("<0 | 1>", "Resumes or stops all background work."),
        server("protocol", 3, protocol).is(DEBUG)
            .doc("<STRING | INTEGER | DOUBLE | BIGNUM | NULL | ARRAY | SET | MAP | ATTRIB | PUSH | VERBATIM | TRUE | FALSE>", "Answers with an example of a type of reply."),
        server("set-disable-deny-scripts", 3, allow_in_scripts).is(DEBUG)
            .doc("<0 | 1>", "Lets scripts call the administrative commands that change no data."),
        server("config-rewrite-force-all", 2, |session, _| super::config::rewrite(session, Defaults::Written)).is(DEBUG)
            .doc("", "Rewrites the config file with every setting, defaults included."),
        server("segfault", 2, |_, _| std::process::abort()).is(DEBUG)
            .doc("", "Ends the process as a crash would."),
        server("change-repl-id", 2, change_repl_id).is(DEBUG)
            .doc("", "Takes a new replication id, so that replicas need a full sync."),
        server("replicate", -3, replicate).is(WITH_DATA)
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
    let used_at = (engine.clock.now.seconds() - idle) % (1 << 24);
    session.reply.status(format!("Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{size} lru:{used_at} lru_seconds_idle:{idle}"));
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
    let has = |option| args[2..].iter().any(|arg| arg.is(option));
    if !args[2..].iter().all(|arg| ["nosave", "noflush", "merge"].iter().any(|known| arg.is(known)))
    {
        return Err(Error::new(
            "DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
        ));
    }
    if !has("nosave") {
        engine.cancel_save();
        engine.save().map_err(Error::new)?;
    }
    let file = std::fs::File::open(engine.config.rdb_path()).map_err(|error| error.to_string());
    let image = file.and_then(|file| engine.loader(false).run(file));
    let image = match has("noflush") {
        true => image.and_then(|image| engine.with_present_data(image, has("merge"))),
        false => image,
    };
    engine.install(
        image.map_err(|error| {
            Error::new(format_args!("Error trying to load the RDB dump: {error}"))
        })?,
    );
    engine.persistence.saved_writes = engine.keyspace.journal().writes();
    session.ok()
}

fn loadaof(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let engine = &mut *session.engine;
    engine.reload_log().map_err(Error::new)?;
    engine.persistence.saved_writes = engine.keyspace.journal().writes();
    session.ok()
}

fn set_active_expire(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.housekeeping.expires_actively = args[2].int()? != 0;
    session.ok()
}

fn allow_in_scripts(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.scripting.allows_debug = args[2].int()? != 0;
    session.ok()
}

fn pause_cron(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.housekeeping.is_paused = args[2].int()? != 0;
    session.ok()
}

/// The values are Redis's, which clients' test suites compare with.
fn protocol(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let reply = &mut *session.reply;
    match &*args[2].keyword() {
        "string" => reply.bulk("Hello World"),
        "integer" => reply.int(12345),
        "double" => reply.double_text(b"3.141"),
        "bignum" if reply.is_resp3() => reply.raw(b"(1234567999999999999999999999999999999\r\n"),
        "bignum" => reply.bulk("1234567999999999999999999999999999999"),
        "null" => reply.null(),
        kind @ ("array" | "set") => {
            if kind == "set" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.int(number));
        }
        "map" => {
            reply.map(3);
            for number in 0..3 {
                reply.int(number);
                reply.bool(number == 1);
            }
        }
        "attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.field("key-popularity").array(2);
                reply.field("key:123").int(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        "push" if reply.is_resp3() && session.nesting != Nesting::Script => {
            reply.bulk("Some real reply following the push reply");
            let outbox = &mut session.client().outbox;
            outbox.push(2);
            outbox.field("server-cpu-usage").int(42);
        }
        "push" => return Err(Error::new("RESP2 is not supported by this command")),
        "verbatim" => reply.verbatim("This is a verbatim\nstring"),
        kind @ ("true" | "false") => reply.bool(kind == "true"),
        _ => return Err(Error::new("Wrong protocol type name. See DEBUG HELP.")),
    }
    Ok(())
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
