//! The subcommands of `CLIENT` for client-side caching.

use std::collections::BTreeSet;
use std::ops::Bound;

use crate::client::{Client, ClientId, Peer};
use crate::dispatch::prelude::*;
use crate::engine::{Interest, Tracker};

/// The most prefixes that one client may follow.
const MAX_PREFIXES: usize = 65_536;

#[derive(Default)]
struct Request<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

fn parse_request<'a>(session: &Session<'_>, options: Args<'a>) -> Outcome<Request<'a>> {
    let (mut request, mut options) = (Request::default(), Options(options));
    while let Some(option) = options.keyword() {
        match &*option {
            "redirect" if request.redirect.is_some() => {
                return Err(Error::new("A client can only redirect to a single other client"));
            }
            "redirect" => {
                let clients = &session.engine.clients;
                // Output on a replication link would corrupt its stream.
                let target = clients
                    .find(options.value()?.int()? as u64)
                    .filter(|&id| clients[id].peer == Peer::Normal);
                let missing = || Error::new("The client ID you want redirect to does not exist");
                request.redirect = Some(target.ok_or_else(missing)?);
            }
            "prefix" => request.prefixes.push(options.value()?),
            "bcast" => request.broadcast = true,
            "optin" => request.opt_in = true,
            "optout" => request.opt_out = true,
            "noloop" => request.no_loop = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(request)
}

/// The interest that a request leaves a client with, which so far had `old`.
fn interest_of(request: &Request<'_>, old: Option<&Interest>) -> Outcome<Interest> {
    let was_broadcast = matches!(old, Some(Interest::Prefixes(_)));
    let refusal = match (request.opt_in, request.opt_out, old) {
        _ if !request.broadcast && !request.prefixes.is_empty() => {
            "PREFIX option requires BCAST mode to be enabled"
        }
        (.., Some(_)) if was_broadcast != request.broadcast => {
            "You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode."
        }
        (true, ..) | (_, true, _) if request.broadcast => {
            "OPTIN and OPTOUT are not compatible with BCAST"
        }
        (true, true, _) => "You can't use both OPTIN and OPTOUT options",
        (true, _, Some(Interest::OptOut)) | (_, true, Some(Interest::OptIn)) => {
            "You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode."
        }
        (true, ..) => return Ok(Interest::OptIn),
        (_, true, _) => return Ok(Interest::OptOut),
        (.., Some(Interest::Prefixes(known))) => return with_prefixes(known, &request.prefixes),
        _ if request.broadcast => return with_prefixes(&BTreeSet::new(), &request.prefixes),
        _ => return Ok(Interest::Read),
    };
    Err(Error::new(refusal))
}

fn with_prefixes(known: &BTreeSet<Vec<u8>>, added: Args<'_>) -> Outcome<Interest> {
    if known.len() + added.len() > MAX_PREFIXES {
        return Err(Error::new(format_args!(
            "A client can follow at most {MAX_PREFIXES} prefixes"
        )));
    }
    let mut all = known.clone();
    for &prefix in added {
        // Among prefixes that do not overlap each other, only a neighbour can overlap a new one.
        let before = all.range::<[u8], _>((Bound::Unbounded, Bound::Included(prefix))).next_back();
        let after = all.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded)).next();
        let overlaps = |other: &&Vec<u8>| other.starts_with(prefix) || prefix.starts_with(other);
        if let Some(other) = before.into_iter().chain(after).find(overlaps) {
            let (new, old) = (prefix.shown(), other.shown());
            let overlap = match known.contains(other) {
                true => format!("'{new}' overlaps with an existing prefix '{old}'"),
                false => format!("'{old}' overlaps with another provided prefix '{new}'"),
            };
            return Err(Error::new(format_args!(
                "Prefix {overlap}. Prefixes for a single client must not overlap."
            )));
        }
        all.insert(prefix.to_vec());
    }
    all.extend(added.is_empty().then(Vec::new));
    Ok(Interest::Prefixes(all))
}

pub(super) fn tracking(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let request = parse_request(session, &args[3..])?;
    if args[2].on_or_off()? && session.client().peer == Peer::Normal {
        let old = session.client().tracker.as_ref().map(|tracker| &tracker.interest);
        let tracker = Tracker {
            interest: interest_of(&request, old)?,
            redirect: request.redirect,
            is_redirect_broken: false,
            no_loop: request.no_loop,
            has_opted: false,
        };
        session.engine.start_tracking(session.id, tracker);
    } else {
        session.engine.stop_tracking(session.id);
    }
    session.ok()
}

pub(super) fn caching(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let tracker = session.client().tracker.as_mut().ok_or_else(|| {
        Error::new(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        )
    })?;
    let (needed, answer, mode) = match &*args[2].keyword() {
        "yes" => (Interest::OptIn, "YES", "OPTIN"),
        "no" => (Interest::OptOut, "NO", "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracker.interest != needed {
        return Err(Error::new(format_args!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )));
    }
    tracker.has_opted = true;
    session.ok()
}

/// The id of the client that gets the invalidations: 0 for itself, and -1 without tracking.
pub(super) fn redirect_of(client: &Client) -> i64 {
    client.tracker.as_ref().map_or(-1, |tracker| tracker.redirect.map_or(0, |id| id.serial as i64))
}

pub(super) fn getredir(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.int(redirect_of(&session.engine.clients[session.id]));
    Ok(())
}

pub(super) fn trackinginfo(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (client, reply) = (&session.engine.clients[session.id], &mut *session.reply);
    let (mut flags, mut prefixes) = (vec!["off"], Vec::new());
    if let Some(tracker) = &client.tracker {
        flags = match (&tracker.interest, tracker.has_opted) {
            (Interest::Read, _) => vec!["on"],
            (Interest::OptIn, false) => vec!["on", "optin"],
            (Interest::OptIn, true) => vec!["on", "optin", "caching-yes"],
            (Interest::OptOut, false) => vec!["on", "optout"],
            (Interest::OptOut, true) => vec!["on", "optout", "caching-no"],
            (Interest::Prefixes(all), _) => {
                prefixes.extend(all);
                vec!["on", "bcast"]
            }
        };
        flags.extend(tracker.no_loop.then_some("noloop"));
        flags.extend(tracker.is_redirect_broken.then_some("broken_redirect"));
    }
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.field("redirect").int(redirect_of(client));
    reply.field("prefixes").bulks(prefixes);
    Ok(())
}
