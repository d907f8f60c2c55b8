//! Whether a replica could take over, and the rest follow it.

use picket_sentinel_core::{Endpoint, Host};

use super::Findings;
use super::Severity::{Critical, Warning};
use crate::output::list;
use crate::survey::{Divergence, Group, Server};

pub(super) fn check(group: &Group, findings: &mut Findings) {
    check_master(group, findings);
    check_candidates(group, findings);
    // A foreign server and a second master have findings of their own.
    let is_rival =
        |replica: &Server| group.second_masters().any(|it| it.address == replica.address);
    for replica in group.replicas.iter().filter(|it| !group.is_foreign(it) && !is_rival(it)) {
        check_replica(group, replica, findings);
        check_divergence(group, replica, findings);
    }
    group.servers().for_each(|server| check_room(group, server, findings));
    check_addresses(group, findings);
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

fn may_win(group: &Group, server: &Server) -> bool {
    group.front_runners().iter().any(|it| it.address == server.address)
}

fn check_divergence(group: &Group, replica: &Server, findings: &mut Findings) {
    let Some(divergence) = replica.divergence().filter(|_| !replica.is_down()) else { return };
    let (address, Endpoint { host, port }) = (&replica.address, &group.master.address);
    let (problem, remedy) = match divergence {
        Divergence::Certain => (
            format!("The replica {address} has skipped a write, and has not synced in full since"),
            format!("send it REPLICAOF {host} {port}, which makes it sync in full"),
        ),
        Divergence::Possible(count) => (
            format!(
                "The replica {address} has failed {count} of a master's commands, and lacks \
                 those writes unless it has synced in full since"
            ),
            "restart it without its data; if it has synced in full already, send it CONFIG RESETSTAT"
                .to_owned(),
        ),
    };
    findings.add(
        if may_win(group, replica) { Critical } else { Warning },
        "diverged-replica",
        problem,
        format!("find the command in its log and make it able to run that, then {remedy}"),
    );
}

/// A failover closes the new master's connections, and the other sentinels and replicas must get in.
fn check_room(group: &Group, server: &Server, findings: &mut Findings) {
    if server.is_full() {
        findings.add(
            if may_win(group, server) { Critical } else { Warning },
            "server-full",
            format!(
                "{} is at maxclients, so sentinels and replicas cannot connect to it, as they \
                 must after a failover",
                server.address
            ),
            "close idle clients, or raise maxclients and the limit on open files",
        );
    }
}

fn check_replica(group: &Group, replica: &Server, findings: &mut Findings) {
    let address = &replica.address;
    // With a cached report, the master may list a replica that has died since.
    let is_listed = group.master.fault.is_none()
        && group.master.listed_replicas().any(|(listed, _)| listed == *address);
    if replica.is_down() && replica.is_full() {
        // That is why the sentinels cannot reach it, and it has its own finding.
        return;
    }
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
