//! Changing role, and what replicas say to their master.

use std::time::Duration;

use picket_replication::quorum::{Consent, Offer};
use picket_replication::{Offset, Position, ReplicationId};

use crate::client::Peer;
use crate::command::Flag;
use crate::command::prelude::*;
use crate::config::{Address, host_name};
use crate::engine::Requirement;

use crate::replication::Failover;

const ROLE_CHANGE: &[Flag] = &[Admin, NoScript, Loading, Stale];

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("replicaof", 3, replicaof).is(ROLE_CHANGE)
            .doc("<host port | NO ONE>", "Follows a master, or becomes one."),
        server("slaveof", 3, replicaof).is(ROLE_CHANGE)
            .doc("<host port | NO ONE>", "The old name of REPLICAOF."),
        server("role", 1, role).is(&[NoScript, Loading, Stale, Fast]).also_in(Categories::ADMIN.union(Categories::DANGEROUS))
            .doc("", "Returns the server's role and offset."),
        server("failover", -1, failover).is(&[Admin, NoScript, Stale])
            .doc("[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]", "Swaps roles with a replica, losing no write."),
        server("wait", 3, wait).also_in(Categories::CONNECTION)
            .doc("numreplicas timeout", "Waits until replicas have the connection's writes."),
        server("waitaof", 4, waitaof).is(&[NoScript]).also_in(Categories::CONNECTION)
            .doc("numlocal numreplicas timeout", "Waits until the connection's writes are synced to append-only files."),
        server("psync", -3, psync).is(&[Admin, NoScript, NoMulti])
            .doc("replicationid offset [FAILOVER]", "Used by replicas: asks for the stream from an offset."),
        server("sync", 1, sync).is(&[Admin, NoScript, NoMulti])
            .doc("", "Used by old replicas: asks for a snapshot and the stream."),
        server("replconf", -1, replconf).is(&[Admin, NoScript, Loading, Stale, AllowBusy])
            .doc("[option value [option value ...]]", "Used by replicas: describes one, or acknowledges an offset."),
    ],
};

fn replicaof(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if session.client().peer != Peer::Normal {
        return Err(Error::new("Command is not valid when client is a replica."));
    }
    let consent = if session.client().is_sentinel { Consent::Sentinel } else { Consent::Operator };
    let (asker, engine) = (session.client().socket.remote.clone(), &mut *session.engine);
    // A sync in progress can be given up, since the old data is still there; the first load cannot.
    if engine.is_starting() {
        return Err(Error::LOADING);
    }
    if engine.replication.failover.is_some() {
        return Err(Error::new("REPLICAOF not allowed while failing over."));
    }
    match Address::parse(args[1], args[2]).map_err(Error::new)? {
        None if engine.replication.upstream.is_none() => {}
        None => {
            engine.check_may_promote("REPLICAOF NO ONE")?;
            engine.promote();
            tracing::info!("MASTER MODE enabled (user request from {asker})");
        }
        Some(new)
            if engine.config.replicaof.as_ref().is_some_and(|old| {
                new.host.eq_ignore_ascii_case(&old.host) && new.port == old.port
            }) =>
        {
            engine.give_consent(consent);
            session.reply.status("OK Already connected to specified master");
            return Ok(());
        }
        Some(master) => {
            tracing::info!("REPLICAOF {master} enabled (user request from {asker})");
            engine.follow(master);
            engine.give_consent(consent);
        }
    }
    session.ok()
}

fn role(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (replication, reply) = (&session.engine.replication, &mut *session.reply);
    if let Some(upstream) = &replication.upstream {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address.host);
        reply.int(upstream.address.port);
        reply.bulk(upstream.state.name());
        reply.int(session.engine.master_client().map_or(-1, |_| replication.offset().0 as i64));
        return Ok(());
    }
    let online: Vec<_> =
        replication.replicas.iter().filter(|replica| replica.is_online()).collect();
    reply.array(3);
    reply.bulk("master");
    reply.int(replication.offset().0);
    reply.array(online.len());
    for replica in online {
        reply.bulks([
            replica.address.host.clone(),
            replica.address.port.to_string(),
            replica.acknowledged.to_string(),
        ]);
    }
    Ok(())
}

fn failover(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let engine = &mut *session.engine;
    if matches!(args, [_, option] if option.is("abort")) {
        engine
            .replication
            .failover
            .as_ref()
            .ok_or_else(|| Error::new("No failover in progress."))?;
        engine.abort_failover("Failover manually aborted");
        return session.ok();
    }
    engine.check_may_promote("FAILOVER")?;
    let (mut target, mut timeout, mut force, mut options) =
        (None, None, false, Options(&args[1..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "force" if !force => force = true,
            "timeout" if timeout.is_none() => match options.value()?.int()? {
                millis @ 1.. => timeout = Some(Duration::from_millis(millis as u64)),
                _ => return Err(Error::new("FAILOVER timeout must be greater than 0")),
            },
            "to" if target.is_none() => target = Some((options.value()?, options.value()?.int()?)),
            _ => return Err(Error::SYNTAX),
        }
    }
    let replicas = &engine.replication.replicas;
    let replica = target.map(|(host, port)| {
        replicas.iter().find(|replica| {
            host.is(&replica.address.host) && port == i64::from(replica.address.port)
        })
    });
    let refusal = match replica {
        _ if engine.replication.failover.is_some() => "already in progress.",
        _ if engine.replication.upstream.is_some() => "is not valid when server is a replica.",
        _ if replicas.is_empty() => "requires connected replicas.",
        _ if force && (timeout.is_none() || target.is_none()) => {
            "with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "target replica is not online.",
        _ => {
            let target = replica.flatten().map(|replica| replica.address.clone());
            tracing::info!(
                "FAILOVER requested to {}.",
                target.as_ref().map_or("any replica".into(), Address::to_string)
            );
            let deadline = timeout.map(|timeout| engine.clock.after(timeout));
            engine.begin_failover(Failover::WaitingForSync { target, deadline, force });
            return session.ok();
        }
    };
    Err(Error::new(format_args!("FAILOVER {refusal}")))
}

fn wait(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if session.engine.replication.upstream.is_some() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let requirement = Requirement {
        offset: session.client().wrote_up_to,
        replicas: args[1].int()?,
        on_disk: None,
    };
    await_requirement(session, requirement, args[2])
}

pub(crate) const NEEDS_LOG: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

fn waitaof(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (is_local, replicas) = (args[1].int_in(0..=1)? == 1, args[2].count()? as i64);
    if session.engine.replication.upstream.is_some() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.",
        ));
    }
    if is_local && session.engine.persistence.log.is_none() {
        return Err(NEEDS_LOG);
    }
    let client = session.client();
    let requirement = Requirement {
        offset: client.wrote_up_to,
        replicas,
        on_disk: Some((client.logged_up_to, is_local)),
    };
    await_requirement(session, requirement, args[3])
}

fn await_requirement(
    session: &mut Session<'_>,
    requirement: Requirement,
    timeout: &[u8],
) -> Outcome {
    let timeout = args::timeout_millis(timeout, session.engine.clock.now)?;
    if session.may_block() && !session.engine.is_met(requirement) {
        session.engine.hold(session.id, requirement, timeout);
    } else {
        session.engine.report_progress(requirement, session.reply);
    }
    Ok(())
}

fn psync(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (next_byte, engine) = (args[2].int()?, &mut *session.engine);
    if args.get(3).is_some_and(|option| option.is("failover")) {
        if engine.replication.upstream.is_none() {
            return Err(Error::new("PSYNC FAILOVER can't be sent to a master."));
        }
        if ReplicationId::parse(args[1]) != Some(engine.replication.history.id) {
            return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
        }
        engine.check_may_promote("PSYNC FAILOVER")?;
        engine.promote();
        engine.clients[session.id].introduction.offered_in = None;
        tracing::info!("MASTER MODE enabled (failover request from client {})", session.id);
    }
    become_replica(session, Some(Position::from_psync(args[1], next_byte)))
}

fn sync(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    become_replica(session, None)
}

const NO_MASTER_LINK: Error =
    Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master");

/// Answers a Picket replica's introduction with what it needs to decide whether to follow us.
fn make_offer(session: &mut Session<'_>, applicant: &[u8]) -> Outcome {
    let (applicant, engine) = (super::picket::parse(applicant)?, &mut *session.engine);
    if engine.is_starting() {
        return Err(Error::LOADING);
    }
    // A fenced replica that took this offer would no longer be fit to promote.
    let (member, offset) = (&engine.durability.member, engine.replication.offset());
    if engine.replication.upstream.is_some()
        && engine.master_client().is_none()
        && (member.has_voters() || engine.standby().is_some())
    {
        return Err(NO_MASTER_LINK);
    }
    let offer = Offer {
        group: member.identity().group,
        standing: member.standing(offset),
        history: engine.replication.history,
        offset,
    };
    let introduction = &mut engine.clients[session.id].introduction;
    (introduction.applicant, introduction.offered_in) =
        (Some(applicant), Some(engine.replication.term));
    session.reply.status(offer.to_string());
    Ok(())
}

fn become_replica(session: &mut Session<'_>, psync: Option<Option<Position>>) -> Outcome {
    let engine = &mut *session.engine;
    let client = &engine.clients[session.id];
    if client.peer == Peer::Replica {
        return Ok(());
    }
    // What it is sent unasked would land in the middle of the stream.
    let is_listening = client.is_subscriber || client.is_monitor || client.tracker.is_some();
    if client.peer == Peer::Master || is_listening {
        return Err(Error::new("this connection cannot take the replication stream"));
    }
    if client.introduction.functions_only && !client.introduction.reads_marked {
        return Err(Error::new("Filtered replica requires EOF capability"));
    }
    if engine.replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    if engine.replication.upstream.is_some()
        && (engine.master_client().is_none() || !engine.replication.is_recording)
    {
        return Err(NO_MASTER_LINK);
    }
    if client.introduction.offered_in.is_some_and(|term| term != engine.replication.term) {
        return Err(Error::fixed("NOMASTERLINK Our role has changed since the handshake began"));
    }
    engine.add_replica(session.id, psync);
    Ok(())
}

fn replconf(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    for [option, value] in args::pairs(&args[1..], "").map_err(|_| Error::SYNTAX)? {
        let introduction = &mut session.client().introduction;
        match &*option.keyword() {
            // Neither of these two is ever answered.
            "ack" => {
                let given = |name| {
                    args[1..]
                        .chunks(2)
                        .find(|pair| pair[0].is(name))
                        .and_then(|pair| Offset::parse(pair[1]))
                };
                if let Some(offset) = Offset::parse(value) {
                    session.engine.acknowledge(session.id, offset, given("fack"), given("vote"));
                }
                return Ok(());
            }
            "getack" => {
                session.engine.replication.wants_acknowledgements |=
                    session.client().peer == Peer::Master;
                return Ok(());
            }
            "picket" => return make_offer(session, value),
            "listening-port" => introduction.port = value.int_in(0..=u16::MAX.into())? as u16,
            "ip-address" => {
                let invalid = || {
                    Error::new(
                        "REPLCONF ip-address provided by replica instance is too long or not a host",
                    )
                };
                introduction.host = Some(host_name(value).ok_or_else(invalid)?);
            }
            "capa" => {
                introduction.reads_marked |= value.is("eof");
                introduction.knows_psync2 |= value.is("psync2");
            }
            "rdb-only" => introduction.snapshot_only = value.int_in(0..=1)? == 1,
            "rdb-filter-only" if value.is("functions") || value.is_empty() => {
                introduction.functions_only = true
            }
            "rdb-filter-only" => {
                return Err(Error::new(format_args!(
                    "Unsupported rdb-filter-only option: {}",
                    value.shown()
                )));
            }
            _ => {
                return Err(Error::new(format_args!(
                    "Unrecognized REPLCONF option: {}",
                    option.shown()
                )));
            }
        }
    }
    session.ok()
}
