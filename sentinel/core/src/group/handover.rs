//! Replacing a live master without losing a write, using only commands that stock servers have.
//!
//! Writes are paused, the target catches up, and only then is it promoted. The old master is demoted
//! and its clients are closed before the pause is lifted, so no write that it held back ever runs.

use super::Group;
use super::candidates::Terms;
use super::failover::{Failover, Mandate, Stage, Step};
use crate::context::{Bug, Context};
use crate::ids::NodeKey;
use crate::node::{Node, Pause};
use crate::{EventKind, Millis, Reason, Time};

/// The pause ends by itself after this, so a leader that dies cannot leave the master paused. Both
/// steps taken under it must finish well before.
const PAUSE: Millis = 3_000;
const DRAIN_WITHIN: Millis = 1_000;
const PROMOTE_WITHIN: Millis = 2_500;

/// How long the target gets to come close to the master.
pub(super) const APPROACH_WITHIN: Millis = 10_000;
/// The lag at which writes are paused. It grows by a tenth of the time spent waiting for it.
const ACCEPTABLE_LAG: Millis = 20;
const POLL_PERIOD: Millis = 1;

/// Measures the target's lag as the time that it takes to reach an offset that the master had.
pub(super) struct Approach {
    pub(super) target: NodeKey,
    mark: Option<Mark>,
}

#[derive(Clone, Copy)]
struct Mark {
    offset: u64,
    set_at: Time,
}

impl Approach {
    pub(super) fn new(target: NodeKey) -> Self {
        Self { target, mark: None }
    }
}

impl Failover {
    pub(super) fn promotion_deadline(&self, failover_timeout: Millis) -> Time {
        self.paused_at.map_or(self.stage_since + failover_timeout, |at| at + PROMOTE_WITHIN)
    }
}

impl Group {
    /// Whether the master is in no state to take part in a handover. Lost connections do not say so:
    /// they may be ours alone, while clients go on writing.
    pub(super) fn is_master_gone(&self) -> bool {
        let is_loading = self.master.fresh_report().is_some_and(|report| report.loading);
        self.master.down.is_some() || self.master.pulse.refusing_since.is_some() || is_loading
    }

    /// If so, there has probably been a failover that we have not heard of. Forcing another would
    /// undo it, and lose what its master has confirmed.
    pub(super) fn has_master_stepped_down(&self) -> bool {
        self.master.fresh_report().is_some_and(|report| !report.is_master())
    }

    /// What to do instead of the next step of a handover, if the master is not ready for it.
    pub(super) fn check_master(
        &mut self,
        cx: &mut Context,
        failover: &mut Failover,
    ) -> Option<Step> {
        if self.is_master_gone()
            && let Mandate::Operator(terms) = failover.mandate
        {
            // Any pause stays: if the master is in fact alive, it limits what can be lost.
            failover.paused_at = None;
            failover.mandate = Mandate::Operator(Terms { handover: false, ..terms });
            failover.polled_at = self.poll_candidates(cx);
            self.explain(cx, Reason::HandoverForced);
            return Some(Step::Enter(Stage::Selecting));
        }
        if self.has_master_stepped_down() {
            return Some(Step::Abort(EventKind::Abort, Reason::MasterSteppedDown));
        }
        if self.master.fresh_report().is_some() || failover.paused_at.is_some() {
            return None;
        }
        // A master that has stopped answering is waited for until it counts as down.
        let timed_out = cx.reached(failover.stage_since + self.settings.failover_timeout);
        Some(if timed_out { not_paused("it did not answer".into()) } else { Step::Wait })
    }

    /// Returns `None` once the target is close enough.
    pub(super) fn step_approaching(
        &mut self,
        cx: &mut Context,
        approach: &mut Approach,
        since: Time,
    ) -> Option<Step> {
        let (target, offset) = (approach.target, self.lineage.offset.unwrap_or_default());
        if cx.reached(since + APPROACH_WITHIN)
            || self.replica(target).is_none_or(|node| node.down.is_some())
        {
            return Some(self.not_caught_up(cx, target));
        }
        let mark = *approach.mark.get_or_insert(Mark { offset, set_at: cx.now });
        if !self.has_reached(cx, target, mark.offset) {
            return Some(Step::Wait);
        }
        let lag = self.replica(target).map_or(0, |node| node.info.asked_at.since(mark.set_at));
        if lag <= ACCEPTABLE_LAG + cx.now.since(since) / 10 {
            return None;
        }
        approach.mark = None;
        self.master.refresh(cx);
        Some(Step::Wait)
    }

    pub(super) fn pause_for(
        &mut self,
        cx: &mut Context,
        failover: &mut Failover,
        target: NodeKey,
    ) -> Step {
        self.master.pause_writes(cx, PAUSE);
        failover.paused_at = Some(cx.now);
        self.emit_on_master(cx, EventKind::WritesPaused);
        Step::Enter(Stage::Draining { target })
    }

    pub(super) fn step_draining(
        &mut self,
        cx: &mut Context,
        failover: &Failover,
        target: NodeKey,
    ) -> Step {
        if let Pause::Denied(error) = &self.master.pause {
            return not_paused(error.clone());
        }
        let timed_out = cx.reached(failover.stage_since + DRAIN_WITHIN);
        let paused = self.master.pause == Pause::Granted;
        match self.master.fresh_report().filter(|_| paused).map(|report| report.offset) {
            None if timed_out => not_paused("it did not answer".into()),
            Some(_) if timed_out => self.not_caught_up(cx, target),
            Some(offset)
                if self.has_reached(cx, target, offset) || cx.has_bug(Bug::HandoverTooEager) =>
            {
                if self.has_voters() {
                    self.fence(
                        cx,
                        failover.epoch,
                        Terms { target: Some(target), handover: true, force: false },
                    )
                } else {
                    self.promote(cx, target)
                }
            }
            _ => Step::Wait,
        }
    }

    /// Whether `target` has the master's writes up to `offset`. If not, keeps asking it.
    fn has_reached(&mut self, cx: &mut Context, target: NodeKey, offset: u64) -> bool {
        let history = self.lineage.history;
        let Some(node) = self.replica_mut(target) else { return false };
        let reached = node
            .fresh_report()
            .and_then(|report| report.position_in(history))
            .is_some_and(|at| at >= offset);
        if !reached {
            node.poll(cx, POLL_PERIOD);
        }
        reached
    }

    fn not_caught_up(&self, cx: &Context, target: NodeKey) -> Step {
        let reason = |node: &Node| Reason::NotCaughtUp(cx.shown(&node.endpoint));
        Step::Abort(EventKind::Abort, self.replica(target).map_or(Reason::NoCandidate, reason))
    }

    /// Puts the target back under the master, in case its promotion arrived, and lifts the pause.
    pub(super) fn undo_handover(&mut self, cx: &mut Context, failover: &Failover) {
        if failover.paused_at.is_none() {
            return;
        }
        let master = cx.shown(&self.master.endpoint);
        if let Stage::Promoting { target } = failover.stage
            && !self.has_voters()
            && let Some(node) = self.replica_mut(target)
        {
            node.assign(cx, Some(master));
        }
        self.master.unpause(cx);
    }
}

fn not_paused(cause: String) -> Step {
    Step::Abort(EventKind::Abort, Reason::NotPaused(cause))
}
