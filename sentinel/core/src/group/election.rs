//! Electing the one sentinel that may fail a group over in an epoch.
//!
//! Safety rests on two rules: a sentinel votes once per group and epoch, and nobody hears of a vote
//! before it is stored. Everything else here is about being quick without splitting the vote.

use super::Group;
use super::failover::Mandate;
use crate::context::{Bug, Context};
use crate::peer::Peers;
use crate::store::{Durability, Held, Revision};
use crate::{
    Answer, Effect, Epoch, EventKind, Millis, Opinion, Question, Reason, SentinelId, Ticket, Time,
};

/// The head start that each reachable sentinel has on the next, in order of id.
const STAGGER: Millis = 25;
/// Added for one that agrees that the master is down, since it is about to stand.
const STAGGER_IF_AGREEING: Millis = 75;
/// Slowness stretches the waits of an election only this far: a disk may be stuck for good.
const MAX_STEP: Millis = 1_000;
/// How long an election may take at first. It doubles after every third in one outage, so that slow
/// networks and disks get there too.
const FIRST_PATIENCE: Millis = 500;
/// How much longer than that a voter waits for the winner to promote a replica, and then for it to
/// say so. Stock leaders look at the replica once a second.
const TIME_TO_PROMOTE: Millis = 300;
const TIME_TO_ANNOUNCE: Millis = 2_000;
/// Even a leader that we cannot reach gets this long: the fault may be one-way.
const MIN_DEFERENCE: Millis = 100;
/// How long after a vote the loss of its leader is taken to have cut a failover short.
const LEADER_MEMORY: Millis = 15_000;
/// An obstacle is explained once it has lasted this long. Most pass within a round trip.
const EXPLAIN_AFTER: Millis = 500;

/// Our latest vote.
pub(super) struct Ballot {
    pub(super) epoch: Epoch,
    /// `None` after a restart.
    leader: Option<SentinelId>,
    pub(super) revision: Revision,
    pub(super) cast_at: Time,
}

impl Ballot {
    pub(super) fn restored(epoch: Epoch) -> Self {
        Self { epoch, leader: None, revision: Revision::default(), cast_at: Time::default() }
    }
}

/// What decides when we next stand.
#[derive(Default)]
pub(super) struct Campaign {
    /// Votes cast in this outage, for ourselves or others.
    elections: u32,
    not_before: Time,
    /// The sentinel that we believe to be leading, and since when.
    deferring: Option<(SentinelId, Time)>,
    /// When we last won only to find no replica to promote.
    pub(super) found_no_candidate: Option<Time>,
}

impl Campaign {
    pub(super) fn end_outage(&mut self) {
        *self = Self { deferring: self.deferring, ..Self::default() };
    }

    /// Waits longer after each failure that a new election may well repeat.
    pub(super) fn back_off(&mut self, cx: &Context) {
        self.not_before =
            cx.now + (STAGGER << self.elections.min(16)).min(cx.tuning.election_timeout);
    }
}

pub(super) enum Tally {
    Undecided,
    Won,
    /// With the sentinel that may have won instead, if there is one.
    Lost {
        votes: usize,
        needed: usize,
        rival: Option<(SentinelId, Epoch)>,
    },
}

impl Group {
    pub(super) fn observe_epoch(&self, cx: &mut Context, epoch: Epoch) {
        if epoch > cx.epoch {
            cx.epoch = epoch;
            cx.store.touch();
            self.emit(cx, EventKind::NewEpoch, epoch.to_string());
        }
    }

    /// Answers `SENTINEL IS-MASTER-DOWN-BY-ADDR`.
    ///
    /// Redis also denies its vote to an epoch below its current one. That epoch is shared by all
    /// groups, so the rule makes simultaneous elections spoil each other, and safety does not need it.
    pub(crate) fn handle_question(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        question: &Question,
    ) {
        // Denying it keeps a sentinel that missed the pause, or cannot pause, short of its quorum.
        let down = self.master.down.is_some() && !cx.is_tilted() && !self.settings.paused;
        self.ask_doubters_again();
        let without_vote = Answer::Opinion(Opinion { down, ..Opinion::default() });
        let Some(candidate) = question.candidate else {
            return cx.effect(Effect::Answer(ticket, without_vote));
        };
        self.observe_epoch(cx, question.epoch);
        if question.epoch > self.ballot.epoch.max(self.config_epoch) {
            self.step_aside(cx, question.epoch);
            self.vote(cx, candidate, question.epoch);
            self.campaign.deferring = Some((candidate, cx.now));
        }
        let Ballot { epoch, leader, revision, .. } = self.ballot;
        let with_vote = Answer::Opinion(Opinion { down, leader, epoch });
        match cx.store.durability(revision) {
            Durability::Pending if !cx.has_bug(Bug::VoteNotStored) => {
                cx.store.hold(Held {
                    revision,
                    ticket,
                    if_stored: with_vote,
                    if_failed: without_vote,
                });
            }
            Durability::Failed => {
                self.explain(cx, Reason::VoteNotStored);
                cx.effect(Effect::Answer(ticket, without_vote));
            }
            _ => cx.effect(Effect::Answer(ticket, with_vote)),
        }
    }

    pub(super) fn vote(&mut self, cx: &mut Context, leader: SentinelId, epoch: Epoch) {
        self.ballot =
            Ballot { epoch, leader: Some(leader), revision: cx.store.touch(), cast_at: cx.now };
        self.campaign.elections += 1;
        self.campaign.deferring = None;
        self.emit(cx, EventKind::Vote, format!("{leader} {epoch}"));
    }

    /// Stands for election if the group needs a leader and it is our turn.
    pub(super) fn maybe_stand(&mut self, cx: &mut Context, peers: &Peers) {
        if self.order.is_some() || self.is_replacing_master() {
            return;
        }
        let Some((down_since, _)) = self.master.down else {
            return self.maybe_finish_handover(cx, peers);
        };
        match self.next_turn(cx, peers) {
            Ok(turn) if cx.reached(turn) => self.begin_failover(cx, Mandate::Quorum, None),
            Ok(_) => {}
            Err((obstacle, until)) => {
                cx.reached(until);
                if cx.reached(down_since.max(self.ballot.cast_at) + EXPLAIN_AFTER) {
                    self.explain(cx, obstacle);
                }
            }
        }
    }

    /// When we may stand. Otherwise why not, and when that lapses by itself.
    pub(super) fn next_turn(&self, cx: &Context, peers: &Peers) -> Result<Time, (Reason, Time)> {
        if self.settings.paused {
            return Err((Reason::Paused, Time::NEVER));
        }
        let Some(agreed_at) = self.agreed_down else {
            return Err((
                Reason::NoQuorum { agreeing: self.agreeing(), quorum: self.settings.quorum },
                Time::NEVER,
            ));
        };
        // An election that cannot be won would only use up epochs, and make voters wait for us.
        let (reachable, needed) = (self.reachable(peers), self.votes_needed(cx));
        if reachable < needed {
            return Err((Reason::NoMajority { reachable, needed }, Time::NEVER));
        }
        let mut earliest = agreed_at.max(self.campaign.not_before);
        if let Some((leader, until)) = self.deference(cx, peers) {
            if cx.now < until {
                return Err((Reason::Deferring(leader), until));
            }
            earliest = earliest.max(until);
        }
        let mut wait = self.head_starts(cx, peers);
        if let Err(obstacle) = self.check_candidate(cx) {
            if matches!(obstacle, Reason::CatchingUp(..)) {
                return Err((obstacle, Time::NEVER));
            }
            // Stand all the same, though last and at Redis's pace: alerts rely on the abort event.
            wait += (self.seats.len() as u64 + 1) * (STAGGER + STAGGER_IF_AGREEING);
            let until = self
                .campaign
                .found_no_candidate
                .map(|at| at + self.settings.failover_timeout.saturating_mul(2));
            if let Some(until) = until.filter(|&until| cx.now < until) {
                return Err((obstacle, until));
            }
        }
        Ok(earliest + wait)
    }

    /// If the leader of a handover was lost after promoting its target, takes its place.
    fn maybe_finish_handover(&mut self, cx: &mut Context, peers: &Peers) {
        if let Some((leader, lost_at)) = self.lost_leader(cx, peers)
            && let Some(target) = self.promoted_replica()
            && cx.reached(lost_at + self.head_starts(cx, peers))
        {
            self.begin_failover(cx, Mandate::Finish { leader, target }, None);
        }
    }

    /// The time that the sentinels ahead of us get in which to ask for our vote.
    fn head_starts(&self, cx: &Context, peers: &Peers) -> Millis {
        let stagger = STAGGER + 2 * self.step_time(cx, peers);
        let ahead = self.seats.iter().filter(|seat| seat.id < cx.id && seat.is_reachable(peers));
        ahead.map(|seat| stagger + if seat.says_down() { STAGGER_IF_AGREEING } else { 0 }).sum()
    }

    /// What it takes at present to store something and tell a peer. When many masters fail at once
    /// that is far longer than usual, and fixed waits would have every sentinel stand against the rest.
    fn step_time(&self, cx: &Context, peers: &Peers) -> Millis {
        let reachable = self.seats.iter().filter(|seat| seat.is_reachable(peers));
        let slowest_peer = reachable.map(|seat| peers.get(seat.id).answer_time).max().unwrap_or(0);
        (cx.store.duration(cx.now) + slowest_peer).min(MAX_STEP)
    }

    /// The sentinel that we have left the failover to, and until when.
    pub(super) fn deference(&self, cx: &Context, peers: &Peers) -> Option<(SentinelId, Time)> {
        let (leader, since) = self.campaign.deferring?;
        let extra =
            if self.promoted_replica().is_some() { TIME_TO_ANNOUNCE } else { TIME_TO_PROMOTE };
        let until = since + self.patience(cx, peers) + extra;
        Some((leader, self.lost_leader(cx, peers).map_or(until, |(_, lost_at)| lost_at.min(until))))
    }

    /// The sentinel that we recently voted for, if it has since been lost, and when.
    pub(super) fn lost_leader(&self, cx: &Context, peers: &Peers) -> Option<(SentinelId, Time)> {
        let (leader, since) =
            self.campaign.deferring.filter(|&(_, since)| cx.now < since + LEADER_MEMORY)?;
        let seat = self.seat(leader)?;
        let peer = peers.get(leader);
        // Even if it is back: a leader that restarts remembers nothing of its failover.
        let dropped_at = peer.dropped_at.filter(|&at| at >= since);
        let unreachable_since =
            if peer.link.is_failing() { peer.pulse.silent_since } else { seat.down_since };
        let lost_at = dropped_at.or(unreachable_since)?;
        Some((leader, lost_at.max(since + MIN_DEFERENCE)))
    }

    pub(super) fn patience(&self, cx: &Context, peers: &Peers) -> Millis {
        let doublings = (self.campaign.elections / 3).min(16);
        ((FIRST_PATIENCE << doublings) + 4 * self.step_time(cx, peers))
            .min(cx.tuning.election_timeout)
    }

    pub(super) fn votes_needed(&self, cx: &Context) -> usize {
        (self.majority() - usize::from(cx.has_bug(Bug::MajorityOffByOne))).max(self.settings.quorum)
    }

    /// Counts the votes in `epoch`, our own included. Unless `final_count`, peers that have yet to
    /// answer keep the result open.
    pub(super) fn tally(
        &self,
        cx: &Context,
        peers: &Peers,
        epoch: Epoch,
        final_count: bool,
    ) -> Tally {
        let votes_for =
            |id| self.seats.iter().filter(|seat| seat.vote == Some((id, epoch))).count();
        let (votes, needed) = (1 + votes_for(cx.id), self.votes_needed(cx));
        if votes >= needed {
            return Tally::Won;
        }
        let unheard = self.unheard(peers);
        if votes + unheard >= needed && !final_count {
            return Tally::Undecided;
        }
        let mut known_votes = self.seats.iter().filter_map(|seat| seat.vote);
        let rival = known_votes.find(|&(id, voted_in)| {
            id != cx.id
                && (voted_in > epoch
                    || voted_in == epoch && votes_for(id) + unheard >= self.majority())
        });
        Tally::Lost { votes, needed, rival }
    }

    /// How many reachable peers have yet to answer the present question.
    pub(super) fn unheard(&self, peers: &Peers) -> usize {
        let has_answered = |seat: &super::Seat| {
            seat.asked.is_some_and(|asked| asked.round == self.round && asked.answered)
        };
        self.seats.iter().filter(|seat| seat.is_reachable(peers) && !has_answered(seat)).count()
    }

    /// Leaves the field to a likely winner, or else tries again shortly.
    pub(super) fn concede(&mut self, cx: &mut Context, peers: &Peers, rival: Option<SentinelId>) {
        self.campaign.deferring = rival.map(|rival| (rival, cx.now));
        let spread = (self.patience(cx, peers) / 2).min(FIRST_PATIENCE);
        self.campaign.not_before = cx.now + cx.jitter(spread);
    }
}
