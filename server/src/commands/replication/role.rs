//! Changing role.

use std::time::Duration;

use picket_replication::quorum::Consent;

use crate::client::Peer;
use crate::config::Address;
use crate::dispatch::prelude::*;
use crate::replication::{Failover, LinkState};

const ROLE_CHANGE: &[Flags] =
    &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::SKIP_CONFIRM];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("replicaof", 3, replicaof).is(ROLE_CHANGE)
            .doc("<host port | NO ONE>", "Follows a master, or becomes one."),
        server("slaveof", 3, replicaof).is(ROLE_CHANGE)
            .doc("<host port | NO ONE>", "The old name of REPLICAOF."),
        server("role", 1, role).is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM]).also_in(Categories::ADMIN.union(Categories::DANGEROUS))
            .doc("", "Returns the server's role and offset."),
        server("failover", -1, failover).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::STALE, Flags::SKIP_CONFIRM])
            .doc("[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]", "Swaps roles with a replica, losing no write."),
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
        None if engine.replication.role.is_master() => {}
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
            if consent == Consent::Operator && engine.has_diverged() {
                engine.relink();
            }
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
    if !replication.role.is_master() {
        let (host, port) = replication.role.shown_master();
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(host);
        reply.int(port);
        reply.bulk(replication.role.upstream().map_or(LinkState::Idle, |it| it.state).name());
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
        _ if !engine.replication.role.is_master() => "is not valid when server is a replica.",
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
