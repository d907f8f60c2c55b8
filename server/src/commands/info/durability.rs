//! The Durability section, which only Picket has.

use super::Report;
use crate::config::Address;
use crate::engine::Engine;
use crate::replication::Standby;

pub(super) fn durability(engine: &mut Engine, report: &mut Report) {
    let (member, upstream) = (&engine.durability.member, engine.replication.role.upstream());
    let identity = member.identity();
    report.add("durability", if engine.config.is_quorum { "quorum" } else { "async" });
    report.add("picket_node", identity.node);
    report.add("picket_group", identity.group.map(|group| group.to_string()).unwrap_or_default());
    report.flag("picket_supervised", identity.is_supervised);
    report.add("picket_standby", Standby::name(engine.standby()));
    report.add(
        "picket_objection",
        upstream
            .and_then(|upstream| upstream.objection)
            .map_or("none", |objection| objection.name()),
    );
    report.add("picket_waiting_for", engine.awaited());
    report.flag("picket_diverged", identity.has_diverged);
    if let Some(generation) = identity.ended {
        report.add("picket_ended_charter", generation);
    }
    other_servers(engine, report);
    if !engine.config.is_quorum {
        report.flag("picket_follows_voters", identity.follows_voters);
        return;
    }
    let voters = member.voter_set().map_or(&[][..], |voter_set| &voter_set.voters);
    report.add("quorum_epoch", member.rank(engine.replication.offset()).epoch);
    report.add("quorum_promise", identity.promise);
    report
        .add("quorum_voters", voters.iter().map(ToString::to_string).collect::<Vec<_>>().join(","));
    report.add(
        "quorum_charter",
        member.voter_set().map(|voter_set| voter_set.generation.to_string()).unwrap_or_default(),
    );
    report.flag("quorum_is_voter", member.is_voter());
    report.flag("quorum_recovering", member.is_recovering());
    report.add("quorum_confirmed_offset", member.confirmed().map_or(-1, |offset| offset.0 as i64));
}

/// What a sentinel needs to find the group when this server is not its master.
fn other_servers(engine: &Engine, report: &mut Report) {
    if let Some(layout) = &engine.durability.member.identity().layout {
        report.add("picket_layout_epoch", layout.epoch);
        for (index, (host, port)) in layout.servers.iter().enumerate() {
            report.add(format_args!("picket_server{index}"), format_args!("ip={host},port={port}"));
        }
    }
    let waiting = engine.replication.waiting.list(engine.clock.instant);
    addresses(report, "picket_waiting_replica", waiting);
    if !engine.replication.role.is_master() && engine.durability.member.has_voters() {
        let unseated = engine.unseated_replicas().map(|replica| &replica.address);
        addresses(report, "picket_unseated_replica", unseated);
    }
}

fn addresses<'a>(report: &mut Report, prefix: &str, list: impl Iterator<Item = &'a Address>) {
    for (index, Address { host, port }) in list.enumerate() {
        report.add(format_args!("{prefix}{index}"), format_args!("ip={host},port={port}"));
    }
}
