//! The Server, Clients and Persistence sections.

use picket_daemon::{PICKET_VERSION, REDIS_VERSION};

use super::Report;
use crate::client::{Client, Peer};
use crate::config::Fsync;
use crate::engine::Engine;
use crate::persistence::LoadKind;

pub(super) fn server(engine: &mut Engine, report: &mut Report) {
    let uptime = engine.clock.since(engine.started).as_secs();
    report.add("redis_version", REDIS_VERSION);
    report.add("picket_version", PICKET_VERSION);
    report.add("redis_git_sha1", "00000000");
    report.add("redis_git_dirty", 0);
    report.add("redis_mode", "standalone");
    report.add("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    report.add("arch_bits", usize::BITS);
    report.add("process_id", std::process::id());
    report.add("run_id", engine.run_id);
    report.add(
        "tcp_port",
        if engine.config.port == 0 { engine.config.tls.port } else { engine.config.port },
    );
    report.add("server_time_usec", engine.clock.wall().as_micros());
    report.add("uptime_in_seconds", uptime);
    report.add("uptime_in_days", uptime / (24 * 60 * 60));
    report.add("hz", engine.config.hz.clamp(1, 500));
    report.add("configured_hz", engine.config.hz);
    report.add("executable", std::env::current_exe().unwrap_or_default().display());
    report.add("config_file", engine.config_source.file.clone().unwrap_or_default().display());
    report.flag("io_threads_active", engine.config.io_threads > 1);
    if let Some(shutdown) = &engine.shutdown {
        report.add(
            "shutdown_in_milliseconds",
            shutdown.deadline.saturating_duration_since(engine.clock.instant).as_millis(),
        );
    }
}

pub(super) fn clients(engine: &mut Engine, report: &mut Report) {
    let count =
        |keep: fn(&Client) -> bool| engine.clients.iter().filter(|client| keep(client)).count();
    let largest = |size: fn(&Client) -> usize| engine.clients.iter().map(size).max().unwrap_or(0);
    report.add("connected_clients", count(|client| client.peer != Peer::Replica));
    report.add("maxclients", engine.config.maxclients);
    report.add("client_recent_max_input_buffer", largest(|client| client.input.1));
    report.add("client_recent_max_output_buffer", largest(Client::unsent));
    report.add("blocked_clients", count(|client| client.waiting.is_some()));
    report.add("tracking_clients", count(|client| client.tracker.is_some()));
    report.add("pubsub_clients", count(|client| client.is_subscriber));
    report.add(
        "clients_in_timeout_table",
        count(|client| client.waiting.as_ref().is_some_and(|wait| wait.deadline.is_some())),
    );
    let (keys, waking_on_loss) = engine.blocked.key_counts();
    report.add("total_blocking_keys", keys);
    report.add("total_blocking_keys_on_nokey", waking_on_loss);
}

pub(super) fn persistence(engine: &mut Engine, report: &mut Report) {
    let unsaved = engine.unsaved_writes();
    let persistence = &engine.persistence;
    let seconds = |duration: Option<std::time::Duration>| {
        duration.map_or(-1, |duration| duration.as_secs() as i64)
    };
    report.flag("loading", persistence.is_unavailable());
    report.flag(
        "async_loading",
        persistence.loading.as_ref().is_some_and(|loading| loading.kind == LoadKind::Behind),
    );
    report.add("rdb_changes_since_last_save", unsaved);
    report.flag("rdb_bgsave_in_progress", engine.is_saving());
    report.add("rdb_last_save_time", persistence.last_save.seconds());
    report
        .add("rdb_last_bgsave_status", if persistence.failed_at.is_some() { "err" } else { "ok" });
    report.add("rdb_last_bgsave_time_sec", seconds(persistence.last_duration));
    report.add(
        "rdb_current_bgsave_time_sec",
        seconds(
            persistence
                .job
                .as_ref()
                .filter(|_| engine.is_saving())
                .map(|job| engine.clock.since(job.started)),
        ),
    );
    report.add("rdb_saves", persistence.saves);
    report.add("rdb_last_load_keys_expired", persistence.last_load.1);
    report.add("rdb_last_load_keys_loaded", persistence.last_load.0);
    let (rewrites, status) =
        (&persistence.rewrites, |has_failed| if has_failed { "err" } else { "ok" });
    let running = persistence.job.as_ref().map(|job| engine.clock.since(job.started));
    let is_starting_log = persistence.log.is_some() && engine.established_log().is_none();
    report.flag("aof_enabled", persistence.log.is_some());
    report.flag("aof_rewrite_in_progress", engine.is_rewriting());
    report.flag(
        "aof_rewrite_scheduled",
        rewrites.is_scheduled || (is_starting_log && !engine.is_rewriting()),
    );
    report.add("aof_last_rewrite_time_sec", seconds(rewrites.last_duration));
    report.add("aof_current_rewrite_time_sec", seconds(running.filter(|_| engine.is_rewriting())));
    report.add("aof_last_bgrewrite_status", status(rewrites.failures.is_some()));
    report.add("aof_rewrites", rewrites.count);
    report
        .add("aof_rewrites_consecutive_failures", rewrites.failures.map_or(0, |(count, _)| count));
    report.add("aof_last_write_status", status(engine.log_trouble().is_some()));
    if let Some(log) = &persistence.log {
        report.add("aof_current_size", log.size);
        report.add("aof_base_size", log.size_after_rewrite);
        report.flag("aof_pending_rewrite", rewrites.is_scheduled);
        report.flag(
            "aof_pending_bio_fsync",
            engine.config.appendfsync != Fsync::Never
                && persistence.progress.synced < persistence.progress.changed,
        );
    }
    if let Some(loading) = &persistence.loading {
        let (loaded, total) = (loading.loaded_bytes(), loading.total_bytes);
        let elapsed = engine.clock.since(loading.started).as_secs_f64();
        report.add("loading_start_time", loading.started_at.seconds());
        report.add("loading_total_bytes", total);
        report.add("loading_loaded_bytes", loaded);
        report.add(
            "loading_loaded_perc",
            format_args!("{:.2}", 100.0 * loaded.min(total) as f64 / total.max(1) as f64),
        );
        report.add(
            "loading_eta_seconds",
            ((elapsed * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64) as u64)
                .clamp(1, 3600),
        );
    }
}
