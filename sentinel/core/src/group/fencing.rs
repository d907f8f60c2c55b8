//! Promotion under quorum durability: fence every server, then promote one whom the answers prove.
//!
//! The candidate checks the proof again for itself, so a mistake here can cost time but never a write.

use picket_replication::quorum::{self, Answer, Verdict};

use super::Group;
use super::candidates::Terms;
use super::failover::{Failover, Stage, Step};
use super::succession::Succession;
use crate::context::Context;
use crate::ids::NodeKey;
use crate::node::{Fence, Node};
use crate::report::Report;
use crate::{Endpoint, Epoch, EventKind, Millis, Mode, Reason, Voters};

/// How long a safe candidate waits for the remaining answers, which may show a better one.
const STRAGGLER_WAIT: Millis = 25;
const ANSWER_WAIT: Millis = 2_000;

impl Group {
    pub(super) fn fence(&mut self, cx: &mut Context, epoch: Epoch, terms: Terms) -> Step {
        if !terms.accepts_any_data()
            && let Err(obstacle) = self.forecast(cx, self.nodes())
        {
            return self.give_up(cx, obstacle);
        }
        let group = self.identity;
        for node in self.nodes_mut() {
            node.fence(cx, quorum::Epoch(epoch.get().cast_unsigned()), group);
        }
        self.emit_on_master(cx, EventKind::Fencing);
        Step::Enter(Stage::Fencing(terms))
    }

    pub(super) fn step_fencing(
        &mut self,
        cx: &mut Context,
        failover: &Failover,
        terms: Terms,
    ) -> Step {
        let answered: Vec<_> =
            self.nodes().filter_map(|node| Some((node, node.fence.answer()?))).collect();
        let succession = self.succession(cx, &answered, terms);
        let patience = match succession {
            Ok(Succession::Promote(_, Verdict::Safe)) => STRAGGLER_WAIT,
            _ => ANSWER_WAIT,
        };
        let is_awaited = |node: &Node| {
            node.fence == Fence::Asked && node.control.is_open() && node.is_answering()
        };
        if self.nodes().any(is_awaited) && !cx.reached(failover.stage_since + patience) {
            return Step::Wait;
        }
        let answers = answered.into_iter().map(|(_, answer)| answer.clone()).collect();
        let obstacle = match succession {
            _ if let Some(target) = self.forced_outsider(terms) => {
                return self.promote_outsider(cx, target);
            }
            Ok(Succession::Promote(target, verdict)) => {
                return self.promote_voter(cx, (target, verdict), answers, terms);
            }
            Ok(Succession::CatchUp { target, source }) => self.start_catch_up(cx, target, source),
            Err(obstacle) => self.fence_denial(cx).unwrap_or(obstacle),
        };
        self.campaign.back_off(cx);
        Step::Abort(EventKind::Abort, obstacle)
    }

    fn fence_denial(&self, cx: &Context) -> Option<Reason> {
        self.nodes().find_map(|node| match &node.fence {
            Fence::Denied(error) => {
                Some(Reason::NotFenced(cx.shown(&node.endpoint), error.clone()))
            }
            _ => None,
        })
    }

    /// Copying voids the target's answer, so this epoch ends here and the next one promotes it.
    fn start_catch_up(&mut self, cx: &mut Context, target: NodeKey, source: NodeKey) -> Reason {
        let source = self.node(source).map(|node| cx.shown(&node.endpoint));
        let Some((target, source)) = self.node_mut(target).zip(source) else {
            return Reason::NoCandidate;
        };
        target.assign(cx, Some(source.clone()));
        Reason::CatchingUp(cx.shown(&target.endpoint), source)
    }

    /// The operator's choice, if that is a server which knows of no voters and so takes no epoch.
    fn forced_outsider(&self, terms: Terms) -> Option<NodeKey> {
        let node = self.node(terms.target.filter(|_| terms.force)?)?;
        node.fresh_report().is_some_and(|report| !report.has_voters()).then_some(node.id)
    }

    /// Ends quorum durability on an operator's word. The voters in reach are fenced, and keep their
    /// data until an operator sends them `REPLICAOF`.
    fn promote_outsider(&mut self, cx: &mut Context, target: NodeKey) -> Step {
        self.emit_on(cx, EventKind::Selected, target);
        self.warn_of_loss(cx, target, Reason::Unproven);
        self.set_mode(cx, Mode::Async { ended: self.mode.voters().map(Voters::generation) });
        self.promote(cx, target)
    }

    fn warn_of_loss(&mut self, cx: &mut Context, target: NodeKey, reason: fn(Endpoint) -> Reason) {
        self.emit_on(cx, EventKind::WritesAtRisk, target);
        if let Some(endpoint) = self.node(target).map(|node| cx.shown(&node.endpoint)) {
            self.explain(cx, reason(endpoint));
        }
    }

    fn promote_voter(
        &mut self,
        cx: &mut Context,
        (target, verdict): (NodeKey, Verdict),
        answers: Vec<Answer>,
        terms: Terms,
    ) -> Step {
        if !terms.handover {
            self.emit_on(cx, EventKind::Selected, target);
        }
        self.emit_on(cx, EventKind::Promoting, target);
        let Some(node) = self.node_mut(target) else {
            return Step::Abort(EventKind::Abort, Reason::NoCandidate);
        };
        node.promote_in(cx, answers, terms.accepts_any_data());
        let endpoint = cx.shown(&node.endpoint);
        match verdict {
            Verdict::Safe => self.explain(cx, Reason::Proven(endpoint)),
            Verdict::BestOfAll => self.warn_of_loss(cx, target, Reason::BestOfAll),
            Verdict::Unproven | Verdict::NotVoter => {
                self.warn_of_loss(cx, target, Reason::Unproven)
            }
        }
        self.emit_on(cx, EventKind::AwaitingPromotion, target);
        Step::Enter(Stage::Promoting { target })
    }

    /// The master has begun a new epoch. Its replicas find that out by themselves.
    pub(super) fn reinstate_master(&mut self, cx: &mut Context, failover: &mut Failover) -> Step {
        if failover.paused_at.take().is_some() {
            self.master.unpause(cx);
        }
        self.renew_master(cx, failover.epoch);
        self.emit_on_master(cx, EventKind::FailoverEnd);
        self.explain(cx, Reason::Reinstated(failover.epoch));
        Step::Done
    }

    /// Notes that the master stays, in a new epoch. What the servers reported before that is void.
    pub(super) fn renew_master(&mut self, cx: &mut Context, epoch: Epoch) {
        self.config_epoch = epoch;
        self.layout_version += 1;
        cx.store.touch();
        if self.master.report.as_ref().is_some_and(Report::has_voters) {
            (self.master.report, self.restart) = (None, super::Restart::Accepted);
            self.campaign = super::Campaign::default();
            for node in self.nodes_mut() {
                (node.promotion_failed, node.protesting_since) = (false, None);
                node.refresh(cx);
            }
        }
    }
}
