//! Guarding the data against a master that came back with less, and the group against strangers.

use super::Group;
use super::candidates::Terms;
use super::failover::are_reports_overdue;
use crate::context::Context;
use crate::ids::NodeKey;
use crate::node::Node;
use crate::picket_info::{Protest, Standby};
use crate::report::Report;
use crate::{DownCause, Millis, Reason, Time};

/// A fence is part of a failover that is going well, unless it still stands after this long.
const FENCE_GRACE: Millis = 500;

/// Whether the data of a master that may have restarted is trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Restart {
    /// Its data is the group's.
    #[default]
    Accepted,
    /// The replicas were asked at this time what they hold. Until they say, its history is not ours.
    Comparing(Time),
    /// Still comparing, for a replica that is slow to say and is not down yet.
    Overdue,
    /// A replica that can be promoted holds more.
    Rewound,
}

impl Group {
    /// Says whether the report of node `id` may be believed. One from another group's server is thrown away.
    pub(super) fn vet_report(&mut self, cx: &mut Context, id: NodeKey) -> bool {
        let (ours, is_master) = (self.identity, id == self.master.id);
        let Some(node) = self.nodes_mut().find(|node| node.id == id) else { return false };
        let picket = node.report.as_ref().and_then(|report| report.picket.as_ref());
        let theirs = picket.and_then(|picket| picket.group);
        let promise = picket.and_then(|picket| picket.votes.as_ref()).map(|votes| votes.promise);
        let layout_epoch = picket.and_then(|it| it.layout.as_ref()).map(|layout| layout.epoch);
        node.is_stranger = ours.zip(theirs).is_some_and(|(ours, theirs)| ours != theirs);
        if node.is_stranger {
            node.report = None;
            return false;
        }
        node.supervise(cx);
        if is_master && ours.is_none() && theirs.is_some() {
            self.identity = theirs;
            cx.store.touch();
        }
        // Our next epoch must be above all earlier ones, even if all the sentinels have lost their state.
        if let Some(epoch) = promise.max(layout_epoch) {
            self.observe_epoch(cx, epoch);
        }
        true
    }

    /// Whether orders and hello messages may pass to and from `node`. Once the group has an id, a
    /// new connection must first show that its address still belongs to one of ours.
    pub(super) fn is_ours(&self, node: &Node) -> bool {
        !node.is_stranger && (self.identity.is_none() || node.has_reported_on_this_connection())
    }

    /// Whether `node` may be told whom to follow. A Picket server must first learn who is on the
    /// connection: it would take us for an operator, whose word can move a voter out of its group.
    pub(super) fn may_assign(&self, node: &Node) -> bool {
        let is_stock = node.report.as_ref().is_some_and(|report| report.picket.is_none());
        self.is_ours(node) && (is_stock || node.has_reported_on_this_connection())
    }

    pub(super) fn suspect_restart(&mut self, cx: &mut Context) {
        if self.restart == Restart::Accepted {
            self.restart = Restart::Comparing(cx.now);
            self.replicas.iter_mut().for_each(|node| node.refresh(cx));
        }
    }

    /// Compares a restarted master with its replicas, and again for as long as a replica has more
    /// data.
    pub(super) fn review_restart(&mut self, cx: &mut Context) {
        if self.restart == Restart::Accepted {
            return;
        }
        let Some(report) = self.master.report.as_ref().filter(|report| !report.loading) else {
            return;
        };
        let may_report = match self.restart {
            Restart::Comparing(since) => !are_reports_overdue(cx, since),
            Restart::Rewound => true,
            Restart::Accepted | Restart::Overdue => false,
        };
        if self.replicas.iter().any(|node| self.holds_more(cx, node, report)) {
            self.restart = Restart::Rewound;
            return;
        }
        if may_report && self.replicas.iter().any(Node::is_about_to_report) {
            return;
        }
        match self.missing_witness(cx, report).map(|node| cx.shown(&node.endpoint)) {
            Some(replica) if matches!(self.restart, Restart::Comparing(_)) => {
                self.restart = Restart::Overdue;
                self.explain(cx, Reason::AwaitingComparison(replica));
            }
            Some(_) => {}
            None => {
                self.restart = Restart::Accepted;
                self.note_master_report(cx, false);
            }
        }
    }

    /// A silent replica without whose report the master must not be accepted. Acceptance is final:
    /// after it both sides may hold confirmed writes, and only an operator can choose between them.
    ///
    /// A master that stands by confirms nothing meanwhile, so every replica is waited for. One that
    /// serves has more to lose the later it is replaced, so one replica that could succeed it is enough.
    fn missing_witness(&self, cx: &Context, master: &Report) -> Option<&Node> {
        let is_settled = self.is_uninterrupted(master)
            || master.is_master() && self.choose(cx, Terms::default()).is_ok();
        // Voters are guarded by the fence.
        if is_settled || self.has_voters() {
            return None;
        }
        self.replicas.iter().find(|node| {
            let is_gone = node.down.is_some() || node.pulse.refusing_since.is_some();
            node.fresh_report().is_none() && !is_gone && !node.is_stranger
        })
    }

    /// Whether the master still writes the history that we know, which no restart lets it do. A
    /// replica can then seem to be ahead only by having reported later.
    fn is_uninterrupted(&self, master: &Report) -> bool {
        master.is_master() && master.history == self.lineage.history
    }

    fn holds_more(&self, cx: &Context, node: &Node, master: &Report) -> bool {
        let Some(replica) = node.fresh_report() else { return false };
        // A sentinel that never saw the master serve takes a replica's word for what it wrote.
        let history =
            self.lineage.history.or(replica.history.filter(|_| self.is_following(cx, node)));
        let is_ahead =
            replica.position_in(history).is_some_and(|has| match master.position_in(history) {
                Some(kept) => has > kept && !self.is_uninterrupted(master),
                // A stock server's log names no history, and may well be complete.
                None => {
                    replica.has_keys
                        && !(master.has_keys && master.keeps_log && master.picket.is_none())
                }
            });
        let protests = replica.protest() == Some(Protest::Rewound) && self.is_following(cx, node);
        (is_ahead || protests) && self.judge(cx, node, Terms::default()).is_ok()
    }

    /// The ways in which a master can be down that need no `down-after`, since it says so itself.
    pub(super) fn failure_by_report(&self, cx: &mut Context) -> Option<DownCause> {
        if self.restart == Restart::Rewound {
            return Some(DownCause::Rewound);
        }
        let report = self.master.report.as_ref().filter(|report| !report.loading)?;
        let was_down = self.master.down.is_some();
        // An older report may be from just before the master founded the voters.
        let is_current = was_down || self.master.fresh_report().is_some();
        if is_current && report.is_master() && !report.has_voters() && self.has_voters() {
            return Some(DownCause::Voterless);
        }
        let picket = report.picket.as_ref()?;
        let replicas = || self.replicas.iter().filter(|node| node.down.is_none());
        match (picket.standby, &picket.votes) {
            (Some(Standby::Leaving), _) => Some(DownCause::Leaving),
            (Some(Standby::Restarted), _) => (was_down || report.has_voters() || self.has_voters())
                .then_some(DownCause::Restarted),
            (Some(Standby::Fenced), _) => (was_down
                || cx.reached(self.master.role_since + FENCE_GRACE))
            .then_some(DownCause::Fenced),
            (None, None) => None,
            (None, Some(_)) if picket.is_stalled => Some(DownCause::Stalled),
            // A failover fenced a replica and got no further. Only a new epoch brings that one back.
            (None, Some(votes)) => {
                let fenced_since = |node: &Node| {
                    let report = node.report.as_ref()?;
                    let is_fenced = report.protest() == Some(Protest::StaleEpoch)
                        && report.promise()? > votes.promise;
                    is_fenced.then_some(node.protesting_since?)
                };
                let since = replicas().filter_map(fenced_since).min()?;
                cx.reached(since + FENCE_GRACE).then_some(DownCause::Fenced)
            }
        }
    }

    /// Gives a Picket master what it waits for from us: its role back, and a group.
    pub(super) fn tend_master(&mut self, cx: &mut Context) {
        if self.restart != Restart::Accepted || self.failover.is_some() || self.order.is_some() {
            return;
        }
        let Some(report) = self.master.fresh_report().filter(|report| !report.loading) else {
            return;
        };
        let Some(picket) = &report.picket else { return };
        if picket.standby == Some(Standby::Restarted) && !report.has_voters() && !self.has_voters()
        {
            // The same proof that a repair needs: otherwise it may have been replaced behind our back.
            if self.agreed_down.is_none()
                && self.promoted_replica().is_none()
                && self.is_configuration_confirmed(cx)
                && self.master.repaired_at.is_none_or(|at| cx.reached(at + FENCE_GRACE))
            {
                self.master.assign(cx, None);
                self.master.repaired_at = Some(cx.now);
                self.explain(cx, Reason::MasterConfirmed);
            }
        } else if picket.group.is_none() && report.is_master() && self.master.down.is_none() {
            let mut reports = self.replicas.iter().filter_map(|node| node.report.as_ref());
            let known =
                self.identity.or_else(|| reports.find_map(|report| report.picket.as_ref()?.group));
            // A replica knows a wiped master by its lack of a group, so all must have accepted it first.
            let has_accepted = |node: &Node| node.fresh_report().is_some_and(Report::is_linked);
            // A wiped master and a wiped sentinel on one machine look like a new group to each other.
            // So a new id takes a replica that follows the master, and peers that agree on it.
            let may_join = match known {
                Some(_) => self.replicas.iter().all(has_accepted),
                None => {
                    self.replicas.iter().any(has_accepted)
                        && self.agreeing_on_configuration(cx) >= self.votes_needed(cx)
                }
            };
            if may_join {
                self.master.join_group(cx, known);
            }
        }
    }
}
