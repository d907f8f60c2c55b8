//! What would keep this sentinel from replacing a master, for the status page and the metrics.

use picket_sentinel_core::{Condition, GroupView, Millis, ServerView};

use crate::app::App;

/// Servers report every 10 s, so an older report is that of a server which has gone.
const MAX_REPORT_AGE: Millis = 30_000;

/// A server's last `INFO`. It is empty if the server has sent none.
#[derive(Clone, Copy)]
pub(super) struct Report<'a>(&'a str);

impl<'a> Report<'a> {
    pub(super) fn field(self, name: &str) -> Option<&'a str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    fn number(self, name: &str) -> Option<u64> {
        self.field(name)?.parse().ok()
    }

    /// A stock replica only counts the commands that it failed, and a full sync leaves the count.
    pub(super) fn may_have_diverged(self) -> bool {
        self.number("picket_diverged").or_else(|| self.number("unexpected_error_replies")) > Some(0)
    }

    pub(super) fn is_full(self) -> bool {
        let count = |name| self.number(name).unwrap_or(0);
        let taken = count("connected_clients").saturating_add(count("connected_slaves"));
        self.number("maxclients").is_some_and(|limit| taken >= limit)
    }

    fn group_id(self) -> Option<&'a str> {
        self.field("picket_group").filter(|id| !id.is_empty())
    }
}

/// The master's report, then each replica's.
fn reports(group: GroupView<'_>) -> impl Iterator<Item = Report<'_>> {
    group.cached_info().map(|info| Report(info.map_or("", |(_, text)| text)))
}

pub(super) fn master(group: GroupView<'_>) -> Report<'_> {
    reports(group).next().unwrap_or(Report(""))
}

pub(super) fn replicas(group: GroupView<'_>) -> impl Iterator<Item = (ServerView, Report<'_>)> {
    group.replica_views().zip(reports(group).skip(1))
}

pub(super) fn obstacle(app: &App, group: GroupView<'_>) -> Option<&'static str> {
    if group.settings().paused {
        Some("Failover is paused")
    } else if app.core.tilted_for().is_some() {
        Some("This sentinel is in TILT")
    } else if app.is_store_failing {
        Some("This sentinel cannot store a vote")
    } else if group.reachable() < group.votes_needed() {
        Some("Too few sentinels for a failover")
    } else {
        split(group).or_else(|| lack_of_successor(group))
    }
}

fn split(group: GroupView<'_>) -> Option<&'static str> {
    let ours = master(group).group_id();
    let is_foreign = |it: Report<'_>| ours.zip(it.group_id()).is_some_and(|(a, b)| a != b);
    let recent = group.cached_info().flatten().filter(|&(age, _)| age <= MAX_REPORT_AGE);
    let is_rival = |(replica, report): (ServerView, Report<'_>)| {
        replica.condition == Condition::Astray && report.field("role") == Some("master")
    };
    if group.master_view().condition == Condition::Astray {
        Some("The master says that it is not one")
    } else if recent.map(|(_, text)| Report(text)).any(is_foreign) {
        Some("A server belongs to another group")
    } else if replicas(group).any(is_rival) {
        Some("A second master is running")
    } else {
        None
    }
}

fn lack_of_successor(group: GroupView<'_>) -> Option<&'static str> {
    let is_quorum = |report: Report<'_>| report.field("durability") == Some("quorum");
    let candidates = || replicas(group).filter(|(it, _)| it.objection.is_none()).map(|(_, it)| it);
    if !group.has_successor() {
        Some("No replica can be promoted")
    } else if !group.has_enough_voters() {
        Some("Too few voters for a failover")
    } else if !group.has_voters() && (is_quorum(master(group)) || candidates().all(is_quorum)) {
        Some("Durability is set to quorum, and there are no voters")
    } else if group.has_voters()
        && candidates().all(|it| it.field("picket_supervised") == Some("0"))
    {
        Some("The voters have not accepted the PICKET command")
    } else if candidates().all(Report::is_full) {
        Some("The replicas are at maxclients")
    } else {
        None
    }
}
