//! Whether the sentinels could agree on a failure and elect a leader.

use super::Findings;
use super::Severity::{Critical, Note, Warning};
use crate::output::list;
use crate::survey::{Group, Record, Sentinel, View, differences};

/// The options that should be the same on every sentinel. One that is absent has its default.
const COMPARED: [&str; 6] = [
    "quorum",
    "down-after-milliseconds",
    "down-after-refused-milliseconds",
    "failover-timeout",
    "parallel-syncs",
    "promote-stale-replicas",
];
/// Peers are pinged each second, so a hello this much later than the last answer came from the living.
const HELLO_AFTER_SILENCE: u64 = 1_500;

pub(super) fn check(group: &Group, findings: &mut Findings) {
    check_majority(group, findings);
    check_holds(group, findings);
    check_votes(group, findings);
    group.sentinels.iter().for_each(|sentinel| check_reach(group, sentinel, findings));
    // Different masters are a critical finding, from which the other disagreements follow.
    let disagreements =
        if group.rival_views().is_some() { Vec::new() } else { group.disagreements() };
    for disagreement in disagreements {
        findings.add(
            Warning,
            "sentinels-disagree",
            format!("The sentinels disagree: {disagreement}"),
            "if it lasts for more than a few seconds, look for a partition, or a dead node \
             that only some of them know",
        );
    }
    for option in COMPARED {
        let value = |view: &View| view.master.get(option).unwrap_or("off").to_owned();
        // A stock sentinel lacks Picket's options, which is no mistake.
        let has_it = |view: &View| view.is_picket || view.master.get(option).is_some();
        let values = group
            .views()
            .filter(|(_, view)| has_it(view))
            .map(|(sentinel, view)| (&sentinel.address, value(view)));
        if let Some(split) = differences(values) {
            let fix =
                format!("send each sentinel the same SENTINEL SET {} {option} VALUE", group.name);
            findings.add(Warning, "settings-differ", format!("{option} is {split}"), fix);
        }
    }
}

fn check_majority(group: &Group, findings: &mut Findings) {
    let spare = |view: &View| view.reachable() as i64 - view.votes_needed() as i64;
    let Some((_, best)) = group.views().max_by_key(|(_, view)| spare(view)) else { return };
    let (reachable, needed, known) = (best.reachable(), best.votes_needed(), best.peers.len() + 1);
    let lower_quorum =
        format!("send each sentinel SENTINEL SET {} quorum {}", group.name, best.majority());
    let fix = match known {
        ..3 => "run at least three sentinels, on separate machines",
        _ if needed >= known => &lower_quorum,
        _ => "bring back the sentinels that are out of reach",
    };
    if reachable < needed {
        let problem = format!(
            "A failover takes {needed} sentinels, and only {reachable} of {known} can \
             reach each other"
        );
        findings.add(Critical, "no-majority", problem, fix);
    } else if needed == known {
        let problem = format!(
            "A failover takes every sentinel ({known}), so losing one with the master \
             would prevent it"
        );
        findings.add(Warning, "no-spare-sentinel", problem, fix);
    }
}

/// Sentinels that are up, and may still cast no vote.
fn check_votes(group: &Group, findings: &mut Findings) {
    let can_elect = group.views().any(|(sentinel, view)| {
        group.can_vote(sentinel) && group.votes_for(sentinel, view) >= view.votes_needed()
    });
    for sentinel in &group.sentinels {
        let address = &sentinel.address;
        let severity = if can_elect || group.can_vote(sentinel) { Warning } else { Critical };
        if sentinel.view.as_ref().is_ok_and(|view| !view.can_store) {
            findings.add(
                severity,
                "sentinel-cannot-store",
                format!("The sentinel {address} cannot store its state, and so casts no vote"),
                "make room on its disk, or let it write to its directory; its log has the error",
            );
        }
        if sentinel.is_full() {
            findings.add(
                severity,
                "sentinel-full",
                format!(
                    "The sentinel {address} is at maxclients, and refuses clients. Picket's \
                     still admits its peers, and a stock one does not"
                ),
                "close idle clients, or raise its maxclients and its limit on open files",
            );
        }
    }
}

/// A pause, and TILT. A sentinel in either does not agree that the master is down.
fn check_holds(group: &Group, findings: &mut Findings) {
    let is =
        |test: fn(&View) -> bool| move |sentinel: &Sentinel| sentinel.view.as_ref().is_ok_and(test);
    let holds = [
        (
            "paused",
            is(View::is_paused),
            "Automatic failover is paused on",
            format!("picket resume {}", group.name),
        ),
        (
            "tilt",
            is(|view| view.is_tilted),
            "After a stall or a jump of the clock, TILT keeps these from acting:",
            "wait 30 s; if it comes back, find what stalls that machine".to_owned(),
        ),
    ];
    let is_out = |sentinel: &Sentinel| {
        sentinel.is_down() || is(|view| view.is_paused() || view.is_tilted)(sentinel)
    };
    let has_leader = group.sentinels.iter().any(|it| !is_out(it) && group.can_vote(it));
    let severity = if group.is_held_by(is_out) || !has_leader { Critical } else { Warning };
    for (id, is_held, problem, fix) in holds {
        let held = list(group.sentinels.iter().filter(|it| is_held(it)).map(|it| &it.address));
        if !held.is_empty() {
            findings.add(severity, id, format!("{problem} {held}"), fix);
        }
    }
}

fn check_reach(group: &Group, sentinel: &Sentinel, findings: &mut Findings) {
    let address = &sentinel.address;
    let is_heard = |record: &Record| {
        let hello = record.number("last-hello-message");
        hello < 3 * HELLO_AFTER_SILENCE
            && hello + HELLO_AFTER_SILENCE < record.number("last-ok-ping-reply")
    };
    let lost_by = sentinel.records.iter().filter(|record| record.is_lost()).count();
    if sentinel.is_down() && !sentinel.records.iter().any(is_heard) {
        findings.add(
            Warning,
            "dead-sentinel",
            format!(
                "The sentinel {:.8} at {address} is down, and still counts towards the majority",
                sentinel.id
            ),
            format!(
                "restart it or, if it is gone for good, run: picket forget {:.8} {}",
                sentinel.id, group.name
            ),
        );
    } else if lost_by > 0 {
        findings.add(
            Warning,
            "unreachable-address",
            format!(
                "A sentinel is running and announces {address}, where {lost_by} of its \
                 peers cannot reach it"
            ),
            "correct its sentinel announce-ip and announce-port, or the firewall or password \
             between them",
        );
    } else if let Err(fault) = &sentinel.view {
        findings.add(
            Note,
            "not-checked",
            format!(
                "The sentinel {address} answers its peers, but could not be asked from \
                 here: {fault}"
            ),
            "run this where clients run, with a login that every sentinel accepts",
        );
    }
}
