//! Putting right, outside a failover, servers that do not follow the master.
//!
//! The danger is that the fault is ours: the server may be part of a failover that we have not heard
//! of. Redis waits for hello messages that would say so. We wait less only where a majority has just
//! announced our configuration, and the fault is of a kind that a finished failover leaves behind.

use super::{Group, Restart};
use crate::context::Context;
use crate::node::Node;
use crate::report::Report;
use crate::standing::Protest;
use crate::{EventKind, Millis, Reason, Time};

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
        if !master_is_sound || self.failover.is_some() || self.order.is_some() {
            return;
        }
        let mut has_explained = false;
        for at in 0..self.replicas.len() {
            let Some(due) = self.repair_time(cx, &self.replicas[at]) else { continue };
            let report = self.replicas[at].report.as_ref();
            let is_stray_master = report.is_some_and(Report::is_unattached);
            let is_urgent = is_stray_master
                || report.is_some_and(|report| report.is_voter() || report.protest().is_some());
            if !cx.reached(due) || !is_urgent && self.syncing(cx) >= self.settings.parallel_syncs {
                continue;
            }
            // Only a failover may take writes from a replica. A master that came back without them may not.
            if !self.lineage.is_chosen && self.is_following(cx, &self.replicas[at]) {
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
        let (wait, leftover_wait) = match report.upstream().map(|upstream| upstream.master.as_ref())
        {
            _ if report.standby().is_some() => (full_wait, Some(0)),
            _ if is_following => (full_wait, Some(LEFTOVER_GRACE)),
            // One that continues the master's history is no leftover: someone has promoted it since.
            None => {
                let is_leftover =
                    node.deposed && report.position_in(self.lineage.history).is_none();
                (full_wait, is_leftover.then_some(0))
            }
            Some(upstream) => match upstream.and_then(|upstream| self.replica_at(cx, upstream)) {
                Some(wrong) => {
                    let may_be_successor =
                        !wrong.deposed && wrong.fresh_report().is_none_or(Report::is_master);
                    (full_wait, (!may_be_successor).then_some(LEFTOVER_GRACE))
                }
                // Nothing that sentinels do points a server outside its group. Someone meant this.
                None => (self.settings.failover_timeout, None),
            },
        };
        let trusted = node.repaired_at.is_none() && self.is_configuration_confirmed(cx);
        let wait = leftover_wait.filter(|_| trusted).map_or(wait, |leftover| leftover.min(wait));
        let since =
            node.steady_since.max(self.switched_at).max(cx.acting_since).max(self.ballot.cast_at);
        Some(since.max(node.repaired_at.unwrap_or_default()) + wait)
    }

    /// Whether a majority has lately announced what we believe, and no later election is in the air.
    pub(super) fn is_configuration_confirmed(&self, cx: &Context) -> bool {
        let lately = |at: Time| cx.now.since(at) <= cx.tuning.publish_period.saturating_mul(2);
        let agreeing =
            1 + self.seats.iter().filter(|seat| seat.agreed_at.is_some_and(lately)).count();
        agreeing >= self.majority()
            && (self.ballot.epoch <= self.config_epoch || !lately(self.ballot.cast_at))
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

/// If it has not, asks it to.
fn has_just_reported(cx: &mut Context, node: &mut Node) -> bool {
    let recent =
        node.fresh_report().is_some() && cx.now.since(node.info.received_at) <= MAX_REPORT_AGE;
    if !recent {
        node.poll(cx, MAX_REPORT_AGE);
    }
    recent
}
