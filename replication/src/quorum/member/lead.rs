//! Becoming master, and counting and changing the voters as one.

use super::{Joining, Member, Recovery};
use crate::Offset;
use crate::quorum::leadership::Leadership;
use crate::quorum::membership::MAX_VOTERS;
use crate::quorum::seating::{Review, Seating, Step};
use crate::quorum::{
    Answer, Attendance, Epoch, Follower, GenerationId, GroupId, Membership, NodeId, Rule,
    SeatReport, Verdict, VoterSet, judge,
};

/// A promotion that was accepted. The host becomes master and appends the membership record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promotion {
    /// The marker.
    pub membership: Membership,
    /// Whether confirmed writes may be gone.
    pub may_have_lost_writes: bool,
}

/// What a review of the voters has a master append to its stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Announcement {
    /// Anything that replicas acknowledge.
    Probe,
    /// The next voters.
    Membership(Membership),
    /// That the voters stay as they are.
    Seats(SeatReport),
}

/// Why a server will not be promoted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum NotPromoted {
    #[error("it has not just been fenced with that epoch; its promise is {0}")]
    NotFenced(Epoch),
    #[error("it is not a voter")]
    NotVoter,
    #[error("too few of its voters have answered with no more data than it has")]
    Unproven,
}

impl Member {
    pub(super) fn lead(&mut self) -> &mut Leadership {
        (self.seating, self.joining) = (Seating::default(), Joining::Done);
        self.leadership.insert(Leadership::default())
    }

    /// Rule 2. With `force`, an operator accepts the loss of writes, and the voters become those who answered.
    pub fn promote(
        &mut self,
        epoch: Epoch,
        answers: &[Answer],
        force: bool,
    ) -> Result<Promotion, NotPromoted> {
        let own = self
            .answer
            .as_ref()
            .filter(|own| own.promise == epoch)
            .ok_or(NotPromoted::NotFenced(self.identity.promise))?;
        let (Some(group), Some(mut voter_set)) = (self.identity.group, own.voter_set.clone())
        else {
            return Err(NotPromoted::NotVoter);
        };
        let verdict =
            if self.waived == Some(Rule::Rank) { Verdict::Safe } else { judge(own, answers) };
        match verdict {
            Verdict::Safe | Verdict::BestOfAll => {}
            Verdict::NotVoter if !force => return Err(NotPromoted::NotVoter),
            Verdict::Unproven if !force => return Err(NotPromoted::Unproven),
            Verdict::NotVoter | Verdict::Unproven => {
                voter_set.voters.retain(|&voter| {
                    voter != own.node && answers.iter().any(|answer| answer.node == voter)
                });
                voter_set.voters.push(own.node);
            }
        }
        (self.answer, self.recovery) = (None, Recovery::Done);
        self.lead();
        Ok(Promotion {
            membership: Membership { group, epoch, voter_set: Some(voter_set) },
            may_have_lost_writes: verdict != Verdict::Safe,
        })
    }

    /// As a master with no voters yet: the first membership record, once `size` servers can vote.
    pub fn found(
        &mut self,
        followers: &[Follower],
        size: usize,
        random: &mut impl rand::Rng,
    ) -> Option<Membership> {
        let mut voters = vec![self.identity.node];
        for follower in followers.iter().filter(|follower| follower.wants_seat) {
            if voters.len() < size.min(MAX_VOTERS - 1) && !voters.contains(&follower.node) {
                voters.push(follower.node);
            }
        }
        if voters.len() < size || self.has_voters() {
            return None;
        }
        self.lead();
        let epoch = followers
            .iter()
            .map(|follower| follower.promise)
            .fold(self.identity.promise, Epoch::max);
        let group = self.identity.group.unwrap_or_else(|| GroupId::random(random));
        Some(Membership {
            group,
            epoch,
            voter_set: Some(VoterSet { generation: GenerationId::random(random), voters }),
        })
    }

    /// Rule 7. As a master with voters: the next step towards the voters that it should have.
    ///
    /// Call it regularly, and after each vote while [`is_changing_voters`](Self::is_changing_voters).
    pub fn review(&mut self, attendance: Attendance<'_>) -> Option<Announcement> {
        let (membership, votes) = (self.membership.as_ref()?, self.leadership.as_mut()?);
        let VoterSet { generation, voters } = membership.voter_set.as_ref()?;
        let is_following = |node| attendance.followers.iter().any(|it| it.node == node);
        votes.retain_votes(|node| voters.contains(&node) || is_following(node));
        let review =
            Review { master: self.identity.node, voters, votes, attendance, waived: self.waived };
        Some(match self.seating.review(&review)? {
            Step::Probe => Announcement::Probe,
            Step::Report(report) => Announcement::Seats(report),
            Step::Change(voters) => Announcement::Membership(Membership {
                voter_set: Some(VoterSet { generation: *generation, voters }),
                ..*membership
            }),
        })
    }

    /// As a master: whether a change of voters is being prepared, or has yet to be confirmed.
    #[inline]
    pub fn is_changing_voters(&self) -> bool {
        let leadership = self.leadership.as_ref();
        leadership
            .is_some_and(|it| it.confirmed_membership().is_none() || self.seating.is_probing())
    }

    /// As a master that is not changing its voters: a report for the replicas of its replicas, which
    /// it cannot see join.
    pub fn seat_report(&self, size: usize) -> Option<SeatReport> {
        let votes = self.leadership.as_ref().filter(|_| !self.is_changing_voters())?;
        Some(SeatReport::of(&self.voter_set()?.voters, votes, size))
    }

    /// Rule 4. As a master: a server, itself included, acknowledges `offset`. Says whether more is
    /// confirmed.
    pub fn count_vote(&mut self, node: NodeId, offset: Offset) -> bool {
        let voter_set = self
            .membership
            .as_ref()
            .and_then(|membership| membership.voter_set.as_ref())
            .or(self.identity.voter_set.as_ref());
        let (Some(leadership), Some(voter_set)) = (&mut self.leadership, voter_set) else {
            return false;
        };
        leadership.note_vote(node, offset);
        leadership.count(&voter_set.voters, self.waived)
    }

    /// As a master: how much of the stream no failover can undo.
    #[inline]
    pub fn confirmed(&self) -> Option<Offset> {
        self.leadership.as_ref()?.confirmed()
    }
}
