//! `/metrics`.

use picket_daemon::PICKET_VERSION;
use picket_daemon::http::Metrics;
use picket_sentinel_core::{Condition, GroupView, Health};

use super::obstacle::{obstacle, replicas};
use crate::app::App;

type Reading = fn(GroupView<'_>) -> f64;

#[rustfmt::skip]
const OF_EACH_GROUP: &[(&str, &str, Reading)] = &[
    ("picket_group_master_up", "Whether this sentinel finds the master up.",
        |group| (group.health() == Health::Up).into()),
    ("picket_group_paused", "Whether automatic failover is paused.",
        |group| group.settings().paused.into()),
    ("picket_group_epoch", "The epoch in which the master was chosen.",
        |group| group.config_epoch().get() as f64),
    ("picket_group_failovers_total", "Failovers that this process has seen.",
        |group| group.failover_count() as f64),
    ("picket_group_replicas", "Known replicas.",
        |group| group.replica_count() as f64),
    ("picket_group_replicas_linked", "Replicas that are linked to the master.",
        |group| group.replica_views().filter(|replica| replica.condition == Condition::Serving).count() as f64),
    ("picket_group_replicas_diverged", "Replicas that have skipped a write of the master's, or may have.",
        |group| replicas(group).filter(|(_, report)| report.may_have_diverged()).count() as f64),
    ("picket_group_sentinels", "Known sentinels, this one included.",
        |group| (group.peer_count() + 1) as f64),
    ("picket_group_sentinels_reachable", "Those that can be reached.",
        |group| group.reachable() as f64),
    ("picket_group_votes_needed", "How many sentinels it takes to elect a leader.",
        |group| group.votes_needed() as f64),
];

pub(super) fn collect(app: &App) -> Metrics {
    let mut metrics = Metrics::default();
    metrics
        .family("picket_sentinel_info", "The version and the id.")
        .sample(&[("version", PICKET_VERSION), ("id", app.core.id().as_str())], 1)
        .family("picket_uptime_seconds", "Time since the process started.")
        .sample(&[], app.started_at.elapsed().as_secs() as f64)
        .family("picket_clients", "Open client connections.")
        .sample(&[], app.clients.connected() as f64)
        .family("picket_sentinel_max_clients", "How many client connections it admits.")
        .sample(&[], app.capacity.clients as f64)
        .family("picket_sentinel_forwarded_clients", "Open connections of the forwarding ports.")
        .sample(&[], app.forwarding.clients() as f64)
        .family("picket_sentinel_tilt", "Whether it is in TILT.")
        .sample(&[], app.core.tilted_for().is_some())
        .family("picket_sentinel_store_ok", "Whether the last store of its state succeeded.")
        .sample(&[], !app.is_store_failing)
        .family("picket_group_master_info", "The master's address.");
    for group in app.core.groups() {
        metrics.sample(&[("group", group.name()), ("address", &group.master().to_string())], 1);
    }
    metrics.family(
        "picket_group_can_fail_over",
        "Whether this sentinel could replace the master now.",
    );
    for group in app.core.groups() {
        metrics.sample(&[("group", group.name())], obstacle(app, group).is_none());
    }
    for (name, help, read) in OF_EACH_GROUP {
        metrics.family(name, help);
        for group in app.core.groups() {
            metrics.sample(&[("group", group.name())], read(group));
        }
    }
    metrics
}
