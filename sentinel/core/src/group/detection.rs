//! Deciding that a node is down (SDOWN), and that a quorum agrees about the master (ODOWN).

use super::{Asked, Group};
use crate::context::{Bug, Context};
use crate::link::Expect;
use crate::node::Node;
use crate::peer::{Peers, Response};
use crate::{Command, DownCause, EventKind, GroupSettings, Question, Reason, SentinelId, Time};

/// An opinion counts for this many ask periods.
const OPINION_LIFETIME: u64 = 5;

impl Group {
    pub(super) fn detect_failures(&mut self, cx: &mut Context, peers: &Peers) {
        let cause = failure_of(cx, &self.master, &self.settings)
            .or_else(|| self.failure_by_report(cx))
            .or_else(|| self.failure_as_master(cx, peers));
        if let Some(kind) = record_failure(cx, &mut self.master, cause) {
            self.emit_on_master(cx, kind);
            self.explain(cx, cause.map_or(Reason::MasterUp, Reason::MasterDown));
            self.forget_opinions();
            self.campaign.end_outage();
        }
        for at in 0..self.replicas.len() {
            let cause = failure_of(cx, &self.replicas[at], &self.settings);
            if let Some(kind) = record_failure(cx, &mut self.replicas[at], cause) {
                self.emit_on(cx, kind, self.replicas[at].id);
            }
        }
        for at in 0..self.seats.len() {
            let seat = &mut self.seats[at];
            let peer = peers.get(seat.id);
            let deadline = peer
                .pulse
                .silent_since
                .map_or(Time::NEVER, |since| since + self.settings.down_after);
            let down = is_overdue(cx, deadline, seat.down_since.is_some());
            if down != seat.down_since.is_some() {
                seat.down_since = down.then_some(cx.now);
                let label = self.peer_label(cx, self.seats[at].id, &peer.valid_endpoint());
                self.emit(cx, if down { EventKind::Down } else { EventKind::Up }, label);
            }
        }
        self.count_opinions(cx);
    }

    /// The ways in which a master that answers can still be down.
    fn failure_as_master(&self, cx: &mut Context, peers: &Peers) -> Option<DownCause> {
        let allowed = self.settings.down_after_reboot;
        if self.master.rebooted_at.is_some_and(|at| cx.reached(at + allowed)) {
            return Some(DownCause::Rebooting(allowed));
        }
        let upstream = self.master.report.as_ref()?.upstream()?;
        let follows_own_replica =
            upstream.master.as_ref().is_some_and(|master| self.replica_at(cx, master).is_some());
        let allowed = match (follows_own_replica, self.lost_leader(cx, peers)) {
            // A handover whose leader did everything but announce it.
            (true, Some(_)) => 0,
            (true, None) => self.settings.down_after,
            // Leave time to hear of a failover that we missed.
            (false, _) => {
                self.settings.down_after.saturating_add(cx.tuning.info_period.saturating_mul(2))
            }
        };
        cx.reached(self.master.role_since + allowed).then_some(DownCause::NotMaster)
    }

    /// How many sentinels say that the master is down, given that we do.
    pub(super) fn agreeing(&self) -> usize {
        1 + self.seats.iter().filter(|seat| seat.says_down()).count()
    }

    fn count_opinions(&mut self, cx: &mut Context) {
        let lifetime = cx.tuning.ask_period.saturating_mul(OPINION_LIFETIME);
        for seat in &mut self.seats {
            seat.opinion.take_if(|(_, at)| cx.reached(*at + lifetime));
        }
        let quorum = self.settings.quorum - usize::from(cx.has_bug(Bug::QuorumOffByOne));
        let agreed =
            self.master.down.is_some() && !self.settings.paused && self.agreeing() >= quorum;
        if agreed && self.agreed_down.is_none() {
            self.agreed_down = Some(cx.now);
            self.emit(
                cx,
                EventKind::AgreedDown,
                format!("{} #quorum {}/{quorum}", self.label(cx), self.agreeing()),
            );
        } else if !agreed && self.agreed_down.take().is_some() {
            self.emit_on_master(cx, EventKind::NotAgreedDown);
        }
    }

    pub(super) fn forget_opinions(&mut self) {
        self.round += 1;
        for seat in &mut self.seats {
            seat.opinion = None;
        }
    }

    /// Asks each peer at once, and again at growing intervals, while the master is down or we need votes.
    pub(super) fn ask_peers(&mut self, cx: &mut Context, peers: &mut Peers) {
        let canvassing = self.canvassing_in();
        let period = match self.master.down {
            Some(_) if self.agreed_down.is_some() && canvassing.is_none() => cx.tuning.ask_period,
            Some((since, _)) => cx.now.since(since).max(10).min(cx.tuning.ask_period),
            None if canvassing.is_some() => cx.tuning.ask_period,
            None => return,
        };
        for seat in &mut self.seats {
            let link = &mut peers.get_mut(seat.id).link;
            let Some(on) = link.open_id() else { continue };
            let earlier = seat.asked.filter(|asked| asked.on == on && asked.round == self.round);
            if earlier.is_some_and(|asked| asked.in_flight || !cx.reached(asked.at + period)) {
                continue;
            }
            let question = Question {
                master: cx.shown(&self.master.endpoint),
                epoch: canvassing.unwrap_or(cx.store.stored_epoch()),
                candidate: canvassing.map(|_| cx.id),
            };
            // The peer may know of voters or a failover that we missed, and its reply comes before its vote.
            if canvassing.is_some() {
                link.send(cx, Command::Describe(self.name.clone()), Expect::Description(self.id));
            }
            link.send(
                cx,
                Command::Ask(Box::new(question)),
                Expect::Opinion { group: self.id, round: self.round },
            );
            let answered = earlier.is_some_and(|asked| asked.answered);
            seat.asked =
                Some(Asked { on, round: self.round, at: cx.now, in_flight: true, answered });
        }
    }

    /// A peer that asks about the master has found it down, so a "no" from a moment ago may be stale.
    pub(super) fn ask_doubters_again(&mut self) {
        for seat in self
            .seats
            .iter_mut()
            .filter(|seat| seat.opinion.is_some_and(|(opinion, _)| !opinion.down))
        {
            if let Some(asked) = &mut seat.asked {
                asked.at = Time::default();
            }
        }
    }

    pub(crate) fn handle_response(
        &mut self,
        cx: &mut Context,
        from: SentinelId,
        response: Response,
    ) {
        let (round, opinion) = match response {
            Response::Opinion { round, opinion } => (round, opinion),
            Response::Description { config_epoch, voters } => {
                voters.into_iter().for_each(|voters| self.hear_of_voters(cx, voters));
                return config_epoch.into_iter().for_each(|it| self.yield_to_later_config(cx, it));
            }
        };
        let Some(seat) = self.seats.iter_mut().find(|seat| seat.id == from) else { return };
        let Some(asked) = seat.asked.as_mut().filter(|_| round == self.round) else {
            // An answer to an earlier question can withdraw agreement, but not give it.
            seat.opinion.take_if(|_| !opinion.down);
            return;
        };
        (asked.in_flight, asked.answered) = (false, true);
        seat.opinion = Some((opinion, cx.now));
        seat.vote = opinion.leader.map(|leader| (leader, opinion.epoch)).or(seat.vote);
        self.observe_epoch(cx, opinion.epoch);
    }
}

fn failure_of(cx: &mut Context, node: &Node, settings: &GroupSettings) -> Option<DownCause> {
    if node.is_stranger {
        return Some(DownCause::Stranger);
    }
    let (silence, refusal) = (settings.down_after, settings.down_after_refused);
    let was_down = node.down.is_some();
    if refusal > 0
        && node.pulse.refusing_since.is_some_and(|since| is_overdue(cx, since + refusal, was_down))
    {
        return Some(DownCause::Refusing(refusal));
    }
    let silent_since = node.pulse.silent_since?;
    match node.down {
        // Accepting a connection is not yet a sign of life.
        Some((since, cause @ DownCause::Refusing(_))) if silent_since <= since => Some(cause),
        _ => is_overdue(cx, silent_since + silence, was_down).then_some(DownCause::Silent(silence)),
    }
}

fn is_overdue(cx: &mut Context, deadline: Time, was_down: bool) -> bool {
    cx.reached(if was_down { deadline } else { deadline.max(cx.blind_until) })
}

/// Returns the event to emit, if the node has just gone down or come back.
fn record_failure(cx: &Context, node: &mut Node, cause: Option<DownCause>) -> Option<EventKind> {
    let since = node.down.map(|(since, _)| since);
    node.down = cause.map(|cause| (since.unwrap_or(cx.now), cause));
    match (since, cause) {
        (None, Some(_)) => Some(EventKind::Down),
        (Some(_), None) => {
            node.script_kill_sent = false;
            Some(EventKind::Up)
        }
        _ => None,
    }
}
