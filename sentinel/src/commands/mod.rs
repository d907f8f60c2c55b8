//! The commands of a sentinel, and the checks that every request passes.

mod clients;
mod configure;
mod connection;
mod info;
mod introspect;
mod query;
mod steer;
mod table;

use std::sync::Arc;

use picket_daemon::acl::{self, Attempt};
use picket_resp::Reply;
use picket_sentinel_core::{Answer, Endpoint, GroupView, Host, Input, Refusal, Ticket};
use tokio::time::Instant;

use self::table::{ADMIN, CONNECTION, Spec, TABLE, spec};
pub(crate) use self::table::{Commands, catalogue, exists};
use crate::app::App;
use crate::client::{Client, ClientId, Muting};

type Outcome = Result<(), Stop>;

/// Why a request has to be run again later.
pub(crate) enum Delay {
    Paused(Instant),
    Lookup(Arc<str>),
}

/// Why a handler gave no reply of its own.
enum Stop {
    Error(String),
    Delay(Delay),
}

impl From<String> for Stop {
    fn from(error: String) -> Self {
        Self::Error(error)
    }
}

impl From<&str> for Stop {
    fn from(error: &str) -> Self {
        Self::Error(error.to_owned())
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Error(refusal.to_string())
    }
}

/// One request being run.
struct Call<'a> {
    app: &'a mut App,
    id: ClientId,
    /// The command's name comes first.
    args: &'a [&'a [u8]],
    out: Reply,
    /// If this is the request's second run, whether the name that delayed it has an address.
    resolved: Option<bool>,
    /// An input whose answer from the core is the reply.
    deferred: Option<Box<dyn FnOnce(Ticket) -> Input>>,
}

/// Runs one request, unless it must wait. Blank lines are skipped.
pub(crate) fn execute(
    app: &mut App,
    id: ClientId,
    args: &[&[u8]],
    resolved: Option<bool>,
) -> Result<(), Delay> {
    if args.is_empty() {
        return Ok(());
    }
    app.core.set_time(app.now());
    let client = app.clients.get(id);
    let (out, muting) = (Reply::new(client.out.protocol()), client.muting);
    client.active_at = Instant::now();
    let mut call = Call { app, id, args, out, resolved, deferred: None };
    match call.run() {
        Ok(()) => {}
        Err(Stop::Delay(delay)) => return Err(delay),
        Err(Stop::Error(error)) => {
            call.app.clients.stats.errors += 1;
            call.out.error(error);
        }
    }
    let Call { out, deferred, .. } = call;
    app.clients.stats.commands += 1;
    let client = app.clients.get(id);
    let muted = client.muting != Muting::None;
    if muting == Muting::Next && client.muting == Muting::Next {
        client.muting = Muting::None;
    }
    client.out.set_protocol(out.protocol());
    if !muted {
        client.out.raw(out.as_bytes());
    }
    match deferred {
        Some(input) => {
            let ticket = app.clients.hold_reply(id, muted);
            app.handle(input(ticket));
        }
        None => app.apply_effects(),
    }
    Ok(())
}

impl Call<'_> {
    fn run(&mut self) -> Outcome {
        let attempt = self.app.commands.describe(self.args)?;
        let spec = &TABLE[attempt.command.0];
        self.client().last_command = spec.name;
        if spec.needs_login() {
            self.authorize(&attempt)?;
        }
        let while_subscribed =
            spec.name.ends_with("subscribe") || matches!(spec.name, "ping" | "quit");
        if !while_subscribed && !self.out.is_resp3() && self.app.pubsub.is_subscriber(self.id) {
            let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(format!("ERR Can't execute '{}': {allowed}", spec.name).into());
        }
        match self.app.clients.pause {
            Some((until, all)) if (all || spec.name == "publish") && Instant::now() < until => {
                Err(Stop::Delay(Delay::Paused(until)))
            }
            _ => (spec.run)(self),
        }
    }

    fn authorize(&mut self, attempt: &Attempt<'_>) -> Outcome {
        let implicit = self.app.acl.implicit_user();
        let id = self.client().user.or(implicit).ok_or(acl::NOAUTH)?;
        let user = self.app.acl.user(id).ok_or(acl::NOAUTH)?;
        if !user.is_unrestricted()
            && let Err(denial) = user.check(attempt)
        {
            let client = clients::describe(self.app, self.id);
            return Err(self
                .app
                .acl
                .deny(id, attempt, denial, acl::Context::TopLevel, client, unix_ms())
                .into());
        }
        Ok(())
    }

    fn client(&mut self) -> &mut Client {
        self.app.clients.get(self.id)
    }

    fn ok(&mut self) -> Outcome {
        self.out.ok();
        Ok(())
    }

    /// Replies with the core's answer to an input.
    fn ask(&mut self, input: impl FnOnce(Ticket) -> Input + 'static) -> Outcome {
        self.deferred = Some(Box::new(input));
        Ok(())
    }

    /// Replies `OK` once the change just made is on disk.
    fn ok_when_stored(&mut self) -> Outcome {
        self.ask(Input::Flush)
    }

    /// The group that a `SENTINEL` subcommand names first, and the writer for a reply about it.
    fn group(&mut self) -> Result<(GroupView<'_>, &mut Reply), Refusal> {
        let group = str::from_utf8(self.args[2]).ok().and_then(|name| self.app.core.group(name));
        Ok((group.ok_or(Refusal::NoSuchGroup)?, &mut self.out))
    }

    /// Has a host name looked up, so that the core can compare it with others. Returns whether the
    /// host can be used.
    fn resolve(&self, endpoint: &Endpoint) -> Result<bool, Stop> {
        match (&endpoint.host, self.resolved) {
            (Host::Ip(_), _) => Ok(true),
            (Host::Name(_), _) if !self.app.config.options.resolve_hostnames => Ok(false),
            (Host::Name(name), None) => Err(Stop::Delay(Delay::Lookup(name.clone()))),
            (Host::Name(_), Some(resolved)) => Ok(resolved),
        }
    }
}

pub(crate) fn write_answer(answer: &Answer, out: &mut Reply) {
    match answer {
        Answer::Opinion(opinion) => {
            out.array(3);
            out.flag(opinion.down);
            out.bulk(opinion.leader.as_ref().map_or("*", |leader| leader.as_str()));
            out.int(opinion.epoch.get());
        }
        Answer::Failover(Ok(())) | Answer::Flushed(true) => out.ok(),
        Answer::Failover(Err(refusal)) => out.error(refusal.to_string()),
        Answer::Flushed(false) => out.error("ERR Failed to save config file. Check server logs."),
    }
}

/// The handler of a command that is nothing without a subcommand. Its arity keeps this from running.
fn container(call: &mut Call<'_>) -> Outcome {
    Err(wrong_arity(&lower(call.args[0])).into())
}

/// `HELP`, for whichever command it is a subcommand of.
fn help(call: &mut Call<'_>) -> Outcome {
    let parent = call.client().last_command.split('|').next().unwrap_or_default();
    let subcommands = TABLE
        .iter()
        .filter_map(|spec| Some((spec.name.strip_prefix(parent)?.strip_prefix('|')?, spec)));
    let mut subcommands: Vec<_> = subcommands.filter(|(name, _)| *name != "help").collect();
    subcommands.sort_by_key(|(name, _)| *name);
    let lines = |(name, spec): (&str, &Spec)| {
        [
            format!("{} {}", name.to_uppercase(), spec.usage).trim_end().to_owned(),
            format!("    {}", spec.summary),
        ]
    };
    call.out
        .help(&parent.to_uppercase(), &subcommands.into_iter().flat_map(lines).collect::<Vec<_>>());
    Ok(())
}

fn wrong_arity(name: &str) -> String {
    format!("ERR wrong number of arguments for '{name}' command")
}

const SYNTAX: &str = "ERR syntax error";

fn integer(word: &[u8]) -> Result<i64, &'static str> {
    picket_resp::number::parse_i64(word).ok_or("ERR value is not an integer or out of range")
}

fn text(word: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(word)
}

fn lower(word: &[u8]) -> String {
    text(word).to_ascii_lowercase()
}

/// The time of day, in milliseconds since 1970.
fn unix_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
