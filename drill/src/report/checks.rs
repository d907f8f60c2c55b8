//! Each measurement beside what the drill expected of it.

use std::time::Duration;

use super::Report;
use super::text::{counted, thousands};
use crate::plan::WorkloadKind;
use crate::time::show;
use crate::watch::Resync;

/// One measurement, and whether it is acceptable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Check {
    /// Its name in JSON and JUnit.
    pub id: &'static str,
    /// Its name for people.
    pub label: &'static str,
    /// What was found.
    pub actual: String,
    /// What was expected, or `None` if anything would do.
    pub expected: Option<String>,
    /// Whether the expectation, if any, was met.
    pub passed: bool,
    /// What was found and, where that needs saying, what was expected instead.
    pub verdict: String,
}

/// What is expected, in words, and whether it holds.
type Expectation = Option<(String, bool)>;

impl Check {
    fn new(
        id: &'static str,
        label: &'static str,
        actual: String,
        expectation: Expectation,
    ) -> Self {
        let shortfall = expectation.as_ref().filter(|(_, holds)| !holds);
        let suffix = shortfall.map(|(expected, _)| format!("; expected {expected}"));
        let (passed, verdict) = (suffix.is_none(), actual.clone() + &suffix.unwrap_or_default());
        Self {
            id,
            label,
            actual,
            expected: expectation.map(|(expected, _)| expected),
            passed,
            verdict,
        }
    }

    /// Something that is either `good`, or has gone wrong in a way that a sentence explains.
    fn required(
        id: &'static str,
        label: &'static str,
        good: &str,
        trouble: Option<&String>,
    ) -> Self {
        let actual = trouble.map_or(good, String::as_str).to_owned();
        Self {
            verdict: actual.clone(),
            ..Self::new(id, label, actual, must(good, trouble.is_none()))
        }
    }
}

impl Report {
    /// Every check, in the order in which they are shown.
    pub fn checks(&self) -> Vec<Check> {
        [self.data_checks(), self.availability_checks(), self.conduct_checks()].concat()
    }

    fn data_checks(&self) -> Vec<Check> {
        let expect = &self.setting.plan.expect;
        let damage = match &self.evidence.damage {
            Ok(damage) => damage,
            Err(why) => return vec![Check::required("data", "Data", "readable", Some(why))],
        };
        let (lost, writes) = (damage.lost.len() as u64, thousands(self.writes().confirmed));
        let integrity = if self.setting.plan.workload.kind == WorkloadKind::Register {
            let actual = match damage.anomalies.first() {
                None => format!("yes, over {}", counted(self.history.len() as u64, "operation")),
                Some(first) => {
                    let conflicts = counted(damage.anomalies.len() as u64, "conflict");
                    format!("no, with {conflicts}: {}", first.explanation)
                }
            };
            let expectation = must("yes", damage.anomalies.is_empty());
            let expectation = expectation.filter(|_| expect.needs_linearizability());
            Check::new("linearizable", "Linearizable", actual, expectation)
        } else {
            let actual = format!("{} of {writes} confirmed", thousands(lost));
            Check::new("lost_writes", "Lost writes", actual, at_most(expect.lost_writes, lost))
        };
        let equal = &self.evidence.equal_data;
        vec![
            integrity,
            Check::new(
                "unexpected_writes",
                "Unexpected writes",
                thousands(damage.unexpected),
                at_most(expect.unexpected_writes, damage.unexpected),
            ),
            Check::new(
                "equal_data",
                "Replicas' data",
                equal.clone().map_or_else(
                    |why| why,
                    |keys| format!("equal, {}", counted(keys as u64, "key")),
                ),
                must("equal", equal.is_ok()).filter(|_| expect.equal_data),
            ),
        ]
    }

    fn availability_checks(&self) -> Vec<Check> {
        let expect = &self.setting.plan.expect;
        let timed = |id, label, limit: Option<Duration>, actual| {
            let expectation =
                limit.map(|limit| (format!("at most {}", show(limit)), actual <= limit));
            Check::new(id, label, show(actual), expectation)
        };
        let (full, partial) = (self.resyncs(Resync::Full), self.resyncs(Resync::Partial));
        let failovers = self.failovers.len() as u64;
        let failovers_expected = match (expect.min_failovers, expect.max_failovers) {
            (0, most) => at_most(most, failovers),
            (least, None) => must(&format!("at least {least}"), failovers >= least),
            (least, Some(most)) if least == most => must(&format!("{least}"), failovers == least),
            (least, Some(most)) => {
                must(&format!("{least} to {most}"), (least..=most).contains(&failovers))
            }
        };
        vec![
            timed("outage", "Longest outage", expect.max_outage, self.longest_outage()),
            timed(
                "two_masters",
                "Two masters",
                expect.max_two_masters,
                self.time_with_two_masters(),
            ),
            Check::new(
                "resyncs",
                "Resyncs",
                format!("{full} full, {partial} partial"),
                expect.max_full_resyncs.map(|most| (format!("at most {most} full"), full <= most)),
            ),
            Check::new("failovers", "Failovers", failovers.to_string(), failovers_expected),
        ]
    }

    /// What every drill requires, whatever its file says.
    fn conduct_checks(&self) -> Vec<Check> {
        let evidence = &self.evidence;
        let crashes = Some(evidence.crashes.join("\n")).filter(|crashes| !crashes.is_empty());
        let mut checks = vec![
            Check::required("steps", "Steps", "all run", evidence.steps.as_ref().err()),
            Check::required("recovery", "Recovery", "complete", evidence.recovery.as_ref().err()),
            Check::required("crashes", "Crashes", "none", crashes.as_ref()),
        ];
        checks.extend(evidence.app.iter().map(|app| {
            Check::new("app", "Application", app.description.clone(), must("success", app.success))
        }));
        checks
    }
}

fn must(be: &str, holds: bool) -> Expectation {
    Some((be.to_owned(), holds))
}

fn at_most(limit: Option<u64>, actual: u64) -> Expectation {
    match limit? {
        0 => must("none", actual == 0),
        limit => must(&format!("at most {}", thousands(limit)), actual <= limit),
    }
}
