//! Whether the servers are set up for a failover: their settings and backlog.

use std::collections::BTreeMap;

use picket_sentinel_core::Endpoint;

use super::Findings;
use super::Severity::{Note, Warning};
use super::inspect::{COMPARED, Inspection, Inspections};
use crate::output::{list, size};
use crate::survey::{Group, Server, differences};

/// The backlog should outlast `down-after` by this many seconds.
const BACKLOG_MARGIN: u64 = 10;
/// It need not last more seconds than this.
const LONGEST_ABSENCE: u64 = 60;

pub(super) fn check(group: &Group, inspections: &Inspections, findings: &mut Findings) {
    let inspected: Vec<(&Server, &Inspection)> = group
        .servers()
        .filter_map(|server| Some((server, inspections.get(&server.address)?)))
        .collect();
    check_settings(&inspected, findings);
    check_backlog(group, inspections, findings);
    note_unchecked(group, &inspected, findings);
}

fn check_settings(inspected: &[(&Server, &Inspection)], findings: &mut Findings) {
    let settings = || {
        inspected
            .iter()
            .filter_map(|(server, it)| Some((&server.address, it.settings.as_ref().ok()?)))
    };
    for name in COMPARED {
        let values = settings()
            .filter_map(|(address, settings)| Some((address, settings.values.get(name)?.clone())));
        if let Some(split) = differences(values) {
            let fix =
                "any server may become master, so give each the same value, in its config file too";
            findings.add(Warning, "settings-differ", format!("{name} is {split}"), fix);
        }
    }
    let is_locked_out = |address| {
        settings().any(|(other, it)| other != address && (it.has_requirepass || it.has_masterauth))
    };
    let without = list(
        settings()
            .filter(|(address, it)| !it.has_masterauth && is_locked_out(*address))
            .map(|(address, _)| address),
    );
    if !without.is_empty() {
        findings.add(
            Warning,
            "missing-masterauth",
            format!(
                "The servers ask for a password, and without masterauth {without} could \
                 not follow a new master"
            ),
            "there, run CONFIG SET masterauth PASSWORD and CONFIG REWRITE",
        );
    }
}

fn check_backlog(group: &Group, inspections: &Inspections, findings: &mut Findings) {
    let rate = inspections.get(&group.master.address).and_then(|master| master.write_rate);
    let smallest = group
        .servers()
        .filter(|it| !it.is_down())
        .filter_map(|it| it.number("repl_backlog_size"))
        .min();
    let Some((rate, backlog)) = rate.zip(smallest) else { return };
    let absence = (group.record.number("down-after-milliseconds") / 1_000 + BACKLOG_MARGIN)
        .min(LONGEST_ABSENCE);
    let needed = rate.saturating_mul(absence);
    if backlog < needed {
        findings.add(
            Warning,
            "small-backlog",
            format!(
                "At {}/s, a backlog of {} lasts {:.1} s; a replica that is away for longer \
                 needs a full sync",
                size(rate),
                size(backlog),
                backlog as f64 / rate as f64
            ),
            format!(
                "to last {absence} s, run CONFIG SET repl-backlog-size {}mb and CONFIG \
                 REWRITE on each server",
                needed.div_ceil(1 << 20).next_power_of_two()
            ),
        );
    }
}

fn note_unchecked(group: &Group, inspected: &[(&Server, &Inspection)], findings: &mut Findings) {
    let mut gaps: BTreeMap<(&str, String), Vec<&Endpoint>> = BTreeMap::new();
    let unasked = group.servers().filter(|server| !server.is_down());
    let unasked = unasked
        .map(|server| (server, "Permissions, settings and the backlog", server.fault.as_ref()));
    let refused = inspected.iter().filter(|(it, _)| !it.is_down() && it.fault.is_none()).flat_map(
        |(server, it)| {
            [
                (*server, "Permissions", it.denials.as_ref().err()),
                (*server, "Settings", it.settings.as_ref().err()),
            ]
        },
    );
    for (server, what, fault) in unasked.chain(refused) {
        if let Some(fault) = fault {
            gaps.entry((what, fault.to_string().trim_end_matches('.').to_owned()))
                .or_default()
                .push(&server.address);
        }
    }
    for ((what, fault), servers) in gaps {
        let fix = if fault.contains("unknown command") {
            "check them by hand, since the server lacks a command that the check needs"
        } else {
            "run this where the servers admit it, and set PICKET_SERVER_PASSWORD, and \
             PICKET_SERVER_USER if need be, for a user who may run INFO, CONFIG GET, CLIENT LIST \
             and ACL DRYRUN"
        };
        let problem = format!("{what} were not checked on {}: {fault}", list(servers));
        findings.add(Note, "not-checked", problem, fix);
    }
}
