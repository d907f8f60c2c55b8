//! Logging in, choosing a protocol, pub/sub, and leaving.

use picket_daemon::REDIS_VERSION;
use picket_daemon::acl::{self, Categories, Change, Channel, UserId};
use picket_daemon::pubsub::Kind;
use picket_resp::Protocol;
use picket_sentinel_core::{HELLO_CHANNEL, Hello, Input};

use super::{
    ADMIN, Call, Outcome, SYNTAX, Spec, clients, container, integer, lower, spec, text, wrong_arity,
};

const FAST: Categories = Categories::CONNECTION.union(Categories::FAST);
const PUBSUB: Categories = Categories::PUBSUB.union(Categories::SLOW);

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("ping", -1, FAST, ping).doc("[<message>]", "Check that the sentinel answers."),
    spec("auth", -2, FAST, auth).doc("[<username>] <password>", "Log in."),
    spec("hello", -1, FAST, hello).doc("[<protocol> [AUTH <username> <password>] [SETNAME <name>]]", "Choose a protocol."),
    spec("quit", -1, FAST, quit).doc("", "Close the connection."),
    spec("shutdown", -1, ADMIN, shutdown).doc("", "Stop the sentinel."),
    spec("acl", -2, Categories::SLOW, container).doc("", "Manage users."),
    spec("subscribe", -2, PUBSUB, |call| subscribe(call, Kind::Channel)).doc("<channel> ...", "Listen for events."),
    spec("psubscribe", -2, PUBSUB, |call| subscribe(call, Kind::Pattern)).doc("<pattern> ...", "Listen for events by pattern."),
    spec("unsubscribe", -1, PUBSUB, |call| unsubscribe(call, Kind::Channel)).doc("[<channel> ...]", "Stop listening."),
    spec("punsubscribe", -1, PUBSUB, |call| unsubscribe(call, Kind::Pattern)).doc("[<pattern> ...]", "Stop listening by pattern."),
    spec("publish", 3, Categories::PUBSUB.union(Categories::FAST), publish).doc("<channel> <message>", "Deliver a peer's hello."),
];

pub(super) fn acl_subcommands() -> impl Iterator<Item = Spec> {
    acl::SUBCOMMANDS.into_iter().map(|acl::Subcommand { name, arity, is_admin, usage, summary }| {
        spec(name, arity, if is_admin { ADMIN } else { Categories::SLOW }, run_acl)
            .doc(usage, summary)
    })
}

fn ping(call: &mut Call<'_>) -> Outcome {
    let subscribed = !call.out.is_resp3() && call.app.pubsub.is_subscriber(call.id);
    match call.args[1..] {
        [] if subscribed => call.out.bulks(["pong", ""]),
        [message] if subscribed => call.out.bulks([&b"pong"[..], message]),
        [] => call.out.status("PONG"),
        [message] => call.out.bulk(message),
        _ => return Err(wrong_arity("ping").into()),
    }
    Ok(())
}

fn log_in(call: &mut Call<'_>, credentials: &[&[u8]]) -> Outcome {
    let client = clients::describe(call.app, call.id);
    call.client().user =
        Some(call.app.acl.authenticate(credentials, || client, super::unix_ms())?);
    Ok(())
}

fn auth(call: &mut Call<'_>) -> Outcome {
    log_in(call, &call.args[1..])?;
    call.ok()
}

fn hello(call: &mut Call<'_>) -> Outcome {
    let version = call.args.get(1).map(|word| integer(word)).transpose();
    let protocol =
        match version.map_err(|_| "ERR Protocol version is not an integer or out of range")? {
            None => call.out.protocol(),
            Some(2) => Protocol::Resp2,
            Some(3) => Protocol::Resp3,
            Some(_) => return Err("NOPROTO unsupported protocol version".into()),
        };
    let (mut words, mut credentials, mut name) =
        (call.args.get(2..).unwrap_or_default(), None, None);
    while let Some((option, rest)) = words.split_first() {
        words = match (&*lower(option), rest) {
            ("auth", [user, password, rest @ ..]) => {
                credentials = Some([*user, *password]);
                rest
            }
            ("setname", [new_name, rest @ ..]) => {
                name = Some(clients::check_name(new_name)?);
                rest
            }
            _ => return Err(format!("ERR Syntax error in HELLO option '{}'", text(option)).into()),
        };
    }
    if let Some(credentials) = credentials {
        log_in(call, &credentials)?;
    }
    if call.client().user.is_none() {
        return Err("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
                    <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
                    the same time"
            .into());
    }
    if let Some(name) = name {
        call.client().name = name;
    }
    let out = &mut call.out;
    out.set_protocol(protocol);
    out.map(6);
    out.field("server").bulk("redis");
    out.field("version").bulk(REDIS_VERSION);
    out.field("proto").int(if protocol == Protocol::Resp3 { 3 } else { 2 });
    out.field("id").int(call.id.0);
    out.field("mode").bulk("sentinel");
    out.field("modules").array(0);
    Ok(())
}

fn quit(call: &mut Call<'_>) -> Outcome {
    call.client().closing = true;
    call.ok()
}

/// A sentinel has no data to save and no replicas to wait for, so the options change nothing.
fn shutdown(call: &mut Call<'_>) -> Outcome {
    for option in &call.args[1..] {
        match &*lower(option) {
            "save" | "nosave" | "now" | "force" => {}
            "abort" => return Err("ERR No shutdown in progress.".into()),
            _ => return Err(SYNTAX.into()),
        }
    }
    call.app.stop.notify_one();
    Ok(())
}

fn run_acl(call: &mut Call<'_>) -> Outcome {
    let caller = call.client().user.unwrap_or(UserId::DEFAULT);
    let app = &mut *call.app;
    if app.acl.execute(
        call.args,
        caller,
        super::unix_ms(),
        |args| app.commands.describe(args),
        &mut call.out,
    ) == Change::None
    {
        return Ok(());
    }
    app.users_changed = true;
    for (&id, client) in &mut app.clients.by_id {
        let channels = app.pubsub.subscriptions(id, Kind::Channel).map(Channel::Name);
        let mut channels =
            channels.chain(app.pubsub.subscriptions(id, Kind::Pattern).map(Channel::Pattern));
        let user = app.acl.user(client.user.unwrap_or(UserId::DEFAULT));
        if user.is_some_and(|user| channels.all(|channel| user.may_use_channel(channel))) {
            continue;
        }
        if id == call.id {
            client.closing = true;
        } else {
            client.kill();
        }
    }
    Ok(())
}

/// Far more than there are events, and few enough that a client cannot slow their delivery.
const MAX_SUBSCRIPTIONS: usize = 1_024;

fn subscribe(call: &mut Call<'_>, kind: Kind) -> Outcome {
    if call.app.pubsub.count(call.id, kind) + call.args[1..].len() > MAX_SUBSCRIPTIONS {
        return Err(format!("ERR A connection to a sentinel can have at most {MAX_SUBSCRIPTIONS} subscriptions of one kind").into());
    }
    call.app.pubsub.subscribe(call.id, kind, &call.args[1..], &mut call.out);
    Ok(())
}

fn unsubscribe(call: &mut Call<'_>, kind: Kind) -> Outcome {
    call.app.pubsub.unsubscribe(call.id, kind, &call.args[1..], &mut call.out);
    Ok(())
}

fn publish(call: &mut Call<'_>) -> Outcome {
    if call.args[1] != HELLO_CHANNEL.as_bytes() {
        return Err("ERR Only HELLO messages are accepted by Sentinel instances.".into());
    }
    if let Some(hello) = Hello::parse(&text(call.args[2])) {
        call.app.handle(Input::Hello(hello));
    }
    call.out.int(1);
    Ok(())
}
