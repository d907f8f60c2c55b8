//! Which streams a server's data continues.

use std::ops::RangeInclusive;

use crate::{Offset, Position, ReplicationId};

/// The current id, and the one that it branched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    /// The id of what is written now.
    pub id: ReplicationId,
    /// The earlier id, and how far it and the current one are the same stream.
    pub previous: Option<Position>,
}

/// Why a replica cannot continue from where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum Refusal {
    #[error("its replication id is not one of ours")]
    UnknownId,
    #[error("it followed our previous id beyond offset {0}, where we left it")]
    Diverged(Offset),
    #[error("it is ahead of us")]
    Ahead,
    #[error("it lacks writes that have left the backlog; a larger repl-backlog-size would help")]
    TooFarBehind,
}

impl History {
    /// A history that shares nothing with any other.
    pub fn new(id: ReplicationId) -> Self {
        Self { id, previous: None }
    }

    /// Goes on under a new id from `offset`. Replicas of the old one up to there may still continue.
    pub fn branch(&mut self, id: ReplicationId, offset: Offset) {
        *self = Self { id, previous: Some(Position { id: self.id, offset }) };
    }

    /// Whether a replica at `position` can continue, given the offsets that are still `held`.
    pub fn admit(&self, position: Position, held: RangeInclusive<Offset>) -> Result<(), Refusal> {
        if position.id != self.id {
            let previous = self.previous.filter(|previous| previous.id == position.id);
            let shared = previous.ok_or(Refusal::UnknownId)?.offset;
            if position.offset > shared {
                return Err(Refusal::Diverged(shared));
            }
        }
        match position.offset {
            offset if offset > *held.end() => Err(Refusal::Ahead),
            offset if offset < *held.start() => Err(Refusal::TooFarBehind),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_promoted_replica_continues_only_what_it_shares() {
        let [old, new, other] = [b'a', b'b', b'c'].map(|c| ReplicationId::parse(&[c; 40]).unwrap());
        let mut history = History::new(old);
        history.branch(new, Offset(100));
        let admit =
            |id, at| history.admit(Position { id, offset: Offset(at) }, Offset(50)..=Offset(150));
        assert_eq!([admit(old, 50), admit(old, 100), admit(new, 150)], [Ok(()); 3]);
        assert_eq!(admit(old, 101), Err(Refusal::Diverged(Offset(100))));
        assert_eq!(admit(old, 49), Err(Refusal::TooFarBehind));
        assert_eq!(admit(new, 151), Err(Refusal::Ahead));
        assert_eq!(admit(other, 100), Err(Refusal::UnknownId));
    }
}
