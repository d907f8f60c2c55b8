//! Whether the voters could make a new master, under quorum durability.

use super::Findings;
use super::Severity::{Critical, Note, Warning};
use super::inspect::Inspections;
use crate::output::list;
use crate::survey::{Durability, Group, Server};

const DEFAULT_QUORUM_SIZE: usize = 3;
const ADD_VOTERS: &str =
    "bring the missing servers back, or add Picket replicas with 'durability quorum'";

pub(super) fn check(group: &Group, inspections: &Inspections, findings: &mut Findings) {
    match group.durability() {
        Durability::Async => check_half_switched(group, inspections, findings),
        Durability::Unknown => findings.add(
            Note,
            "not-checked",
            "The group's durability is not known: no server that could tell has answered",
            "bring the master or the other replicas back",
        ),
        Durability::Founding => {
            let problem = "The group has never had quorum-size servers, so it has no voters and \
                 confirms nothing";
            findings.add(Critical, "too-few-voters", problem, ADD_VOTERS);
            check_sentinels(group, findings);
        }
        Durability::Quorum(_) => {
            check_majority(group, findings);
            check_priorities(group, findings);
            check_sentinels(group, findings);
        }
    }
}

fn check_majority(group: &Group, findings: &mut Findings) {
    let (able, needed) = (group.able_voters().count(), group.voters_needed().unwrap_or(0));
    if able < needed {
        let problem =
            format!("Without the master only {able} of the {needed} voters needed could answer");
        findings.add(Critical, "too-few-voters", problem, ADD_VOTERS);
    }
}

fn check_priorities(group: &Group, findings: &mut Findings) {
    let severity = if group.successor().is_some() { Warning } else { Critical };
    let voters = group.replicas.iter().filter(|it| !it.is_down() && group.is_voter(it));
    for voter in voters.filter(|voter| voter.priority() == 0) {
        findings.add(
            severity,
            "unpromotable-voter",
            format!(
                "The voter {} has replica-priority 0. If it holds the most at a failover, writes \
                 wait until another voter has copied from it",
                voter.address
            ),
            "add a Picket replica with 'durability quorum' to take its seat, or there run \
             CONFIG SET replica-priority 100",
        );
    }
}

fn check_sentinels(group: &Group, findings: &mut Findings) {
    let stock = list(group.views().filter(|(_, it)| !it.is_picket).map(|(it, _)| &it.address));
    if !stock.is_empty() {
        findings.add(
            if group.leaders().iter().any(|view| view.is_picket) { Warning } else { Critical },
            "stock-sentinel",
            format!(
                "Under durability quorum only Picket's sentinels can promote a server, \
                 and these are not: {stock}"
            ),
            "start picket-sentinel on their config files, one at a time",
        );
    }
}

/// A replica that is set to quorum, once promoted, confirms nothing until it has its voters.
fn check_half_switched(group: &Group, inspections: &Inspections, findings: &mut Findings) {
    let switched: Vec<&Server> =
        group.replicas.iter().filter(|it| !it.is_down() && it.is_set_to_quorum()).collect();
    if switched.is_empty() {
        return;
    }
    let quorum_size = |server: &Server| {
        let settings = inspections.get(&server.address)?.settings.as_ref().ok()?;
        settings.values.get("quorum-size")?.parse().ok()
    };
    let voters = switched.iter().filter(|server| server.priority() != 0).count();
    let would_stall = group.front_runners().iter().any(|server| {
        server.is_set_to_quorum() && voters < quorum_size(server).unwrap_or(DEFAULT_QUORUM_SIZE)
    });
    findings.add(
        if would_stall { Critical } else { Warning },
        "durability-differs",
        format!(
            "The master's durability is async, and that of {} is quorum. Such a server, once \
             promoted, confirms nothing until it has quorum-size voters",
            list(switched.iter().map(|server| &server.address))
        ),
        "finish the switch, or undo it, with CONFIG SET durability and CONFIG REWRITE",
    );
}
