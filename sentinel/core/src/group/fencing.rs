//! Promotion under quorum durability: fence every server, then promote one whom the answers prove.
//!
//! The candidate checks the proof again for itself, so a mistake here can cost time but never a write.

use std::cmp::Reverse;

use picket_replication::quorum::{self, Answer, Verdict, judge};

use super::Group;
use super::candidates::Terms;
use super::failover::{Failover, Stage, Step};
use crate::context::Context;
use crate::ids::NodeId;
use crate::node::{Fence, Node};
use crate::report::Report;
use crate::standing::Standby;
use crate::{Epoch, EventKind, Millis, Reason};

/// How long a safe candidate waits for the remaining answers, which may show a better one.
const STRAGGLER_WAIT: Millis = 25;
const ANSWER_WAIT: Millis = 2_000;

impl Group {
    /// Whether only an epoch can make a master here. A live master that has left that mode overrules the rest.
    pub(super) fn has_voters(&self) -> bool {
        let is_async = |report: &Report| {
            report.is_master()
                && report.standing.as_ref().is_some_and(|standing| standing.votes.is_none())
        };
        let has_left =
            self.master.down.is_none() && self.master.fresh_report().is_some_and(is_async);
        !has_left && self.nodes().filter_map(Node::fresh_report).any(Report::has_voters)
    }

    /// Whether a fence would find a candidate, going by the latest reports. One that would not is
    /// never sent: it could only stop a master that we merely cannot see.
    pub(super) fn can_prove_candidate(&self) -> bool {
        self.can_prove_among(self.nodes())
    }

    pub(super) fn can_prove_among<'a>(&self, nodes: impl Iterator<Item = &'a Node>) -> bool {
        let forecast = |node: &Node| {
            Some(node.fresh_report()?.standing.as_ref()?.votes.as_ref()?.forecast.clone())
        };
        let answers: Vec<Answer> = nodes.filter_map(forecast).collect();
        answers.iter().any(|answer| judge(answer, &answers) <= Verdict::BestOfAll)
    }

    pub(super) fn fence(&mut self, cx: &mut Context, epoch: Epoch, terms: Terms) -> Step {
        if !terms.accepts_any_data() && !self.can_prove_candidate() {
            return self.give_up(cx, Reason::TooFewVoters);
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
        let answers: Vec<Answer> =
            self.nodes().filter_map(|node| node.fence.answer().cloned()).collect();
        let best = self.best_answer(&answers, terms);
        let patience = match best {
            Some((_, Verdict::Safe)) => STRAGGLER_WAIT,
            _ => ANSWER_WAIT,
        };
        let is_awaited = |node: &Node| {
            node.fence == Fence::Asked && node.control.is_open() && node.is_answering()
        };
        if self.nodes().any(is_awaited) && !cx.reached(failover.stage_since + patience) {
            return Step::Wait;
        }
        let force = terms.accepts_any_data();
        let Some((target, verdict)) =
            best.filter(|&(_, verdict)| force || verdict <= Verdict::BestOfAll)
        else {
            let denial = self.nodes().find_map(|node| match &node.fence {
                Fence::Denied(error) => {
                    Some(Reason::NotFenced(cx.shown(&node.endpoint), error.clone()))
                }
                _ => None,
            });
            self.campaign.back_off(cx);
            return Step::Abort(EventKind::Abort, denial.unwrap_or(Reason::TooFewVoters));
        };
        if !terms.handover {
            self.emit_on(cx, EventKind::Selected, target);
        }
        self.emit_on(cx, EventKind::Promoting, target);
        let Some(node) = self.node_mut(target) else {
            return Step::Abort(EventKind::Abort, Reason::NoCandidate);
        };
        node.promote_in(cx, answers, force);
        let endpoint = cx.shown(&node.endpoint);
        if verdict == Verdict::Safe {
            self.explain(cx, Reason::Proven(endpoint));
        } else {
            self.emit_on(cx, EventKind::WritesAtRisk, target);
            self.explain(
                cx,
                if verdict == Verdict::BestOfAll {
                    Reason::BestOfAll(endpoint)
                } else {
                    Reason::Unproven(endpoint)
                },
            );
        }
        self.emit_on(cx, EventKind::AwaitingPromotion, target);
        Step::Enter(Stage::Promoting { target })
    }

    /// The old master comes last among equals: whatever brought it down may well do so again.
    fn best_answer(&self, answers: &[Answer], terms: Terms) -> Option<(NodeId, Verdict)> {
        let is_eligible = |node: &&Node| {
            let is_leaving =
                node.report.as_ref().and_then(Report::standby) == Some(Standby::Leaving);
            terms.target.is_none_or(|target| target == node.id)
                && node.control.is_open()
                && node.priority != 0
                && !is_leaving
        };
        let ranked = self.nodes().filter(is_eligible).filter_map(|node| {
            let answer = node.fence.answer()?;
            let order = (
                node.promotion_failed,
                node.id == self.master.id,
                node.priority,
                Reverse(answer.rank),
            );
            Some((judge(answer, answers), order, node.id))
        });
        ranked
            .min_by_key(|&(verdict, order, _)| (verdict, order))
            .map(|(verdict, _, id)| (id, verdict))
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
