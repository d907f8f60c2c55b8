//! Judges a drill from its records. Nothing here touches a process, a socket or a clock.

pub mod availability;
pub mod counter;
pub mod failovers;
mod history;
pub mod register;
pub mod set;

pub use history::{Action, Operation, Outcome};

/// What a workload's checker found wrong with the data.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Damage {
    /// The confirmed writes that are gone, by their place in the history.
    pub lost: Vec<usize>,
    /// How many writes took effect although they were refused or never sent.
    pub unexpected: u64,
    /// The ways in which the history is not linearizable, earliest first.
    pub anomalies: Vec<Anomaly>,
}

/// Something that no single copy of a register could have shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anomaly {
    /// The place in the history of the operation that gave it away.
    pub operation: usize,
    /// What was seen, in a sentence.
    pub explanation: String,
}
