//! What the clients did and saw.

use std::time::Duration;

/// One command, from the client's side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    /// The index of the client that sent it.
    pub client: usize,
    /// The index of the server that it went to.
    pub server: usize,
    /// Which of that client's connections carried it.
    pub connection: u32,
    /// Just before it was sent.
    pub start: Duration,
    /// Just after its reply came, or the client gave up.
    pub end: Duration,
    /// What it asked for.
    pub action: Action,
    /// What came of it.
    pub outcome: Outcome,
}

/// What a client asked for. No two actions of a drill add or write the same value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Action {
    /// Add a member to the set.
    Add(i64),
    /// Add one to the counter.
    Increment,
    /// Put `value` in a `register`.
    Write { register: u8, value: i64 },
    /// Get what is in a `register`.
    Read { register: u8 },
}

/// What a client learned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It was done. The reply's number is the counter's new value, or what a register held.
    Confirmed(Option<i64>),
    /// It was not done, and must never take effect.
    Refused,
    /// It may have taken effect, may yet, or may never.
    Unknown,
}

impl Operation {
    /// Whether it asked for a change.
    pub fn is_write(&self) -> bool {
        !matches!(self.action, Action::Read { .. })
    }

    /// Whether it asked for a change, and was told that it was made.
    pub fn is_confirmed_write(&self) -> bool {
        self.is_write() && matches!(self.outcome, Outcome::Confirmed(_))
    }
}

#[cfg(test)]
impl Operation {
    /// An operation of the first client's on the first server, between two times in milliseconds.
    pub(crate) fn sample(start: u64, end: u64, action: Action, outcome: Outcome) -> Self {
        let (start, end) = (Duration::from_millis(start), Duration::from_millis(end));
        Self { client: 0, server: 0, connection: 0, start, end, action, outcome }
    }
}
