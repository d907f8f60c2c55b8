//! Which servers a master makes voters, and in which order it changes them.
//!
//! A voter has a *seat*. Any single change of seats is safe (rule 7), so everything here is about
//! availability: a new list of voters is in force as soon as it is appended, and a master whose new
//! majority is out of reach confirms nothing. So before each change the master sends a probe, and
//! goes ahead only when the servers that the new list relies on have acknowledged it.

use std::fmt;
use std::str::FromStr;

use super::ids::{OrDash, Words};
use super::leadership::Leadership;
use super::membership::MAX_VOTERS;
use super::{Epoch, NodeId, Rule, majority};
use crate::Offset;

/// A voter that has been away or behind for this long is replaced, if there is a spare.
const REPLACE_AFTER_MS: u64 = 1000;
/// An answer to an older probe no longer shows that a server is alive.
const PROBE_LIFETIME_MS: u64 = 1000;

/// A replica that is being sent the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Follower {
    /// Who it is.
    pub node: NodeId,
    /// The highest epoch that it had accepted when it connected.
    pub promise: Epoch,
    /// Any number that is different for each of its connections.
    pub link: u64,
    /// False if it may not be promoted, or is shutting down. If it has a seat all the same, it goes
    /// on voting until a spare has taken that seat.
    pub wants_seat: bool,
}

/// A master's word that its voters are confirmed, and that it plans no change to them.
///
/// It travels in the stream as the argument of a `PING`: `picket-seats-1 <offset or ->`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SeatReport {
    /// The offset that every voter has acknowledged. Absent while there are too few voters.
    pub held_by_all: Option<Offset>,
}

impl SeatReport {
    pub(super) fn of(voters: &[NodeId], votes: &Leadership, size: usize) -> Self {
        let least = voters.iter().map(|&voter| votes.vote_of(voter)).min().flatten();
        Self { held_by_all: least.filter(|_| voters.len() >= size) }
    }
}

impl fmt::Display for SeatReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "picket-seats-1 {}", OrDash(&self.held_by_all))
    }
}

impl FromStr for SeatReport {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Ok(Self { held_by_all: Words::of(text, "picket-seats-1")?.optional()?.map(Offset) })
    }
}

/// What a master sees when it reviews its voters.
#[derive(Clone, Copy, Debug)]
pub struct Attendance<'a> {
    /// Its Picket replicas.
    pub followers: &'a [Follower],
    /// How many voters it should have.
    pub size: usize,
    /// Where its stream ends.
    pub offset: Offset,
    /// The time on any clock that does not go back.
    pub now_ms: u64,
}

impl Attendance<'_> {
    /// The newest connection of a server that has briefly got two.
    fn follower(&self, node: NodeId) -> Option<&Follower> {
        self.followers.iter().rfind(|follower| follower.node == node)
    }
}

/// What a review concludes.
pub(super) enum Step {
    Probe,
    Change(Vec<NodeId>),
    Report(SeatReport),
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Add(NodeId),
    /// With the spare that is to get the seat next, if there is one.
    Remove(NodeId, Option<NodeId>),
}

/// A voter or a follower, other than the master.
#[derive(Clone, Debug)]
struct Server {
    node: NodeId,
    /// Its connection, and where the stream ended when a review first saw that connection.
    joined: Option<(u64, Offset)>,
    /// When it last had all that was confirmed. A voter starts with the benefit of the doubt.
    caught_up_at_ms: Option<u64>,
}

/// What a master remembers between reviews.
#[derive(Clone, Debug, Default)]
pub(super) struct Seating {
    servers: Vec<Server>,
    /// What was confirmed at the last review. Under load every replica is a little behind, so each
    /// is measured against this.
    last_confirmed: Option<Offset>,
    /// While a change waits for answers: where its probe starts, and when that was sent.
    probe: Option<(Offset, u64)>,
    /// The last report, and where it starts.
    last_report: Option<(SeatReport, Offset)>,
}

/// One review's inputs.
pub(super) struct Review<'a> {
    pub(super) master: NodeId,
    pub(super) voters: &'a [NodeId],
    pub(super) votes: &'a Leadership,
    pub(super) attendance: Attendance<'a>,
    pub(super) waived: Option<Rule>,
}

impl Seating {
    /// Whether a change waits for the answers to its probe.
    pub(super) fn is_probing(&self) -> bool {
        self.probe.is_some()
    }

    /// Returns what the master must append to its stream now, if anything.
    pub(super) fn review(&mut self, review: &Review<'_>) -> Option<Step> {
        self.take_attendance(review);
        let is_hasty = review.waived == Some(Rule::OneChange);
        if review.votes.confirmed_membership().is_none() && !is_hasty {
            return None;
        }
        let Attendance { offset, now_ms, .. } = review.attendance;
        let Some(change) = self.wanted_change(review) else {
            self.probe = None;
            return self.due_report(review).map(Step::Report);
        };
        let probe = self.probe.filter(|&(_, sent_ms)| now_ms < sent_ms + PROBE_LIFETIME_MS);
        if is_hasty || probe.is_some_and(|(start, _)| review.is_supported(change, start)) {
            self.probe = None;
            return Some(Step::Change(review.voters_after(change)));
        }
        self.probe = probe.or(Some((offset, now_ms)));
        probe.is_none().then_some(Step::Probe)
    }

    fn take_attendance(&mut self, review: &Review<'_>) {
        let Review { voters, attendance, .. } = review;
        let followers = attendance.followers.iter().map(|follower| follower.node);
        self.servers
            .retain(|it| voters.contains(&it.node) || attendance.follower(it.node).is_some());
        for node in voters.iter().copied().chain(followers).filter(|&node| node != review.master) {
            if self.servers.iter().all(|server| server.node != node) {
                let caught_up_at_ms = voters.contains(&node).then_some(attendance.now_ms);
                self.servers.push(Server { node, joined: None, caught_up_at_ms });
            }
        }
        let goal = std::mem::replace(&mut self.last_confirmed, review.votes.confirmed());
        for server in &mut self.servers {
            let Some(follower) = attendance.follower(server.node) else { continue };
            if server.joined.is_none_or(|(link, _)| link != follower.link) {
                server.joined = Some((follower.link, attendance.offset));
            }
            if review.votes.vote_of(server.node).is_some_and(|vote| Some(vote) >= goal) {
                server.caught_up_at_ms = Some(attendance.now_ms);
            }
        }
    }

    fn wanted_change(&self, review: &Review<'_>) -> Option<Change> {
        let (count, attendance) = (review.voters.len(), review.attendance);
        let is_lost = |server: &Server| {
            server.caught_up_at_ms.is_none_or(|at| attendance.now_ms >= at + REPLACE_AFTER_MS)
        };
        // `None` if it has no link.
        let wants_seat = |server: &Server| attendance.follower(server.node).map(|it| it.wants_seat);
        let (voters, others): (Vec<_>, Vec<_>) =
            self.servers.iter().partition(|server| review.voters.contains(&server.node));
        let vote = |server: &Server| review.votes.vote_of(server.node);
        let weakest = voters
            .iter()
            .min_by_key(|it| (!is_lost(it), wants_seat(it), it.caught_up_at_ms, vote(it)));
        if count > attendance.size {
            return Some(Change::Remove(weakest?.node, None));
        }
        let spares = others.iter().filter(|it| wants_seat(it) == Some(true) && !is_lost(it));
        let spare = spares.max_by_key(|it| (it.caught_up_at_ms, vote(it)))?.node;
        let healthy = 1 + voters.iter().filter(|it| !is_lost(it)).count();
        let has_room = count < attendance.size;
        match weakest.filter(|it| is_lost(it)) {
            // A lost voter goes first. With both in the list, the majority would need the spare, and
            // the group would stop if the spare died while joining. But one voter is never left alone.
            Some(lost) if count > 2 && !(has_room && healthy >= majority(count + 1)) => {
                Some(Change::Remove(lost.node, Some(spare)))
            }
            Some(_) => Some(Change::Add(spare)),
            // A voter that is alive goes last, so that the group can bear a failure throughout.
            None => (has_room || voters.iter().any(|it| wants_seat(it) == Some(false)))
                .then_some(Change::Add(spare))
                .filter(|_| count < MAX_VOTERS),
        }
    }

    /// A report, if some follower needs one to learn that its seat is settled.
    fn due_report(&mut self, review: &Review<'_>) -> Option<SeatReport> {
        let report = SeatReport::of(review.voters, review.votes, review.attendance.size);
        let is_due = self.last_report.is_none_or(|(last, start)| {
            let is_waiting = |server: &Server| {
                let Some((_, joined_at)) = server.joined else { return false };
                let is_news_to_spare = !review.voters.contains(&server.node)
                    && last.held_by_all <= Some(joined_at)
                    && report.held_by_all > Some(joined_at);
                start < joined_at || is_news_to_spare
            };
            Some(start) < review.votes.confirmed_membership() || self.servers.iter().any(is_waiting)
        });
        is_due.then(|| self.last_report.insert((report, review.attendance.offset)).0)
    }
}

impl Review<'_> {
    /// Whether the servers that `change` relies on have acknowledged the probe that starts at `start`.
    fn is_supported(&self, change: Change, start: Offset) -> bool {
        let has_answered = |node: NodeId| {
            node == self.master
                || self.attendance.follower(node).is_some()
                    && self.votes.vote_of(node) > Some(start)
        };
        let next = self.voters_after(change);
        let staying = next.iter().filter(|&&it| self.voters.contains(&it) && has_answered(it));
        let is_majority = staying.count() >= majority(next.len());
        match change {
            // With fewer than three voters, relying on the spare cannot make matters worse.
            Change::Add(spare) => has_answered(spare) && (is_majority || self.voters.len() <= 2),
            Change::Remove(_, spare) => is_majority && spare.is_none_or(has_answered),
        }
    }

    fn voters_after(&self, change: Change) -> Vec<NodeId> {
        match change {
            Change::Add(spare) => [self.voters, &[spare]].concat(),
            Change::Remove(gone, _) => {
                self.voters.iter().copied().filter(|&it| it != gone).collect()
            }
        }
    }
}
