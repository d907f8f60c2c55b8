//! Whether a replica could take over, and the rest follow it.

use std::collections::BTreeMap;

use picket_sentinel_core::{Endpoint, Host};

use super::Findings;
use super::Severity::{Critical, Note, Warning};
use super::inspect::{COMPARED, Inspection, Inspections, Purpose};
use crate::output::{list, size};
use crate::survey::{Group, Server, differences};

/// The backlog should outlast `down-after` by this many seconds. It need not last more than the second.
const BACKLOG_MARGIN: u64 = 10;
const LONGEST_ABSENCE: u64 = 60;

pub(super) fn check(group: &Group, inspections: &Inspections, findings: &mut Findings) {
    let inspected: Vec<(&Server, &Inspection)> = group
        .servers()
        .filter_map(|server| Some((server, inspections.get(&server.address)?)))
        .collect();
    check_master(group, findings);
    check_candidates(group, findings);
    check_voters(group, findings);
    group.replicas.iter().for_each(|replica| check_replica(group, replica, findings));
    check_addresses(group, findings);
    check_permissions(group, &inspected, findings);
    check_settings(&inspected, findings);
    check_backlog(group, inspections, findings);
    note_unchecked(group, &inspected, findings);
}

fn check_master(group: &Group, findings: &mut Findings) {
    if group.master.is_down() {
        let reason = group
            .views()
            .filter(|(_, view)| view.master.has_flag("s_down"))
            .find_map(|(_, view)| view.reason.as_ref());
        let reason = reason.map(|reason| format!(": {reason}")).unwrap_or_default();
        let fix = if group.master.answers_us() {
            "it answers from here, so check the sentinels' auth-user and auth-pass and their \
             route to it, and any other finding"
        } else {
            "restart it, or clear any other critical finding and wait for down-after"
        };
        findings.add(
            Critical,
            "master-down",
            format!("The sentinels have lost the master, and have not replaced it{reason}"),
            fix,
        );
    }
}

fn check_candidates(group: &Group, findings: &mut Findings) {
    if group.replicas.is_empty() {
        let Endpoint { host, port } = &group.master.address;
        let fix = format!("start a server with 'replicaof {host} {port}'");
        findings.add(Critical, "no-promotable-replica", "The master has no replica", fix);
    } else if group.successor().is_none() {
        let objection =
            |replica: &Server| Some(format!("{}: {}", replica.address, group.objection(replica)?));
        let objections: Vec<_> = group.replicas.iter().filter_map(objection).collect();
        findings.add(
            Critical,
            "no-promotable-replica",
            format!("No replica can be promoted ({})", objections.join("; ")),
            "get one replica linked to the master, with a replica-priority above 0",
        );
    }
}

/// Under quorum durability, a failover takes a Picket sentinel and a majority of voters without the master.
fn check_voters(group: &Group, findings: &mut Findings) {
    if !group.has_quorum_durability() {
        return;
    }
    let voters =
        group.servers().find_map(|server| server.info.get("quorum_voters")).unwrap_or_default();
    let needed = voters.split(',').count() / 2 + 1;
    let can_vote = |replica: &&Server| {
        !replica.is_down()
            && replica.is_voter() == Some(true)
            && replica.info.get("quorum_recovering") != Some("1")
    };
    let able = group.replicas.iter().filter(can_vote).count();
    if able < needed {
        let problem = match voters {
            "" => "The group has never had quorum-size servers, so it has no voters and \
             confirms nothing"
                .to_owned(),
            _ => format!(
                "Without the master only {able} of the {needed} voters needed \
                 could answer"
            ),
        };
        findings.add(
            Critical,
            "too-few-voters",
            problem,
            "bring the missing servers back, or add Picket replicas with 'durability quorum'",
        );
    }
    let stock = list(
        group.views().filter(|(_, view)| !view.is_picket).map(|(sentinel, _)| &sentinel.address),
    );
    if !stock.is_empty() {
        findings.add(
            if group.views().any(|(_, view)| view.is_picket) { Warning } else { Critical },
            "stock-sentinel",
            format!(
                "Under durability quorum only Picket's sentinels can promote a server, \
                 and these are not: {stock}"
            ),
            "start picket-sentinel on their config files, one at a time",
        );
    }
}

fn check_replica(group: &Group, replica: &Server, findings: &mut Findings) {
    let address = &replica.address;
    // With a cached report, the master may list a replica that has died since.
    let is_listed = group.master.fault.is_none()
        && group.master.listed_replicas().any(|(listed, _)| listed == *address);
    if replica.is_down() && (is_listed || replica.answers_us()) {
        findings.add(
            Warning,
            "unreachable-address",
            format!(
                "A replica is running and announces {address}, where the sentinels get \
                 no valid reply"
            ),
            "correct its replica-announce-ip and replica-announce-port, the firewall, or the \
             sentinels' auth-user and auth-pass",
        );
    } else if replica.is_down() {
        let fix = format!(
            "restart it or, if it is gone for good, run: picket forget {address} {}",
            group.name
        );
        findings.add(Warning, "dead-replica", format!("The replica {address} is down"), fix);
    } else if !group.master.is_down()
        && replica.info.get("role").is_some()
        && !(replica.is_linked() && group.is_following(replica))
    {
        let state = match replica.upstream() {
            _ if group.is_following(replica) => "has no link to the master".to_owned(),
            Some(other) => format!("follows {other} instead of the master"),
            None => "follows no master".to_owned(),
        };
        let fix = "give a sync or the sentinels time to finish; if it lasts, read its log, \
            and check masterauth";
        findings.add(Warning, "unlinked-replica", format!("The replica {address} {state}"), fix);
    }
}

fn check_addresses(group: &Group, findings: &mut Findings) {
    for server in group.servers().filter(|server| !server.is_down() && !server.answers_us()) {
        findings.add(
            Warning,
            "unreachable-address",
            format!(
                "The sentinels send clients to {}, which cannot be reached from here: {}",
                server.address,
                list(&server.fault)
            ),
            "announce an address that clients can reach, or open the firewall",
        );
    }
    let addresses = group
        .servers()
        .map(|server| &server.address)
        .chain(group.sentinels.iter().map(|it| &it.address));
    let (local, remote): (Vec<_>, Vec<_>) = addresses.partition(|address| match &address.host {
        Host::Ip(ip) => ip.is_loopback(),
        Host::Name(name) => name.eq_ignore_ascii_case("localhost"),
    });
    if !local.is_empty() && !remote.is_empty() {
        findings.add(
            Warning,
            "unreachable-address",
            format!(
                "The group spans machines, and on each of them these mean a \
                 different node: {}",
                list(local)
            ),
            "use network addresses in 'sentinel monitor', 'replicaof' and the \
             announce-ip directives",
        );
    }
}

fn check_permissions(group: &Group, inspected: &[(&Server, &Inspection)], findings: &mut Findings) {
    let (mut lacking, mut unknown) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
    for (server, inspection) in inspected {
        let Ok(permissions) = &inspection.permissions else { continue };
        for ((purpose, user), rules) in &permissions.lacking {
            lacking.entry((*purpose, user, rules.join(" "))).or_default().push(&server.address);
        }
        if !permissions.unknown.is_empty() {
            unknown.entry(list(&permissions.unknown)).or_default().push(&server.address);
        }
    }
    let has_picket = group.views().any(|(_, view)| view.is_picket);
    for ((purpose, user, rules), servers) in lacking {
        let (severity, need) = match purpose {
            Purpose::Failover => (Critical, "a failover"),
            _ if !has_picket => continue,
            Purpose::Guards if group.has_quorum_durability() => (Critical, "a failover"),
            Purpose::Guards => (Warning, "guarding against an empty master"),
            Purpose::Handover => (Warning, "a switchover without loss"),
        };
        findings.add(
            severity,
            "missing-permission",
            format!(
                "On {}, the sentinels' user {user} lacks {rules}, which {need} needs",
                list(servers)
            ),
            format!("on each, run ACL SETUSER {user} {rules} and then CONFIG REWRITE or ACL SAVE"),
        );
    }
    for (commands, servers) in unknown {
        findings.add(
            Warning,
            "renamed-command",
            format!(
                "A failover sends {commands}, which is renamed or removed on {}; it fails \
                 unless the sentinels know the new name",
                list(servers)
            ),
            format!(
                "undo the rename, or give each sentinel 'sentinel \
                 rename-command {} OLD NEW'",
                group.name
            ),
        );
    }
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
    let unasked = group.servers().filter(|server| !server.is_down() && server.answers_us());
    let unasked = unasked
        .map(|server| (server, "Permissions, settings and the backlog", server.fault.as_ref()));
    let refused =
        inspected.iter().filter(|(server, _)| !server.is_down()).flat_map(|(server, it)| {
            [
                (*server, "Permissions", it.permissions.as_ref().err()),
                (*server, "Settings", it.settings.as_ref().err()),
            ]
        });
    for (server, what, fault) in unasked.chain(refused) {
        if let Some(fault) = fault {
            gaps.entry((what, fault.to_string().trim_end_matches('.').to_owned()))
                .or_default()
                .push(&server.address);
        }
    }
    for ((what, fault), servers) in gaps {
        findings.add(
            Note,
            "not-checked",
            format!("{what} were not checked on {}: {fault}", list(servers)),
            "set PICKET_SERVER_PASSWORD, and PICKET_SERVER_USER if need be, for a user who \
             may run INFO, CONFIG GET, CLIENT LIST and ACL DRYRUN",
        );
    }
}
