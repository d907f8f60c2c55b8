//! The commands, on groups that are wholly or partly Redis's and Valkey's.

use super::*;

fn operates_a_stock_group(vendor: Vendor, software: &str) {
    let mut group =
        start(group(vendor, vendor).replicas(3).server_config_at(2, "replica-priority 5"));
    let [_, other, best, doomed] = [0, 1, 2, 3].map(|at| address(&group.servers[at]));
    eventually_eq(|| findings(&group.sentinels[0], ""), NOTHING);
    assert_has(&picket(&group.sentinels[0], 0, "status"), software);
    assert_has(&picket(&group.sentinels[0], 0, "doctor"), &format!("win?             {best}"));
    assert_has(&picket(&group.sentinels[0], 0, "events --past"), "keep no record");
    assert_has(&picket(&group.sentinels[0], 1, "pause"), "sentinel cannot pause");
    assert_has(
        &picket(&group.sentinels[0], 1, &format!("switchover --to {other}")),
        "cannot be told which replica",
    );

    group.servers[3].kill();
    await_down(&group.sentinels, 1);
    assert_has(&picket(&group.sentinels[0], 0, &format!("forget {doomed}")), "was reset");
    for sentinel in &group.sentinels {
        assert_eq!(sentinel.ask("SENTINEL MASTER mymaster").field("num-slaves"), Some("2"));
    }

    eventually_eq(|| findings(&group.sentinels[0], ""), NOTHING);
    let plan = format!("switchover --to {best} --dry-run");
    eventually("the priorities to be read", || {
        picket_json(&group.sentinels[0], &plan)["plan"].is_object()
    });
    let shell = Shell::default();
    let events = shell.start(aimed(&group.sentinels[0], "events --json"));
    eventually_eq(|| shell.read("stdout").matches(r#""type":"connected""#).count(), 3);
    let printed = picket(&group.sentinels[0], 0, &format!("switchover --to {best}"));
    assert_has(&printed, "does not pause writes");
    assert_has(&printed, &format!("The master is now {best}"));
    events.wait_for(r#""channel":"+switch-master""#);
}

#[test]
#[ignore = "needs peers"]
fn a_redis_group_is_operated_as_far_as_it_can_be() {
    operates_a_stock_group(Redis70, "Redis 7.0");
}

#[test]
#[ignore = "needs peers"]
fn a_valkey_group_is_operated_as_far_as_it_can_be() {
    operates_a_stock_group(Valkey81, "Valkey 8.1");
}

#[test]
#[ignore = "needs peers"]
fn permissions_are_checked_on_stock_servers() {
    doctor::finds_what_the_sentinels_may_not_run(Redis70, Redis70);
    doctor::finds_what_the_sentinels_may_not_run(Valkey81, Picket);
}

#[test]
#[ignore = "needs peers"]
fn init_writes_configs_that_redis_runs() {
    init::writes_a_group_that_works(Redis80, " --for redis");
}

#[test]
#[ignore = "needs peers"]
fn a_pause_holds_against_a_stock_minority_and_a_switchover_uses_picket() {
    let programs = [Redis80, Picket, Picket].map(Vendor::sentinel);
    let mut group = start(group(Redis80, Redis80).sentinel_programs(programs));
    let target = address(&group.servers[2]);
    assert_has(&picket(&group.sentinels[0], 0, "pause"), "sentinel cannot pause");
    assert_has(&switch_over(&group.sentinels[0], &format!(" --to {target}")), "nothing is lost");
    assert_eq!(successor_of(&group, 0), 2);

    group.servers[2].kill();
    let flags =
        || group.sentinels[0].ask("SENTINEL MASTER mymaster").field("flags").unwrap().to_owned();
    eventually("the stock sentinel to notice", || flags().contains("s_down"));
    eventually("the pause to hold", || group.sentinels[1].log().contains("has paused"));
    let question = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR {} 0 *", target.replace(':', " "));
    assert_eq!(group.sentinels[1].ask(question).items()[0], 0);
    assert!(!flags().contains("o_down"));
    picket(&group.sentinels[0], 0, "resume");
    successor_of(&group, 2);
}

#[test]
#[ignore = "needs peers"]
fn stock_sentinels_cannot_fail_a_quorum_group_over() {
    let group = start(group(Picket, Redis70).sentinels(1).server_config("durability quorum"));
    let diagnosis =
        diagnosis_with(&group.sentinels[0], "", "stock-sentinel", "start picket-sentinel");
    assert_eq!(diagnosis["would_fail_over"], false);
}
