//! `picket doctor`. The findings about pauses, dead nodes and disagreement are caused in `steering`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;

pub(super) const SENTINEL_LOGIN: &str =
    "sentinel auth-user mymaster watch\nsentinel auth-pass mymaster secret";

#[test]
fn a_sound_group_passes_and_the_forecast_comes_true() {
    let mut group = start(steady_group(Picket).server_config_at(2, "replica-priority 5"));
    eventually_eq(|| findings(&group.sentinels[0], ""), NOTHING);
    let text = picket(&group.sentinels[0], 0, "doctor --strict");
    for expected in
        ["succeed?  yes", &address(&group.servers[2]), "while cut off", "Nothing to fix"]
    {
        assert_has(&text, expected);
    }
    group.servers[0].kill();
    assert_eq!(successor_of(&group, 0), 2);
}

#[test]
fn a_master_that_has_just_died_is_critical_and_no_obstacle() {
    let mut group = start(group(Picket, Picket).down_after(PATIENCE * 10).sentinels(1).replicas(1));
    group.servers[0].kill();
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "master-down", "wait for down-after");
    assert_eq!(diagnosis["would_fail_over"], true, "{diagnosis}");
    picket(&group.sentinels[0], 1, "doctor");
}

#[test]
fn a_replica_that_is_not_announced_can_still_win() {
    let master = server().config("repl-diskless-sync-delay 0").start().unwrap();
    let hidden = server().replica_of(master.addr()).config("replica-announced no").start().unwrap();
    let monitor = format!("sentinel monitor mymaster 127.0.0.1 {} 1", master.port());
    let sentinel = sentinel().config(monitor).start().unwrap();
    let state = || picket_json(&sentinel, "status")["groups"][0]["replicas"][0]["state"].clone();
    eventually_eq(state, "linked");
    eventually("it to be hidden", || sentinel.ask("SENTINEL REPLICAS mymaster").items().is_empty());
    let successor =
        || picket_json(&sentinel, "doctor --sample 1ms")["groups"][0]["successor"].take();
    eventually_eq(successor, address(&hidden));
}

#[test]
fn a_missing_majority_is_critical() {
    let mut group = start(steady_group(Picket).replicas(1));
    for sentinel in &group.sentinels {
        assert_eq!(sentinel.ask("SENTINEL SET mymaster quorum 3"), "OK");
    }
    let diagnosis =
        diagnosis_with(&group.sentinels[0], "", "no-spare-sentinel", "SET mymaster quorum 2");
    assert_eq!(diagnosis["would_fail_over"], true);
    picket(&group.sentinels[0], 1, "doctor --strict --sample 1ms");

    assert_eq!(group.sentinels[0].ask("SENTINEL SET mymaster quorum 1"), "OK");
    diagnosis_with(&group.sentinels[0], "", "settings-differ", "quorum is 1 for");
    group.sentinels[1].kill();
    group.sentinels[2].kill();
    diagnosis_with(&group.sentinels[0], "", "no-majority", "takes 2 sentinels, and only 1 of 3");
    assert_has(&picket(&group.sentinels[0], 1, "doctor --sample 1ms"), "Fix: bring back");
}

#[test]
fn replicas_that_cannot_take_over_are_named() {
    let group = lone_sentinel(String::new());
    let sentinel = &group.sentinels[0];
    assert_eq!(group.servers[1].ask("CONFIG SET replica-priority 0 maxmemory 1gb"), "OK");
    let diagnosis = diagnosis_with(sentinel, "", "settings-differ", "maxmemory is 0 for");
    assert_eq!(diagnosis["successor"], address(&group.servers[2]));

    let nowhere = Port::any().unwrap();
    assert_eq!(group.servers[2].ask(format!("REPLICAOF 127.0.0.1 {}", nowhere.number())), "OK");
    diagnosis_with(sentinel, "", "unlinked-replica", &format!("follows {}", nowhere.addr()));
    assert_eq!(group.servers[2].ask("CONFIG SET replica-priority 0"), "OK");
    let diagnosis = diagnosis_with(sentinel, "", "no-promotable-replica", "replica-priority is 0");
    assert_eq!(
        [&diagnosis["would_fail_over"], &diagnosis["successor"]],
        [&json!(false), &Value::Null]
    );
}

#[test]
fn under_quorum_durability_nothing_is_at_stake_but_voters_are_needed() {
    let mut group = start(steady_group(Picket).server_config("durability quorum"));
    eventually_eq(|| findings(&group.sentinels[0], ""), NOTHING);
    group.servers[2].kill();
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "too-few-voters", "only 1 of the 2");
    assert_eq!(
        [&diagnosis["would_fail_over"], &diagnosis["can_lose_confirmed_writes"]],
        [false, false]
    );
}

pub(super) fn finds_what_the_sentinels_may_not_run(servers: Vendor, sentinels: Vendor) {
    let user = "user watch on >secret allchannels +@all";
    let group = start(
        group(servers, sentinels)
            .down_after(PATIENCE)
            .replicas(1)
            .sentinels(1)
            .server_config(user)
            .sentinel_config(SENTINEL_LOGIN),
    );
    let (sentinel, replica) = (&group.sentinels[0], &group.servers[1]);
    assert_eq!(replica.ask("ACL SETUSER watch -config"), "OK");
    let diagnosis =
        diagnosis_with(sentinel, "", "missing-permission", "ACL SETUSER watch +config|rewrite and");
    assert_eq!(diagnosis["would_fail_over"], sentinels == Picket);
    assert_eq!(replica.ask("ACL SETUSER watch +config|rewrite -slaveof"), "OK");
    let diagnosis = diagnosis_with(sentinel, "", "missing-permission", "+slaveof");
    assert_eq!(diagnosis["would_fail_over"], false);
    assert_eq!(replica.ask("ACL SETUSER watch +slaveof"), "OK");
    eventually_eq(|| findings(sentinel, ""), ["no-spare-sentinel"]);
    if sentinels == Picket {
        assert_eq!(replica.ask("ACL SETUSER watch -client|pause"), "OK");
        let diagnosis =
            diagnosis_with(sentinel, "", "missing-permission", "+client|pause, which a switchover");
        assert_eq!(diagnosis["would_fail_over"], true);
    }
}

#[test]
fn a_permission_that_only_a_failover_needs_is_missed_in_time() {
    finds_what_the_sentinels_may_not_run(Picket, Picket);
}

#[test]
fn what_takes_a_login_is_checked_with_one_and_noted_without() {
    let group = steady_group(Picket).replicas(1).sentinels(1).password("hunter2");
    let group = start(group.server_config_at(0, "masterauth ''\nrename-command slaveof ''"));
    let (sentinel, login) = (&group.sentinels[0], " --server-password hunter2");
    let diagnosis = diagnosis_with(sentinel, "", "not-checked", "NOAUTH");
    assert_eq!(diagnosis["successor"], address(&group.servers[1]));
    diagnosis_with(sentinel, login, "renamed-command", "SLAVEOF");
    let diagnosis =
        diagnosis_with(sentinel, login, "missing-masterauth", &address(&group.servers[0]));
    assert!(
        !diagnosis.to_string().contains("hunter2")
            && !diagnosis.to_string().contains("not-checked")
    );
}

#[test]
fn addresses_that_lead_nowhere_are_told_from_dead_nodes() {
    let (group, [for_replica, for_sentinel]) = (lone_sentinel(String::new()), ports());
    let (first, master) = (&group.sentinels[0], group.servers[0].addr());
    let _replica = server()
        .replica_of(master)
        .config(format!("replica-announce-port {}", for_replica.number()))
        .start()
        .unwrap();
    let _sentinel = sentinel()
        .config(format!("sentinel monitor mymaster 127.0.0.1 {} 2", master.port()))
        .config(format!("sentinel announce-port {}", for_sentinel.number()))
        .start()
        .unwrap();
    assert_eq!(first.ask("SENTINEL DEBUG info-period 100"), "OK");
    diagnosis_with(
        first,
        "",
        "unreachable-address",
        &format!("A replica is running and announces {}", for_replica.addr()),
    );
    diagnosis_with(
        first,
        "",
        "unreachable-address",
        &format!("A sentinel is running and announces {}", for_sentinel.addr()),
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn loopback_addresses_are_wrong_in_a_group_that_spans_machines() {
    in_own_machine(|outside| {
        let master = server().start().unwrap();
        let replica = server().port(Port::reserve((outside, 0)).unwrap()).replica_of(master.addr());
        let _replica = replica
            .config(format!("replica-announce-ip {outside}\nprotected-mode no"))
            .start()
            .unwrap();
        eventually_eq(|| master.field("connected_slaves"), "1");
        let sentinel = sentinel()
            .config(format!("sentinel monitor mymaster 127.0.0.1 {} 1", master.port()))
            .start()
            .unwrap();
        diagnosis_with(&sentinel, "", "unreachable-address", "The group spans machines");
    });
}

#[test]
fn a_backlog_is_measured_against_the_write_rate() {
    let group = start(steady_group(Picket).replicas(1).sentinels(1));
    let (is_done, value) = (AtomicBool::new(false), "x".repeat(100_000));
    let (mut writer, started) = (group.servers[0].client().unwrap(), std::time::Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) && started.elapsed() < PATIENCE {
                writer.pipeline([vec!["SET", "key", &value], vec!["WAIT", "1", "0"]]).unwrap();
            }
        });
        diagnosis_with(&group.sentinels[0], "", "small-backlog", "CONFIG SET repl-backlog-size");
        is_done.store(true, Ordering::Relaxed);
    });
    eventually_eq(|| findings(&group.sentinels[0], ""), ["no-spare-sentinel"]);
}

#[test]
fn a_sentinel_in_tilt_is_found_and_is_not_ready() {
    let [http] = ports();
    let mut group = lone_sentinel(format!("http-port {}", http.number()));
    let sentinel = &mut group.sentinels[0];
    eventually_eq(|| get(&http, "/ready").0, 200);
    assert_eq!(sentinel.ask("SENTINEL DEBUG tilt-period 600000 tilt-trigger 200"), "OK");
    sentinel.stop().unwrap();
    // The stall itself, which no condition could stand for.
    thread::sleep(Duration::from_millis(400));
    sentinel.resume().unwrap();
    assert_eq!(diagnosis_with(sentinel, "", "tilt", "wait 30 s")["would_fail_over"], false);
    assert_eq!([get(&http, "/live").0, get(&http, "/ready").0], [200, 503]);
}
