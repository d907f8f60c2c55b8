//! A group's durability, as a sentinel remembers it.

use std::fmt;
use std::str::FromStr;

use picket_replication::quorum::{Answer, CharterId, Electorate, Epoch, Rank};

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
        ended: Option<CharterId>,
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
    pub(crate) electorate: Electorate,
}

impl Voters {
    /// The list that goes with a server's data, if it has one.
    pub(crate) fn of(answer: &Answer) -> Option<Self> {
        Some(Self { epoch: answer.rank.epoch, electorate: answer.electorate.clone()? })
    }

    pub(crate) fn charter(&self) -> CharterId {
        self.electorate.charter
    }

    /// Whether the voters among `answers` are too many for the rest to be a majority.
    pub(crate) fn are_blocked_by<'a>(
        &self,
        answers: impl Iterator<Item = &'a Answer> + Clone,
    ) -> bool {
        let voters = &self.electorate.voters;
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

/// `unknown`, `secondhand`, `async [charter]`, `founding`, or `quorum epoch charter,voter,...`
impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => write!(f, "unknown"),
            Self::Secondhand => write!(f, "secondhand"),
            Self::Async { ended: None } => write!(f, "async"),
            Self::Async { ended: Some(charter) } => write!(f, "async {charter}"),
            Self::Founding => write!(f, "founding"),
            Self::Quorum(Voters { epoch, electorate }) => write!(f, "quorum {epoch} {electorate}"),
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
            ["async", charter] => Self::Async { ended: Some(charter.parse()?) },
            ["founding"] => Self::Founding,
            ["quorum", epoch, electorate] => {
                Self::Quorum(Voters { epoch: epoch.parse()?, electorate: electorate.parse()? })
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
        let [charter, first, second] = ["ab", "cd", "ef"].map(|pair| pair.repeat(20));
        let quorum = format!("quorum 7 {charter},{first},{second}");
        let ended = format!("async {charter}");
        for text in ["unknown", "secondhand", "async", "founding", &ended, &quorum] {
            assert_eq!(text.parse::<Mode>().unwrap().to_string(), text);
        }
        for text in ["", "quorum", "async 12", &quorum[..quorum.len() - 1]] {
            assert_eq!(text.parse::<Mode>(), Err(()));
        }
    }
}
