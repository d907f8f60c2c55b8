//! A master's count of its voters.

use super::{NodeId, Rule, majority};
use crate::Offset;

/// A voter that has been away for this many milliseconds is replaced, if there is a spare.
const REPLACE_AFTER: u64 = 1000;

/// A replica that is online and may vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct Follower {
    pub node: NodeId,
    pub promise: super::Epoch,
}

#[derive(Clone, Debug)]
struct Tally {
    node: NodeId,
    vouched: Offset,
    /// When it last had all that was confirmed.
    level_at: u64,
}

/// What a master knows within its own epoch.
#[derive(Clone, Debug, Default)]
pub(super) struct Leadership {
    /// Where its latest roster ends. The first is its marker.
    last_change: Option<Offset>,
    confirmed: Option<Offset>,
    /// What was confirmed at the last review of the voters.
    last_goal: Option<Offset>,
    /// Each voter and each follower, the master among them.
    tallies: Vec<Tally>,
}

impl Leadership {
    pub(super) fn confirmed(&self) -> Option<Offset> {
        self.confirmed
    }

    pub(super) fn note_roster(&mut self, end: Offset) {
        self.last_change = Some(end);
    }

    fn tally(&self, node: NodeId) -> Option<&Tally> {
        self.tallies.iter().find(|tally| tally.node == node)
    }

    pub(super) fn note_vote(&mut self, node: NodeId, offset: Offset) {
        match self.tallies.iter_mut().find(|tally| tally.node == node) {
            Some(tally) => tally.vouched = tally.vouched.max(offset),
            None => self.tallies.push(Tally { node, vouched: offset, level_at: u64::MAX }),
        }
    }

    /// Moves the confirmed offset on if the votes allow, and says whether it did.
    pub(super) fn count(&mut self, voters: &[NodeId], waived: Option<Rule>) -> bool {
        let needed = majority(voters.len()) - usize::from(waived == Some(Rule::Confirm));
        let votes =
            || voters.iter().filter_map(|&voter| self.tally(voter)).map(|tally| tally.vouched);
        let held = votes()
            .filter(|&offset| votes().filter(|&other| other >= offset).count() >= needed)
            .max();
        // An older entry that a majority holds can still be overruled, until the marker is held too.
        // And a new voter would not know that it had voted, until it holds the roster that names it.
        let held = held.filter(|&held| {
            self.last_change.is_some_and(|roster| held >= roster) || waived == Some(Rule::Marker)
        });
        let has_moved = held > self.confirmed;
        self.confirmed = self.confirmed.max(held);
        has_moved
    }

    /// The voters as they should be next, if a change is wanted and allowed.
    pub(super) fn next_voters(
        &mut self,
        (own, voters): (NodeId, &[NodeId]),
        followers: &[Follower],
        (size, now): (usize, u64),
        waived: Option<Rule>,
    ) -> Option<Vec<NodeId>> {
        let is_present =
            |node| node == own || followers.iter().any(|follower| follower.node == node);
        voters.iter().for_each(|&voter| self.note_vote(voter, Offset(0)));
        self.tallies.retain(|tally| voters.contains(&tally.node) || is_present(tally.node));
        let confirmed = self.confirmed;
        // Under load every replica is a little behind, so each is measured against the last review.
        let goal = std::mem::replace(&mut self.last_goal, confirmed);
        for tally in &mut self.tallies {
            if tally.level_at == u64::MAX || (is_present(tally.node) && Some(tally.vouched) >= goal)
            {
                tally.level_at = now;
            }
        }
        if (confirmed.is_none() || confirmed < self.last_change) && waived != Some(Rule::OneChange)
        {
            return None;
        }
        let others = || self.tallies.iter().filter(|tally| tally.node != own);
        let weakest = others()
            .filter(|tally| voters.contains(&tally.node))
            .min_by_key(|tally| (tally.level_at, tally.vouched));
        if voters.len() > size {
            let leaving = weakest?.node;
            return Some(voters.iter().copied().filter(|&voter| voter != leaving).collect());
        }
        let has_lost_one =
            weakest.is_some_and(|tally| now.saturating_sub(tally.level_at) >= REPLACE_AFTER);
        let spare = others().find(|tally| {
            !voters.contains(&tally.node) && goal.is_some_and(|goal| tally.vouched >= goal)
        })?;
        (has_lost_one || voters.len() < size).then(|| [voters, &[spare.node]].concat())
    }
}
