//! `COMMAND`: the command table, as clients read it.

use picket_commands::Flags;
use picket_commands::grammar::{self, Argument, Repeats, Shape};
use picket_commands::keys::{Extent, KeySpec, Start};
use picket_daemon::glob;

use crate::dispatch::prelude::*;
use crate::dispatch::{Command, Names};

const ANY_TIME: &[Flags] = &[Flags::LOADING, Flags::STALE];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::CONNECTION,
    commands: &[server("command", -1, info).is(ANY_TIME).doc("", "Describes the commands.").with(&[
        server("count", 2, count).is(ANY_TIME)
            .doc("", "Returns the number of commands."),
        server("list", -2, list).is(ANY_TIME)
            .doc("[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]", "Returns the commands' names."),
        server("info", -2, info).is(ANY_TIME)
            .doc("[command-name [command-name ...]]", "Returns commands' arity, flags and keys."),
        server("docs", -2, docs).is(ANY_TIME)
            .doc("[command-name [command-name ...]]", "Returns commands' documentation."),
        server("getkeys", -3, |session, args| keys_of(session, args, false)).is(ANY_TIME)
            .doc("command [arg [arg ...]]", "Returns the keys that a request names."),
        server("getkeysandflags", -3, |session, args| keys_of(session, args, true)).is(ANY_TIME)
            .doc("command [arg [arg ...]]", "Returns the keys that a request names, and what it does to them."),
        help(),
    ]).is(&[Flags::SKIP_CONFIRM])],
};

/// The flags that Redis shows, in its order.
const FLAG_NAMES: [(Flags, &str); 15] = [
    (Flags::WRITE, "write"),
    (Flags::READ_ONLY, "readonly"),
    (Flags::DENY_OOM, "denyoom"),
    (Flags::ADMIN, "admin"),
    (Flags::PUBSUB, "pubsub"),
    (Flags::NO_SCRIPT, "noscript"),
    (Flags::BLOCKING, "blocking"),
    (Flags::LOADING, "loading"),
    (Flags::STALE, "stale"),
    (Flags::SKIP_MONITOR, "skip_monitor"),
    (Flags::SKIP_SLOWLOG, "skip_slowlog"),
    (Flags::FAST, "fast"),
    (Flags::NO_AUTH, "no_auth"),
    (Flags::NO_MULTI, "no_multi"),
    (Flags::ALLOW_BUSY, "allow_busy"),
];

/// The commands that `names` asks for, as `get` or `config|get`, or all if it is empty.
pub(super) fn chosen(known: &Names, names: Args<'_>) -> Vec<Option<&'static Command>> {
    if names.is_empty() {
        return known.offered().map(Some).collect();
    }
    let find = |name: &&[u8]| {
        let words: Vec<_> = name.split(|&byte| byte == b'|').collect();
        known
            .resolve(&words)
            .ok()
            .filter(|command| words.len() == 1 + usize::from(command.parent().is_some()))
    };
    names.iter().map(find).collect()
}

fn count(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.int(session.engine.names.offered().count());
    Ok(())
}

fn list(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let keep: &dyn Fn(&Command) -> bool = match &args[2..] {
        [] => &|_| true,
        [word, by, value] if word.is("filterby") => match &*by.keyword() {
            "module" => &|_| false,
            "aclcat" => &|command| {
                Categories::named(value).is_some_and(|one| command.categories().contains(one))
            },
            "pattern" => {
                &|command| glob::matches_ignoring_case(value, command.full_name.as_bytes())
            }
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    };
    let all = session
        .engine
        .names
        .offered()
        .flat_map(|command| [command].into_iter().chain(command.children()));
    session.reply.bulks(
        all.filter(|command| keep(command)).map(|command| &command.full_name).collect::<Vec<_>>(),
    );
    Ok(())
}

fn info(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let commands = chosen(&session.engine.names, args.get(2..).unwrap_or_default());
    session.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(command, session.reply),
            None => session.reply.null(),
        }
    }
    Ok(())
}

fn write_words(reply: &mut Reply, words: &[impl AsRef<[u8]>]) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word));
}

/// The first key, last key and step that clients read before there were key specs, and whether
/// those three miss some keys.
fn legacy_range(specs: &[KeySpec]) -> ([isize; 3], bool) {
    let (mut range, mut is_partial) = ([0; 3], false);
    for spec in specs {
        let (Start::Index(first), Extent::Range { last, step }) = (spec.start, spec.extent) else {
            is_partial = true;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        match range {
            [0, ..] => range = [first, last, step],
            [start, end, 1] if end + 1 == first && step == 1 => range = [start, last, 1],
            _ => is_partial = true,
        }
    }
    (range, is_partial)
}

fn write_info(command: &Command, reply: &mut Reply) {
    let (range, has_movable_keys) = legacy_range(command.keys);
    let flags = FLAG_NAMES.iter().filter(|(flag, _)| command.has(*flag)).map(|(_, name)| *name);
    reply.array(10);
    reply.bulk(&command.full_name);
    reply.int(command.arity);
    write_words(reply, &flags.chain(has_movable_keys.then_some("movablekeys")).collect::<Vec<_>>());
    range.into_iter().for_each(|number| reply.int(number));
    write_words(
        reply,
        &command.categories().names().map(|name| format!("@{name}")).collect::<Vec<_>>(),
    );
    // The tips, which are for cluster clients.
    reply.set(0);
    reply.set(command.keys.len());
    command.keys.iter().for_each(|spec| write_key_spec(spec, reply));
    reply.array(command.children().len());
    command.children().iter().for_each(|child| write_info(child, reply));
}

fn write_key_spec(spec: &KeySpec, reply: &mut Reply) {
    let section =
        |reply: &mut Reply, title, kind, keyword: Option<&str>, numbers: &[(&str, isize)]| {
            reply.field(title).map(2);
            reply.field("type").bulk(kind);
            reply.field("spec").map(numbers.len() + usize::from(keyword.is_some()));
            keyword.into_iter().for_each(|word| reply.field("keyword").bulk(word.to_uppercase()));
            numbers.iter().for_each(|(name, number)| reply.field(name).int(*number));
        };
    reply.map(3);
    write_words(reply.field("flags"), spec.access.flags());
    match (spec.start, spec.extent) {
        (_, Extent::Custom(_)) => section(reply, "begin_search", "unknown", None, &[]),
        (Start::Index(index), _) => {
            section(reply, "begin_search", "index", None, &[("index", index as isize)])
        }
        (Start::Keyword { word, from, .. }, _) => {
            section(reply, "begin_search", "keyword", Some(word), &[("startfrom", from as isize)]);
        }
    }
    let range = |last, step, limit| [("lastkey", last), ("keystep", step), ("limit", limit)];
    let (kind, numbers): (_, &[_]) = match spec.extent {
        Extent::Range { last, step } => ("range", &range(last, step as isize, 0)),
        Extent::FirstHalf => ("range", &range(-1, 1, 2)),
        Extent::Counted => ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
        Extent::Custom(_) => ("unknown", &[]),
    };
    section(reply, "find_keys", kind, None, numbers);
}

fn docs(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let commands: Vec<_> =
        chosen(&session.engine.names, &args[2..]).into_iter().flatten().collect();
    write_docs(&commands, session.reply);
    Ok(())
}

fn write_docs(commands: &[&Command], reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        let children: Vec<_> = command.children().iter().collect();
        let arguments = grammar::arguments(command.syntax);
        let extras = usize::from(!children.is_empty()) + usize::from(!arguments.is_empty());
        reply.field(&command.full_name).map(2 + extras);
        reply.field("summary").bulk(command.summary);
        reply.field("group").bulk(command.group);
        if !arguments.is_empty() {
            write_arguments(&arguments, reply.field("arguments"));
        }
        if !children.is_empty() {
            write_docs(&children, reply.field("subcommands"));
        }
    }
}

fn write_arguments(arguments: &[Argument], reply: &mut Reply) {
    reply.array(arguments.len());
    for argument in arguments {
        let (kind, parts) = match &argument.shape {
            Shape::Token => ("pure-token", &[][..]),
            Shape::Value(_) => ("string", &[][..]),
            Shape::Sequence(parts) => ("block", &parts[..]),
            Shape::Choice(parts) => ("oneof", &parts[..]),
        };
        let flags = [
            argument.is_optional.then_some("optional"),
            (argument.repeats != Repeats::No).then_some("multiple"),
            (argument.repeats == Repeats::WithToken).then_some("multiple_token"),
        ];
        let flags: Vec<_> = flags.into_iter().flatten().collect();
        let extras = [argument.token.is_some(), !flags.is_empty(), !parts.is_empty()];
        reply.map(2 + extras.map(usize::from).iter().sum::<usize>());
        reply.field("name").bulk(argument.name());
        reply.field("type").bulk(kind);
        argument.token.into_iter().for_each(|token| reply.field("token").bulk(token));
        if !flags.is_empty() {
            write_words(reply.field("flags"), &flags);
        }
        if !parts.is_empty() {
            write_arguments(parts, reply.field("arguments"));
        }
    }
}

fn keys_of(session: &mut Session<'_>, args: Args<'_>, with_flags: bool) -> Outcome {
    let request = &args[2..];
    let command = session
        .engine
        .names
        .resolve(request)
        .map_err(|_| Error::new("Invalid command specified"))?;
    if command.keys.is_empty() {
        return Err(Error::new("The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(Error::new("Invalid number of arguments specified for command"));
    }
    let keys = command
        .keys_in(request)
        .ok_or_else(|| Error::new("Invalid arguments specified for command"))?;
    session.reply.array(keys.len());
    for (key, access) in keys {
        if with_flags {
            session.reply.array(2);
        }
        session.reply.bulk(key);
        if with_flags {
            write_words(session.reply, access.flags());
        }
    }
    Ok(())
}
