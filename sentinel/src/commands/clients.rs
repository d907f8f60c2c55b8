//! `CLIENT`.

use std::time::Duration;

use picket_daemon::acl::{Categories, UserId};
use picket_daemon::pubsub::Kind;
use tokio::time::Instant;

use super::{
    ADMIN, CONNECTION, Call, Outcome, SYNTAX, Spec, Stop, container, help, integer, lower, spec,
    text,
};
use crate::app::App;
use crate::client::{Client, ClientId, Muting};

const MANAGE: Categories = ADMIN.union(Categories::CONNECTION);

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("client", -2, Categories::SLOW, container).doc("", "Look at and manage connections."),
    spec("client|help", 2, CONNECTION, help).doc("", "Describe the subcommands."),
    spec("client|id", 2, CONNECTION, id).doc("", "Give this connection's id."),
    spec("client|info", 2, CONNECTION, info).doc("", "Describe this connection."),
    spec("client|getname", 2, CONNECTION, get_name).doc("", "Give this connection's name."),
    spec("client|setname", 3, CONNECTION, set_name).doc("<name>", "Name this connection."),
    spec("client|setinfo", 4, CONNECTION, set_info).doc("<LIB-NAME | LIB-VER> <value>", "Say which library this is."),
    spec("client|reply", 3, CONNECTION, reply).doc("<ON | OFF | SKIP>", "Turn replies on or off."),
    spec("client|no-evict", 3, MANAGE, no_evict).doc("<ON | OFF>", "Set the flag. A sentinel evicts nobody."),
    spec("client|list", -2, MANAGE, list).doc("[TYPE <type> | ID <id> ...]", "Describe connections."),
    spec("client|kill", -3, MANAGE, kill)
        .doc("<ip:port> | [ID <id>] [TYPE <type>] [USER <name>] [ADDR <ip:port>] [LADDR <ip:port>] [SKIPME <yes | no>]", "Close connections."),
    spec("client|pause", -3, MANAGE, pause).doc("<milliseconds> [WRITE | ALL]", "Hold commands back for a while."),
    spec("client|unpause", 2, MANAGE, unpause).doc("", "End a pause."),
    spec("client|unblock", -3, MANAGE, unblock).doc("<id> [TIMEOUT | ERROR]", "Return 0: no command of a sentinel can be unblocked."),
    spec("client|tracking", -3, CONNECTION, tracking).doc("OFF", "A sentinel has no keys to track."),
    spec("client|trackinginfo", 2, CONNECTION, tracking_info).doc("", "Show that tracking is off."),
    spec("client|getredir", 2, CONNECTION, get_redirect).doc("", "Return -1, as tracking is off."),
    spec("client|caching", 3, CONNECTION, caching).doc("<YES | NO>", "Fail, as tracking is off."),
];

/// A connection's line in `CLIENT LIST`, without the fields about buffers that we do not have.
pub(super) fn describe(app: &App, id: ClientId) -> String {
    let Some(client) = app.clients.by_id.get(&id) else { return String::new() };
    let Client {
        peer, local, descriptor, name, library_name, library_version, last_command, ..
    } = client;
    let flags =
        [('P', app.pubsub.is_subscriber(id)), ('c', client.closing), ('e', client.no_evict)];
    let flags: String = flags.into_iter().filter_map(|(flag, set)| set.then_some(flag)).collect();
    let user = app.acl.user(client.user.unwrap_or(UserId::DEFAULT)).map(|user| text(user.name()));
    format!(
        "id={} addr={peer} laddr={local} fd={descriptor} name={name} age={} idle={} flags={} db=0 sub={} psub={} ssub=0 \
         multi=-1 omem={} cmd={last_command} user={} redir=-1 resp={} lib-name={library_name} lib-ver={library_version}",
        id.0,
        client.connected_at.elapsed().as_secs(),
        client.active_at.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        app.pubsub.count(id, Kind::Channel),
        app.pubsub.count(id, Kind::Pattern),
        client.unsent(),
        user.unwrap_or_default(),
        if client.out.is_resp3() { 3 } else { 2 },
    )
}

fn one_word(word: &[u8], what: &str) -> Result<String, String> {
    let valid = word.iter().all(u8::is_ascii_graphic);
    valid
        .then(|| text(word).into_owned())
        .ok_or_else(|| format!("ERR {what} cannot contain spaces, newlines or special characters."))
}

pub(super) fn check_name(name: &[u8]) -> Result<String, String> {
    one_word(name, "Client names")
}

fn id(call: &mut Call<'_>) -> Outcome {
    call.out.int(call.id.0);
    Ok(())
}

fn info(call: &mut Call<'_>) -> Outcome {
    call.out.verbatim(describe(call.app, call.id) + "\n");
    Ok(())
}

fn get_name(call: &mut Call<'_>) -> Outcome {
    let name = call.client().name.clone();
    call.out.bulk_or_null(Some(name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_name(call: &mut Call<'_>) -> Outcome {
    call.client().name = check_name(call.args[2])?;
    call.ok()
}

fn set_info(call: &mut Call<'_>) -> Outcome {
    let (attribute, value) = (text(call.args[2]), call.args[3]);
    match &*attribute.to_ascii_lowercase() {
        "lib-name" => call.client().library_name = one_word(value, &attribute)?,
        "lib-ver" => call.client().library_version = one_word(value, &attribute)?,
        _ => return Err(format!("ERR Unrecognized option '{attribute}'").into()),
    }
    call.ok()
}

fn reply(call: &mut Call<'_>) -> Outcome {
    call.client().muting = match (&*lower(call.args[2]), call.client().muting) {
        ("on", _) => Muting::None,
        ("off", _) | ("skip", Muting::All) => Muting::All,
        ("skip", _) => Muting::Next,
        _ => return Err(SYNTAX.into()),
    };
    call.ok()
}

fn no_evict(call: &mut Call<'_>) -> Outcome {
    call.client().no_evict = match &*lower(call.args[2]) {
        "on" => true,
        "off" => false,
        _ => return Err(SYNTAX.into()),
    };
    call.ok()
}

/// One condition of `CLIENT LIST` or `CLIENT KILL`.
type Filter = Box<dyn Fn(&App, ClientId, &Client) -> bool>;

fn of_type(name: &[u8]) -> Result<Filter, Stop> {
    let subscribed = match &*lower(name) {
        "normal" => Some(false),
        "pubsub" => Some(true),
        "master" | "slave" | "replica" => None,
        _ => return Err(format!("ERR Unknown client type '{}'", text(name)).into()),
    };
    Ok(Box::new(move |app, id, _| Some(app.pubsub.is_subscriber(id)) == subscribed))
}

fn matching(app: &App, filters: &[Filter]) -> Vec<ClientId> {
    let clients = app
        .clients
        .by_id
        .iter()
        .filter(|(id, client)| filters.iter().all(|filter| filter(app, **id, client)));
    clients.map(|(id, _)| *id).collect()
}

fn list(call: &mut Call<'_>) -> Outcome {
    let filters: Vec<Filter> =
        match (call.args.get(2).map(|option| lower(option)).as_deref(), call.args.get(3..)) {
            (None, _) => Vec::new(),
            (Some("type"), Some([name])) => vec![of_type(name)?],
            (Some("id"), Some(ids @ [_, ..])) => {
                let ids: Vec<i64> = ids
                    .iter()
                    .map(|id| integer(id).map_err(|_| "ERR Invalid client ID"))
                    .collect::<Result<_, _>>()?;
                vec![Box::new(move |_, id, _| ids.contains(&id.0.cast_signed()))]
            }
            _ => return Err(SYNTAX.into()),
        };
    let lines: String =
        matching(call.app, &filters).into_iter().map(|id| describe(call.app, id) + "\n").collect();
    call.out.verbatim(lines);
    Ok(())
}

fn kill_filter(app: &App, name: &str, value: &[u8]) -> Result<Filter, Stop> {
    let spelled = text(value).into_owned();
    Ok(match name {
        "id" => {
            let wanted = integer(value)
                .ok()
                .filter(|&id| id > 0)
                .ok_or("ERR client-id should be greater than 0")?;
            Box::new(move |_, id, _| id.0.cast_signed() == wanted)
        }
        "type" => of_type(value)?,
        "addr" => Box::new(move |_, _, client| client.peer.to_string() == spelled),
        "laddr" => Box::new(move |_, _, client| client.local.to_string() == spelled),
        "user" => {
            let user =
                app.acl.find(value).ok_or_else(|| format!("ERR No such user '{spelled}'"))?;
            Box::new(move |_, _, client| client.user.unwrap_or(UserId::DEFAULT) == user)
        }
        _ => return Err(SYNTAX.into()),
    })
}

fn kill(call: &mut Call<'_>) -> Outcome {
    let old_form = call.args.len() == 3;
    let (mut filters, mut skip_me) = (Vec::new(), !old_form);
    for pair in call.args[2..].chunks(2) {
        match (&*lower(pair[0]), pair.get(1)) {
            _ if old_form => filters.push(kill_filter(call.app, "addr", pair[0])?),
            ("skipme", Some(value)) => {
                skip_me = picket_daemon::config::value::boolean(value).map_err(|_| SYNTAX)?;
            }
            (name, Some(value)) => filters.push(kill_filter(call.app, name, value)?),
            (_, None) => return Err(SYNTAX.into()),
        }
    }
    let mut victims = matching(call.app, &filters);
    victims.retain(|&id| !(call.app.clients.get(id).closing || skip_me && id == call.id));
    for &id in &victims {
        if id == call.id {
            call.client().closing = true;
        } else {
            call.app.clients.get(id).kill();
        }
    }
    match (old_form, victims.len()) {
        (true, 0) => return Err("ERR No such client".into()),
        (true, _) => call.out.ok(),
        (false, count) => call.out.int(count),
    }
    Ok(())
}

fn pause(call: &mut Call<'_>) -> Outcome {
    let duration =
        integer(call.args[2]).map_err(|_| "ERR timeout is not an integer or out of range")?;
    let duration =
        Duration::from_millis(u64::try_from(duration).map_err(|_| "ERR timeout is negative")?);
    let all = match &call.args[3..] {
        [] => true,
        [mode] if lower(mode) == "all" => true,
        [mode] if lower(mode) == "write" => false,
        _ => return Err("ERR CLIENT PAUSE mode must be WRITE or ALL".into()),
    };
    let now = Instant::now();
    let until = now.checked_add(duration).ok_or("ERR timeout is out of range")?;
    let earlier = call.app.clients.pause.filter(|&(until, _)| until > now);
    call.app.clients.pause =
        Some(earlier.map_or((until, all), |earlier| (earlier.0.max(until), earlier.1 || all)));
    call.ok()
}

fn unpause(call: &mut Call<'_>) -> Outcome {
    call.app.clients.unpause();
    call.ok()
}

fn unblock(call: &mut Call<'_>) -> Outcome {
    integer(call.args[2])?;
    call.out.int(0);
    Ok(())
}

fn tracking(call: &mut Call<'_>) -> Outcome {
    match &*lower(call.args[2]) {
        "off" => call.ok(),
        "on" => Err("ERR A sentinel has no keys to track".into()),
        _ => Err(SYNTAX.into()),
    }
}

fn tracking_info(call: &mut Call<'_>) -> Outcome {
    call.out.map(3);
    call.out.field("flags").set(1);
    call.out.bulk("off");
    call.out.field("redirect").int(-1);
    call.out.field("prefixes").array(0);
    Ok(())
}

fn get_redirect(call: &mut Call<'_>) -> Outcome {
    call.out.int(-1);
    Ok(())
}

fn caching(_: &mut Call<'_>) -> Outcome {
    Err("ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled".into())
}
