//! Percentiles over repeated runs of a drill.

use std::time::Duration;

use super::Report;
use super::text::thousands;
use crate::judge::failovers::PHASES;
use crate::time::show;

/// The spread of one measurement. Each percentile is a value that occurred (nearest rank).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are the usual ones")]
pub struct Percentiles<T> {
    pub min: T,
    pub p50: T,
    pub p90: T,
    pub p99: T,
    pub max: T,
}

impl<T: Copy + Ord> Percentiles<T> {
    /// The names of [`values`](Self::values).
    pub const NAMES: [&str; 5] = ["min", "p50", "p90", "p99", "max"];

    /// The spread of these samples, if there are any.
    pub fn of(samples: impl IntoIterator<Item = T>) -> Option<Self> {
        let mut sorted: Vec<T> = samples.into_iter().collect();
        sorted.sort_unstable();
        let min = *sorted.first()?;
        let at = |percent: usize| sorted[(sorted.len() * percent).div_ceil(100) - 1];
        Some(Self { min, p50: at(50), p90: at(90), p99: at(99), max: at(100) })
    }

    /// From least to greatest.
    pub fn values(&self) -> [T; 5] {
        [self.min, self.p50, self.p90, self.p99, self.max]
    }
}

/// All the runs of one drill.
#[derive(Clone, Debug)]
pub struct Summary<'a> {
    /// The drill's name.
    pub name: &'a str,
    /// How often it ran.
    pub runs: usize,
    /// The seeds of the runs that failed.
    pub failed_seeds: Vec<u64>,
    /// The longest outage of each run.
    pub outage: Option<Percentiles<Duration>>,
    /// The time with two masters in each run.
    pub two_masters: Option<Percentiles<Duration>>,
    /// The lost writes of each run.
    pub lost_writes: Option<Percentiles<u64>>,
    /// Each of the [`PHASES`], over all the failovers that had it.
    pub phases: [Option<Percentiles<Duration>>; 5],
}

impl<'a> Summary<'a> {
    /// One summary for each stretch of reports on the same drill.
    pub fn of(reports: &'a [Report]) -> Vec<Self> {
        reports.chunk_by(|a, b| a.setting.plan == b.setting.plan).map(Self::of_runs).collect()
    }

    /// The summary of one or more runs, taken as the same drill.
    pub fn of_runs(runs: &'a [Report]) -> Self {
        let failovers = || runs.iter().flat_map(|run| &run.failovers);
        Self {
            name: runs[0].name(),
            runs: runs.len(),
            failed_seeds: runs.iter().filter(|r| !r.passed()).map(|r| r.setting.seed).collect(),
            outage: Percentiles::of(runs.iter().map(Report::longest_outage)),
            two_masters: Percentiles::of(runs.iter().map(Report::time_with_two_masters)),
            lost_writes: Percentiles::of(runs.iter().filter_map(Report::lost_writes)),
            phases: std::array::from_fn(|i| {
                Percentiles::of(failovers().filter_map(|f| f.phases[i]))
            }),
        }
    }

    /// How many runs passed.
    pub fn passed(&self) -> usize {
        self.runs - self.failed_seeds.len()
    }

    /// A label and five percentiles, ready to show, for each thing that was measured.
    pub fn rows(&self) -> Vec<(&'static str, [String; 5])> {
        let timed = |spread: Option<Percentiles<Duration>>| Some(spread?.values().map(show));
        let rows = [
            ("longest outage", timed(self.outage)),
            ("lost writes", self.lost_writes.map(|spread| spread.values().map(thousands))),
            ("two masters", timed(self.two_masters)),
        ];
        let rows = rows.into_iter().chain(PHASES.into_iter().zip(self.phases.map(timed)));
        rows.filter_map(|(label, values)| Some((label, values?))).collect()
    }
}
