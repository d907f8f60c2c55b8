//! Which server a fence allows to be promoted, under quorum durability.
//!
//! The same reasoning runs on the servers' reports, to forecast whether a fence is worth sending,
//! and on their answers to it.

use std::cmp::Reverse;

use picket_replication::quorum::{Answer, Verdict, judge};

use super::Group;
use super::candidates::Terms;
use crate::Reason;
use crate::context::Context;
use crate::ids::NodeKey;
use crate::node::Node;
use crate::picket_info::Standby;
use crate::report::Report;

/// What to do about a set of answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Succession {
    Promote(NodeKey, Verdict),
    /// `source` holds more than `target` and may not be promoted, so `target` copies its data first.
    CatchUp {
        target: NodeKey,
        source: NodeKey,
    },
}

impl Group {
    /// What a fence of `nodes` would lead to, going by their latest reports. A fence that would lead
    /// nowhere is never sent: it could only stop a master that we merely cannot see.
    pub(super) fn forecast<'a>(
        &self,
        cx: &Context,
        nodes: impl Iterator<Item = &'a Node>,
    ) -> Result<Succession, Reason> {
        if let Some((target, source)) = self.catch_up_in_progress(cx) {
            return Err(Reason::CatchingUp(cx.shown(&target.endpoint), cx.shown(&source.endpoint)));
        }
        let answered: Vec<_> =
            nodes.filter_map(|node| Some((node, node.fresh_report()?.forecast()?))).collect();
        self.succession(cx, &answered, Terms::default())
    }

    pub(super) fn succession(
        &self,
        cx: &Context,
        answered: &[(&Node, &Answer)],
        terms: Terms,
    ) -> Result<Succession, Reason> {
        let answers: Vec<Answer> = answered.iter().map(|&(_, answer)| answer.clone()).collect();
        let mut candidates: Vec<_> =
            answered.iter().copied().filter(|(node, _)| is_eligible(node, terms)).collect();
        // The old master comes last among equals: whatever brought it down may well do so again.
        candidates.sort_by_cached_key(|&(node, answer)| {
            let is_old_master = node.id == self.master.id;
            let verdict = self.verdict(answer, &answers);
            (verdict, node.promotion_failed, is_old_master, node.priority, Reverse(answer.rank))
        });
        let best = candidates.first().map(|&(node, answer)| (node, self.verdict(answer, &answers)));
        match best {
            Some((node, verdict)) if verdict == Verdict::Safe || terms.accepts_any_data() => {
                Ok(Succession::Promote(node.id, verdict))
            }
            _ if let Some(catch_up) = self.catch_up(answered, &candidates) => Ok(catch_up),
            Some((node, Verdict::BestOfAll)) => match self.last_copy(node) {
                Some(holder) => Err(Reason::LastCopy(cx.shown(&holder.endpoint))),
                None => Ok(Succession::Promote(node.id, Verdict::BestOfAll)),
            },
            _ if answers.iter().any(|it| self.verdict(it, &answers) <= Verdict::BestOfAll) => {
                Err(Reason::NoEligibleVoter)
            }
            _ => Err(Reason::TooFewVoters),
        }
    }

    fn verdict(&self, candidate: &Answer, answers: &[Answer]) -> Verdict {
        let is_outranked =
            self.mode.voters().is_some_and(|voters| voters.may_outrank(candidate.rank, answers));
        match judge(candidate, answers) {
            Verdict::Safe | Verdict::BestOfAll if is_outranked => Verdict::Unproven,
            verdict => verdict,
        }
    }

    /// A spare or a voter of priority 0 that holds more than any candidate, and the first candidate
    /// that could be promoted if it had that data.
    fn catch_up(
        &self,
        answered: &[(&Node, &Answer)],
        candidates: &[(&Node, &Answer)],
    ) -> Option<Succession> {
        let most = candidates
            .iter()
            .filter(|(_, answer)| answer.is_voter())
            .map(|(_, it)| it.rank)
            .max()?;
        let (source, held) = answered
            .iter()
            .filter(|&&(node, answer)| answer.rank > most && is_source(node, answer))
            .max_by_key(|(_, answer)| answer.rank)?;
        let would_win = |own: &Answer| {
            let caught_up = Answer { rank: held.rank, voter_set: held.voter_set.clone(), ..*own };
            let others = answered.iter().filter(|(_, answer)| answer.node != own.node);
            let answers: Vec<_> =
                others.map(|&(_, answer)| answer.clone()).chain([caught_up.clone()]).collect();
            own.generation() == held.generation()
                && self.verdict(&caught_up, &answers) <= Verdict::BestOfAll
        };
        let (target, _) =
            candidates.iter().find(|(_, answer)| answer.rank < held.rank && would_win(answer))?;
        Some(Succession::CatchUp { target: target.id, source: source.id })
    }

    /// A server that is copying from another for the sake of its promotion, and that other. A new
    /// fence would make it start again.
    pub(super) fn catch_up_in_progress(&self, cx: &Context) -> Option<(&Node, &Node)> {
        self.nodes().find_map(|target| {
            let report = target.fresh_report().filter(|report| report.protest().is_none())?;
            let source = self.node_at(cx, report.upstream()?.master.as_ref()?)?;
            let held = source
                .fresh_report()
                .filter(|it| !it.is_master() && !it.is_linked())?
                .forecast()?;
            let is_patient = cx.now.since(target.steady_since) < self.settings.failover_timeout;
            let is_copying =
                (report.is_linked() || report.is_syncing) && report.forecast()?.rank < held.rank;
            (is_source(source, held) && is_copying && is_patient).then_some((target, source))
        })
    }

    /// A stock or async replica that holds writes which `candidate`, for want of a log, lost in a
    /// restart.
    /// It has no rank, so no voter can copy from it, and following `candidate` would erase them.
    fn last_copy(&self, candidate: &Node) -> Option<&Node> {
        let kept = candidate.report.as_ref().filter(|report| {
            !report.keeps_log && report.forecast().is_some_and(|it| it.is_recovering)
        })?;
        let holds_more = |report: &Report| {
            let history = self.lineage.history.or(report.history);
            report.forecast().is_none()
                && report.has_keys
                && !report.is_master()
                && report.position_in(history) > kept.position_in(history)
        };
        let holder = self.replicas.iter().find(|node| node.fresh_report().is_some_and(holds_more));
        holder.filter(|_| !self.settings.promote_stale_replicas)
    }
}

fn is_eligible(node: &Node, terms: Terms) -> bool {
    let is_leaving = node.report.as_ref().and_then(Report::standby) == Some(Standby::Leaving);
    terms.target.is_none_or(|target| target == node.id)
        && node.control.is_open()
        && node.priority != 0
        && !is_leaving
}

/// Whether a server gives out its data while it has no master.
fn is_source(node: &Node, answer: &Answer) -> bool {
    answer.voter_set.is_some() && (node.priority == 0 || !answer.is_voter())
}
