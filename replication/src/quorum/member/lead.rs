//! Becoming master, and counting and changing the voters as one.

use super::{Member, Recovery};
use crate::Offset;
use crate::quorum::leadership::Leadership;
use crate::quorum::roster::MAX_VOTERS;
use crate::quorum::{
    Answer, CharterId, Electorate, Epoch, Follower, GroupId, NodeId, Roster, Rule, Verdict, judge,
};

/// A promotion that was accepted. The host becomes master and appends the roster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promotion {
    /// The marker.
    pub roster: Roster,
    /// Whether confirmed writes may be gone.
    pub may_have_lost_writes: bool,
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
        let (Some(group), Some(mut electorate)) = (self.identity.group, own.electorate.clone())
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
                electorate.voters.retain(|&voter| {
                    voter != own.node && answers.iter().any(|answer| answer.node == voter)
                });
                electorate.voters.push(own.node);
            }
        }
        (self.answer, self.recovery) = (None, Recovery::Done);
        self.lead();
        Ok(Promotion {
            roster: Roster { group, epoch, electorate: Some(electorate) },
            may_have_lost_writes: verdict != Verdict::Safe,
        })
    }

    /// As a master with no voters yet: the first roster, once `size` servers can vote.
    pub fn found(
        &mut self,
        followers: &[Follower],
        size: usize,
        random: &mut impl rand::Rng,
    ) -> Option<Roster> {
        let mut voters = vec![self.identity.node];
        for follower in followers {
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
        Some(Roster {
            group,
            epoch,
            electorate: Some(Electorate { charter: CharterId::random(random), voters }),
        })
    }

    /// Rule 7. As a master: the next roster, if a voter should be added or removed. `now` is in milliseconds.
    pub fn review(&mut self, followers: &[Follower], size: usize, now: u64) -> Option<Roster> {
        let (roster, own) = (self.roster.as_ref()?, self.identity.node);
        let Electorate { charter, voters } = roster.electorate.as_ref()?;
        let voters = self.leadership.as_mut()?.next_voters(
            (own, voters),
            followers,
            (size, now),
            self.waived,
        )?;
        Some(Roster { electorate: Some(Electorate { charter: *charter, voters }), ..*roster })
    }

    /// Rule 4. As a master: a server, itself included, vouches for `offset`. Says whether more is confirmed.
    pub fn count_vote(&mut self, node: NodeId, offset: Offset) -> bool {
        let electorate = self
            .roster
            .as_ref()
            .and_then(|roster| roster.electorate.as_ref())
            .or(self.identity.electorate.as_ref());
        let (Some(leadership), Some(electorate)) = (&mut self.leadership, electorate) else {
            return false;
        };
        leadership.note_vote(node, offset);
        leadership.count(&electorate.voters, self.waived)
    }

    /// As a master: how much of the stream no failover can undo.
    #[inline]
    pub fn confirmed(&self) -> Option<Offset> {
        self.leadership.as_ref()?.confirmed()
    }
}
