//! Answers to a fence, and what they allow.

use std::fmt;
use std::str::FromStr;

use super::ids::{OrDash, Words};
use super::{Epoch, GenerationId, NodeId, VoterSet, majority};
use crate::Offset;

/// How far a server's data has come: the epoch of its last membership record, and then its offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct Rank {
    pub epoch: Epoch,
    pub offset: Offset,
}

/// What a server says once it has promised an epoch. A sentinel hands these on to its candidate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// Who answers.
    pub node: NodeId,
    /// The epoch that it has just promised.
    pub promise: Epoch,
    /// Its data.
    pub rank: Rank,
    /// Whether it may have forgotten what it acknowledged.
    pub is_recovering: bool,
    /// The voters that it knows.
    pub voter_set: Option<VoterSet>,
}

impl Answer {
    /// Whether the server is one of the voters that it knows.
    pub fn is_voter(&self) -> bool {
        self.voter_set.as_ref().is_some_and(|known| known.voters.contains(&self.node))
    }

    /// The period of quorum durability that the server knows of.
    pub fn generation(&self) -> Option<GenerationId> {
        self.voter_set.as_ref().map(|known| known.generation)
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, promise, rank: Rank { epoch, offset }, is_recovering, voter_set } = self;
        write!(
            f,
            "picket-answer-1 {node} {promise} {epoch} {offset} {is_recovering} {}",
            OrDash(voter_set)
        )
    }
}

impl FromStr for Answer {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut words = Words::of(text, "picket-answer-1")?;
        let (node, promise, rank) = (
            words.next()?,
            words.next()?,
            Rank { epoch: words.next()?, offset: Offset(words.next()?) },
        );
        Ok(Self { node, promise, rank, is_recovering: words.next()?, voter_set: words.optional()? })
    }
}

/// Whether a candidate may be promoted, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It has every confirmed write.
    Safe,
    /// Too many voters have restarted to know that, but all have answered and none has more.
    BestOfAll,
    /// Too few of its voters have answered with no more than it has.
    Unproven,
    /// It is not one of the voters that it knows.
    NotVoter,
}

/// Judges a candidate by its own answer and the others to the same fence.
pub fn judge(candidate: &Answer, answers: &[Answer]) -> Verdict {
    let Some(voter_set) = candidate.voter_set.as_ref().filter(|_| candidate.is_voter()) else {
        return Verdict::NotVoter;
    };
    // One that has yet to hear of any voters has acknowledged nothing, and its rank is the lowest.
    let yields = |answer: &&Answer| {
        answer.promise == candidate.promise
            && answer.rank <= candidate.rank
            && answer
                .voter_set
                .as_ref()
                .is_none_or(|other| other.generation == voter_set.generation)
    };
    let answer_of =
        |voter: &NodeId| answers.iter().filter(yields).find(|answer| answer.node == *voter);
    let yielding: Vec<_> = voter_set.voters.iter().filter_map(answer_of).collect();
    let reliable = yielding.iter().filter(|answer| !answer.is_recovering).count();
    match yielding.contains(&candidate) {
        true if !candidate.is_recovering && reliable >= majority(voter_set.voters.len()) => {
            Verdict::Safe
        }
        true if yielding.len() == voter_set.voters.len() => Verdict::BestOfAll,
        _ => Verdict::Unproven,
    }
}
