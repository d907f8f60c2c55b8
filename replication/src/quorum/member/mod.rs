//! One server's part in its group.

mod follow;
mod lead;

pub use self::follow::{Adoption, Holdings};
pub use self::lead::{Announcement, NotPromoted, Promotion};
use super::leadership::Leadership;
use super::seating::Seating;
use super::{
    Answer, Epoch, GroupLayout, Identity, LogState, Membership, NodeId, Rank, Rule, VoterSet,
};
use crate::Offset;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Recovery {
    Done,
    /// It may have forgotten what it acknowledged, and has yet to meet a master.
    Needed,
    /// It is whole again once it has this much of its master's stream.
    Until(Offset),
}

/// How far a server has come, since it started, in becoming one that its group can rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Joining {
    /// The master may yet have to change its voters to take it in.
    AwaitingSeat,
    /// A failover could not count on it, since no sentinel has ever found it.
    AwaitingSentinel,
    Done,
}

/// What a server is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// For a majority to hold its marker.
    Marker,
    /// For an epoch to promote it, or to name its master.
    Epoch,
    /// To catch up, after a restart.
    CatchUp,
    /// For its master to make it a voter, or to find that no voter is missing.
    Seat,
    /// For the sentinels that watch its master to find it.
    Sentinel,
}

/// One server's state under the rules.
#[derive(Clone, Debug)]
pub struct Member {
    identity: Identity,
    is_saved: bool,
    /// The last membership record in its data.
    membership: Option<Membership>,
    recovery: Recovery,
    /// Its answer to the fence that still holds it. A restart forgets this, and so does following anyone.
    answer: Option<Answer>,
    leadership: Option<Leadership>,
    seating: Seating,
    joining: Joining,
    waived: Option<Rule>,
}

impl Member {
    /// A server that is starting, with its state file and before its data is loaded.
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            is_saved: true,
            membership: None,
            recovery: Recovery::Done,
            answer: None,
            leadership: None,
            seating: Seating::default(),
            joining: Joining::AwaitingSeat,
            waived: None,
        }
    }

    /// Breaks one rule from now on. Call it before [`loaded`](Self::loaded).
    #[doc(hidden)]
    pub fn waive(&mut self, rule: Rule) {
        self.waived = Some(rule);
    }

    /// Notes a membership record found in the data on disk.
    pub fn replay(&mut self, membership: Option<Membership>) {
        self.membership = membership;
    }

    /// The data on disk is loaded, up to `offset` if that is known, and from a log if `from_log`.
    pub fn loaded(&mut self, offset: Option<Offset>, from_log: bool, was_master: bool) {
        // Data that was copied here, or is from another period, says nothing of this server's votes.
        let generation =
            |voter_set: &Option<VoterSet>| voter_set.as_ref().map(|voter_set| voter_set.generation);
        let identity = &self.identity;
        self.membership.take_if(|membership| {
            Some(membership.group) != identity.group
                || generation(&membership.voter_set) != generation(&identity.voter_set)
        });
        let is_complete = match self.identity.log {
            LogState::Lossy => false,
            LogState::Synced => from_log && offset.is_some(),
            LogState::ClosedAt(closed) => offset == Some(closed),
        };
        if self.has_voters()
            && !(is_complete && self.membership.is_some())
            && self.waived != Some(Rule::Recover)
        {
            self.recovery = Recovery::Needed;
        }
        if self.identity.log != LogState::Synced || self.is_recovering() {
            self.expect_of_log(LogState::Lossy);
        }
        if self.waived == Some(Rule::StoredPromise) {
            self.identity.promise = Epoch(0);
        }
        if self.waived == Some(Rule::NeverResume) && was_master && self.has_voters() {
            self.recovery = Recovery::Done;
            self.lead().note_membership(offset.unwrap_or_default());
        }
    }

    fn change(&mut self, change: impl FnOnce(&mut Identity)) {
        let before = self.identity.clone();
        change(&mut self.identity);
        self.is_saved &= self.identity == before;
    }

    /// What is kept in the state file.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The identity, if it has changed since it was last stored.
    #[inline]
    pub fn unsaved(&self) -> Option<&Identity> {
        (!self.is_saved).then_some(&self.identity)
    }

    /// The identity is on disk.
    pub fn mark_saved(&mut self) {
        self.is_saved = true;
    }

    /// The last membership record in the data, to be saved with it.
    pub fn membership(&self) -> Option<&Membership> {
        self.membership.as_ref()
    }

    /// Whether the quorum rules are in force, so that only an epoch can make it master.
    #[inline]
    pub fn has_voters(&self) -> bool {
        self.identity.voter_set.is_some()
    }

    /// The voters that go with its data or, while that may be old, the last that it has heard of.
    pub fn voter_set(&self) -> Option<&VoterSet> {
        let in_data = self.membership.as_ref().filter(|_| !self.is_recovering());
        in_data
            .and_then(|membership| membership.voter_set.as_ref())
            .or(self.identity.voter_set.as_ref())
    }

    /// Whether it is the master of an epoch.
    #[inline]
    pub fn is_leading(&self) -> bool {
        self.leadership.is_some()
    }

    /// Whether it may have forgotten what it acknowledged.
    pub fn is_recovering(&self) -> bool {
        self.recovery != Recovery::Done
    }

    /// Whether it is one of the voters that it knows.
    pub fn is_voter(&self) -> bool {
        self.voter_set().is_some_and(|known| known.voters.contains(&self.identity.node))
    }

    /// Whether it has finished joining its group, so that another server may be stopped.
    pub fn has_joined(&self) -> bool {
        self.joining == Joining::Done && !self.is_recovering()
    }

    /// What it is waiting for, if anything. `wants_seat` is false if it cannot be made a voter.
    pub fn wait(&self, wants_seat: bool) -> Option<Wait> {
        match &self.leadership {
            Some(leadership) => leadership.confirmed().is_none().then_some(Wait::Marker),
            None if self.answer.is_some() => Some(Wait::Epoch),
            None if self.is_recovering() => Some(Wait::CatchUp),
            None if !(wants_seat && self.has_voters()) => None,
            None => match self.joining {
                Joining::AwaitingSeat => Some(Wait::Seat),
                Joining::AwaitingSentinel => Some(Wait::Sentinel),
                Joining::Done => None,
            },
        }
    }

    /// The rank of its data, which stands at `offset`.
    pub fn rank(&self, offset: Offset) -> Rank {
        let membership = self
            .membership
            .as_ref()
            .filter(|membership| membership.voter_set.is_some() && self.has_voters());
        let epoch = |membership: &Membership| {
            if self.waived == Some(Rule::EpochInRank) { Epoch(0) } else { membership.epoch }
        };
        membership.map_or(Rank::default(), |membership| Rank { epoch: epoch(membership), offset })
    }

    /// Says what a restart could expect of the disk from now on. `Synced` binds the host to vouch
    /// only for what it has synced.
    pub fn expect_of_log(&mut self, log: LogState) {
        let log = if self.is_recovering() || !self.has_voters() { LogState::Lossy } else { log };
        if log != self.identity.log {
            self.change(|identity| identity.log = log);
        }
    }

    /// Notes whether Picket's sentinels watch it.
    pub fn supervise(&mut self, is_supervised: bool) {
        self.change(|identity| identity.is_supervised = is_supervised);
        if self.joining == Joining::AwaitingSentinel {
            self.joining = Joining::Done;
        }
    }

    /// Remembers where a sentinel says that the group's servers are.
    pub fn note_layout(&mut self, layout: GroupLayout) {
        self.change(|identity| identity.layout = Some(layout));
    }

    /// Notes whether it is the replica of a master with voters. A sentinel that can reach none of
    /// them learns from this that the server must not be promoted.
    pub fn note_masters_voters(&mut self, has_voters: bool) {
        if has_voters != self.identity.follows_voters {
            self.change(|identity| identity.follows_voters = has_voters);
        }
    }

    /// Notes whether its data lacks a write that its offset claims.
    pub fn note_divergence(&mut self, has_diverged: bool) {
        if has_diverged != self.identity.has_diverged {
            self.change(|identity| identity.has_diverged = has_diverged);
        }
    }

    /// Its durability is now async. If it is the master, that ends quorum durability for the whole
    /// group, and it must append the membership record that is returned.
    pub fn leave_quorum(&mut self, random: &mut impl rand::Rng) -> Option<Membership> {
        let Some(group) = self.identity.group.filter(|_| self.is_leading()) else {
            self.resign(NodeId::random(random), false);
            return None;
        };
        self.end_quorum(random);
        // The replicas then resign too, or they could elect a master that lacks what follows.
        Some(Membership { group, epoch: Epoch(0), voter_set: None })
    }

    fn end_quorum(&mut self, random: &mut impl rand::Rng) {
        let ended = self.identity.voter_set.as_ref().map(|voter_set| voter_set.generation);
        self.resign(NodeId::random(random), false);
        self.change(|identity| identity.ended = ended);
    }

    /// Gives up its votes for good, by taking a new name. It keeps its group unless it is `moving`.
    fn resign(&mut self, node: NodeId, moving: bool) {
        self.change(|old| {
            *old = Identity {
                group: old.group.filter(|_| !moving),
                layout: old.layout.take().filter(|_| !moving),
                is_supervised: old.is_supervised,
                has_diverged: old.has_diverged,
                ..Identity::new(node)
            }
        });
        (self.membership, self.recovery, self.answer, self.leadership) =
            (None, Recovery::Done, None, None);
    }

    /// Rule 1. The host must then stop being master, and end its link. The error is the promise.
    pub fn fence(&mut self, epoch: Epoch, offset: Offset) -> Result<Answer, Epoch> {
        if epoch <= self.identity.promise {
            return Err(self.identity.promise);
        }
        if self.waived != Some(Rule::Fence) {
            self.change(|identity| identity.promise = epoch);
            self.step_down();
        }
        let (node, rank, voter_set) =
            (self.identity.node, self.rank(offset), self.voter_set().cloned());
        Ok(self
            .answer
            .insert(Answer {
                node,
                promise: epoch,
                rank,
                is_recovering: self.is_recovering(),
                voter_set,
            })
            .clone())
    }

    /// It is no longer master, or its link has ended.
    pub fn step_down(&mut self) {
        self.leadership = None;
        if self.is_recovering() {
            self.recovery = Recovery::Needed;
        }
    }

    /// A membership record has entered its data, and ends at `end`. A replica goes through
    /// [`adopt`](Self::adopt).
    pub fn apply(&mut self, membership: Membership, end: Offset) {
        self.change(|identity| {
            (identity.group, identity.voter_set) =
                (Some(membership.group), membership.voter_set.clone());
            identity.promise = identity.promise.max(membership.epoch);
        });
        self.leadership.iter_mut().for_each(|leadership| leadership.note_membership(end));
        self.membership = Some(membership);
    }

    fn lose_data(&mut self) {
        self.membership = None;
        if self.has_voters() && self.recovery == Recovery::Done {
            self.recovery = Recovery::Needed;
            self.expect_of_log(LogState::Lossy);
        }
    }
}
