//! Putting right, outside a failover, servers that do not follow the master.
//!
//! The danger is that the fault is ours: the server may be part of a failover that we have not heard
//! of. Redis waits for hello messages that would say so. We wait less only where a majority has just
//! announced our configuration, and the fault is of a kind that a finished failover leaves behind.

use super::{Group, Restart, Seat};
use crate::context::Context;
use crate::node::Node;
use crate::picket_info::Protest;
use crate::report::Report;
use crate::{Epoch, EventKind, Millis, Reason, Time};

/// The leader's head start in repointing replicas.
const LEFTOVER_GRACE: Millis = 1_000;
/// Redis's wait, in hello periods.
const HELLOS_TO_WAIT: u64 = 4;
/// How recently both servers must have reported when we act.
const MAX_REPORT_AGE: Millis = 250;

impl Group {
    pub(super) fn repair_replicas(&mut self, cx: &mut Context) {
        let master_is_sound = self.master.down.is_none()
            && self.restart == Restart::Accepted
            && self.master.report.as_ref().is_some_and(Report::is_master);
        // A master with voters may be down only because they have not been pointed at it.
        let may_repair = master_is_sound || self.leaders_promise().is_some();
        if !may_repair || self.failover.is_some() || self.order.is_some() {
            return;
        }
        let mut has_explained = false;
        for at in 0..self.replicas.len() {
            let due = self.repair_time(cx, &self.replicas[at]);
            let Some(due) =
                due.filter(|_| master_is_sound || self.is_overruled(&self.replicas[at]))
            else {
                continue;
            };
            let report = self.replicas[at].report.as_ref();
            let is_stray_master = report.is_some_and(Report::is_unattached);
            let is_urgent = is_stray_master
                || report.is_some_and(|report| report.is_voter() || report.protest().is_some());
            if !cx.reached(due) || !is_urgent && self.syncing(cx) >= self.settings.parallel_syncs {
                continue;
            }
            // Only a failover may take writes from a replica. A master that came back without them may not.
            if !self.lineage.is_chosen && self.is_following(cx, &self.replicas[at])
                || report.is_some_and(|report| self.knows_later_failover(report))
            {
                if !std::mem::replace(&mut has_explained, true) {
                    self.explain(cx, Reason::Protesting(cx.shown(&self.replicas[at].endpoint)));
                }
                continue;
            }
            let node = &mut self.replicas[at];
            if !(has_just_reported(cx, node) & has_just_reported(cx, &mut self.master)) {
                continue;
            }
            node.assign(cx, Some(cx.shown(&self.master.endpoint)));
            node.repaired_at = Some(cx.now);
            let (id, endpoint) = (node.id, cx.shown(&node.endpoint));
            let (kind, reason) = if is_stray_master {
                (EventKind::ConvertToReplica, Reason::StrayMaster(endpoint))
            } else {
                (EventKind::FixReplica, Reason::Misdirected(endpoint))
            };
            self.emit_on(cx, kind, id);
            self.explain(cx, reason);
        }
    }

    /// The epoch that the master leads, if it has voters and answers.
    fn leaders_promise(&self) -> Option<Epoch> {
        let report = self.master.report.as_ref().filter(|_| self.master.is_answering())?;
        report.promise().filter(|_| report.is_master() && report.has_voters())
    }

    /// Whether `node` has promised no later epoch than the one that the master leads. It is then no
    /// part of a failover that we have not heard of.
    fn is_overruled(&self, node: &Node) -> bool {
        let promise = node.report.as_ref().and_then(Report::promise);
        promise.is_some() && promise <= self.leaders_promise()
    }

    /// When `node` should be repaired, if it is at fault.
    fn repair_time(&self, cx: &Context, node: &Node) -> Option<Time> {
        let report = node.fresh_report().filter(|report| node.down.is_none() && !report.loading)?;
        let is_the_master = self
            .master
            .report
            .as_ref()
            .is_some_and(|master| master.run_id.is_some() && master.run_id == report.run_id);
        let is_following = self.is_following(cx, node);
        if is_the_master || is_following && report.protest() != Some(Protest::Rewound) {
            return None;
        }
        let full_wait = cx.tuning.publish_period.saturating_mul(HELLOS_TO_WAIT);
        let leftover_wait = match report.upstream().map(|upstream| upstream.master.as_ref()) {
            _ if report.standby().is_some() => Some(0),
            _ if is_following => Some(LEFTOVER_GRACE),
            // One that continues the master's history is no leftover: someone has promoted it since.
            None => {
                (node.deposed && report.position_in(self.lineage.history).is_none()).then_some(0)
            }
            Some(upstream) => match upstream.and_then(|upstream| self.replica_at(cx, upstream)) {
                Some(wrong) => {
                    let may_be_successor =
                        !wrong.deposed && wrong.fresh_report().is_none_or(Report::is_master);
                    (!may_be_successor).then_some(LEFTOVER_GRACE)
                }
                // Nothing that sentinels do points a server outside its group. Someone meant this.
                None => return Some(self.quiet_since(cx, node) + self.settings.failover_timeout),
            },
        };
        if self.is_overruled(node) {
            let since = node.repaired_at.unwrap_or_default().max(self.switched_at);
            return Some(since + LEFTOVER_GRACE);
        }
        let trusted = node.repaired_at.is_none() && self.is_configuration_confirmed(cx);
        let wait = leftover_wait.filter(|_| trusted).map_or(full_wait, |it| it.min(full_wait));
        Some(self.quiet_since(cx, node) + wait)
    }

    /// Since when nothing has happened that could explain the state of `node`.
    fn quiet_since(&self, cx: &Context, node: &Node) -> Time {
        let since =
            node.steady_since.max(self.switched_at).max(cx.acting_since).max(self.ballot.cast_at);
        since.max(node.repaired_at.unwrap_or_default())
    }

    /// Whether a majority has lately announced what we believe, and no later election is in the air.
    pub(super) fn is_configuration_confirmed(&self, cx: &Context) -> bool {
        self.agreeing_on_configuration(cx) >= self.majority()
            && (self.ballot.epoch <= self.config_epoch || !is_recent(cx, self.ballot.cast_at))
    }

    /// How many sentinels have lately announced what we believe, this one included.
    pub(super) fn agreeing_on_configuration(&self, cx: &Context) -> usize {
        let agrees = |seat: &&Seat| seat.agreed_at.is_some_and(|at| is_recent(cx, at));
        1 + self.seats.iter().filter(agrees).count()
    }

    /// How many replicas are resynchronising with the master, or have just been told to. One that has
    /// been at it for a whole `failover-timeout` no longer holds the others up.
    fn syncing(&self, cx: &Context) -> usize {
        let is_syncing = |node: &&Node| match node.fresh_report() {
            Some(report) => {
                let patient = cx.now.since(node.steady_since) < self.settings.failover_timeout;
                patient && self.is_following(cx, node) && !report.is_linked()
            }
            None => node.repaired_at.is_some() && node.is_about_to_report(),
        };
        self.replicas.iter().filter(is_syncing).count()
    }
}

fn is_recent(cx: &Context, at: Time) -> bool {
    cx.now.since(at) <= cx.tuning.publish_period.saturating_mul(2)
}

/// If it has not, asks it to.
fn has_just_reported(cx: &mut Context, node: &mut Node) -> bool {
    let recent =
        node.fresh_report().is_some() && cx.now.since(node.info.received_at) <= MAX_REPORT_AGE;
    if !recent {
        node.poll(cx, MAX_REPORT_AGE);
    }
    recent
}
