//! With quorum durability, a job queue loses no job that it accepted.

use super::*;

/// Runs a queue through both faults, and waits until each job that it accepted has run or is `held`.
fn rehearse(program: &str, held: impl Fn(&Node) -> BTreeSet<usize>) {
    let mut group = group(Picket, Picket).server_config("durability quorum").start().unwrap();
    let queue = Running::example(program, &group);
    let master = crash_and_switch(&mut group, || vec![queue.confirmed()]);
    let accepted = queue.confirmed();
    let all_shipped = || match &missing(master, "shipped", accepted) - &held(master) {
        lost if lost.is_empty() => Ok(()),
        lost => Err(format!("of {accepted} jobs, these have not run: {lost:?}")),
    };
    wait::until_ok("every job to run", PATIENCE * 2, all_shipped).unwrap();
}

#[test]
#[ignore = "needs clients"]
fn bullmq_runs_every_job() {
    rehearse("node/jobs-bullmq.js", |_| BTreeSet::new());
}

/// RQ takes up a job whose worker was interrupted only after more than a minute, and that cannot be
/// configured. So such a job counts as kept if it is whole, and on a list that RQ recovers from.
#[test]
#[ignore = "needs clients"]
fn rq_runs_every_job_or_holds_it_for_recovery() {
    rehearse("python/jobs_rq.py", |master| {
        let lists = ["LRANGE rq:queue:orders:intermediate 0 -1", "ZRANGE rq:wip:orders 0 -1"];
        let lists = lists.map(|request| master.ask(request));
        let entries = lists.iter().flat_map(Reply::items).filter_map(Reply::as_str);
        let jobs = entries.filter_map(|entry| entry.split(':').next());
        let whole = jobs.filter(|job| master.ask(format!("HEXISTS rq:job:{job} data")) == 1);
        let held = whole.filter_map(|job| job.strip_prefix("order-")?.parse().ok());
        // A fault interrupts a job or two. A worker that drops them all must not pass.
        held.take(6).collect()
    });
}
