//! The gap in writes after the master gets SIGKILL, on Picket and on each peer, in turns.
//!
//!     cargo bench --bench failover [-- RUNS]
//!
//! It fails if Picket's median is more than 30 ms over `down-after`.

use std::process::ExitCode;
use std::time::Duration;

use picket_drill::plan::Plan;
use picket_drill::report::{Percentiles, Report, Summary};
use picket_drill::run::Runner;
use picket_drill::time::show;
use picket_drill::{Error, Result};
use vendor::Vendor;

#[path = "../tests/programs/support/vendor.rs"]
pub mod vendor;

const DOWN_AFTER: Duration = Duration::from_secs(1);
const ALLOWANCE: Duration = Duration::from_millis(30);
const DEFAULT_RUNS: u32 = 15;

fn main() -> Result<ExitCode> {
    let runs = std::env::args().find_map(|arg| arg.parse().ok()).unwrap_or(DEFAULT_RUNS).max(1);
    let vendors = [Vendor::Picket, Vendor::Redis70, Vendor::Redis80, Vendor::Valkey81];
    let mut reports = vendors.map(|_| Vec::new());
    for run in 0..runs {
        // A group starts in step with its sentinels' timers, so the kills are spread over a second.
        let plan = plan(Duration::from_secs(1) + Duration::from_secs(1) * run / runs)?;
        for (vendor, reports) in vendors.iter().zip(&mut reports) {
            let report = Runner::new(vec![vendor.server()], vec![vendor.sentinel()]).run(
                &plan,
                None,
                &mut (),
            )?;
            if !report.passed() {
                return Err(Error::Invalid(report.to_string()));
            }
            eprintln!("run {}: {}: {}", run + 1, report.software(), show(report.longest_outage()));
            reports.push(report);
        }
    }

    reports
        .iter()
        .for_each(|runs| println!("\n{}, {}", runs[0].software(), Summary::of_runs(runs)));
    let medians = reports.each_ref().map(|runs| {
        Percentiles::of(runs.iter().map(Report::longest_outage))
            .map_or(Duration::MAX, |gaps| gaps.p50)
    });
    println!();
    for (runs, median) in reports.iter().zip(medians) {
        let ratio = median.div_duration_f64(medians[0]);
        println!(
            "{:<16} median gap {:>8}, {ratio:.2} times Picket's",
            runs[0].software(),
            show(median)
        );
    }
    Ok(if medians[0] <= DOWN_AFTER + ALLOWANCE { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn plan(kill_after: Duration) -> Result<Plan> {
    let text = format!(
        "group: {{down_after: {}}}
workload: {{clients: 3, rate: 1000}}
steps: [wait: {}, kill: master, await: settled]
expect: {{lost_writes: any, min_failovers: 1}}",
        show(DOWN_AFTER),
        show(kill_after),
    );
    Plan::parse(&text, "master crash")
}
