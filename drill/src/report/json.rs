//! Reports as JSON. The shape is an interface: fields may be added, and none changed or removed.

use std::time::Duration;

use serde_json::{Map, Value, json};

use super::{Aborted, Percentiles, Report, Summary};
use crate::judge::failovers::{Failover, PHASES};
use crate::plan::{Host, Step};
use crate::watch::{Entry, Happening, Resync};

const FORMAT_VERSION: u32 = 1;

/// One document for all the runs.
pub fn render(reports: &[Report], aborted: Aborted<'_>) -> String {
    let document = json!({
        "version": FORMAT_VERSION,
        "passed": aborted.is_none() && reports.iter().all(Report::passed),
        "error": aborted.map(|(name, error)| format!("{name}: {error}")),
        "drills": Summary::of(reports).iter().map(summary).collect::<Value>(),
        "runs": reports.iter().map(run).collect::<Value>(),
    });
    format!("{document:#}\n")
}

fn summary(summary: &Summary<'_>) -> Value {
    json!({
        "name": summary.name,
        "runs": summary.runs,
        "passed": summary.passed(),
        "failed_seeds": summary.failed_seeds,
        "outage_ms": percentiles(summary.outage, millis),
        "two_masters_ms": percentiles(summary.two_masters, millis),
        "lost_writes": percentiles(summary.lost_writes, Value::from),
        "phases_ms": phases(summary.phases.map(|spread| percentiles(spread, millis))),
    })
}

fn run(report: &Report) -> Value {
    let (setting, writes) = (&report.setting, report.writes());
    let software = setting.software.iter().map(|(host, name)| (host.to_string(), name.as_str()));
    let checks = report.checks().into_iter().map(|check| {
        json!({
            "id": check.id,
            "passed": check.passed,
            "actual": check.actual,
            "expected": check.expected,
        })
    });
    json!({
        "name": report.name(),
        "passed": report.passed(),
        "seed": setting.seed,
        "duration_ms": millis(report.duration()),
        "workload": setting.plan.workload.kind.to_string(),
        "software": software.collect::<Value>(),
        "steps": setting.schedule.iter().map(Step::to_string).collect::<Value>(),
        "checks": checks.collect::<Value>(),
        "writes": {
            "confirmed": writes.confirmed,
            "refused": writes.refused,
            "unknown": writes.unknown,
            "lost": report.lost_writes(),
            "unexpected": report.evidence.damage.as_ref().ok().map(|damage| damage.unexpected),
        },
        "linearizable": report.linearizable(),
        "equal_data": report.evidence.equal_data.is_ok(),
        "outage_ms": millis(report.longest_outage()),
        "two_masters_ms": millis(report.time_with_two_masters()),
        "resyncs": { "full": report.resyncs(Resync::Full), "partial": report.resyncs(Resync::Partial) },
        "failovers": report.failovers.iter().map(failover).collect::<Value>(),
        "timeline": report.evidence.entries.iter().map(entry).collect::<Value>(),
        "logs": report.logs.as_ref().map(|logs| logs.to_string_lossy()),
    })
}

fn failover(failover: &Failover) -> Value {
    json!({
        "from": failover.from.to_string(),
        "to": failover.to.to_string(),
        "cause": failover.cause,
        "start_ms": millis(failover.start),
        "total_ms": millis(failover.total()),
        "phases_ms": phases(failover.phases.map(|length| length.map_or(Value::Null, millis))),
    })
}

fn entry(entry: &Entry) -> Value {
    let mut value = match &entry.what {
        Happening::Fault { verb, hosts, .. } => {
            let hosts: Value = hosts.iter().map(Host::to_string).collect();
            json!({ "kind": "fault", "step": verb, "hosts": hosts })
        }
        Happening::Event(event) => {
            json!({ "kind": "event", "event": event.name, "payload": event.payload })
        }
        Happening::State { state, .. } => json!({ "kind": "state", "state": state.name() }),
        Happening::Resync { kind, .. } => {
            json!({ "kind": "resync", "full": *kind == Resync::Full })
        }
        Happening::Note(_) => json!({ "kind": "note" }),
    };
    value["at_ms"] = millis(entry.at);
    value["node"] = entry.what.source().map(|host| host.to_string()).into();
    value["text"] = entry.what.to_string().into();
    value
}

fn phases(values: [Value; 5]) -> Map<String, Value> {
    PHASES.iter().map(|name| name.replace(' ', "_")).zip(values).collect()
}

fn percentiles<T: Copy + Ord>(spread: Option<Percentiles<T>>, convert: fn(T) -> Value) -> Value {
    let named = |spread: Percentiles<T>| {
        Percentiles::<T>::NAMES.into_iter().zip(spread.values().map(convert)).collect()
    };
    spread.map_or(Value::Null, named)
}

fn millis(duration: Duration) -> Value {
    (duration.as_micros() as f64 / 1000.0).into()
}
