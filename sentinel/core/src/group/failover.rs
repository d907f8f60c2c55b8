//! The leader's side of a failover, from its own vote to the switch.
//!
//! ```text
//! Storing → Canvassing → Selecting ─────────────────────────→ Promoting → Repointing
//!                            └→ Approaching → Draining ─────────┘
//!                               (a handover: the master is alive)
//! ```
//!
//! Under quorum durability, Fencing comes before Promoting.
//!
//! None of this is stored. A successor reads how far its predecessor got from the servers themselves.

use super::Group;
use super::candidates::Terms;
use super::election::Tally;
use super::handover::{APPROACH_WITHIN, Approach};
use super::repointing::Repointing;
use super::switch::Part;
use crate::context::Context;
use crate::ids::NodeKey;
use crate::node::Node;
use crate::peer::Peers;
use crate::report::Report;
use crate::store::Durability;
use crate::{Answer, Effect, Epoch, EventKind, Millis, Reason, Refusal, SentinelId, Ticket, Time};

/// How long a replica that is up may take to report before the choice is made without it.
const REPORT_WAIT: Millis = 500;

/// Whether the wait for reports is over. After a stall of our own, some may lie here unread.
pub(super) fn are_reports_overdue(cx: &mut Context, asked_at: Time) -> bool {
    cx.reached((asked_at + REPORT_WAIT).max(cx.blind_until))
}

pub(super) struct Failover {
    pub(super) epoch: Epoch,
    pub(super) mandate: Mandate,
    pub(super) stage: Stage,
    pub(super) began_at: Time,
    /// Until it is elected, when it began.
    pub(super) elected_at: Time,
    /// When the replicas were asked for the reports that the choice is made from.
    pub(super) polled_at: Time,
    pub(super) stage_since: Time,
    /// When we paused the master's writes.
    pub(super) paused_at: Option<Time>,
    /// The operator who waits to hear that it has begun.
    ticket: Option<Ticket>,
    /// Whether it has already lost one election.
    is_retry: bool,
}

impl Failover {
    /// Whether no server has been given an order yet.
    pub(super) fn is_undecided(&self) -> bool {
        matches!(self.stage, Stage::Storing | Stage::Canvassing | Stage::Selecting)
    }
}

/// On what grounds a failover runs.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mandate {
    /// A quorum agrees that the master is down.
    Quorum,
    /// An operator asked. As in Redis that works without a majority, but the peers in reach are asked.
    Operator(Terms),
    /// The leader of a handover was lost after promoting `target`.
    Finish { leader: SentinelId, target: NodeKey },
}

pub(super) enum Stage {
    /// Our own vote is on its way to the disk.
    Storing,
    Canvassing,
    /// Waiting for the replicas' reports.
    Selecting,
    /// Letting the target get close to the master before writes are paused.
    Approaching(Approach),
    /// Writes are paused, and the target is taking in the last of them.
    Draining {
        target: NodeKey,
    },
    /// Waiting for the servers to promise our epoch, and say what they hold.
    Fencing(Terms),
    Promoting {
        target: NodeKey,
    },
    /// The group has switched, and the other servers are being brought along.
    Repointing(Repointing),
}

/// What one look at a stage concludes.
pub(super) enum Step {
    Wait,
    Enter(Stage),
    Abort(EventKind, Reason),
    Done,
}

impl Group {
    pub(super) fn is_replacing_master(&self) -> bool {
        self.failover
            .as_ref()
            .is_some_and(|failover| !matches!(failover.stage, Stage::Repointing(_)))
    }

    /// The epoch in which we are asking for votes, if we are.
    pub(super) fn canvassing_in(&self) -> Option<Epoch> {
        self.failover
            .as_ref()
            .filter(|failover| matches!(failover.stage, Stage::Canvassing))
            .map(|failover| failover.epoch)
    }

    pub(super) fn begin_failover(
        &mut self,
        cx: &mut Context,
        mandate: Mandate,
        ticket: Option<Ticket>,
    ) {
        let Some(epoch) = cx.epoch.next() else {
            answer(cx, ticket, Err(Refusal::Aborted(Reason::EpochsExhausted)));
            return self.explain(cx, Reason::EpochsExhausted);
        };
        self.observe_epoch(cx, epoch);
        self.emit_on_master(cx, EventKind::TryFailover);
        let reason = match mandate {
            Mandate::Quorum => Reason::Standing(epoch),
            Mandate::Operator(_) => Reason::Ordered(epoch),
            Mandate::Finish { leader, .. } => Reason::Finishing(leader),
        };
        self.explain(cx, reason);
        self.vote(cx, cx.id, epoch);
        // The reports come in while the votes do.
        let (polled_at, stage_since) = (self.poll_candidates(cx), cx.now);
        self.failover = Some(Failover {
            epoch,
            mandate,
            stage: Stage::Storing,
            began_at: cx.now,
            elected_at: cx.now,
            polled_at,
            stage_since,
            paused_at: None,
            ticket,
            is_retry: false,
        });
    }

    /// Returns the time.
    pub(super) fn poll_candidates(&mut self, cx: &mut Context) -> Time {
        // A Picket master may be a candidate too.
        if self.has_voters() {
            self.master.refresh(cx);
        }
        for node in &mut self.replicas {
            node.refresh(cx);
        }
        cx.now
    }

    pub(super) fn advance_failover(&mut self, cx: &mut Context, peers: &Peers) {
        while let Some(mut failover) = self.failover.take() {
            match self.step(cx, peers, &mut failover) {
                Step::Wait => {
                    self.failover = Some(failover);
                    return;
                }
                Step::Enter(stage) => {
                    self.failover = Some(Failover { stage, stage_since: cx.now, ..failover });
                }
                Step::Abort(kind, reason) => self.abort(cx, &failover, kind, reason),
                Step::Done => {}
            }
        }
    }

    fn step(&mut self, cx: &mut Context, peers: &Peers, failover: &mut Failover) -> Step {
        if failover.is_undecided()
            && matches!(failover.mandate, Mandate::Quorum)
            && self.master.down.is_none()
        {
            return Step::Abort(EventKind::Abort, Reason::MasterReturned);
        }
        let needs_master = match failover.stage {
            Stage::Selecting => {
                matches!(failover.mandate, Mandate::Operator(terms) if terms.handover)
            }
            Stage::Approaching(_) | Stage::Draining { .. } => true,
            _ => false,
        };
        if needs_master && let Some(step) = self.check_master(cx, failover) {
            return step;
        }
        let since = failover.stage_since;
        match failover.stage {
            Stage::Storing => self.step_storing(cx),
            Stage::Canvassing => self.step_canvassing(cx, peers, failover),
            Stage::Selecting => self.step_selecting(cx, failover),
            Stage::Approaching(ref mut approach) => {
                let target = approach.target;
                self.step_approaching(cx, approach, since)
                    .unwrap_or_else(|| self.pause_for(cx, failover, target))
            }
            Stage::Draining { target } => self.step_draining(cx, failover, target),
            Stage::Fencing(terms) => self.step_fencing(cx, failover, terms),
            Stage::Promoting { target } => self.step_promoting(cx, failover, target),
            Stage::Repointing(ref mut repointing) => self.step_repointing(cx, repointing, since),
        }
    }

    fn step_storing(&mut self, cx: &mut Context) -> Step {
        match cx.store.durability(self.ballot.revision) {
            Durability::Pending => Step::Wait,
            Durability::Failed => {
                self.campaign.back_off(cx);
                Step::Abort(EventKind::AbortNotElected, Reason::VoteNotStored)
            }
            Durability::Stored => {
                self.round += 1;
                Step::Enter(Stage::Canvassing)
            }
        }
    }

    fn step_canvassing(
        &mut self,
        cx: &mut Context,
        peers: &Peers,
        failover: &mut Failover,
    ) -> Step {
        let timed_out = cx.reached(failover.stage_since + self.patience(cx, peers));
        let by_operator = matches!(failover.mandate, Mandate::Operator(_));
        // A peer answers only after it has given up any handover of its own, and lifted its pause.
        if by_operator && !timed_out && self.unheard(peers) > 0 {
            return Step::Wait;
        }
        match self.tally(cx, peers, failover.epoch, timed_out) {
            Tally::Undecided => return Step::Wait,
            Tally::Won => {}
            Tally::Lost { votes, .. } if self.operator_prevails(cx, peers, failover, votes) => {}
            Tally::Lost { .. } if self.is_only_way_out(cx, failover) && !failover.is_retry => {
                self.begin_failover(cx, failover.mandate, failover.ticket.take());
                self.failover.iter_mut().for_each(|again| again.is_retry = true);
                return Step::Done;
            }
            Tally::Lost { votes, needed, rival } => {
                self.concede(cx, peers, rival.map(|(rival, _)| rival));
                let reason = rival.map_or(Reason::ElectionLost { votes, needed }, |(_, epoch)| {
                    Reason::Superseded(epoch)
                });
                return Step::Abort(EventKind::AbortNotElected, reason);
            }
        }
        failover.elected_at = cx.now;
        self.emit_on_master(cx, EventKind::Elected);
        answer(cx, failover.ticket.take(), Ok(()));
        if cx.crash_points.after_election {
            cx.effect(Effect::Crash);
        }
        self.emit_on_master(cx, EventKind::Selecting);
        Step::Enter(Stage::Selecting)
    }

    /// Whether an operator forces a server on a group in which no voter can be proven. Sentinels still
    /// stand in such a group, in vain, and their elections must not defeat the operator's.
    fn is_only_way_out(&self, cx: &Context, failover: &Failover) -> bool {
        matches!(failover.mandate, Mandate::Operator(terms) if terms.accepts_any_data())
            && self.has_voters()
            && self.check_candidate(cx).is_err()
    }

    /// Whether an operator's failover goes on without having won. It never does against a rival. And
    /// if a majority is there but withholds its votes, it may know of a newer master, so only
    /// `FORCE` overrides it.
    fn operator_prevails(
        &self,
        cx: &Context,
        peers: &Peers,
        failover: &Failover,
        votes: usize,
    ) -> bool {
        let Mandate::Operator(terms) = failover.mandate else { return false };
        let mut known_votes = self.seats.iter().filter_map(|seat| seat.vote);
        let has_rival =
            known_votes.any(|(leader, epoch)| leader != cx.id && epoch >= failover.epoch);
        let answered = self.reachable(peers) - self.unheard(peers);
        votes >= self.majority() || !has_rival && (terms.force || answered < self.majority())
    }

    fn step_selecting(&mut self, cx: &mut Context, failover: &mut Failover) -> Step {
        let awaits_master = self.master.is_about_to_report() && self.has_voters();
        let awaits_replica = self.replicas.iter().any(Node::is_about_to_report);
        if (awaits_master || awaits_replica) && !are_reports_overdue(cx, failover.polled_at) {
            return Step::Wait;
        }
        let terms = match failover.mandate {
            Mandate::Quorum => Terms::default(),
            Mandate::Operator(terms) => terms,
            Mandate::Finish { target, .. } => {
                self.emit_on(cx, EventKind::Selected, target);
                return self.pause_for(cx, failover, target);
            }
        };
        if !terms.handover && self.has_voters() {
            return self.fence(cx, failover.epoch, terms);
        }
        match self.choose(cx, terms) {
            Ok((target, reason)) => {
                self.emit_on(cx, EventKind::Selected, target);
                self.explain(cx, reason);
                if terms.handover {
                    Step::Enter(Stage::Approaching(Approach::new(target)))
                } else {
                    self.promote(cx, target)
                }
            }
            // The master still serves, so waiting for a slow replica costs nothing.
            Err(_)
                if terms.handover
                    && awaits_replica
                    && !cx.reached(failover.polled_at + APPROACH_WITHIN) =>
            {
                Step::Wait
            }
            Err(objections) => {
                for (replica, objection) in objections {
                    self.explain(cx, Reason::Rejected(replica, objection));
                }
                if !self.can_restore_master() {
                    return self.give_up(cx, Reason::NoCandidate);
                }
                self.campaign.back_off(cx);
                self.master.assign(cx, None);
                Step::Abort(EventKind::Abort, Reason::MasterRestored)
            }
        }
    }

    /// Ends a failover for want of a server to promote.
    pub(super) fn give_up(&mut self, cx: &Context, reason: Reason) -> Step {
        self.campaign.back_off(cx);
        self.campaign.found_no_candidate = Some(cx.now);
        Step::Abort(EventKind::AbortNoCandidate, reason)
    }

    pub(super) fn promote(&mut self, cx: &mut Context, target: NodeKey) -> Step {
        self.emit_on(cx, EventKind::Promoting, target);
        let group = self.identity;
        if let Some(node) = self.node_mut(target) {
            let standing = node.report.as_ref().and_then(|report| report.standing.as_ref());
            let lacks_group = standing.is_some_and(|standing| standing.group.is_none());
            node.assign(cx, None);
            // It would make up an id of its own if it came to found the voters.
            if lacks_group && group.is_some() {
                node.join_group(cx, group);
            }
        }
        self.emit_on(cx, EventKind::AwaitingPromotion, target);
        Step::Enter(Stage::Promoting { target })
    }

    fn step_promoting(
        &mut self,
        cx: &mut Context,
        failover: &mut Failover,
        target: NodeKey,
    ) -> Step {
        let in_time = !cx.reached(failover.promotion_deadline(self.settings.failover_timeout));
        let Some(node) = self.node_mut(target) else {
            return Step::Abort(EventKind::AbortPromotion, Reason::NoCandidate);
        };
        if in_time && node.is_about_to_report() {
            return Step::Wait;
        }
        let endpoint = node.endpoint.clone();
        if !(in_time && node.fresh_report().is_some_and(Report::is_master)) {
            node.promotion_failed = true;
            self.campaign.back_off(cx);
            return Step::Abort(
                EventKind::AbortPromotion,
                Reason::NotPromoted(cx.shown(&endpoint)),
            );
        }
        self.remember_failover(cx, &endpoint, failover.epoch, Some(failover));
        if target == self.master.id {
            return self.reinstate_master(cx, failover);
        }
        self.emit_on(cx, EventKind::Promoted, target);
        if cx.crash_points.after_promotion {
            cx.effect(Effect::Crash);
        }
        self.emit_on_master(cx, EventKind::Repointing);
        let repointing = Repointing::new(&self.master, failover.paused_at.take().is_some());
        self.switch_master(cx, &endpoint, failover.epoch, Part::Leader);
        Step::Enter(Stage::Repointing(repointing))
    }

    /// Gives way to an election in a later epoch, unless our promotion is already on its way.
    pub(super) fn step_aside(&mut self, cx: &mut Context, epoch: Epoch) {
        let committed = |failover: &Failover| {
            matches!(failover.stage, Stage::Promoting { .. } | Stage::Repointing(_))
                || self.is_only_way_out(cx, failover)
        };
        if !self.failover.as_ref().is_some_and(committed) {
            self.withdraw(cx, Reason::Superseded(epoch));
        }
    }

    /// Gives up an election when a peer knows of a failover that we missed. It may have ended at
    /// the address that we know, so the peer's vote would not tell us. Its next hello message will.
    pub(super) fn yield_to_later_config(&mut self, cx: &mut Context, epoch: Epoch) {
        let is_canvassing =
            matches!(self.failover, Some(Failover { stage: Stage::Canvassing, .. }));
        if is_canvassing && epoch > self.config_epoch {
            self.withdraw(cx, Reason::Superseded(epoch));
            self.campaign.back_off(cx);
        }
    }

    /// Stops whatever failover is asked for or in progress.
    pub(crate) fn withdraw(&mut self, cx: &mut Context, reason: Reason) {
        if let Some(order) = self.order.take() {
            answer(cx, Some(order.ticket), Err(refusal(reason.clone())));
        }
        match self.failover.take() {
            None | Some(Failover { stage: Stage::Repointing(_), .. }) => {}
            Some(failover @ Failover { stage: Stage::Storing | Stage::Canvassing, .. }) => {
                self.abort(cx, &failover, EventKind::AbortNotElected, reason);
            }
            Some(failover) => self.abort(cx, &failover, EventKind::Abort, reason),
        }
    }

    fn abort(&mut self, cx: &mut Context, failover: &Failover, kind: EventKind, reason: Reason) {
        self.undo_handover(cx, failover);
        answer(cx, failover.ticket, Err(refusal(reason.clone())));
        self.emit_on_master(cx, kind);
        self.explain(cx, reason);
    }
}

fn refusal(reason: Reason) -> Refusal {
    match reason {
        Reason::Superseded(_) => Refusal::InProgress,
        reason => Refusal::Aborted(reason),
    }
}

pub(super) fn answer(cx: &mut Context, ticket: Option<Ticket>, result: Result<(), Refusal>) {
    cx.effects.extend(ticket.map(|ticket| Effect::Answer(ticket, Answer::Failover(result))));
}
