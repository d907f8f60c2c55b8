//! What a drill found, and the forms in which it is told.

mod chart;
mod checks;
pub mod html;
pub mod json;
pub mod junit;
mod summary;
#[cfg(test)]
mod tests;
pub mod text;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use checks::Check;
pub use summary::{Percentiles, Summary};

use crate::judge::availability::{self, Session};
use crate::judge::failovers::{self, Failover};
use crate::judge::{Damage, Operation, Outcome};
use crate::plan::{Host, Plan, Step, WorkloadKind};
use crate::run::{Ending, Impairment};
use crate::watch::{Entry, Happening, Resync};

/// The drill, if any, that could not be run and so ended a series: its name, and why.
pub type Aborted<'a> = Option<(&'a str, &'a crate::Error)>;

/// What was run.
#[derive(Clone, Debug)]
pub struct Setting {
    /// The drill.
    pub plan: Plan,
    /// The seed.
    pub seed: u64,
    /// Its steps, as drawn from the seed.
    pub schedule: Vec<Step>,
    /// What each node said it was, such as `Redis 7.0.15`.
    pub software: Vec<(Host, String)>,
}

/// What was seen. Each error is a sentence on how the group fell short.
#[derive(Clone, Debug)]
pub struct Evidence {
    /// From the first step to the end of the workload.
    pub during: Range<Duration>,
    /// All that happened.
    pub entries: Vec<Entry>,
    /// What was done to the network.
    pub impairments: Vec<Impairment>,
    /// Whether every step ran.
    pub steps: Result<(), String>,
    /// Whether the group then settled and every client wrote again.
    pub recovery: Result<(), String>,
    /// The nodes that exited unasked.
    pub crashes: Vec<String>,
    /// How the user's program ended, if there was one.
    pub app: Option<Ending>,
    /// What the workload's checker found, if the data could be read.
    pub damage: Result<Damage, String>,
    /// How many keys the running servers ended with, if they held the same.
    pub equal_data: Result<usize, String>,
}

/// One run of one drill, judged.
#[derive(Clone, Debug)]
pub struct Report {
    /// What was run.
    pub setting: Setting,
    /// What was seen.
    pub evidence: Evidence,
    /// Every command of every client, in order of time.
    pub history: Vec<Operation>,
    /// The longest stretch with no confirmed write.
    pub outage: Range<Duration>,
    /// Which client wrote to which server, and when.
    pub sessions: Vec<Session>,
    /// The stretches in which two masters confirmed writes.
    pub two_masters: Vec<Range<Duration>>,
    /// Each change of master.
    pub failovers: Vec<Failover>,
    /// Where the logs are, if they were kept.
    pub logs: Option<PathBuf>,
}

/// How many writes had each outcome.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is the outcome of the same name")]
pub struct Writes {
    pub confirmed: u64,
    pub refused: u64,
    pub unknown: u64,
}

impl Report {
    /// Measures what the records show.
    pub fn new(setting: Setting, evidence: Evidence, history: Vec<Operation>) -> Self {
        let is_cut_off = |client, at| {
            evidence.impairments.iter().any(|cut| cut.cuts_off(Host::Client(client), at))
        };
        let sessions = availability::sessions(&history);
        Self {
            outage: availability::longest_outage(&history, evidence.during.clone(), is_cut_off),
            two_masters: availability::two_masters(&sessions),
            failovers: failovers::find(&evidence.entries, &history, Host::Server(0)),
            logs: None,
            sessions,
            setting,
            evidence,
            history,
        }
    }

    /// The drill's name.
    pub fn name(&self) -> &str {
        &self.setting.plan.name
    }

    /// Whether every check passed.
    pub fn passed(&self) -> bool {
        self.checks().iter().all(|check| check.passed)
    }

    /// How long it ran.
    pub fn duration(&self) -> Duration {
        self.evidence.during.end
    }

    /// The length of the longest stretch with no confirmed write.
    pub fn longest_outage(&self) -> Duration {
        self.outage.end - self.outage.start
    }

    /// For how long, in all, two masters confirmed writes.
    pub(crate) fn time_with_two_masters(&self) -> Duration {
        self.two_masters.iter().map(|stretch| stretch.end - stretch.start).sum()
    }

    /// How many confirmed writes are gone, if the workload can tell and the data could be read.
    pub fn lost_writes(&self) -> Option<u64> {
        let damage = self.evidence.damage.as_ref().ok()?;
        (self.setting.plan.workload.kind != WorkloadKind::Register)
            .then_some(damage.lost.len() as u64)
    }

    /// Whether the history is linearizable, if the workload can tell and the data could be read.
    pub fn linearizable(&self) -> Option<bool> {
        let damage = self.evidence.damage.as_ref().ok()?;
        (self.setting.plan.workload.kind == WorkloadKind::Register)
            .then_some(damage.anomalies.is_empty())
    }

    /// How many resyncs of one kind the masters served.
    pub(crate) fn resyncs(&self, of: Resync) -> u64 {
        let is_one =
            |entry: &&Entry| matches!(entry.what, Happening::Resync { kind, .. } if kind == of);
        self.evidence.entries.iter().filter(is_one).count() as u64
    }

    /// How many writes had each outcome.
    pub fn writes(&self) -> Writes {
        let mut writes = Writes::default();
        for operation in self.history.iter().filter(|operation| operation.is_write()) {
            match operation.outcome {
                Outcome::Confirmed(_) => writes.confirmed += 1,
                Outcome::Refused => writes.refused += 1,
                Outcome::Unknown => writes.unknown += 1,
            }
        }
        writes
    }

    /// The operations that the checker holds against the group: lost writes and impossible reads.
    fn damaged(&self) -> Vec<&Operation> {
        let Ok(damage) = &self.evidence.damage else { return Vec::new() };
        let anomalies = damage.anomalies.iter().map(|anomaly| &anomaly.operation);
        let mut indexes: Vec<usize> = damage.lost.iter().chain(anomalies).copied().collect();
        indexes.sort_unstable();
        indexes.dedup();
        indexes.into_iter().map(|index| &self.history[index]).collect()
    }

    /// Whether the seed decided any of the steps.
    fn depends_on_seed(&self) -> bool {
        self.setting.schedule != self.setting.plan.steps
    }

    /// Writes the page, the steps and the whole history beside the nodes' logs.
    pub(crate) fn save_records(&self, dir: &Path) -> io::Result<()> {
        let page = html::render(std::slice::from_ref(self), None).map_err(io::Error::other)?;
        fs::write(dir.join("report.html"), page)?;
        let steps: String =
            self.setting.schedule.iter().map(|step| format!("- {step}\n")).collect();
        fs::write(dir.join("steps.yaml"), steps)?;

        let mut history = BufWriter::new(File::create(dir.join("history.tsv"))?);
        writeln!(history, "start_us\tend_us\tclient\tserver\taction\toutcome")?;
        for Operation { start, end, client, server, action, outcome, .. } in &self.history {
            let (start, end) = (start.as_micros(), end.as_micros());
            let (client, server) = (Host::Client(*client), Host::Server(*server));
            writeln!(history, "{start}\t{end}\t{client}\t{server}\t{action:?}\t{outcome:?}")?;
        }
        history.flush()
    }
}
