//! Whether there is one group, with one master.

use picket_sentinel_core::Endpoint;

use super::Findings;
use super::Severity::Critical;
use crate::survey::Group;

pub(super) fn check(group: &Group, findings: &mut Findings) {
    let (name, master) = (&group.name, &group.master);
    let Endpoint { host, port } = &master.address;
    let watch_again = format!(
        "send each sentinel that is wrong SENTINEL REMOVE {name}, then SENTINEL MONITOR {name} \
         HOST PORT {} with the real master, and its other settings again",
        group.record.number("quorum")
    );
    if let Some(split) = group.rival_views() {
        findings.add(
            Critical,
            "sentinels-disagree",
            format!("The sentinels name different masters: {split}"),
            format!("if it lasts, and there is no partition, {watch_again}"),
        );
    }
    if group.has_master_stepped_down() {
        let (state, fix) = match master.upstream() {
            Some(upstream) => (format!("is a replica of {upstream}"), &*watch_again),
            None => (
                "stands by for a role".to_owned(),
                "clear any other critical finding, and a Picket sentinel gives it one",
            ),
        };
        findings.add(
            Critical,
            "master-is-replica",
            format!("The sentinels name {} as the master, but it {state}", master.address),
            format!("if it lasts, {fix}"),
        );
    }
    let rejoin = format!(
        "stop its clients and save what you need of its data, then send it REPLICAOF {host} {port}"
    );
    for server in group.servers().filter(|server| group.is_foreign(server)) {
        let role = if server.is_master() { "a master" } else { "a server" };
        let fix = if server.address == master.address {
            "stop it; once it has been replaced, make it a replica of the new master".to_owned()
        } else {
            format!("{rejoin}; or stop it, and run: picket forget {} {name}", server.address)
        };
        findings.add(
            Critical,
            "foreign-server",
            format!(
                "{} is running as {role} of another group ({:.8})",
                server.address, &server.info["picket_group"]
            ),
            fix,
        );
    }
    for server in group.second_masters().filter(|server| !group.is_foreign(server)) {
        findings.add(
            Critical,
            "second-master",
            format!("{} is listed as a replica, and is running as a master", server.address),
            format!("if the sentinels do not demote it within seconds, {rejoin}"),
        );
    }
}
