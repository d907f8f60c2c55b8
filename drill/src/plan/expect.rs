//! What must hold for a drill to pass.

use std::time::Duration;

use super::WorkloadKind;
use super::yaml::{choose, truth};
use crate::time;

/// The `expect` section. A limit of `None` is written `any`. By default nothing may go wrong with
/// the data, and anything goes for time.
#[derive(Clone, Debug, PartialEq)]
pub struct Expect {
    /// The most confirmed writes that may be missing at the end.
    pub lost_writes: Option<u64>,
    /// The most writes that may take effect although they were refused or never sent.
    pub unexpected_writes: Option<u64>,
    /// Whether the registers must be linearizable. By default they must if no write may be lost.
    pub linearizable: Option<bool>,
    /// Whether all running servers must end with the same data.
    pub equal_data: bool,
    /// The longest that writes may stop.
    pub max_outage: Option<Duration>,
    /// The most time for which two masters may be confirming writes.
    pub max_two_masters: Option<Duration>,
    /// The most full resyncs.
    pub max_full_resyncs: Option<u64>,
    /// The fewest failovers.
    pub min_failovers: u64,
    /// The most failovers.
    pub max_failovers: Option<u64>,
}

impl Default for Expect {
    fn default() -> Self {
        Self {
            lost_writes: Some(0),
            unexpected_writes: Some(0),
            linearizable: None,
            equal_data: true,
            max_outage: None,
            max_two_masters: None,
            max_full_resyncs: None,
            min_failovers: 0,
            max_failovers: None,
        }
    }
}

type Setter = fn(&mut Expect, &str) -> Result<(), String>;

const SETTERS: [(&str, Setter); 9] = [
    ("lost_writes", |e, text| limit(text, count).map(|v| e.lost_writes = v)),
    ("unexpected_writes", |e, text| limit(text, count).map(|v| e.unexpected_writes = v)),
    ("linearizable", |e, text| truth(text).map(|v| e.linearizable = Some(v))),
    ("equal_data", |e, text| truth(text).map(|v| e.equal_data = v)),
    ("max_outage", |e, text| limit(text, time::parse).map(|v| e.max_outage = v)),
    ("max_two_masters", |e, text| limit(text, time::parse).map(|v| e.max_two_masters = v)),
    ("max_full_resyncs", |e, text| limit(text, count).map(|v| e.max_full_resyncs = v)),
    ("min_failovers", |e, text| count(text).map(|v| e.min_failovers = v)),
    ("max_failovers", |e, text| limit(text, count).map(|v| e.max_failovers = v)),
];

impl Expect {
    /// Whether a `register` history must be linearizable.
    pub(crate) fn needs_linearizability(&self) -> bool {
        self.linearizable.unwrap_or(self.lost_writes == Some(0))
    }

    pub(super) fn setter(name: &str) -> Result<Setter, String> {
        choose("expectation", name, &SETTERS)
    }

    /// Applies `name=value`.
    pub(super) fn assign(&mut self, assignment: &str) -> Result<(), String> {
        let Some((name, value)) = assignment.split_once(['=', ':']) else {
            return Err(format!("`{assignment}` is not of the form `lost_writes=0`"));
        };
        Self::setter(name.trim())?(self, value.trim())
    }

    /// Refuses what the workload could not check.
    pub(super) fn check_against(&self, kind: WorkloadKind) -> Result<(), String> {
        match kind {
            WorkloadKind::Register if self.lost_writes.is_some_and(|limit| limit > 0) => {
                Err("the register workload cannot count lost writes: expect `0` or `any`".into())
            }
            WorkloadKind::Set | WorkloadKind::Counter if self.linearizable == Some(true) => {
                Err(format!("`linearizable` needs the register workload, not {kind}"))
            }
            _ => Ok(()),
        }
    }
}

fn limit<T>(text: &str, read: fn(&str) -> Result<T, String>) -> Result<Option<T>, String> {
    if text.eq_ignore_ascii_case("any") {
        return Ok(None);
    }
    read(text).map(Some).map_err(|message| format!("{message}; for no limit, write `any`"))
}

fn count(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| format!("`{}` is not a whole number", text.escape_debug()))
}
