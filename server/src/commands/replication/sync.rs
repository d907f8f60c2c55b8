//! What replicas say to their master.

use picket_replication::quorum::Offer;
use picket_replication::{Offset, Position, ReplicationId};

use crate::client::Peer;
use crate::config::host_name;
use crate::dispatch::prelude::*;
use crate::replication::{Acknowledgement, SyncRequest};

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("psync", -3, psync).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::NO_MULTI, Flags::SKIP_CONFIRM])
            .doc("replicationid offset [FAILOVER]", "Used by replicas: asks for the stream from an offset."),
        server("sync", 1, sync).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::NO_MULTI, Flags::SKIP_CONFIRM])
            .doc("", "Used by old replicas: asks for a snapshot and the stream."),
        server("replconf", -1, replconf).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::ALLOW_BUSY, Flags::SKIP_CONFIRM])
            .doc("[option value [option value ...]]", "Used by replicas: describes one, or acknowledges an offset."),
    ],
};

fn psync(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (next_byte, engine) = (args[2].int()?, &mut *session.engine);
    if args.get(3).is_some_and(|option| option.is("failover")) {
        if engine.replication.role.is_master() {
            return Err(Error::new("PSYNC FAILOVER can't be sent to a master."));
        }
        if ReplicationId::parse(args[1]) != Some(engine.replication.history.id) {
            return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
        }
        engine.check_may_promote("PSYNC FAILOVER")?;
        if engine.has_diverged() {
            return Err(Error::new("PSYNC FAILOVER is refused: this replica has skipped a write."));
        }
        engine.promote();
        engine.clients[session.id].introduction.offered_in = None;
        tracing::info!("MASTER MODE enabled (failover request from client {})", session.id);
    }
    let position = Position::from_psync(args[1], next_byte);
    become_replica(session, position.map_or(SyncRequest::Full, SyncRequest::From))
}

fn sync(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    become_replica(session, SyncRequest::Legacy)
}

const NO_MASTER_LINK: Error =
    Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master");

/// Answers a Picket replica's introduction with what it needs to decide whether to follow us.
fn make_offer(session: &mut Session<'_>, applicant: &[u8]) -> Outcome {
    let (applicant, engine) = (super::picket::parse(applicant)?, &mut *session.engine);
    if engine.is_starting() {
        return Err(Error::LOADING);
    }
    let (member, offset) = (&engine.durability.member, engine.replication.offset());
    if !engine.has_data_to_serve() && (member.has_voters() || engine.standby().is_some()) {
        return Err(NO_MASTER_LINK);
    }
    let offer = Offer {
        group: member.identity().group,
        quorum_role: member.quorum_role(offset),
        history: engine.replication.history,
        offset,
        reports_seats: engine.master_offer().is_none_or(|offer| offer.reports_seats),
        has_sentinel: member.has_voters() && engine.has_sentinel(),
        has_diverged: engine.has_diverged(),
    };
    let introduction = &mut engine.clients[session.id].introduction;
    (introduction.applicant, introduction.offered_in) =
        (Some(applicant), Some(engine.replication.term));
    session.reply.status(offer.to_string());
    Ok(())
}

fn become_replica(session: &mut Session<'_>, request: SyncRequest) -> Outcome {
    let engine = &mut *session.engine;
    let client = &engine.clients[session.id];
    if client.peer == Peer::Replica {
        return Ok(());
    }
    // What it is sent unasked would land in the middle of the stream.
    let is_listening = client.is_subscriber || client.is_monitor || client.tracker.is_some();
    if client.peer == Peer::Master || is_listening || client.closing.is_some() {
        return Err(Error::new("this connection cannot take the replication stream"));
    }
    if client.introduction.functions_only && !client.introduction.reads_marked {
        return Err(Error::new("Filtered replica requires EOF capability"));
    }
    if engine.replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    if !engine.has_data_to_serve()
        || !engine.replication.role.is_master() && !engine.replication.is_recording
    {
        return Err(NO_MASTER_LINK);
    }
    if client.introduction.offered_in.is_some_and(|term| term != engine.replication.term) {
        return Err(Error::fixed("NOMASTERLINK Our role has changed since the handshake began"));
    }
    engine.add_replica(session.id, request);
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
                    let (synced, vote) = (given("fack"), given("vote"));
                    let is_leaving = given("leaving").is_some();
                    let acknowledgement = Acknowledgement { offset, synced, vote, is_leaving };
                    session.engine.acknowledge(session.id, acknowledgement);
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
                // Every replica sends this, and sends it after its address.
                session.engine.note_would_be_replica(session.id);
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
