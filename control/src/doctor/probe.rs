//! Finding out which of the sentinels' commands a server lacks, or would refuse them.

use std::collections::{BTreeMap, BTreeSet};

use picket_resp::client::Reply;

use crate::link::{Fault, Link, text};

/// A command that sentinels send to servers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Command {
    /// The command, with arguments for a dry run.
    line: &'static str,
    /// The ACL rule that allows it.
    pub(super) rule: &'static str,
    pub(super) purpose: Purpose,
}

/// What a command is needed for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purpose {
    /// No role changes without it.
    Role,
    /// A stock sentinel changes a role in a transaction, where one refusal undoes every command.
    Transaction,
    /// It follows a change of role: in the transaction, if there is one.
    Settling,
    Hello,
    /// A Picket sentinel's lossless switchover.
    Handover,
    /// A Picket sentinel's guards and fences, on a Picket server.
    Guards,
}

const fn command(line: &'static str, rule: &'static str, purpose: Purpose) -> Command {
    Command { line, rule, purpose }
}

pub(super) const MULTI: Command = command("MULTI", "+multi", Purpose::Transaction);
const SUBSCRIBE: Command =
    command("SUBSCRIBE __sentinel__:hello", "+subscribe &__sentinel__:hello", Purpose::Hello);

pub(super) const COMMANDS: [Command; 12] = [
    MULTI,
    command("SLAVEOF NO ONE", "+slaveof", Purpose::Role),
    command("CONFIG REWRITE", "+config|rewrite", Purpose::Settling),
    command("CLIENT KILL TYPE normal", "+client|kill", Purpose::Settling),
    command("EXEC", "+exec", Purpose::Transaction),
    command("INFO", "+info", Purpose::Role),
    command("PUBLISH __sentinel__:hello x", "+publish &__sentinel__:hello", Purpose::Hello),
    SUBSCRIBE,
    command("CLIENT PAUSE 0 WRITE", "+client|pause", Purpose::Handover),
    command("CLIENT UNPAUSE", "+client|unpause", Purpose::Handover),
    command("PICKET FENCE 1", "+picket", Purpose::Guards),
    command("PICKET PROMOTE 1 SAFE x", "+picket", Purpose::Guards),
];

impl Command {
    pub(super) fn name(self) -> &'static str {
        self.line.split(' ').next().unwrap_or_default()
    }
}

/// For each command name that could be checked, whether the server has it.
pub(super) type Presence = BTreeMap<&'static str, bool>;
/// The commands that each of the sentinels' users would be refused.
pub(super) type Denials = BTreeMap<String, Vec<Command>>;

pub(super) async fn presence(link: &mut Link) -> Result<Presence, Fault> {
    let mut presence = Presence::new();
    for name in COMMANDS.map(Command::name).into_iter().collect::<BTreeSet<_>>() {
        let is_present = match link.call(["COMMAND", "INFO", name]).await? {
            Reply::Error(_) => is_known(link, name).await?,
            reply => reply.items().first().map(|entry| !entry.items().is_empty()),
        };
        presence.extend(is_present.map(|is_present| (name, is_present)));
    }
    Ok(presence)
}

/// Sends a command with a wrong number of arguments, so that it cannot run. Most servers say that a
/// command is unknown before they ask for a login.
async fn is_known(link: &mut Link, name: &str) -> Result<Option<bool>, Fault> {
    let extra = matches!(name, "MULTI" | "EXEC" | "INFO").then_some("server");
    let words: Vec<&str> = [name].into_iter().chain(extra).collect();
    Ok(match link.call(&words).await?.as_error() {
        Some(error) if error.contains("unknown command") => Some(false),
        Some(error) if !error.contains("wrong number of arguments") => None,
        _ => Some(true),
    })
}

/// Finds out whom the sentinels are logged in as, and asks what those users would be refused.
pub(super) async fn denials(link: &mut Link) -> Result<Denials, Fault> {
    let named = link.require("CLIENT LIST").await.map(|list| text(&list));
    let mut users = named.as_deref().map(named_users).unwrap_or_default();
    let is_certain = !users.is_empty();
    if !is_certain {
        users = possible_users(link, named.as_deref().ok()).await?;
    }
    let mut denials = Denials::new();
    for user in users {
        link.require(["ACL", "DRYRUN", &user, "PING"]).await?;
        let mut denied = Vec::new();
        for command in COMMANDS {
            if is_denied(link, &user, command.line).await? {
                denied.push(command);
            }
        }
        denials.insert(user, denied);
    }
    // Which of the possible users it is does not matter if all are refused the same.
    if is_certain || denials.values().collect::<BTreeSet<_>>().len() == 1 {
        return Ok(denials);
    }
    Err(named.err().unwrap_or_else(|| {
        Fault::Refused(
            "no connection is named as a sentinel's; their user may lack +client|setname".into(),
        )
    }))
}

fn field<'a>(client: &'a str, name: &str) -> Option<&'a str> {
    client.split(' ').find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
}

fn named_users(clients: &str) -> BTreeSet<String> {
    let user = |client| {
        field(client, "name").filter(|it| it.starts_with("sentinel-") && it.ends_with("-cmd"))?;
        field(client, "user").map(str::to_owned)
    };
    clients.lines().filter_map(user).collect()
}

/// The users that a sentinel with an unnamed connection could be: those who may hear hello messages
/// and, if the clients could be listed, have a subscription and may not name a connection.
async fn possible_users(link: &mut Link, clients: Option<&str>) -> Result<BTreeSet<String>, Fault> {
    let users: BTreeSet<String> = match clients {
        Some(clients) => {
            let subscribers = clients.lines().filter(|client| field(client, "sub") == Some("1"));
            subscribers.filter_map(|client| field(client, "user")).map(str::to_owned).collect()
        }
        None => link.require("ACL USERS").await?.items().iter().map(text).collect(),
    };
    let mut possible = BTreeSet::new();
    for user in users {
        if !is_denied(link, &user, SUBSCRIBE.line).await?
            && (clients.is_none() || is_denied(link, &user, "CLIENT SETNAME x").await?)
        {
            possible.insert(user);
        }
    }
    Ok(possible)
}

/// A dry run of a command that the server lacks is an error, which is no denial.
async fn is_denied(link: &mut Link, user: &str, line: &str) -> Result<bool, Fault> {
    let words: Vec<&str> = ["ACL", "DRYRUN", user].into_iter().chain(line.split(' ')).collect();
    Ok(!matches!(link.call(&words).await?, Reply::Status(_) | Reply::Error(_)))
}
