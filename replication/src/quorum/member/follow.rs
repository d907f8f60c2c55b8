//! Choosing whom to follow, and taking membership records from it.

use super::{Joining, Member, Recovery};
use crate::quorum::{
    Applicant, Consent, Membership, NodeId, Objection, Offer, QuorumRole, SeatReport,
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

/// What taking its master's membership record did to a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Adoption {
    /// The replica keeps its node id.
    Held,
    /// The group has left quorum durability. The replica has a new node id, and must reconnect to tell
    /// its master.
    Resigned,
}

impl Member {
    /// What it says of itself to a master.
    pub fn applicant(&self, may_vote: bool) -> Applicant {
        Applicant { node: self.identity.node, promise: self.identity.promise, may_vote }
    }

    /// What it is to a would-be replica, with its data at `offset`.
    pub fn quorum_role(&self, offset: Offset) -> QuorumRole {
        match (&self.identity.voter_set, &self.membership) {
            (None, _) => QuorumRole::Plain,
            (Some(voter_set), Some(membership)) if self.is_leading() => {
                QuorumRole::Leading(voter_set.generation, membership.epoch)
            }
            (Some(voter_set), _) => QuorumRole::Relaying(voter_set.generation, self.rank(offset)),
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
        let offer_with_voters = offer.filter(|offer| offer.quorum_role != QuorumRole::Plain);
        self.note_masters_voters(offer_with_voters.is_some());
        match offer_with_voters {
            Some(offer) => {
                self.change(|identity| identity.ended = None);
                if !offer.reports_seats {
                    self.joining = Joining::Done;
                } else if !self.has_voters() {
                    self.joining = Joining::AwaitingSeat;
                }
            }
            None => self.joining = Joining::Done,
        }
        if let Some(Offer { quorum_role: QuorumRole::Leading(_, epoch), offset, .. }) = offer {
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
        let generation = self.identity.voter_set.as_ref().map(|voter_set| voter_set.generation);
        let Some(offer) = offer else { return generation.map(|_| Objection::NoVoters) };
        let is_ours = |other| generation.is_none_or(|generation| generation == other);
        let is_guarded = self.identity.is_supervised && own.has_keys && consent == Consent::None;
        let is_rewound = || {
            (self.identity.group.is_some() && offer.group.is_none())
                || own.position.is_some_and(|own| offer.rewinds(own))
        };
        match offer.quorum_role {
            _ if self.identity.group.zip(offer.group).is_some_and(|(own, other)| own != other) => {
                Some(Objection::OtherGroup)
            }
            QuorumRole::Leading(other, _) | QuorumRole::Relaying(other, _) if !is_ours(other) => {
                Some(Objection::NoVoters)
            }
            QuorumRole::Leading(_, epoch) => {
                (epoch < self.identity.promise).then_some(Objection::StaleEpoch)
            }
            // Following anyone voids its answer to the fence, and it may be about to be promoted.
            QuorumRole::Relaying(..) if self.answer.is_some() && consent == Consent::None => {
                Some(Objection::Fenced)
            }
            QuorumRole::Relaying(_, rank) => {
                (rank < self.rank(own.offset())).then_some(Objection::Behind)
            }
            QuorumRole::Plain if generation.is_some() => Some(Objection::NoVoters),
            QuorumRole::Plain => (is_guarded && is_rewound()).then_some(Objection::Rewound),
        }
    }

    /// As a replica: takes a membership record from the stream, unless the master's offer
    /// [outdates](Offer::outdates) it, or the one that came with a snapshot. `None` means that its
    /// data was discarded, or replaced by some that has no membership record.
    ///
    /// A voter resigns on a membership record that has no voters. If it kept its vote, it could
    /// help to elect a master that lacks what this one now confirms alone.
    pub fn adopt(
        &mut self,
        membership: Option<Membership>,
        random: &mut impl rand::Rng,
    ) -> Adoption {
        let Some(membership) = membership else {
            self.lose_data();
            return Adoption::Held;
        };
        let resigns = membership.voter_set.is_none() && self.has_voters();
        if resigns {
            self.end_quorum(random);
        }
        self.apply(membership, Offset(0));
        if resigns { Adoption::Resigned } else { Adoption::Held }
    }

    /// As a replica: takes a report that starts at `offset` of the stream that `offer` introduced.
    pub fn note_seats(&mut self, report: SeatReport, offset: Offset, offer: &Offer) {
        // A spare is not needed if every voter has shown life since the spare connected.
        let is_spare = report.held_by_all > Some(offer.offset);
        // A replica's replica is no spare: the master cannot see it. A sentinel will repoint it.
        let is_misdirected =
            offer.has_sentinel && matches!(offer.quorum_role, QuorumRole::Relaying(..));
        let is_settled = self.is_voter() || is_spare && !is_misdirected;
        // A report from before this link is old news, which a restarted server meets again.
        if is_settled && offset >= offer.offset && self.joining != Joining::Done {
            let is_unseen = offer.has_sentinel && !self.identity.is_supervised;
            self.joining = if is_unseen { Joining::AwaitingSentinel } else { Joining::Done };
        }
    }

    /// Whether it gives its data to other servers even while it has no master. A server that cannot
    /// be promoted does, since it may hold confirmed writes that the next master needs.
    pub fn serves_without_master(&self, may_be_promoted: bool) -> bool {
        self.has_voters() && self.membership.is_some() && !(may_be_promoted && self.is_voter())
    }

    /// As a replica whose link is up: it holds `offset` of its master's stream, as safely as it
    /// ever will. That may end its recovery.
    pub fn note_held(&mut self, offset: Offset) {
        if matches!(self.recovery, Recovery::Until(goal) if offset >= goal) {
            self.recovery = Recovery::Done;
        }
    }

    /// Whether the server may acknowledge what it holds. It may not while its identity is unsaved.
    pub fn may_acknowledge(&self) -> bool {
        self.is_saved
    }
}
