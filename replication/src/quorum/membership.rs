//! What a master tells its replicas about the group, through the stream.

use std::fmt;
use std::str::FromStr;

use super::ids::{OrDash, Words};
use super::{Epoch, GenerationId, GroupId, NodeId};

/// The most voters that a membership record may name.
pub(super) const MAX_VOTERS: usize = 16;

/// The servers whose acknowledgements count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VoterSet {
    /// The period of quorum durability that they belong to.
    pub generation: GenerationId,
    /// Never empty, and no id is there twice.
    pub voters: Vec<NodeId>,
}

impl fmt::Display for VoterSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.generation.fmt(f)?;
        self.voters.iter().try_for_each(|voter| write!(f, ",{voter}"))
    }
}

impl FromStr for VoterSet {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (generation, voters) = text.split_once(',').ok_or(())?;
        let voters = voters
            .split(',')
            .take(MAX_VOTERS + 1)
            .map(str::parse)
            .collect::<Result<Vec<NodeId>, _>>()?;
        let has_repeats =
            voters.iter().enumerate().any(|(index, voter)| voters[..index].contains(voter));
        if has_repeats || voters.len() > MAX_VOTERS {
            Err(())
        } else {
            Ok(Self { generation: generation.parse()?, voters })
        }
    }
}

/// A master's marker, and each later change of voters.
///
/// Its text travels as the argument of a `PING`, which any replica ignores, and is saved with
/// snapshots and in the log: `picket-roster-1 <group> <epoch> <generation,voter,... or ->`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The group.
    pub group: GroupId,
    /// The epoch of the master that appended it.
    pub epoch: Epoch,
    /// Absent unless durability is quorum.
    pub voter_set: Option<VoterSet>,
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "picket-roster-1 {} {} {}", self.group, self.epoch, OrDash(&self.voter_set))
    }
}

impl FromStr for Membership {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut words = Words::of(text, "picket-roster-1")?;
        Ok(Self { group: words.next()?, epoch: words.next()?, voter_set: words.optional()? })
    }
}
