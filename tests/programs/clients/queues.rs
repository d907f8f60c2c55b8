//! With quorum durability, a job queue runs every job that it accepted.

use std::time::Duration;

use super::*;

/// Runs a queue through both faults, and waits until each job that it accepted has run.
fn rehearse(program: &str, patience: Duration) {
    let mut group = group(Picket, Picket).server_config("durability quorum").start().unwrap();
    let queue = Running::example(program, &group);
    let master = crash_and_switch(&mut group, || vec![queue.confirmed()]);
    let accepted = queue.confirmed();
    let all_shipped = || match missing(master, "shipped", accepted) {
        lost if lost.is_empty() => Ok(()),
        lost => Err(format!("of {accepted} jobs, these have not run: {lost:?}")),
    };
    wait::until_ok("every job to run", patience, all_shipped).unwrap();
}

#[test]
#[ignore = "needs clients"]
fn bullmq_runs_every_job() {
    rehearse("node/jobs-bullmq.js", PATIENCE * 2);
}

/// RQ takes up an interrupted job after one to three minutes.
#[test]
#[ignore = "needs clients"]
fn rq_runs_every_job() {
    rehearse("python/jobs_rq.py", Duration::from_secs(6 * 60));
}
