//! Reports as JUnit XML: a suite for each run, and a case for each expectation.

use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::{Aborted, Report};
use crate::watch::Highlights;
use crate::{Error, Result};

/// One document for all the runs.
pub fn render(reports: &[Report], aborted: Aborted<'_>) -> Result<String> {
    let mut document = quick_junit::Report::new("picket drill");
    document.set_time(reports.iter().map(Report::duration).sum());
    for runs in reports.chunk_by(|a, b| a.name() == b.name()) {
        for (index, report) in runs.iter().enumerate() {
            // CI systems merge cases that have the same names.
            let number = if runs.len() > 1 { format!(" #{}", index + 1) } else { String::new() };
            document.add_test_suite(suite(&format!("{}{number}", report.name()), report));
        }
    }
    if let Some((name, error)) = aborted {
        let mut status = TestCaseStatus::non_success(NonSuccessKind::Error);
        status.set_message(error.to_string());
        let mut suite = TestSuite::new(name);
        suite.add_test_case(case(name, "start", status));
        document.add_test_suite(suite);
    }
    document.to_string().map_err(|error| Error::Invalid(format!("could not write JUnit: {error}")))
}

fn suite(name: &str, report: &Report) -> TestSuite {
    let mut suite = TestSuite::new(name);
    suite.set_time(report.duration());
    suite.add_property(("seed", report.setting.seed.to_string().as_str()));
    suite.add_property(("software", report.software().as_str()));
    for check in report.checks().iter().filter(|check| check.expected.is_some()) {
        let mut status = TestCaseStatus::success();
        if !check.passed {
            status = TestCaseStatus::non_success(NonSuccessKind::Failure);
            status.set_message(check.verdict.as_str()).set_description(report.to_string());
        }
        suite.add_test_case(case(name, check.id, status));
    }
    let mut highlights = Highlights::default();
    let entries = report.evidence.entries.iter().filter(|entry| highlights.admit(entry));
    suite.set_system_out(entries.map(|entry| format!("{entry}\n")).collect::<String>());
    suite
}

fn case(suite: &str, name: &str, status: TestCaseStatus) -> TestCase {
    let mut case = TestCase::new(name, status);
    case.set_classname(suite);
    case
}
