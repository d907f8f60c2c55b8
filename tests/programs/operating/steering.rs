//! `status`, `events`, `switchover`, `pause`, `resume` and `forget`, on a Picket group.

use std::fs;

use super::*;

#[test]
fn status_shows_roles_lag_voters_and_disagreement() {
    let mut group = start(steady_group(Picket).server_config("durability quorum"));
    let [master, first, second] = [0, 1, 2].map(|at| address(&group.servers[at]));
    let status = |group: &Group| picket_json(&group.sentinels[0], "status")["groups"][0].take();
    eventually("voters", || {
        status(&group)["replicas"].as_array().unwrap().iter().all(|it| it["voter"] == true)
    });

    let shown = status(&group);
    assert_eq!(
        [&shown["name"], &shown["durability"], &shown["master"]["address"]],
        ["mymaster", "quorum", &master]
    );
    assert_eq!(
        [&shown["replicas"][0]["state"], &shown["replicas"][0]["follows"]],
        ["linked", &master]
    );
    assert!(shown["replicas"][1]["lag_bytes"].is_u64(), "{shown}");
    let text = picket(&group.sentinels[1], 0, "status mymaster");
    for expected in [&first, &second, "└─", "voter", "sentinels: 3 of 3 up, 2 needed"] {
        assert_has(&text, expected);
    }
    assert_has(&picket(&group.sentinels[0], 2, "status other"), "there is mymaster");
    assert_has(&picket(&group.servers[0], 2, "status"), "it is a data server");

    group.servers[2].kill();
    await_down(&group.sentinels, 1);
    assert_eq!(group.sentinels[0].ask(format!("SENTINEL FORGET mymaster {second}")), "OK");
    let expected =
        format!("disagree: the replicas number 1 for {}; 2 for", address(&group.sentinels[0]));
    assert_has(&picket(&group.sentinels[0], 1, "status"), &expected);
    diagnosis_with(&group.sentinels[0], "", "sentinels-disagree", "the replicas number");
}

#[test]
fn a_master_that_was_replaced_while_status_waited_for_it_is_not_shown_as_up() {
    let mut group = start(steady_group(Picket).sentinels(1).down_after(SAFE_DOWN_AFTER));
    let shell = Shell::default();
    group.servers[0].stop().unwrap();
    let status = shell.start(aimed(&group.sentinels[0], "status --json"));
    let successor = address(&group.servers[successor_of(&group, 0)]);
    group.servers[0].kill();
    assert_has(&status.finish(0), &format!(r#""master":{{"address":"{successor}""#));
}

#[test]
fn a_watch_and_a_follower_outlive_their_sentinel_and_see_the_failover() {
    let mut group = start(steady_group(Picket).server_config_at(2, "replica-priority 1"));
    let (old, new) = (address(&group.servers[0]), address(&group.servers[2]));
    let shells = [Shell::default(), Shell::default()];
    let watch =
        shells[0].start(aimed(&group.sentinels[0], "status --watch --interval 100ms --json"));
    let events = shells[1].start(aimed(&group.sentinels[0], "events mymaster"));
    watch.wait_for(&old);
    for sentinel in &group.sentinels {
        events.wait_for(&format!("{}  following", address(sentinel)));
    }

    group.sentinels[0].kill();
    events.wait_for("not following");
    group.servers[0].kill();
    watch.wait_for(&format!(r#""master":{{"address":"{new}""#));
    assert_has(&events.wait_for("+switch-master"), &new.replace(':', " "));

    successor_of(&group, 0);
    let past = picket_json(&group.sentinels[1], "events --past")["failovers"].take();
    let [failover] = &past.as_array().unwrap()[..] else { panic!("{past}") };
    assert_eq!([&failover["from"], &failover["to"]], [&old, &new]);
    assert_has(failover["reason"].as_str().unwrap(), "it refused connections for 50 ms");
    assert_has(failover["choice"].as_str().unwrap(), "ranks first");
    assert!(failover["detection_ms"].as_u64().unwrap() >= 50, "{failover}");
    assert_has(&picket(&group.sentinels[2], 0, "events --past"), "ms to promote");
}

#[test]
fn a_switchover_follows_its_plan_and_loses_nothing() {
    let group = start(steady_group(Picket).replicas(3).server_config_at(3, "replica-priority 0"));
    let (sentinel, [master, _, target, barred]) =
        (&group.sentinels[0], [0, 1, 2, 3].map(|at| address(&group.servers[at])));
    assert_has(&picket(sentinel, 1, &format!("switchover --to {master}")), "already the master");
    assert_has(&picket(sentinel, 1, &format!("switchover --to {barred}")), "replica-priority is 0");
    assert_has(&picket(sentinel, 1, "switchover --to 127.0.0.1"), "must name one of the replicas");
    let plan = picket(sentinel, 0, &format!("switchover --to {target} --dry-run"));
    assert_has(&plan, &format!("Plan: demote {master} and promote {target}"));
    assert_eq!(group.wait_settled().unwrap(), 0);

    assert_eq!(group.servers[0].ask("SET kept 1"), "OK");
    let done = switch_over(sentinel, &format!(" --to {target} --json"));
    let done: Value = serde_json::from_str(&done).unwrap();
    assert_eq!(
        [&done["plan"]["lossless"], &done["result"]["master"]],
        [&json!(true), &json!(target)],
        "{done}"
    );
    assert_eq!(successor_of(&group, 0), 2);
    assert_eq!(group.servers[2].ask("GET kept"), "1");
    assert_has(&picket(sentinel, 0, "events --past"), "an operator asked");
}

#[test]
fn a_switchover_that_is_given_up_says_why() {
    let mut group = start(steady_group(Picket).sentinels(1).replicas(1));
    // A paused replica answers INFO, and applies nothing.
    assert_eq!(group.servers[1].ask("CLIENT PAUSE 600000 WRITE"), "OK");
    assert_eq!(group.servers[0].ask("SET unsent 1"), "OK");
    // If the replica is slow to report, the order is refused for that instead.
    eventually("the reason", || {
        picket(&group.sentinels[0], 1, "switchover").contains("did not catch up")
    });
    assert_eq!(group.servers[0].ask("SET still-master 1"), "OK");
    group.servers[1].kill();
    await_down(&group.sentinels, 1);
    assert_has(&picket(&group.sentinels[0], 1, "switchover"), "no replica can be promoted");
}

#[test]
fn a_pause_outlives_restarts_holds_without_one_sentinel_and_leaves_no_trace() {
    let mut group = start(steady_group(Picket));
    group.sentinels[2].kill();
    assert_has(&picket(&group.sentinels[0], 0, "pause"), "is paused");
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.restart().unwrap());
    group.wait_settled().unwrap();
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "paused", "picket resume mymaster");
    assert_eq!(diagnosis["would_fail_over"], false);

    group.servers[0].kill();
    for (sentinel, reason) in
        group.sentinels.iter().zip(["has paused", "has paused", "only 1 of the 2"])
    {
        // It is logged once it has lasted far longer than a failover takes.
        eventually(reason, || sentinel.log().contains(reason));
        assert_eq!(group.master_named_by(sentinel).unwrap(), 0);
    }
    diagnosis_with(&group.sentinels[0], "", "master-down", "have not replaced it");

    assert_has(&picket(&group.sentinels[2], 0, "resume --all"), "is on");
    successor_of(&group, 0);
    assert!(!fs::read_to_string(group.sentinels[0].config_path()).unwrap().contains("paused"));
}

#[test]
fn a_pause_is_kept_in_a_state_file_too() {
    let [master] = ports();
    let mut sentinel =
        crate::sentinel::watching(&master).config("sentinel state-file state").start().unwrap();
    for (command, paused) in [("pause", Some("yes")), ("resume", None)] {
        picket(&sentinel, 0, command);
        sentinel.restart().unwrap();
        assert_eq!(sentinel.ask("SENTINEL MASTER mymaster").field("paused"), paused);
    }
}

#[test]
fn under_a_pause_a_master_can_restart_and_an_operator_can_switch() {
    let mut group =
        start(steady_group(Picket).sentinels(1).server_config("appendonly yes\nsave 3600 1"));
    picket(&group.sentinels[0], 0, "pause");
    group.servers[0].terminate().unwrap();
    eventually("the pause to hold", || group.sentinels[0].log().contains("has paused"));
    group.servers[0].start().unwrap();
    assert_eq!(group.wait_settled().unwrap(), 0);
    assert_has(&switch_over(&group.sentinels[0], ""), "The master is now");
    successor_of(&group, 0);
}

#[test]
fn forget_drops_the_dead_everywhere_and_only_the_dead() {
    let mut group =
        start(steady_group(Picket).sentinels(4).sentinel_config("sentinel paused mymaster yes"));
    let (replica, id) = (address(&group.servers[2]), group.sentinels[3].ask("SENTINEL MYID"));
    let short_id = &id.as_str().unwrap()[..8];
    assert_has(
        &picket(&group.sentinels[0], 1, &format!("forget {replica}")),
        "does not count as down",
    );
    assert_has(
        &picket(&group.sentinels[0], 1, &format!("forget {}", address(&group.servers[0]))),
        "is the master",
    );
    assert_has(&picket(&group.sentinels[0], 1, "forget nowhere:1"), "no sentinel knows");

    group.servers[2].kill();
    group.sentinels[3].kill();
    for sentinel in &group.sentinels[..3] {
        let millis = DOWN_AFTER.as_millis();
        let shorten = format!("SENTINEL SET mymaster down-after-milliseconds {millis}");
        assert_eq!(sentinel.ask(shorten), "OK");
    }
    await_down(&group.sentinels[..3], 2);
    diagnosis_with(
        &group.sentinels[0],
        "",
        "dead-sentinel",
        &format!("picket forget {short_id} mymaster"),
    );
    diagnosis_with(
        &group.sentinels[0],
        "",
        "dead-replica",
        &format!("picket forget {replica} mymaster"),
    );
    for node in [short_id, &replica] {
        // On a busy machine a live peer may look down for a moment, and the majority with it.
        eventually("it to be forgotten", || {
            picket_json(&group.sentinels[0], &format!("forget {node} mymaster"))["done"] == true
        });
    }
    for sentinel in &group.sentinels[..3] {
        let master = sentinel.ask("SENTINEL MASTER mymaster");
        assert_eq!(
            [master.field("num-slaves"), master.field("num-other-sentinels")],
            [Some("1"), Some("2")]
        );
    }

    group.sentinels[1].kill();
    group.sentinels[2].kill();
    await_down(&group.sentinels[..1], 2);
    let command = format!("forget {}", address(&group.sentinels[1]));
    assert_has(&picket(&group.sentinels[0], 1, &command), "could let this minority elect");
}
