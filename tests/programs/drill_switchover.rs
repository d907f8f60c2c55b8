//! A drill's `switchover` step, when the sentinel accepts the order and then gives it up.

use picket::{Drill, Report};

use crate::support::*;

/// The only replica refuses its promotion. A stock sentinel notices that at `failover_timeout`.
fn obstructed(sentinel: Vendor, steps: &str, expect: &str) -> Drill {
    let failover_timeout = if sentinel == Picket { "30s" } else { "3s" };
    let file = format!(
        "
group: {{replicas: 1, sentinels: 1, down_after: 30s, failover_timeout: {failover_timeout}}}
workload: {{clients: 1, rate: 20}}
steps: [command: {{on: server-2, run: ACL SETUSER default -slaveof -replicaof}}, {steps}]
expect: {{{expect}}}"
    );
    let drill = Drill::from_yaml(&file).unwrap();
    drill.server(Picket.path("server")).sentinel(sentinel.path("sentinel"))
}

/// Runs a drill, and lifts the obstruction once it has had its effect.
fn run_with_one_setback(drill: &Drill) -> Report {
    let lift = |group: &picket::Group| {
        let ask = |request| Client::connect(group.servers()[1])?.require(request);
        eventually("a refusal", || ask("ACL LOG").is_ok_and(|log| !log.items().is_empty()));
        wait::until_ok("the replica to obey", PATIENCE, || ask("ACL SETUSER default +@all"))
            .map(drop)
    };
    drill.run_with(lift).unwrap()
}

#[track_caller]
fn assert_passed(report: &Report, was_ordered_again: bool) {
    let timeline = report.to_json();
    assert!(report.passed(), "{report}");
    assert_eq!(timeline.contains("ordered the switchover again"), was_ordered_again, "{timeline}");
}

#[test]
fn one_that_is_given_up_is_ordered_again() {
    for (steps, failovers) in [
        ("switchover", 1),
        ("switchover, await: +switch-master, await: settled", 1),
        ("switchover, switchover", 2),
    ] {
        let expect = format!("min_failovers: {failovers}, max_failovers: {failovers}");
        assert_passed(&run_with_one_setback(&obstructed(Picket, steps, &expect)), true);
    }
}

#[test]
#[ignore = "needs peers"]
fn one_that_a_stock_sentinel_gives_up_is_ordered_again() {
    let drill = obstructed(Redis70, "switchover", "min_failovers: 1, lost_writes: any");
    assert_passed(&run_with_one_setback(&drill), true);
}

#[test]
fn one_that_never_happens_fails_the_drill() {
    let report = obstructed(Picket, "switchover, await: settled", "").run().unwrap();
    report.logs().into_iter().for_each(|logs| std::fs::remove_dir_all(logs).unwrap());
    let why = "step 3 (await: settled): sentinel-1 gave the switchover up 5 times";
    assert!(!report.passed() && report.to_string().contains(why), "{report}");
}

#[test]
fn one_that_is_meant_to_fail_or_is_disturbed_is_ordered_once() {
    for (steps, expect) in [
        ("switchover, await: -failover-abort-slave-timeout, await: settled", ""),
        ("switchover, await: settled", "max_failovers: 0"),
        ("switchover, command: {on: master, run: PING}", ""),
    ] {
        assert_passed(&obstructed(Picket, steps, expect).run().unwrap(), false);
    }
}
