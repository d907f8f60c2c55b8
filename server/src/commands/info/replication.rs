//! The Replication section, which sentinels depend on.

use picket_replication::ReplicationId;

use super::Report;
use crate::engine::Engine;
use crate::replication::{Failover, LinkState, Role};

pub(super) fn replication(engine: &mut Engine, report: &mut Report) {
    let replication = &engine.replication;
    match replication.role {
        Role::Replica(_) | Role::Standby(_) => as_replica(engine, report),
        Role::Master => report.add("role", "master"),
    }
    report.add("connected_slaves", replication.replicas.len());
    if let Some(good) = engine.good_replicas() {
        report.add("min_slaves_good_slaves", good);
    }
    for (index, replica) in replication.replicas.iter().enumerate() {
        let (address, state, offset) =
            (&replica.address, replica.state_name(), replica.acknowledged);
        let lag =
            if replica.is_online() { engine.clock.since(replica.last_heard).as_secs() } else { 0 };
        report.add(
            format_args!("slave{index}"),
            format_args!(
                "ip={},port={},state={state},offset={offset},lag={lag}",
                address.host, address.port
            ),
        );
    }
    let (previous, backlog) = (replication.history.previous, &replication.backlog);
    report.add("master_failover_state", Failover::state_name(replication.failover.as_ref()));
    report.add("master_replid", replication.history.id);
    report.add("master_replid2", previous.map_or(ReplicationId::NONE, |previous| previous.id));
    report.add("master_repl_offset", replication.offset());
    report.add(
        "second_repl_offset",
        previous.map_or(-1, |previous| previous.offset.next_byte() as i64),
    );
    report.flag("repl_backlog_active", replication.is_recording);
    report.add("repl_backlog_size", engine.config.repl_backlog_size);
    report.add(
        "repl_backlog_first_byte_offset",
        if replication.is_recording { backlog.start().next_byte() } else { 0 },
    );
    report.add("repl_backlog_histlen", backlog.end().since(backlog.start()));
}

fn as_replica(engine: &Engine, report: &mut Report) {
    let seconds_since = |instant: Option<_>| {
        instant.map_or(-1, |instant| engine.clock.since(instant).as_secs() as i64)
    };
    let master = engine.master_client().map(|id| &engine.clients[id]);
    report.add("role", "slave");
    let (role, upstream) = (&engine.replication.role, engine.replication.role.upstream());
    let ((host, port), state) =
        (role.shown_master(), upstream.map_or(LinkState::Idle, |it| it.state));
    report.add("master_host", host);
    report.add("master_port", port);
    report.add("master_link_status", if master.is_some() { "up" } else { "down" });
    report
        .add("master_last_io_seconds_ago", seconds_since(master.map(|master| master.last_active)));
    report.flag("master_sync_in_progress", matches!(state, LinkState::Transfer { .. }));
    report.add("slave_read_repl_offset", engine.received_offset());
    report.add("slave_repl_offset", engine.replication.offset());
    if let LinkState::Transfer { received, total, last_read } = state {
        report.add("master_sync_total_bytes", total);
        report.add("master_sync_read_bytes", received);
        report.add("master_sync_left_bytes", total as i64 - received as i64);
        report.add(
            "master_sync_perc",
            format_args!("{:.2}", 100.0 * received.min(total) as f64 / total.max(1) as f64),
        );
        report.add("master_sync_last_io_seconds_ago", seconds_since(Some(last_read)));
    }
    if master.is_none() {
        report.add(
            "master_link_down_since_seconds",
            seconds_since(upstream.and_then(|it| it.down_since)),
        );
    }
    report.add("slave_priority", engine.config.replica_priority);
    report.flag("slave_read_only", engine.config.replica_read_only);
    report.flag("replica_announced", engine.config.replica_announced);
}
