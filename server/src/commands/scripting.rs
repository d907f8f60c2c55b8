//! Scripts and functions.

use picket_commands::keys::KeySpec;
use picket_daemon::glob;
use picket_lua::{Library, RestorePolicy, Retention};
use picket_store::rdb;

use crate::dispatch::prelude::*;
use crate::scripting::{Kind, script_error};

const RUN: &[Flags] = &[
    Flags::NO_SCRIPT,
    Flags::SKIP_MONITOR,
    Flags::STALE,
    Flags::RUNS_SCRIPT,
    Flags::MAY_REPLICATE,
];
const RUN_READ_ONLY: &[Flags] =
    &[Flags::NO_SCRIPT, Flags::SKIP_MONITOR, Flags::STALE, Flags::RUNS_SCRIPT, Flags::READ_ONLY];
const WRITTEN: &[KeySpec] = &[keys::counted(2, Access::ReadUpdate)];
const READ: &[KeySpec] = &[keys::counted(2, Access::Read)];

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "scripting",
    category: Categories::SCRIPTING,
    commands: &[
        server("eval", -3, run).is(RUN).keys(WRITTEN)
            .doc("script numkeys [key [key ...]] [arg [arg ...]]", "Runs a Lua script, and caches it."),
        server("eval_ro", -3, run).is(RUN_READ_ONLY).keys(READ)
            .doc("script numkeys [key [key ...]] [arg [arg ...]]", "Runs a Lua script that only reads."),
        server("evalsha", -3, run).is(RUN).keys(WRITTEN)
            .doc("sha1 numkeys [key [key ...]] [arg [arg ...]]", "Runs a cached script."),
        server("evalsha_ro", -3, run).is(RUN_READ_ONLY).keys(READ)
            .doc("sha1 numkeys [key [key ...]] [arg [arg ...]]", "Runs a cached script that only reads."),
        server("fcall", -3, run).is(RUN).keys(WRITTEN)
            .doc("function numkeys [key [key ...]] [arg [arg ...]]", "Calls a function."),
        server("fcall_ro", -3, run).is(RUN_READ_ONLY).keys(READ)
            .doc("function numkeys [key [key ...]] [arg [arg ...]]", "Calls a function that only reads."),
        container("script", "Manages the cache of scripts.", &[
            server("load", 3, load_script).is(&[Flags::NO_SCRIPT, Flags::STALE])
                .doc("script", "Caches a script, and returns its digest."),
            server("exists", -3, scripts_exist).is(&[Flags::NO_SCRIPT])
                .doc("sha1 [sha1 ...]", "Says which scripts are cached."),
            server("flush", -2, flush_scripts).is(&[Flags::NO_SCRIPT])
                .doc("[ASYNC | SYNC]", "Empties the cache."),
            server("kill", 2, |session, _| kill(session, Kind::Script)).is(&[Flags::NO_SCRIPT, Flags::ALLOW_BUSY])
                .doc("", "Ends the running script, unless it has written."),
            server("debug", 3, debug).is(&[Flags::NO_SCRIPT])
                .doc("<YES | SYNC | NO>", "Accepts only NO: there is no debugger."),
            help(),
        ]).is(&[Flags::SKIP_CONFIRM]),
        container("function", "Manages libraries of functions.", &[
            server("load", -3, load_library).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::NO_SCRIPT])
                .doc("[REPLACE] function-code", "Adds a library, and returns its name."),
            server("delete", 3, delete_library).is(&[Flags::WRITE, Flags::NO_SCRIPT])
                .doc("library-name", "Deletes a library."),
            server("flush", -2, flush_libraries).is(&[Flags::WRITE, Flags::NO_SCRIPT])
                .doc("[ASYNC | SYNC]", "Deletes all libraries."),
            server("list", -2, list_libraries).is(&[Flags::NO_SCRIPT])
                .doc("[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries."),
            server("dump", 2, dump_libraries).is(&[Flags::NO_SCRIPT])
                .doc("", "Returns all libraries as a payload."),
            server("restore", -3, restore_libraries).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::NO_SCRIPT])
                .doc("serialized-value [FLUSH | APPEND | REPLACE]", "Adds the libraries of a payload, all or none."),
            server("stats", 2, stats).is(&[Flags::NO_SCRIPT, Flags::ALLOW_BUSY, Flags::SKIP_CONFIRM])
                .doc("", "Describes the running function, and counts the others."),
            server("kill", 2, |session, _| kill(session, Kind::Function)).is(&[Flags::NO_SCRIPT, Flags::ALLOW_BUSY, Flags::SKIP_CONFIRM])
                .doc("", "Ends the running function, unless it has written."),
            help(),
        ]),
    ],
};

fn run(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.run_script(args)
}

fn kill(session: &mut Session<'_>, kind: Kind) -> Outcome {
    session.engine.kill_script(kind)?;
    session.ok()
}

fn load_script(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let script = session
        .engine
        .with_scripts(session.id, |_, scripts| scripts.load(args[2], Retention::UntilFlushed))
        .map_err(script_error)?;
    session.reply.bulk(script.sha.as_str());
    Ok(())
}

fn scripts_exist(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.reply.array(args.len() - 2);
    session.engine.with_scripts(session.id, |_, scripts| {
        args[2..].iter().for_each(|sha| session.reply.flag(scripts.find(sha).is_some()));
    });
    Ok(())
}

fn is_flush_mode(word: &[u8]) -> bool {
    word.is("sync") || word.is("async")
}

fn flush_scripts(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if args.len() > 3 || args.get(2).is_some_and(|mode| !is_flush_mode(mode)) {
        return Err(Error::new("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    session.engine.with_scripts(session.id, |_, scripts| scripts.flush());
    session.ok()
}

fn debug(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    match &*args[2].keyword() {
        "no" => session.ok(),
        "yes" | "sync" => Err(Error::new("Picket has no Lua debugger")),
        _ => Err(Error::new("Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}

fn load_library(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (options, code) = (&args[2..args.len() - 1], args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(Error::new(format_args!("Unknown option given: {}", unknown.shown())));
    }
    let name = session.engine.change_libraries(session.id, args, |libraries, deadline| {
        libraries.load(code, !options.is_empty(), deadline)
    })?;
    session.reply.bulk(name);
    Ok(())
}

fn delete_library(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.change_libraries(session.id, args, |libraries, _| libraries.delete(args[2]))?;
    session.ok()
}

fn flush_libraries(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    match &args[2..] {
        [_, _, ..] => return Err(Error::subcommand_syntax(args)),
        [mode] if !is_flush_mode(mode) => {
            return Err(Error::new("FUNCTION FLUSH only supports SYNC|ASYNC option"));
        }
        _ => {}
    }
    session.engine.change_libraries(session.id, args, |libraries, _| {
        libraries.flush();
        Ok(())
    })?;
    session.ok()
}

fn list_libraries(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (mut with_code, mut pattern, mut words) = (false, None, args[2..].iter());
    while let Some(word) = words.next() {
        match &*word.keyword() {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => {
                let missing = || Error::new("library name argument was not given");
                pattern = Some(words.next().ok_or_else(missing)?);
            }
            _ => return Err(Error::new(format_args!("Unknown argument {}", word.shown()))),
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name.as_bytes()))
    };
    session.engine.with_libraries(session.id, |_, libraries| {
        let wanted: Vec<_> = libraries.iter().filter(is_wanted).collect();
        session.reply.array(wanted.len());
        wanted.into_iter().for_each(|library| write_library(library, with_code, session.reply));
    });
    Ok(())
}

fn write_library(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    reply.field("library_name").bulk(&library.name);
    reply.field("engine").bulk("LUA");
    reply.field("functions").array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        reply.field("name").bulk(&*function.name);
        reply.field("description").bulk_or_null(function.description.as_ref());
        reply.field("flags").set(function.flags.names().count());
        function.flags.names().for_each(|flag| reply.status(flag));
    }
    if with_code {
        reply.field("library_code").bulk(&library.code);
    }
}

fn dump_libraries(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.bulk(rdb::dump_libraries(&session.engine.scripting.sources));
    Ok(())
}

fn restore_libraries(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let policy = match &args[3..] {
        [] => RestorePolicy::Append,
        [word] if word.is("append") => RestorePolicy::Append,
        [word] if word.is("replace") => RestorePolicy::Replace,
        [word] if word.is("flush") => RestorePolicy::Flush,
        [_] => {
            return Err(Error::new(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let sources = rdb::restore_libraries(args[2]).map_err(|problem| match problem {
        rdb::Problem::Checksum | rdb::Problem::Version(_) => {
            Error::new("DUMP payload version or checksum are wrong")
        }
        other => Error::new(other),
    })?;
    session.engine.change_libraries(session.id, args, |libraries, deadline| {
        libraries.restore(&sources, policy, deadline)
    })?;
    session.ok()
}

fn stats(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (engine, reply) = (&*session.engine, &mut *session.reply);
    reply.map(2);
    reply.field("running_script");
    match &engine.scripting.running {
        Some(running) if running.kind == Kind::Script => return Err(running.busy_error()),
        Some(running) => {
            let request = running.busy_with.as_deref().unwrap_or_default();
            reply.map(3);
            reply.field("name").bulk_or_null(request.get(1));
            reply.field("command").bulks(request);
            reply.field("duration_ms").int(engine.clock.since(running.started).as_millis());
        }
        None => reply.null(),
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").int(engine.scripting.sources.len());
    reply.field("functions_count").int(engine.scripting.functions_census.count);
    Ok(())
}
