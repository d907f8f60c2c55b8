//! Which replicas may be promoted, and which of them is best.

use std::cmp::Reverse;

use super::{Group, Restart};
use crate::context::{Bug, Context};
use crate::ids::NodeKey;
use crate::node::Node;
use crate::report::{LinkStatus, Report};
use crate::{DownCause, Endpoint, Objection, Reason, RunId};

/// A replica is stale if the master served for this many `down-after`s without it.
const STALE_AFTER_DOWN_AFTERS: u64 = 10;

/// What a failover asks of its candidate.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Terms {
    /// The only replica to consider.
    pub(super) target: Option<NodeKey>,
    /// The master is alive, so the candidate must be able to catch up with it.
    pub(super) handover: bool,
    /// The operator said `FORCE`. With a target, that accepts whatever data the target has.
    pub(super) force: bool,
}

impl Terms {
    pub(super) fn accepts_any_data(self) -> bool {
        self.force && self.target.is_some()
    }
}

/// How good a candidate's data is, best first. Offsets compare only within one class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// Promoted since the master failed, so clients may have written to it.
    Promoted,
    Current,
    /// It holds the group's data, but from before the present master or on a branch of its own.
    Behind,
    /// We tried to promote it and failed.
    Doubtful,
    Waived(Objection),
}

type Rank = (u8, u64, Reverse<u64>, Option<RunId>);

impl Group {
    /// The best candidate and why it is, or else what is wrong with each.
    pub(super) fn choose(
        &self,
        cx: &Context,
        terms: Terms,
    ) -> Result<(NodeKey, Reason), Vec<(Endpoint, Objection)>> {
        let mut objections = Vec::new();
        let mut best: Option<(Rank, &Node, Class)> = None;
        for node in
            self.replicas.iter().filter(|node| terms.target.is_none_or(|target| target == node.id))
        {
            match self.judge(cx, node, terms) {
                Ok(class) if best.is_none_or(|(best, ..)| rank(node, class) < best) => {
                    best = Some((rank(node, class), node, class));
                }
                Ok(_) => {}
                Err(objection) => objections.push((cx.shown(&node.endpoint), objection)),
            }
        }
        let (_, node, class) = best.ok_or(objections)?;
        let endpoint = cx.shown(&node.endpoint);
        let reason = match class {
            Class::Promoted => Reason::Adopted(endpoint),
            _ if terms.target.is_some() => Reason::Named(endpoint),
            Class::Waived(objection) => Reason::LastResort(endpoint, objection),
            _ => Reason::Best(endpoint),
        };
        Ok((node.id, reason))
    }

    pub(super) fn judge(
        &self,
        cx: &Context,
        node: &Node,
        terms: Terms,
    ) -> Result<Class, Objection> {
        let report = check_available(node)?;
        // Only an operator can take a group out of quorum durability, by forcing such a server.
        let is_forced = terms.accepts_any_data();
        if !is_forced {
            self.check_may_lead(report)?;
        }
        let lenient =
            is_forced || self.settings.promote_stale_replicas || cx.has_bug(Bug::PromotesAnything);
        match self.judge_data(cx, node, report) {
            Err(objection) if lenient && !terms.handover && objection.can_be_waived() => {
                Ok(Class::Waived(objection))
            }
            Ok(_)
                if terms.handover
                    && !(report.is_linked() && report.history == self.lineage.history) =>
            {
                Err(Objection::NotFollowing)
            }
            Ok(_) if node.promotion_failed && !report.is_master() => Ok(Class::Doubtful),
            verdict => verdict,
        }
    }

    fn judge_data(&self, cx: &Context, node: &Node, report: &Report) -> Result<Class, Objection> {
        if report.has_diverged() {
            return Err(Objection::Diverged);
        }
        let position = report.position_in(self.lineage.history);
        let superseded = report.history.is_some() && report.history == self.lineage.previous;
        let is_current = position.is_some() || self.is_following(cx, node) && !superseded;
        let source =
            report.upstream().and_then(|upstream| self.replica_at(cx, upstream.master.as_ref()?));
        // A master that was pointed at this server has copied it, and has nothing more to lose.
        let is_masters_source = report.is_master()
            && (self.master.fresh_report())
                .is_some_and(|master| master.is_linked() && master.history == report.history);
        if position.is_none() && node.deposed && is_masters_source {
            return Ok(Class::Behind);
        }
        if position.is_none() && !report.is_linked() && node.deposed {
            return Err(Objection::FormerMaster);
        }
        if position.is_none() && report.is_linked() && source.is_some_and(|source| source.deposed) {
            return Err(Objection::FollowsFormerMaster);
        }
        let has_all_we_know_of =
            position.zip(self.lineage.offset).is_some_and(|(has, known)| has >= known);
        let gone_for = match report.upstream().map(|upstream| upstream.link) {
            _ if has_all_we_know_of => 0,
            Some(LinkStatus::Up) => 0,
            // Whole seconds, of which the first may be a rounding error.
            Some(LinkStatus::DownFor { seconds }) => seconds
                .saturating_sub(1)
                .saturating_mul(1_000)
                .saturating_add(cx.now.since(node.info.received_at)),
            Some(LinkStatus::NeverUp) if self.outlasts_master(report) => 0,
            Some(LinkStatus::NeverUp) => return Err(Objection::NeverSynced),
            None if position.is_none() && !node.has_synced => return Err(Objection::Unrelated),
            None => cx.now.since(node.role_since),
        };
        // Whatever its link says, it has had nothing of the group's since its history was replaced.
        let gone_for =
            if superseded { gone_for.max(cx.now.since(self.lineage.changed_at)) } else { gone_for };
        // Only the time in which a master was serving counts. Redis counts up to now, so a sentinel
        // that is restarted during a long outage finds every replica stale.
        let missed =
            self.lineage.serving_at.map_or(0, |at| gone_for.saturating_sub(cx.now.since(at)));
        if missed > self.settings.down_after.saturating_mul(STALE_AFTER_DOWN_AFTERS) {
            return Err(Objection::Stale(missed / 1_000));
        }
        let promoted_since_failure = self.lineage.serving_at.is_none_or(|at| at <= node.role_since);
        Ok(match report.is_master() {
            true if promoted_since_failure => Class::Promoted,
            false if is_current => Class::Current,
            _ => Class::Behind,
        })
    }

    /// Whether the master is down only because it was told to follow a server that gives it nothing,
    /// or was fenced in a group that has no voters, and still has its own data. Two failovers that
    /// cross can leave two servers following each other. Or it stands by after a restart, and has
    /// been compared with its replicas.
    pub(super) fn can_restore_master(&self) -> bool {
        let history = self.lineage.history.or(self.lineage.previous);
        let is_intact = |report: &Report| {
            !report.is_linked() && !report.loading && report.position_in(history).is_some()
        };
        matches!(self.master.down, Some((_, DownCause::NotMaster | DownCause::Fenced)))
            && self.master.fresh_report().is_some_and(is_intact)
            || matches!(self.master.down, Some((_, DownCause::Restarted)))
                && self.restart == Restart::Accepted
    }

    /// Whether a failover would find a server to promote, or else why not.
    pub(super) fn check_candidate(&self, cx: &Context) -> Result<(), Reason> {
        if self.has_voters() {
            return self.forecast(cx, self.nodes()).map(drop);
        }
        let has_one = self.choose(cx, Terms::default()).is_ok() || self.can_restore_master();
        has_one.then_some(()).ok_or(Reason::NoCandidate)
    }

    /// A replica that someone has made a master, continuing our master's history.
    pub(super) fn promoted_replica(&self) -> Option<NodeKey> {
        let is_promoted = |report: &Report| {
            report.is_master() && report.position_in(self.lineage.history).is_some()
        };
        self.replicas
            .iter()
            .find(|node| node.fresh_report().is_some_and(is_promoted))
            .map(|node| node.id)
    }
}

/// The server's report, unless the server cannot be promoted even by force.
pub(super) fn check_available(node: &Node) -> Result<&Report, Objection> {
    if !node.is_answering() || node.is_stranger || !node.control.is_open() {
        return Err(Objection::Unreachable);
    }
    let report = node.fresh_report().ok_or(Objection::Unresponsive)?;
    match node.priority {
        0 => Err(Objection::ZeroPriority),
        _ if report.loading => Err(Objection::Loading),
        _ => Ok(report),
    }
}

/// Within a class the order is Redis's: lower priority, then higher offset, then lower run id.
fn rank(node: &Node, class: Class) -> Rank {
    let class = match class {
        Class::Promoted => 0,
        Class::Current => 1,
        Class::Behind => 2,
        Class::Doubtful => 3,
        Class::Waived(Objection::NeverSynced | Objection::Unrelated) => 5,
        Class::Waived(_) => 4,
    };
    let (offset, run_id) =
        node.report.as_ref().map_or((0, None), |report| (report.offset, report.run_id));
    (class, node.priority, Reverse(offset), run_id)
}
