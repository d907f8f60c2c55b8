//! Samples, and the Markdown table that sums them up.

use std::time::Duration;

use crate::bench::Bench;

/// Which way is better, and what Picket must reach.
#[derive(Clone, Copy)]
pub(crate) enum Goal {
    /// At least this many times the highest peer.
    AtLeast(f64),
    /// At most this many times the lowest peer.
    AtMost(f64),
    /// At most this value, whatever the peers do.
    Under(f64),
    /// Only reported.
    Lower,
    /// Only reported.
    Higher,
}

/// One measurement of one server.
#[derive(Clone)]
pub(crate) struct Sample {
    /// What was measured, with its unit.
    label: String,
    goal: Goal,
    value: f64,
    /// For a rate per second of CPU, the rate that the clients saw.
    pub(crate) wall_rate: Option<f64>,
    pub(crate) p99_ms: Option<f64>,
}

impl Sample {
    pub(crate) fn new(label: impl Into<String>, goal: Goal, value: f64) -> Self {
        Self { label: label.into(), goal, value, wall_rate: None, p99_ms: None }
    }

    pub(crate) fn time(label: &str, goal: Goal, time: Duration) -> Self {
        Self::new(format!("{label}, ms"), goal, time.as_secs_f64() * 1e3)
    }
}

/// All the samples of one measure, by contender.
pub(crate) struct Line(Vec<Vec<Sample>>);

impl Line {
    pub(crate) fn new(contenders: usize) -> Self {
        Self(vec![Vec::new(); contenders])
    }

    pub(crate) fn add(&mut self, contender: usize, sample: Sample) {
        self.0[contender].push(sample);
    }
}

/// Prints each line as it comes.
pub(crate) struct Table {
    columns: usize,
    missed: bool,
}

impl Table {
    pub(crate) fn start(bench: &Bench) -> Self {
        let names: Vec<_> = bench.contenders.iter().map(|it| it.name.as_str()).collect();
        println!(
            "Medians of {} rounds, ± half their range, at scale {}.",
            bench.rounds, bench.scale
        );
        println!(
            "Rates are per second of server CPU; the wall-clock rate and p99 are in brackets.\n"
        );
        println!("| Row | Measure | {} | Picket / best peer | Goal |", names.join(" | "));
        println!("|---|---|{}--:|---|", "--:|".repeat(names.len()));
        Self { columns: names.len(), missed: false }
    }

    pub(crate) fn print(&mut self, row: &str, Line(samples): &Line) {
        let Sample { label, goal, .. } = &samples[0][0];
        let mut values = samples.iter().filter_map(|it| median(it, |sample| Some(sample.value)));
        let ours = values.next().unwrap_or(f64::NAN);
        let best = match goal {
            Goal::AtLeast(_) | Goal::Higher => values.reduce(f64::max),
            _ => values.reduce(f64::min),
        };
        let ratio = best.filter(|&best| best > 0.0).map(|best| ours / best);
        let (goal, met) = match *goal {
            Goal::AtLeast(least) => (format!("≥ {least}x"), ratio.is_none_or(|it| it >= least)),
            Goal::AtMost(most) => (format!("≤ {most}x"), ratio.is_none_or(|it| it <= most)),
            Goal::Under(most) => (format!("≤ {most}"), ours <= most),
            Goal::Lower | Goal::Higher => (String::new(), true),
        };
        self.missed |= !met;

        let mut cells: Vec<_> = samples.iter().map(|samples| cell(samples)).collect();
        cells.resize(self.columns, String::new());
        let ratio = ratio.map_or(String::new(), |ratio| format!("{ratio:.2}x"));
        let verdict = if met { "" } else { ", **missed**" };
        println!("| `{row}` | {label} | {} | {ratio} | {goal}{verdict} |", cells.join(" | "));
    }

    pub(crate) fn met_every_goal(&self) -> bool {
        !self.missed
    }
}

fn cell(samples: &[Sample]) -> String {
    let middle = median(samples, |sample| Some(sample.value)).unwrap_or(f64::NAN);
    let mut cell = show(middle);
    if samples.len() > 1 {
        let values = || samples.iter().map(|sample| sample.value);
        let range = values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min);
        cell += &format!(" ±{:.0}%", 50.0 * range / middle);
    }
    if let Some(rate) = median(samples, |sample| sample.wall_rate) {
        let p99 = median(samples, |sample| sample.p99_ms).map(|ms| format!(", {} ms", show(ms)));
        cell += &format!(" ({}{})", show(rate), p99.unwrap_or_default());
    }
    cell
}

fn median(samples: &[Sample], figure: fn(&Sample) -> Option<f64>) -> Option<f64> {
    let mut values: Vec<f64> = samples.iter().filter_map(figure).collect();
    values.sort_by(f64::total_cmp);
    let (low, high) = (values.get(values.len().checked_sub(1)? / 2)?, values[values.len() / 2]);
    Some(low.midpoint(high))
}

/// About three significant digits.
fn show(value: f64) -> String {
    match value.abs() {
        1e5.. => format!("{:.0}k", value / 1e3),
        1e4.. => format!("{:.1}k", value / 1e3),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}
