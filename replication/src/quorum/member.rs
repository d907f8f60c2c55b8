//! One server's part in its group.

use super::leadership::Leadership;
use super::roster::MAX_VOTERS;
use super::{
    Answer, Applicant, CharterId, Consent, Electorate, Epoch, Follower, GroupId, Identity,
    LogState, NodeId, Objection, Offer, Rank, Roster, Rule, Standing, Verdict, judge,
};
use crate::{Offset, Position};

/// What a server's data amounts to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holdings {
    /// Where it stands, if it has a history.
    pub position: Option<Position>,
    /// Whether there are any keys.
    pub has_keys: bool,
}

impl Holdings {
    fn offset(self) -> Offset {
        self.position.map_or(Offset(0), |position| position.offset)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Recovery {
    Done,
    /// It may have forgotten what it vouched for, and has yet to meet a master.
    Needed,
    /// It is whole again once it has this much of its master's stream.
    Until(Offset),
}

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

/// What a server is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// For a majority to hold its marker.
    Marker,
    /// For an epoch to promote it, or to name its master.
    Epoch,
    /// To catch up, after a restart.
    CatchUp,
}

/// One server's state under the rules.
#[derive(Clone, Debug)]
pub struct Member {
    identity: Identity,
    is_saved: bool,
    /// The last roster in its data.
    roster: Option<Roster>,
    recovery: Recovery,
    /// Its answer to the fence that still holds it. A restart forgets this, and so does following anyone.
    answer: Option<Answer>,
    leadership: Option<Leadership>,
    waived: Option<Rule>,
}

impl Member {
    /// A server that is starting, with its state file and before its data is loaded.
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            is_saved: true,
            roster: None,
            recovery: Recovery::Done,
            answer: None,
            leadership: None,
            waived: None,
        }
    }

    /// Breaks one rule from now on. Call it before [`loaded`](Self::loaded).
    #[doc(hidden)]
    pub fn waive(&mut self, rule: Rule) {
        self.waived = Some(rule);
    }

    /// Notes a roster found in the data on disk.
    pub fn replay(&mut self, roster: Option<Roster>) {
        self.roster = roster;
    }

    /// The data on disk is loaded, up to `offset` if that is known, and from a log if `from_log`.
    pub fn loaded(&mut self, offset: Option<Offset>, from_log: bool, was_master: bool) {
        // Data that was copied here, or is from another period, says nothing of this server's votes.
        let charter = |electorate: &Option<Electorate>| {
            electorate.as_ref().map(|electorate| electorate.charter)
        };
        let identity = &self.identity;
        self.roster.take_if(|roster| {
            Some(roster.group) != identity.group
                || charter(&roster.electorate) != charter(&identity.electorate)
        });
        let is_complete = match self.identity.log {
            LogState::Lossy => false,
            LogState::Synced => from_log && offset.is_some(),
            LogState::ClosedAt(closed) => offset == Some(closed),
        };
        if self.has_voters()
            && !(is_complete && self.roster.is_some())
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
            self.lead().note_roster(offset.unwrap_or_default());
        }
    }

    fn lead(&mut self) -> &mut Leadership {
        self.leadership.insert(Leadership::default())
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

    /// The last roster in the data, to be saved with it.
    pub fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref()
    }

    /// Whether the quorum rules are in force, so that only an epoch can make it master.
    #[inline]
    pub fn has_voters(&self) -> bool {
        self.identity.electorate.is_some()
    }

    /// The voters that go with its data or, while that may be old, the last that it has heard of.
    pub fn electorate(&self) -> Option<&Electorate> {
        let in_data = self.roster.as_ref().filter(|_| !self.is_recovering());
        in_data.and_then(|roster| roster.electorate.as_ref()).or(self.identity.electorate.as_ref())
    }

    /// Whether it is the master of an epoch.
    #[inline]
    pub fn is_leading(&self) -> bool {
        self.leadership.is_some()
    }

    /// Whether it may have forgotten what it vouched for.
    pub fn is_recovering(&self) -> bool {
        self.recovery != Recovery::Done
    }

    /// What it is waiting for, if anything.
    pub fn wait(&self) -> Option<Wait> {
        match &self.leadership {
            Some(leadership) => leadership.confirmed().is_none().then_some(Wait::Marker),
            None if self.answer.is_some() => Some(Wait::Epoch),
            None => self.is_recovering().then_some(Wait::CatchUp),
        }
    }

    /// The rank of its data, which stands at `offset`.
    pub fn rank(&self, offset: Offset) -> Rank {
        let roster =
            self.roster.as_ref().filter(|roster| roster.electorate.is_some() && self.has_voters());
        let epoch = |roster: &Roster| {
            if self.waived == Some(Rule::EpochInRank) { Epoch(0) } else { roster.epoch }
        };
        roster.map_or(Rank::default(), |roster| Rank { epoch: epoch(roster), offset })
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
    }

    /// Gives up its votes for good, by taking a new name. It keeps its group unless it is `moving`.
    pub fn resign(&mut self, node: NodeId, moving: bool) {
        self.change(|old| {
            *old = Identity {
                group: old.group.filter(|_| !moving),
                is_supervised: old.is_supervised,
                ..Identity::new(node)
            }
        });
        (self.roster, self.recovery, self.answer, self.leadership) =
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
        let (node, rank, electorate) =
            (self.identity.node, self.rank(offset), self.electorate().cloned());
        Ok(self
            .answer
            .insert(Answer {
                node,
                promise: epoch,
                rank,
                is_recovering: self.is_recovering(),
                electorate,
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

    /// A roster has entered its data: appended by itself and ending at `end`, taken from the
    /// stream, or come with a snapshot.
    pub fn apply(&mut self, roster: Roster, end: Offset) {
        self.change(|identity| {
            (identity.group, identity.electorate) = (Some(roster.group), roster.electorate.clone());
            identity.promise = identity.promise.max(roster.epoch);
        });
        self.leadership.iter_mut().for_each(|leadership| leadership.note_roster(end));
        self.roster = Some(roster);
    }

    /// Its data was discarded, or replaced by some that has no roster.
    pub fn lose_data(&mut self) {
        self.roster = None;
        if self.has_voters() && self.recovery == Recovery::Done {
            self.recovery = Recovery::Needed;
            self.expect_of_log(LogState::Lossy);
        }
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

    /// What it says of itself to a master.
    pub fn applicant(&self, may_vote: bool) -> Applicant {
        Applicant { node: self.identity.node, promise: self.identity.promise, may_vote }
    }

    /// What it is to a would-be replica, with its data at `offset`.
    pub fn standing(&self, offset: Offset) -> Standing {
        match (&self.identity.electorate, &self.roster) {
            (None, _) => Standing::Plain,
            (Some(electorate), Some(roster)) if self.is_leading() => {
                Standing::Leading(electorate.charter, roster.epoch)
            }
            (Some(electorate), _) => Standing::Relaying(electorate.charter, self.rank(offset)),
        }
    }

    /// Decides whether to follow a server, whose `offer` is absent if it is not Picket.
    pub fn consider(
        &mut self,
        offer: Option<&Offer>,
        own: Holdings,
        consent: Consent,
        random: &mut impl rand::Rng,
    ) -> Result<(), Objection> {
        match self.objection(offer, own, consent) {
            None => {}
            // An operator can move a server out of its group, but cannot make a voter forget its votes.
            Some(Objection::OtherGroup | Objection::NoVoters) if consent == Consent::Operator => {
                self.resign(NodeId::random(random), true)
            }
            Some(objection) => return Err(objection),
        }
        self.answer = None;
        if let Some(Offer { standing: Standing::Leading(_, epoch), offset, .. }) = offer {
            self.change(|identity| identity.promise = identity.promise.max(*epoch));
            if self.is_recovering() {
                self.recovery = Recovery::Until(*offset);
            }
        }
        Ok(())
    }

    fn objection(
        &self,
        offer: Option<&Offer>,
        own: Holdings,
        consent: Consent,
    ) -> Option<Objection> {
        let charter = self.identity.electorate.as_ref().map(|electorate| electorate.charter);
        let Some(offer) = offer else { return charter.map(|_| Objection::NoVoters) };
        let is_ours = |other| charter.is_none_or(|charter| charter == other);
        let is_guarded = self.identity.is_supervised && own.has_keys && consent == Consent::None;
        let is_rewound = || {
            (self.identity.group.is_some() && offer.group.is_none())
                || own.position.is_some_and(|own| offer.rewinds(own))
        };
        match offer.standing {
            _ if self.identity.group.zip(offer.group).is_some_and(|(own, other)| own != other) => {
                Some(Objection::OtherGroup)
            }
            Standing::Leading(other, _) | Standing::Relaying(other, _) if !is_ours(other) => {
                Some(Objection::NoVoters)
            }
            Standing::Leading(_, epoch) => {
                (epoch < self.identity.promise).then_some(Objection::StaleEpoch)
            }
            Standing::Relaying(_, rank) => {
                (rank < self.rank(own.offset())).then_some(Objection::Behind)
            }
            Standing::Plain if charter.is_some() => Some(Objection::NoVoters),
            Standing::Plain => (is_guarded && is_rewound()).then_some(Objection::Rewound),
        }
    }

    /// As a replica whose link is up: it holds `offset` of its master's stream, as safely as it
    /// ever will. Returns what it may vouch for, which is nothing while its identity is unsaved.
    pub fn vouch(&mut self, offset: Offset) -> Option<Offset> {
        if matches!(self.recovery, Recovery::Until(goal) if offset >= goal) {
            self.recovery = Recovery::Done;
        }
        self.is_saved.then_some(offset)
    }
}
