//! What two Picket servers tell each other before `PSYNC`.

use std::fmt;
use std::str::FromStr;

use super::ids::{OrDash, Words};
use super::{Epoch, GenerationId, GroupId, Membership, NodeId, Rank};
use crate::{History, Offset, Position, Refusal, ReplicationId};

/// A would-be replica: `REPLCONF picket <this>`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Applicant {
    /// Who it is.
    pub node: NodeId,
    /// The highest epoch that it has accepted.
    pub promise: Epoch,
    /// Whether it may be given a seat: its durability is quorum, and its priority lets it be promoted.
    pub may_vote: bool,
}

impl fmt::Display for Applicant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "picket-applicant-1 {} {} {}", self.node, self.promise, self.may_vote)
    }
}

impl FromStr for Applicant {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut words = Words::of(text, "picket-applicant-1")?;
        Ok(Self { node: words.next()?, promise: words.next()?, may_vote: words.next()? })
    }
}

/// What a server is to those who would follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QuorumRole {
    /// It knows of no voters.
    Plain,
    /// It is the master of this epoch.
    Leading(GenerationId, Epoch),
    /// It is a replica in a group with voters.
    Relaying(GenerationId, Rank),
}

/// The answer to an [`Applicant`]. The `PSYNC` that follows is refused if it no longer holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The server's group.
    pub group: Option<GroupId>,
    /// Its place in that group.
    pub quorum_role: QuorumRole,
    /// The streams that its data continues.
    pub history: History,
    /// How far it has come.
    pub offset: Offset,
    /// Whether the stream carries [`SeatReport`](super::SeatReport)s. It does not if the master, or
    /// a server that relays it, is of a release that has none.
    pub reports_seats: bool,
    /// Whether it has voters and a Picket sentinel watches it, so that one will find its replicas too.
    pub has_sentinel: bool,
    /// Whether its data lacks a write of its own master's, and so would any copy of that data.
    pub has_diverged: bool,
}

impl Offer {
    /// Whether a membership record that starts at `offset` of the stream is from before the present
    /// period of quorum durability, and must be passed over. A replica that restarted from an old
    /// snapshot meets those again.
    pub fn outdates(&self, membership: &Membership, offset: Offset) -> bool {
        let (QuorumRole::Leading(generation, _) | QuorumRole::Relaying(generation, _)) =
            self.quorum_role
        else {
            return false;
        };
        offset < self.offset
            && membership
                .voter_set
                .as_ref()
                .is_none_or(|voter_set| voter_set.generation != generation)
    }

    /// Whether following it would take back writes that a replica at `own` holds.
    pub(super) fn rewinds(&self, own: Position) -> bool {
        self.offset < own.offset
            || matches!(self.history.admit(own, Offset(0)..=self.offset), Err(Refusal::Diverged(_)))
    }
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let previous = self
            .history
            .previous
            .unwrap_or(Position { id: ReplicationId::NONE, offset: Offset(0) });
        write!(
            f,
            "picket-offer-1 {} {} {} {} {} ",
            OrDash(&self.group),
            self.history.id,
            self.offset,
            previous.id,
            previous.offset
        )?;
        match self.quorum_role {
            QuorumRole::Plain => write!(f, "plain"),
            QuorumRole::Leading(generation, epoch) => write!(f, "leading {generation} {epoch}"),
            QuorumRole::Relaying(generation, rank) => {
                write!(f, "relaying {generation} {} {}", rank.epoch, rank.offset)
            }
        }?;
        let flags = [
            (self.reports_seats, " seats"),
            (self.has_sentinel, " watched"),
            (self.has_diverged, " diverged"),
        ];
        flags.into_iter().filter(|&(is_set, _)| is_set).try_for_each(|(_, word)| f.write_str(word))
    }
}

impl FromStr for Offer {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let position = |words: &mut Words<'_>| {
            let id = ReplicationId::parse(words.next::<String>()?.as_bytes()).ok_or(())?;
            Ok(Position { id, offset: Offset(words.next()?) })
        };
        let mut words = Words::of(text, "picket-offer-1")?;
        let (group, current, previous) =
            (words.optional()?, position(&mut words)?, position(&mut words)?);
        let quorum_role = match words.next::<String>()?.as_str() {
            "plain" => QuorumRole::Plain,
            "leading" => QuorumRole::Leading(words.next()?, words.next()?),
            "relaying" => QuorumRole::Relaying(
                words.next()?,
                Rank { epoch: words.next()?, offset: Offset(words.next()?) },
            ),
            _ => return Err(()),
        };
        let history = History {
            id: current.id,
            previous: (previous.id != ReplicationId::NONE).then_some(previous),
        };
        let [reports_seats, has_sentinel, has_diverged] =
            ["seats", "watched", "diverged"].map(|flag| words.has(flag));
        Ok(Self {
            group,
            quorum_role,
            history,
            offset: current.offset,
            reports_seats,
            has_sentinel,
            has_diverged,
        })
    }
}

/// Who last told a replica whom to follow. It holds until the link first comes up, or a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Consent {
    /// Nobody, lately: the replica is reconnecting, or starting from its config.
    None,
    /// A Picket sentinel, which may have chosen a master that has less.
    Sentinel,
    /// An operator, who may even move it to another group.
    Operator,
}

/// Why a replica will not follow a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum Objection {
    #[error("it belongs to another group")]
    OtherGroup,
    #[error("it has come back empty, or without writes that we hold")]
    Rewound,
    #[error("it is not one of the servers that vote with us")]
    NoVoters,
    #[error("its epoch is older than the one that we have promised")]
    StaleEpoch,
    #[error("it is a replica that has less than we do")]
    Behind,
    #[error("it is a replica, and we have been fenced and wait for a master")]
    Fenced,
}

impl Objection {
    /// The word that `INFO` uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::OtherGroup => "other-group",
            Self::Rewound => "rewound",
            Self::NoVoters => "no-voters",
            Self::StaleEpoch => "stale-epoch",
            Self::Behind => "behind",
            Self::Fenced => "fenced",
        }
    }
}
