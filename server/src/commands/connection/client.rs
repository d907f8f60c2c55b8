//! `CLIENT`.

use std::fmt::Write as _;

use picket_daemon::net::Endpoint;
use picket_daemon::pubsub::Kind;

use super::caching;
use crate::client::{Client, Closing, Peer, Replies};
use crate::dispatch::prelude::*;
use crate::engine::{Engine, Interest, PauseCause, PauseScope, Reason};

const OWN: &[Flags] = &[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE];
const OTHERS: &[Flags] = &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "connection",
    category: Categories::CONNECTION,
    commands: &[container("client", "Shows and manages connections.", &[
        server("id", 2, id).is(OWN)
            .doc("", "Returns the connection's id."),
        server("info", 2, info).is(OWN)
            .doc("", "Describes the connection."),
        server("getname", 2, getname).is(OWN)
            .doc("", "Returns the connection's name."),
        server("setname", 3, setname).is(OWN)
            .doc("connection-name", "Names the connection."),
        server("setinfo", 4, setinfo).is(OWN)
            .doc("<LIB-NAME libname | LIB-VER libver>", "Records the client's library."),
        server("reply", 3, reply).is(OWN)
            .doc("<ON | OFF | SKIP>", "Turns replies on or off, or skips the next."),
        server("no-touch", 3, |session, args| switch(session, args, |client| &mut client.no_touch)).is(OWN)
            .doc("<ON | OFF>", "Keeps the connection's commands from counting as uses of keys."),
        server("no-evict", 3, |session, args| switch(session, args, |client| &mut client.no_evict)).is(OTHERS)
            .doc("<ON | OFF>", "Exempts the connection from maxmemory-clients."),
        server("tracking", -3, caching::tracking).is(OWN)
            .doc("<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]", "Has the server say when keys that the client may have cached change."),
        server("caching", 3, caching::caching).is(OWN).is(&[Flags::OPTS_CACHE])
            .doc("<YES | NO>", "Says whether the next command's keys are tracked."),
        server("getredir", 2, caching::getredir).is(OWN)
            .doc("", "Returns the id of the connection that gets the invalidations."),
        server("trackinginfo", 2, caching::trackinginfo).is(OWN)
            .doc("", "Describes the connection's tracking."),
        server("list", -2, list).is(OTHERS)
            .doc("[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]", "Describes connections."),
        server("kill", -3, kill).is(OTHERS)
            .doc("<ip:port | <[ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds]>>", "Closes connections."),
        server("unblock", -3, unblock).is(OTHERS)
            .doc("client-id [TIMEOUT | ERROR]", "Ends a blocked connection's wait."),
        server("pause", -3, pause).is(OTHERS)
            .doc("timeout [WRITE | ALL]", "Holds back writes, or all commands, for some milliseconds."),
        server("unpause", 2, unpause).is(OTHERS)
            .doc("", "Ends a pause."),
        help(),
    ]).is(&[Flags::SKIP_CONFIRM])],
};

/// Text that can stand in a line of `CLIENT LIST`.
fn plain_word(text: &[u8]) -> Option<String> {
    text.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(text).into_owned())
}

pub(super) fn parse_name(name: &[u8]) -> Outcome<String> {
    plain_word(name).ok_or_else(|| {
        Error::new("Client names cannot contain spaces, newlines or special characters.")
    })
}

/// The word for a client's type, as `TYPE` takes it.
fn type_of(client: &Client) -> &'static str {
    match client.peer {
        Peer::Master | Peer::Log => "master",
        Peer::Replica => "replica",
        Peer::Normal if client.is_subscriber => "pubsub",
        Peer::Normal => "normal",
    }
}

fn parse_type(word: &[u8]) -> Outcome<&'static str> {
    let known = ["normal", "master", "replica", "pubsub"].into_iter().find(|name| word.is(name));
    known
        .or(word.is("slave").then_some("replica"))
        .ok_or_else(|| Error::new(format_args!("Unknown client type '{}'", word.shown())))
}

fn flags(engine: &Engine, client: &Client) -> String {
    let tracker = client.tracker.as_deref();
    let all = [
        ('O', client.is_monitor),
        ('S', client.peer == Peer::Replica),
        ('M', client.peer == Peer::Master),
        ('P', client.is_subscriber),
        ('x', client.transaction.is_some()),
        ('b', client.waiting.is_some()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.is_redirect_broken)),
        ('B', tracker.is_some_and(|tracker| matches!(tracker.interest, Interest::Prefixes(_)))),
        ('d', engine.watches.is_spoiled(client.id)),
        ('U', matches!(client.socket.remote, Endpoint::Unix(_))),
        ('e', client.no_evict),
        ('T', client.no_touch),
    ];
    let flags: String =
        all.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

/// A client's line in `CLIENT LIST`.
pub(crate) fn describe(engine: &Engine, client: &Client) -> String {
    let (socket, (input, input_size), mut line) = (&client.socket, client.input, String::new());
    let replica = engine.replication.replicas.iter().find(|replica| replica.client == client.id);
    let output =
        client.unsent() + replica.map_or(0, |replica| engine.replication.unsent_to(replica));
    let queued = client.transaction.as_ref();
    let queued_bytes = queued.map_or(0, |transaction| transaction.bytes);
    let user = engine.acl.user(engine.user_of(client.id)).filter(|_| client.peer != Peer::Master);
    let user = user.map_or("(superuser)".into(), |user| String::from_utf8_lossy(user.name()));
    let subscriptions = |kind| engine.pubsub.count(client.id, kind);
    let fields: &[(&str, &dyn std::fmt::Display)] = &[
        ("id", &client.id),
        ("addr", &socket.remote),
        ("laddr", &socket.local),
        ("fd", &socket.descriptor),
        ("name", &client.name),
        ("age", &engine.clock.since(client.created).as_secs()),
        ("idle", &engine.clock.since(client.last_active).as_secs()),
        ("flags", &flags(engine, client)),
        ("db", &client.db),
        ("sub", &subscriptions(Kind::Channel)),
        ("psub", &subscriptions(Kind::Pattern)),
        ("ssub", &subscriptions(Kind::Shard)),
        ("multi", &queued.map_or(-1, |transaction| transaction.queue.len() as i64)),
        ("qbuf", &input),
        ("qbuf-free", &input_size.saturating_sub(input)),
        // Arguments are lent out of the input, and output is one buffer with no list behind it.
        ("argv-mem", &0),
        ("multi-mem", &queued_bytes),
        ("rbs", &client.outbox.len()),
        ("rbp", &client.outbox.len()),
        ("obl", &client.unsent()),
        ("oll", &0),
        ("omem", &output),
        ("tot-mem", &(size_of::<Client>() + input_size + queued_bytes + output)),
        ("events", &if output > 0 { "rw" } else { "r" }),
        ("cmd", &client.last_command.map_or("NULL", |command| &command.full_name)),
        ("user", &user),
        ("redir", &caching::redirect_of(client)),
        ("resp", &(client.outbox.protocol() as u8)),
        ("lib-name", &client.library_name),
        ("lib-ver", &client.library_version),
    ];
    fields.iter().for_each(|(name, value)| _ = write!(line, " {name}={value}"));
    line.split_off(1)
}

fn id(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.int(session.id.serial);
    Ok(())
}

fn info(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.verbatim(describe(session.engine, &session.engine.clients[session.id]) + "\n");
    Ok(())
}

fn getname(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.bulk_or_null(
        Some(&session.engine.clients[session.id].name).filter(|name| !name.is_empty()),
    );
    Ok(())
}

fn setname(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.client().name = parse_name(args[2])?;
    session.ok()
}

fn setinfo(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (client, name) = (session.client(), args[2].shown());
    let field = match &*args[2].keyword() {
        "lib-name" => &mut client.library_name,
        "lib-ver" => &mut client.library_version,
        _ => return Err(Error::new(format_args!("Unrecognized option '{name}'"))),
    };
    let invalid = || {
        Error::new(format_args!("{name} cannot contain spaces, newlines or special characters."))
    };
    *field = plain_word(args[3]).ok_or_else(invalid)?;
    session.ok()
}

fn reply(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    // Silence inside a transaction's array would leave the array short.
    if !session.may_block() {
        return Err(Error::new("CLIENT REPLY is not allowed inside a transaction"));
    }
    let client = session.client();
    client.replies = match &*args[2].keyword() {
        "on" => Replies::On,
        "skip" if client.replies != Replies::Off => Replies::SkipNext,
        "off" | "skip" => Replies::Off,
        _ => return Err(Error::SYNTAX),
    };
    session.ok()
}

fn switch(
    session: &mut Session<'_>,
    args: Args<'_>,
    field: fn(&mut Client) -> &mut bool,
) -> Outcome {
    *field(session.client()) = args[2].on_or_off()?;
    session.ok()
}

fn list(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let engine = &*session.engine;
    let ids = match &args[2..] {
        [] => engine.clients.select(|_| true),
        [option, word] if option.is("type") => {
            let wanted = parse_type(word)?;
            engine.clients.select(|client| type_of(client) == wanted)
        }
        [option, ids @ ..] if option.is("id") && !ids.is_empty() => {
            let find = |id: &&[u8]| {
                Ok(engine.clients.find(id.int_or(i64::MIN..=i64::MAX, "Invalid client ID")? as u64))
            };
            ids.iter().map(find).filter_map(Result::transpose).collect::<Outcome<_>>()?
        }
        _ => return Err(Error::SYNTAX),
    };
    session.reply.verbatim(
        ids.iter().map(|&id| describe(engine, &engine.clients[id]) + "\n").collect::<String>(),
    );
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

fn parse_filter<'a>(engine: &'a Engine, name: &[u8], value: &'a [u8]) -> Outcome<Filter<'a>> {
    Ok(match &*name.keyword() {
        "id" => {
            let serial = value.int_or(1..=i64::MAX, "client-id should be greater than 0")? as u64;
            Box::new(move |client| client.id.serial == serial)
        }
        "type" => {
            let wanted = parse_type(value)?;
            Box::new(move |client| type_of(client) == wanted)
        }
        "maxage" => {
            let seconds = value.int_or(1..=i64::MAX, "maxage should be greater than 0")? as u64;
            Box::new(move |client| engine.clock.since(client.created).as_secs() >= seconds)
        }
        "addr" => Box::new(move |client| client.socket.remote.to_string().as_bytes() == value),
        "laddr" => Box::new(move |client| client.socket.local.to_string().as_bytes() == value),
        "user" => {
            let unknown = || Error::new(format_args!("No such user '{}'", value.shown()));
            let user = engine.acl.find(value).ok_or_else(unknown)?;
            Box::new(move |client| client.peer != Peer::Master && engine.user_of(client.id) == user)
        }
        _ => return Err(Error::SYNTAX),
    })
}

fn kill(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (engine, own, is_old_form) = (&*session.engine, session.id, args.len() == 3);
    let (mut filters, mut skips_own) = (Vec::new(), !is_old_form);
    if is_old_form {
        filters.push(parse_filter(engine, b"addr", args[2])?);
    } else {
        for [name, value] in args::pairs(&args[2..], "").map_err(|_| Error::SYNTAX)? {
            match &*name.keyword() {
                "skipme" if value.is("yes") || value.is("no") => skips_own = value.is("yes"),
                _ => filters.push(parse_filter(engine, name, value)?),
            }
        }
    }
    let victims = engine.clients.select(|client| {
        !(skips_own && client.id == own) && filters.iter().all(|keep| keep(client))
    });
    drop(filters);
    for &id in &victims {
        session.engine.close_client(id, if id == own { Closing::AfterReply } else { Closing::Now });
    }
    match victims.len() {
        0 if is_old_form => return Err(Error::new("No such client")),
        _ if is_old_form => session.reply.ok(),
        count => session.reply.int(count),
    }
    Ok(())
}

fn unblock(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let with_error = match &args[3..] {
        [] => false,
        [how] if how.is("timeout") || how.is("error") => how.is("error"),
        [_] => return Err(Error::new("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let engine = &mut *session.engine;
    let can_time_out = |&id: &_| {
        engine.clients[id]
            .waiting
            .as_ref()
            .is_some_and(|wait| matches!(wait.reason, Reason::Keys(_) | Reason::Gate(_)))
    };
    let target = engine.clients.find(args[2].int()? as u64).filter(can_time_out);
    match target {
        Some(id) if with_error => {
            engine.interrupt(id, &Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        Some(id) => engine.time_out(id),
        None => {}
    }
    session.reply.flag(target.is_some());
    Ok(())
}

fn pause(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let scope = match &args[3..] {
        [] => PauseScope::All,
        [mode] if mode.is("all") => PauseScope::All,
        [mode] if mode.is("write") => PauseScope::Writes,
        [_] => return Err(Error::new("CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let engine = &mut *session.engine;
    let length = args::timeout_millis(args[2], engine.clock.now)?.unwrap_or_default();
    engine.pause(PauseCause::Client, scope, Some(engine.clock.after(length)));
    session.ok()
}

fn unpause(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.engine.unpause(PauseCause::Client);
    session.ok()
}
