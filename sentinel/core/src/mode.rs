//! A group's durability, as a sentinel remembers it.

use std::fmt;
use std::str::FromStr;

use picket_replication::quorum::{Answer, Epoch, GenerationId, Rank, VoterSet};

/// The field of `SENTINEL MASTER` in which a sentinel shows that a group has voters.
pub(crate) const MODE_FIELD: &str = "durability";

/// Whether a group confirms writes by a majority of voters.
///
/// It is stored, and is never inferred from silence: voters that a sentinel cannot reach may be
/// confirming writes among themselves.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// No master has reported yet.
    #[default]
    Unknown,
    /// No master has reported yet, and this one was found only through another server or a peer. So
    /// it may have replicas that we have never heard of.
    Secondhand,
    /// The master confirms writes alone.
    Async {
        /// The period of quorum durability that is known to be over. A voter that was away when it
        /// ended still reports it.
        ended: Option<GenerationId>,
    },
    /// The master's durability is quorum, and it had no voters when it last reported. It may have
    /// them by now.
    Founding,
    /// Only a fence can make a master.
    Quorum(Voters),
}

/// The newest list of voters that is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Voters {
    /// The epoch of the master that wrote the list.
    pub(crate) epoch: Epoch,
    pub(crate) voter_set: VoterSet,
}

impl Voters {
    /// The list that goes with a server's data, if it has one.
    pub(crate) fn of(answer: &Answer) -> Option<Self> {
        Some(Self { epoch: answer.rank.epoch, voter_set: answer.voter_set.clone()? })
    }

    pub(crate) fn generation(&self) -> GenerationId {
        self.voter_set.generation
    }

    /// Whether the voters among `answers` are too many for the rest to be a majority.
    pub(crate) fn are_blocked_by<'a>(
        &self,
        answers: impl Iterator<Item = &'a Answer> + Clone,
    ) -> bool {
        let voters = &self.voter_set.voters;
        let others = voters.iter().filter(|&&voter| answers.clone().all(|it| it.node != voter));
        others.count() <= voters.len() / 2
    }

    /// Whether these voters may have confirmed writes that a candidate of this rank lacks.
    ///
    /// The candidate's own proof rules that out, unless an operator has forced a later promotion:
    /// the voters of a forced master need not overlap a majority of the earlier ones.
    pub(crate) fn may_outrank(&self, rank: Rank, answers: &[Answer]) -> bool {
        rank.epoch < self.epoch && !self.are_blocked_by(answers.iter().filter(|it| it.rank <= rank))
    }
}

impl Mode {
    pub(crate) fn voters(&self) -> Option<&Voters> {
        match self {
            Self::Quorum(voters) => Some(voters),
            Self::Unknown | Self::Secondhand | Self::Async { .. } | Self::Founding => None,
        }
    }
}

/// `unknown`, `secondhand`, `async [generation]`, `founding`, or `quorum epoch generation,voter,...`
impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => write!(f, "unknown"),
            Self::Secondhand => write!(f, "secondhand"),
            Self::Async { ended: None } => write!(f, "async"),
            Self::Async { ended: Some(generation) } => write!(f, "async {generation}"),
            Self::Founding => write!(f, "founding"),
            Self::Quorum(Voters { epoch, voter_set }) => write!(f, "quorum {epoch} {voter_set}"),
        }
    }
}

impl FromStr for Mode {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Ok(match text.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["unknown"] => Self::Unknown,
            ["secondhand"] => Self::Secondhand,
            ["async"] => Self::Async { ended: None },
            ["async", generation] => Self::Async { ended: Some(generation.parse()?) },
            ["founding"] => Self::Founding,
            ["quorum", epoch, voter_set] => {
                Self::Quorum(Voters { epoch: epoch.parse()?, voter_set: voter_set.parse()? })
            }
            _ => return Err(()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mode_reads_back_and_a_damaged_one_is_refused() {
        let [generation, first, second] = ["ab", "cd", "ef"].map(|pair| pair.repeat(20));
        let quorum = format!("quorum 7 {generation},{first},{second}");
        let ended = format!("async {generation}");
        for text in ["unknown", "secondhand", "async", "founding", &ended, &quorum] {
            assert_eq!(text.parse::<Mode>().unwrap().to_string(), text);
        }
        for text in ["", "quorum", "async 12", &quorum[..quorum.len() - 1]] {
            assert_eq!(text.parse::<Mode>(), Err(()));
        }
    }
}
