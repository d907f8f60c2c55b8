//! Reports as one page that needs nothing else: no script, font or image.

use askama::Template;

use super::chart::Chart;
use super::text::{counted, seconds, thousands};
use super::{Aborted, Check, Percentiles, Report, Summary};
use crate::judge::failovers::PHASES;
use crate::time::show;
use crate::watch::{Happening, Highlights};
use crate::{Error, Result};

/// The checks whose figures head a run.
const HEADLINES: [&str; 5] = ["lost_writes", "linearizable", "outage", "two_masters", "failovers"];

/// One page for all the runs.
pub fn render(reports: &[Report], aborted: Aborted<'_>) -> Result<String> {
    let summaries = Summary::of(reports);
    let page = Page {
        title: match summaries.as_slice() {
            [only] => only.name.to_owned(),
            all => counted(all.len() as u64, "drill"),
        },
        passed: reports.iter().filter(|report| report.passed()).count(),
        runs: reports.iter().map(Run::new).collect(),
        percentile_names: Percentiles::<u64>::NAMES,
        aborted,
        summaries,
    };
    page.render().map_err(|error| Error::Invalid(format!("could not write HTML: {error}")))
}

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    title: String,
    passed: usize,
    aborted: Aborted<'a>,
    summaries: Vec<Summary<'a>>,
    percentile_names: [&'static str; 5],
    runs: Vec<Run<'a>>,
}

struct Run<'a> {
    report: &'a Report,
    facts: Vec<String>,
    checks: Vec<Check>,
    chart: Chart,
    log: Vec<LogLine>,
}

/// A check's figure in large type, and the rest of it in small.
struct Headline<'a> {
    check: &'a Check,
    figure: &'a str,
    rest: &'a str,
}

struct LogLine {
    at: String,
    source: String,
    text: String,
    class: &'static str,
}

impl<'a> Run<'a> {
    fn new(report: &'a Report) -> Self {
        let (group, workload) = (&report.setting.plan.group, &report.setting.plan.workload);
        let mut facts = vec![
            report.software(),
            counted(group.replicas as u64, "replica"),
            format!("{}, quorum {}", counted(group.sentinels as u64, "sentinel"), group.quorum),
            format!("down-after {}", show(group.down_after)),
            format!("{} workload, {}", workload.kind, counted(workload.clients as u64, "client")),
        ];
        facts.extend(report.depends_on_seed().then(|| format!("seed {}", report.setting.seed)));

        let mut highlights = Highlights::default();
        let log = report.evidence.entries.iter().map(|entry| LogLine {
            at: seconds(entry.at),
            source: entry.what.source().map_or("picket".into(), |host| host.to_string()),
            text: entry.what.to_string(),
            class: match (highlights.admit(entry), &entry.what) {
                (false, _) => "minor",
                (true, Happening::Fault { .. }) => "step",
                (true, _) => "",
            },
        });
        Self {
            report,
            facts,
            checks: report.checks(),
            chart: Chart::of(report),
            log: log.collect(),
        }
    }

    fn headlines(&self) -> Vec<Headline<'_>> {
        let headline = |check| {
            let Check { actual, .. }: &Check = check;
            let (figure, rest) = actual.split_once(' ').unwrap_or((actual, ""));
            let rest = rest.split(':').next().unwrap_or_default();
            Headline { check, figure: figure.trim_end_matches(','), rest }
        };
        self.checks.iter().filter(|check| HEADLINES.contains(&check.id)).map(headline).collect()
    }

    fn lost(&self) -> String {
        self.report.lost_writes().map_or("\u{2013}".into(), thousands)
    }
}

/// The class of a verdict.
fn grade(passed: bool) -> &'static str {
    if passed { "pass" } else { "fail" }
}

impl Check {
    fn grade(&self) -> &'static str {
        if self.expected.is_some() { grade(self.passed) } else { "free" }
    }
}
