//! A master's count of what each voter holds, and so of what is confirmed.

use super::{NodeId, Rule, majority};
use crate::Offset;

/// What a master knows within its own epoch.
#[derive(Clone, Debug, Default)]
pub(super) struct Leadership {
    /// Where its latest membership record ends. The first is its marker.
    last_change: Option<Offset>,
    confirmed: Option<Offset>,
    /// The highest offset that each voter and each follower has acknowledged, the master among them.
    votes: Vec<(NodeId, Offset)>,
}

impl Leadership {
    pub(super) fn confirmed(&self) -> Option<Offset> {
        self.confirmed
    }

    /// Where the latest membership record ends, if a majority holds it.
    pub(super) fn confirmed_membership(&self) -> Option<Offset> {
        self.last_change.filter(|&end| self.confirmed >= Some(end))
    }

    pub(super) fn note_membership(&mut self, end: Offset) {
        self.last_change = Some(end);
    }

    pub(super) fn vote_of(&self, node: NodeId) -> Option<Offset> {
        self.votes.iter().find(|(voter, _)| *voter == node).map(|&(_, offset)| offset)
    }

    pub(super) fn note_vote(&mut self, node: NodeId, offset: Offset) {
        match self.votes.iter_mut().find(|(voter, _)| *voter == node) {
            Some((_, acknowledged)) => *acknowledged = offset.max(*acknowledged),
            None => self.votes.push((node, offset)),
        }
    }

    pub(super) fn retain_votes(&mut self, is_wanted: impl Fn(NodeId) -> bool) {
        self.votes.retain(|&(node, _)| is_wanted(node));
    }

    /// Moves the confirmed offset on if the votes allow, and says whether it did.
    pub(super) fn count(&mut self, voters: &[NodeId], waived: Option<Rule>) -> bool {
        let needed = majority(voters.len()) - usize::from(waived == Some(Rule::Confirm));
        let votes = || voters.iter().filter_map(|&voter| self.vote_of(voter));
        let held = votes()
            .filter(|&offset| votes().filter(|&other| other >= offset).count() >= needed)
            .max();
        // An older entry that a majority holds can still be overruled, until the marker is held too.
        // And a new voter would not know that it had voted, until it holds the membership record
        // that names it.
        let held = held.filter(|&held| {
            self.last_change.is_some_and(|membership| held >= membership)
                || waived == Some(Rule::Marker)
        });
        let has_moved = held > self.confirmed;
        self.confirmed = self.confirmed.max(held);
        has_moved
    }
}
