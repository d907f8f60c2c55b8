//! `/metrics`. Figures are read from `INFO`, so the two cannot disagree.

use std::collections::HashMap;

use picket_daemon::PICKET_VERSION;
use picket_daemon::http::Metrics;
use picket_resp::info;

use crate::engine::Engine;

/// A field of `INFO`, its metric, and what that measures. One that `INFO` leaves out is left out.
#[rustfmt::skip]
const FIELDS: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "picket_uptime_seconds", "Time since the process started."),
    ("used_cpu_user", "picket_cpu_user_seconds_total", "Processor time in the program."),
    ("used_cpu_sys", "picket_cpu_system_seconds_total", "Processor time in the kernel."),
    ("connected_clients", "picket_clients", "Open client connections."),
    ("blocked_clients", "picket_clients_blocked", "Clients in a blocking command."),
    ("maxclients", "picket_clients_max", "The maxclients setting."),
    ("total_connections_received", "picket_connections_total", "Connections accepted."),
    ("rejected_connections", "picket_connections_rejected_total", "Connections refused."),
    ("total_commands_processed", "picket_commands_total", "Commands run."),
    ("total_error_replies", "picket_error_replies_total", "Errors sent."),
    ("total_net_input_bytes", "picket_received_bytes_total", "Bytes read from the network."),
    ("total_net_output_bytes", "picket_sent_bytes_total", "Bytes written to the network."),
    ("used_memory", "picket_memory_used_bytes", "Memory allocated."),
    ("used_memory_rss", "picket_memory_resident_bytes", "Memory resident."),
    ("maxmemory", "picket_memory_max_bytes", "The maxmemory setting, or 0 for no limit."),
    ("keyspace_hits", "picket_keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "picket_keyspace_misses_total", "Reads that did not."),
    ("expired_keys", "picket_expired_keys_total", "Keys that expired."),
    ("evicted_keys", "picket_evicted_keys_total", "Keys evicted for maxmemory."),
    ("loading", "picket_loading", "Whether data is being loaded."),
    ("rdb_changes_since_last_save", "picket_unsaved_changes", "Changes since the last snapshot."),
    ("rdb_last_save_time", "picket_last_save_timestamp_seconds", "When the last snapshot was saved."),
    ("rdb_last_bgsave_status", "picket_last_save_ok", "Whether the last snapshot succeeded."),
    ("aof_enabled", "picket_aof_enabled", "Whether the append-only log is on."),
    ("aof_last_write_status", "picket_aof_write_ok", "Whether the last write to the log succeeded."),
    ("aof_current_size", "picket_aof_size_bytes", "The size of the log."),
    ("connected_slaves", "picket_replicas", "Replicas connected to this server."),
    ("master_link_status", "picket_master_link_up", "On a replica, whether it is linked to its master."),
    ("master_repl_offset", "picket_replication_offset_bytes", "How far the replication stream has come."),
    ("picket_diverged", "picket_replica_diverged", "Whether it has skipped a write of its master's since its last full sync."),
    ("repl_backlog_size", "picket_backlog_size_bytes", "The repl-backlog-size setting."),
    ("sync_full", "picket_full_syncs_total", "Full syncs served."),
    ("sync_partial_ok", "picket_partial_syncs_total", "Partial syncs served."),
    ("quorum_epoch", "picket_quorum_epoch", "The epoch of the last master whose marker this server holds."),
    ("quorum_is_voter", "picket_quorum_voter", "Whether this server is a voter."),
    ("quorum_confirmed_offset", "picket_quorum_confirmed_offset_bytes", "What a majority holds, or -1."),
];

/// A family of fields such as `db0:keys=1,...`: their prefix, the label that takes the rest of the
/// name, the part, and its divisor. Then the metric, and what that measures.
#[rustfmt::skip]
const PARTS: &[(&str, &str, &str, f64, &str, &str)] = &[
    ("db", "db", "keys", 1.0, "picket_keys", "Keys in each database."),
    ("db", "db", "expires", 1.0, "picket_keys_expiring", "Those that have an expiry."),
    ("cmdstat_", "command", "calls", 1.0, "picket_command_calls_total", "Calls of each command."),
    ("cmdstat_", "command", "usec", 1e6, "picket_command_seconds_total", "Time spent in each command."),
];

pub(super) fn collect(engine: &mut Engine, is_serving_master: bool) -> Metrics {
    let text = crate::commands::full_info(engine);
    let by_name: HashMap<&str, &str> = info::fields(&text).collect();
    let mut metrics = Metrics::default();
    let durability = if engine.config.is_quorum { "quorum" } else { "async" };
    metrics
        .family("picket_server_info", "The version and the durability mode.")
        .sample(&[("version", PICKET_VERSION), ("durability", durability)], 1)
        .family("picket_master", "Whether this server has the role of master.")
        .sample(&[], engine.replication.role.is_master())
        .family("picket_master_serving", "Whether it passes the /master check.")
        .sample(&[], is_serving_master);
    for (field, name, help) in FIELDS {
        if let Some(value) = by_name.get(field).and_then(|text| number(text)) {
            metrics.family(name, help).sample(&[], value);
        }
    }
    for (prefix, label, part, divisor, name, help) in PARTS {
        metrics.family(name, help);
        for (field, parts) in info::fields(&text) {
            let value = info::part(parts, part);
            if let Some((which, value)) = field.strip_prefix(prefix).zip(value.and_then(number)) {
                metrics.sample(&[(label, which)], value / divisor);
            }
        }
    }
    metrics.family("picket_replica_lag_bytes", "What each replica has yet to acknowledge.");
    let (offset, mut listed) = (engine.replication.offset().0, Vec::new());
    // A replica that has reconnected may briefly be there twice, and the later link is the live one.
    for replica in engine.replication.replicas.iter().rev() {
        let address = replica.address.to_string();
        if !listed.contains(&address) {
            let lag = offset.saturating_sub(replica.acknowledged.0);
            metrics.sample(&[("replica", &address)], lag as f64);
            listed.push(address);
        }
    }
    metrics
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "down" => Some(0.0),
        _ => text.parse().ok(),
    }
}
