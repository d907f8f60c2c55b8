//! Opening, using and ending a connection.

mod caching;
pub(super) mod client;

use picket_daemon::REDIS_VERSION;
use picket_resp::Protocol;
use picket_store::DbIndex;

use crate::client::{Closing, Peer, Replies};
use crate::dispatch::prelude::*;

const OPENING: &[Flags] = &[
    Flags::NO_SCRIPT,
    Flags::LOADING,
    Flags::STALE,
    Flags::FAST,
    Flags::NO_AUTH,
    Flags::ALLOW_BUSY,
    Flags::SKIP_CONFIRM,
];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "connection",
    category: Categories::CONNECTION,
    commands: &[
        server("hello", -1, hello).is(OPENING)
            .doc("[protover [AUTH username password] [SETNAME clientname]]", "Chooses the protocol, and describes the server."),
        server("auth", -2, auth).is(OPENING)
            .doc("[username] password", "Logs in."),
        server("ping", -1, ping).is(&[Flags::FAST, Flags::SUBSCRIBED, Flags::HEALTH_CHECK, Flags::SKIP_CONFIRM])
            .doc("[message]", "Answers PONG, or the message."),
        server("echo", 2, echo).is(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM])
            .doc("message", "Returns the message."),
        server("select", 2, select).is(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM])
            .doc("index", "Changes the connection's database."),
        server("reset", 1, reset).is(OPENING).is(&[Flags::SUBSCRIBED, Flags::IMMEDIATE])
            .doc("", "Makes the connection as it was when it opened."),
        server("quit", -1, quit).is(OPENING).is(&[Flags::SUBSCRIBED, Flags::IMMEDIATE])
            .doc("", "Closes the connection."),
    ],
};

fn auth(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.log_in(session.id, &args[1..])?;
    session.ok()
}

fn hello(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let version = |arg: &&[u8]| {
        arg.int_or(i64::MIN..=i64::MAX, "Protocol version is not an integer or out of range")
    };
    let protocol = match args.get(1).map(version).transpose()? {
        None => session.reply.protocol(),
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let (mut login, mut name, mut options) = (None, None, args.get(2..).unwrap_or_default());
    while let [option, values @ ..] = options {
        options = match (&*option.keyword(), values) {
            ("auth", [user, password, rest @ ..]) => (login = Some((user, password)), rest).1,
            ("setname", [new, rest @ ..]) => (name = Some(client::parse_name(new)?), rest).1,
            _ => {
                return Err(Error::new(format_args!(
                    "Syntax error in HELLO option '{}'",
                    option.shown()
                )));
            }
        };
    }
    if let Some((user, password)) = login {
        session.engine.log_in(session.id, &[user, password])?;
    }
    if session.engine.must_authenticate(session.id) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
             RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        session.client().name = name;
    }
    set_protocol(session, protocol);
    let reply = &mut *session.reply;
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").int(protocol as u8);
    reply.field("id").int(session.id.serial);
    reply.field("mode").bulk("standalone");
    reply.field("role").bulk(if !session.engine.replication.role.is_master() {
        "replica"
    } else {
        "master"
    });
    reply.field("modules").array(0);
    Ok(())
}

fn set_protocol(session: &mut Session<'_>, protocol: Protocol) {
    session.reply.set_protocol(protocol);
    session.client().outbox.set_protocol(protocol);
}

fn ping(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if session.client().peer.replays()
        && let Some(text) = args.get(1)
    {
        session.engine.receive_announcement(session.id, text);
    }
    let expects_messages = session.client().is_subscriber && !session.reply.is_resp3();
    match args {
        [_, _, _, ..] => return Err(Error::arity("ping")),
        _ if expects_messages => {
            session.reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()])
        }
        [_, message] => session.reply.bulk(message),
        _ => session.reply.status("PONG"),
    }
    Ok(())
}

fn echo(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.reply.bulk(args[1]);
    Ok(())
}

fn select(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let number = picket_commands::parse_db(args[1])?;
    session.client().db = session.engine.keyspace.index(number).ok_or(Error::NO_SUCH_DB)?;
    session.reply.ok();
    Ok(())
}

fn reset(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    if session.client().peer != Peer::Normal {
        return Err(Error::new("can only reset normal client connections"));
    }
    session.engine.end_transaction(session.id);
    session.engine.end_subscriptions(session.id);
    set_protocol(session, Protocol::Resp2);
    let user = session.engine.acl.implicit_user();
    let client = session.client();
    client.has_logged_out |= client.user.is_some();
    (client.db, client.replies, client.user) = (DbIndex(0), Replies::On, user);
    (client.no_evict, client.no_touch) = (false, false);
    client.name.clear();
    session.reply.status("RESET");
    Ok(())
}

fn quit(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.ok();
    session.engine.close_client(session.id, Closing::AfterReply);
    Ok(())
}
