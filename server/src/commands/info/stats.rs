//! The sections of counters.

use picket_daemon::process::CpuTime;
use picket_daemon::pubsub::Kind;

use super::Report;
use crate::dispatch;
use crate::engine::Engine;

pub(super) fn stats(engine: &mut Engine, report: &mut Report) {
    let (stats, keyspace) = (&engine.stats, &engine.keyspace.stats);
    let kilobytes = |rate: f64| format!("{:.2}", rate / 1024.0);
    report.add("total_connections_received", stats.connections);
    report.add("total_commands_processed", stats.totals.commands);
    report.add("instantaneous_ops_per_sec", stats.rate(|totals| totals.commands) as u64);
    report.add("total_net_input_bytes", stats.totals.input);
    report.add("total_net_output_bytes", stats.totals.output);
    report.add("total_net_repl_input_bytes", stats.totals.replication_input);
    report.add("total_net_repl_output_bytes", stats.totals.replication_output);
    report.add("instantaneous_input_kbps", kilobytes(stats.rate(|totals| totals.input)));
    report.add("instantaneous_output_kbps", kilobytes(stats.rate(|totals| totals.output)));
    report.add(
        "instantaneous_input_repl_kbps",
        kilobytes(stats.rate(|totals| totals.replication_input)),
    );
    report.add(
        "instantaneous_output_repl_kbps",
        kilobytes(stats.rate(|totals| totals.replication_output)),
    );
    report.add("rejected_connections", stats.rejected_connections);
    report.add("sync_full", stats.full_syncs);
    report.add("sync_partial_ok", stats.partial_syncs);
    report.add("sync_partial_err", stats.refused_partial_syncs);
    report.add("expired_keys", keyspace.expired_keys);
    report.add("expired_subkeys", keyspace.expired_fields);
    report.add("expired_stale_perc", format_args!("{:.2}", stats.stale_share * 100.0));
    report.add("expired_time_cap_reached_count", stats.expiry_slices_exhausted);
    report.add("expire_cycle_cpu_milliseconds", stats.expiry_time.as_millis());
    report.add("evicted_keys", keyspace.evicted_keys);
    report.add("evicted_clients", stats.evicted_clients);
    // Nothing forks, but dashboards read these.
    report.add("latest_fork_usec", 0);
    report.add("total_forks", 0);
    report.add("keyspace_hits", keyspace.hits);
    report.add("keyspace_misses", keyspace.misses);
    report.add("pubsub_channels", engine.pubsub.names(Kind::Channel).len());
    report.add("pubsub_patterns", engine.pubsub.names(Kind::Pattern).len());
    report.add("pubsubshard_channels", engine.pubsub.names(Kind::Shard).len());
    for (name, count) in ["keys", "items", "prefixes"].iter().zip(engine.tracking.counts()) {
        report.add(format_args!("tracking_total_{name}"), count);
    }
    report.add("unexpected_error_replies", stats.unexpected_errors);
    report.add("total_error_replies", stats.error_replies);
    report.add("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    report.add("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
    denials(engine, report);
}

fn denials(engine: &mut Engine, report: &mut Report) {
    let denials = engine.acl.denials();
    report.add("acl_access_denied_auth", denials.logins);
    report.add("acl_access_denied_cmd", denials.commands);
    report.add("acl_access_denied_key", denials.keys);
    report.add("acl_access_denied_channel", denials.channels);
}

pub(super) fn cpu(engine: &mut Engine, report: &mut Report) {
    let time = CpuTime::now();
    report.add("used_cpu_sys", format_args!("{:.6}", time.system.as_secs_f64()));
    report.add("used_cpu_user", format_args!("{:.6}", time.user.as_secs_f64()));
    report.add("used_cpu_sys_children", "0.000000");
    report.add("used_cpu_user_children", "0.000000");
    report.add("engine_busy_usec", engine.stats.busy_time.as_micros());
}

pub(super) fn commands(engine: &mut Engine, report: &mut Report) {
    for (command, stats) in dispatch::all().iter().zip(&engine.stats.commands) {
        let (calls, micros, rejected, failed) =
            (stats.calls, stats.nanos / 1000, stats.rejected, stats.failed);
        if calls + rejected + failed > 0 {
            let mean = stats.nanos as f64 / 1000.0 / calls.max(1) as f64;
            report.add(
                format_args!("cmdstat_{}", command.full_name),
                format_args!("calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub(super) fn latencies(engine: &mut Engine, report: &mut Report) {
    let percentiles = &engine.config.latency_percentiles.0;
    for (command, stats) in dispatch::all().iter().zip(&engine.stats.commands) {
        if let Some(nanos) = stats.durations.as_ref().filter(|_| !percentiles.is_empty()) {
            let figure =
                |&at: &f64| format!("p{at}={:.3}", nanos.value_at_percentile(at) as f64 / 1e3);
            report.add(
                format_args!("latency_percentiles_usec_{}", command.full_name),
                percentiles.iter().map(figure).collect::<Vec<_>>().join(","),
            );
        }
    }
}

pub(super) fn errors(engine: &mut Engine, report: &mut Report) {
    for (code, count) in &engine.stats.errors {
        report.add(
            format_args!("errorstat_{}", code.replace([':', '#'], "_")),
            format_args!("count={count}"),
        );
    }
}

pub(super) fn keyspace(engine: &mut Engine, report: &mut Report) {
    for db in engine.keyspace.indexes() {
        let census = engine.keyspace.census(db);
        let (keys, expiring, ttl) =
            (census.keys, census.expiring, census.average_ttl(engine.clock.now));
        if keys > 0 {
            report.add(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expiring},avg_ttl={ttl}"),
            );
        }
    }
}
