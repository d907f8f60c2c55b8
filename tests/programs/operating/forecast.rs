//! What the doctor forecasts, compared with what happens when the master is killed.

use super::*;

const QUORUM: &str = "durability quorum";

/// One sentinel of either kind, which fails over soon after the master is killed.
fn watched_by(sentinels: Vendor, servers: Vendor) -> picket_drill::launch::GroupBuilder {
    let builder =
        if sentinels == Picket { steady_group(servers) } else { group(servers, sentinels) };
    builder.sentinels(1)
}

#[track_caller]
pub(super) fn assert_forecast(diagnosis: &Value, would_fail_over: bool) {
    assert_eq!(diagnosis["would_fail_over"], would_fail_over, "{diagnosis:#}");
}

/// Kills the master, and checks that the forecast winner takes a write.
#[track_caller]
fn assert_comes_true(group: &mut Group, diagnosis: &Value) {
    assert_forecast(diagnosis, true);
    group.servers[0].kill();
    let master = || group.sentinels[0].client().unwrap().master_addr("mymaster").unwrap();
    let old = group.servers[0].addr();
    let new = || group.servers.iter().find(|it| Some(it.addr()) == master().into());
    eventually("a new master", || new().is_some_and(|it| it.addr() != old));
    eventually_eq(|| new().unwrap().insist("SET after failover"), "OK");
}

/// Kills the master, and checks that the sentinel logs `refusal` and promotes nobody.
#[track_caller]
fn assert_fails(group: &mut Group, diagnosis: &Value, refusal: &str) {
    assert_forecast(diagnosis, false);
    group.servers[0].kill();
    eventually(refusal, || group.sentinels[0].log().contains(refusal));
    assert!(!group.sentinels[0].log().contains("+switch-master"));
    group.servers[1..].iter().for_each(|server| assert_eq!(server.field("role"), "slave"));
}

fn without_config_and_client(sentinels: Vendor, servers: Vendor) -> (Group, Value) {
    let removed = "rename-command config ''\nrename-command client ''";
    let builder = watched_by(sentinels, servers).replicas(1).server_config(removed);
    let group = start(builder.password("hunter2").failover_timeout(SAFE_DOWN_AFTER));
    let [without_login, diagnosis] = ["", " --server-password hunter2"].map(|login| {
        diagnosis_with(&group.sentinels[0], login, "renamed-command", "CLIENT, CONFIG")
    });
    assert_eq!(without_login["would_fail_over"], diagnosis["would_fail_over"]);
    assert_eq!(diagnosis["fully_checked"], false);
    (group, diagnosis)
}

#[test]
fn our_sentinel_needs_neither_config_nor_client() {
    let (mut group, diagnosis) = without_config_and_client(Picket, Picket);
    assert_comes_true(&mut group, &diagnosis);
}

#[test]
#[ignore = "needs peers"]
fn a_stock_sentinel_needs_config_and_client() {
    for (sentinels, servers) in [(Redis70, Picket), (Valkey81, Redis80)] {
        let (mut group, diagnosis) = without_config_and_client(sentinels, servers);
        assert_fails(&mut group, &diagnosis, "-failover-abort-slave-timeout");
    }
}

#[test]
#[ignore = "needs peers"]
fn a_stock_sentinel_that_may_not_name_its_connection_is_still_checked() {
    let builder = watched_by(Redis70, Redis70).replicas(1).failover_timeout(SAFE_DOWN_AFTER);
    let builder = builder.server_config("user watch on >secret allchannels +@all -client");
    let mut group = start(builder.sentinel_config(doctor::SENTINEL_LOGIN));
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "missing-permission", "+client|kill");
    assert_fails(&mut group, &diagnosis, "-failover-abort-slave-timeout");
}

fn survives_the_denial(sentinels: Vendor, denial: &str) {
    let builder = watched_by(sentinels, Picket).sentinels(3).replicas(1);
    let builder = builder.server_config("user watch on >secret allchannels +@all");
    let mut group = start(builder.sentinel_config(doctor::SENTINEL_LOGIN));
    for server in &group.servers {
        assert_eq!(server.insist(format!("ACL SETUSER watch {denial}")), "OK");
    }
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "missing-permission", "+publish");
    assert_comes_true(&mut group, &diagnosis);
}

#[test]
fn sentinels_that_know_each_other_fail_over_without_hello_messages() {
    survives_the_denial(Picket, "-publish -subscribe -multi");
}

#[test]
#[ignore = "needs peers"]
fn a_stock_sentinel_that_is_refused_multi_runs_its_commands_one_by_one() {
    survives_the_denial(Redis70, "-publish -multi -config");
}

#[test]
fn a_rename_must_be_on_both_sides() {
    let builder = watched_by(Picket, Picket).replicas(1);
    let mut group = start(builder.server_config("rename-command slaveof s3cret"));
    let sentinel = &group.sentinels[0];
    assert_forecast(&diagnosis_with(sentinel, "", "renamed-command", "SLAVEOF"), false);
    assert_eq!(sentinel.ask("SENTINEL SET mymaster rename-command slaveof s3cret"), "OK");
    let diagnosis = diagnosis_with(sentinel, "", "not-checked", "other names for SLAVEOF");
    assert!(!diagnosis.to_string().contains("s3cret"));
    assert_comes_true(&mut group, &diagnosis);

    let renamed = "sentinel rename-command mymaster slaveof s3cret";
    let mut group = start(watched_by(Picket, Picket).replicas(1).sentinel_config(renamed));
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "renamed-command", "its usual name");
    assert_fails(&mut group, &diagnosis, "unknown command");
}

#[test]
fn a_replica_that_would_refuse_its_promotion_is_passed_over() {
    let best = "replica-priority 1\nrename-command slaveof ''";
    let builder = watched_by(Picket, Picket).failover_timeout(SAFE_DOWN_AFTER);
    let mut group = start(builder.server_config_at(1, best));
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "renamed-command", "SLAVEOF");
    assert_eq!(diagnosis["successor"], address(&group.servers[2]));
    assert_comes_true(&mut group, &diagnosis);
}

#[test]
fn voters_need_the_picket_command() {
    let [http] = ports();
    let builder = watched_by(Picket, Picket).server_config(QUORUM);
    let builder = builder.sentinel_config(format!("http-port {}", http.number()));
    let group = start(builder.server_config("rename-command picket ''"));
    assert_forecast(&diagnosis_with(&group.sentinels[0], "", "renamed-command", "PICKET"), false);
    await_can_fail_over(&http, false);
}

#[test]
fn durability_is_the_masters_and_not_the_first_replicas() {
    let mut group = start(watched_by(Picket, Picket).server_config(QUORUM));
    eventually_eq(|| findings(&group.sentinels[0], ""), ["no-spare-sentinel"]);
    let follower = server().replica_of(group.servers[0].addr()).start().unwrap();
    assert_eq!(group.sentinels[0].ask("SENTINEL DEBUG info-period 100"), "OK");
    let status = |group: &Group| picket_json(&group.sentinels[0], "status")["groups"][0].take();
    eventually("the follower", || status(&group).to_string().contains(&address(&follower)));
    // After a restart the sentinel has no report of the voters, only what it stored.
    assert_eq!(group.sentinels[0].ask("SENTINEL FLUSHCONFIG"), "OK");
    group.nodes_mut().for_each(Node::kill);
    group.sentinels[0].start().unwrap();
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "too-few-voters", "only 0 of the 2");
    assert_forecast(&diagnosis, false);
    assert_eq!(diagnosis["successor"], Value::Null);
    assert_eq!(status(&group)["durability"], "quorum");
}

#[test]
fn a_durability_that_nobody_has_stated_is_unknown() {
    let [master] = ports();
    let sentinel = crate::sentinel::watching(&master).start().unwrap();
    assert_eq!(picket_json(&sentinel, "status")["groups"][0]["durability"], "unknown");
    let diagnosis = diagnosis_with(&sentinel, "", "not-checked", "durability is not known");
    assert_eq!(diagnosis["can_lose_confirmed_writes"], true);
}

#[test]
fn a_switch_to_quorum_that_is_half_done_promises_nothing() {
    let [http] = ports();
    let mut group = lone_sentinel(format!("http-port {}", http.number()));
    let set = |group: &Group, at: usize, mode| {
        assert_eq!(group.servers[at].insist(["CONFIG", "SET", "durability", mode]), "OK");
    };
    assert_eq!(group.sentinels[0].ask("SENTINEL DEBUG info-period 100"), "OK");
    await_can_fail_over(&http, true);
    set(&group, 0, "quorum");
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "too-few-voters", "has no voters");
    assert_forecast(&diagnosis, false);
    assert_eq!(diagnosis["can_lose_confirmed_writes"], true);
    await_can_fail_over(&http, false);

    group = lone_sentinel(String::new());
    [1, 2].into_iter().for_each(|at| set(&group, at, "quorum"));
    group.wait_settled().unwrap();
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "durability-differs", "is async");
    assert_forecast(&diagnosis, false);
    assert_eq!(diagnosis["can_lose_confirmed_writes"], true);
    group.servers[0].kill();
    let is_stalled = |it: &Node| it.field("picket_waiting_for") == "voters";
    eventually("a master without voters", || group.servers[1..].iter().any(is_stalled));
}

#[test]
fn a_voter_of_priority_0_is_a_risk_and_two_are_an_obstacle() {
    let mut group = start(watched_by(Picket, Picket).server_config(QUORUM));
    let sentinel = &group.sentinels[0];
    eventually_eq(|| findings(sentinel, ""), ["no-spare-sentinel"]);
    for at in [1, 2] {
        assert_eq!(group.servers[at].insist("CONFIG SET replica-priority 0"), "OK");
    }
    let [first, second] = [1, 2].map(|at| address(&group.servers[at]));
    assert_forecast(&diagnosis_with(sentinel, "", "unpromotable-voter", &second), false);
    assert_eq!(group.servers[2].insist("CONFIG SET replica-priority 100"), "OK");
    let diagnosis = diagnosis_with(sentinel, "", "unpromotable-voter", &first);
    assert_eq!(diagnosis["successor"], second);
    assert_comes_true(&mut group, &diagnosis);
}

/// Makes the first replica, which is the best, skip a write: it has a key of another type.
fn diverged(builder: picket_drill::launch::GroupBuilder) -> Group {
    let group = start(builder.server_config_at(1, "replica-read-only no\nreplica-priority 1"));
    assert_eq!(group.servers[1].insist("SADD key member"), 1);
    eventually_eq(|| group.servers[0].insist("SETRANGE key 0 value"), 5);
    eventually("a skipped write", || group.servers[1].field("unexpected_error_replies") != "0");
    let shown = picket(&group.sentinels[0], 0, "status");
    let row = shown.lines().find(|row| row.contains(&address(&group.servers[1]))).unwrap();
    assert!(row.contains("skipped writes") && !row.contains("lag"), "{shown}");
    group
}

#[test]
fn a_diverged_replica_is_no_successor_until_it_has_synced() {
    let [http] = ports();
    let builder = watched_by(Picket, Picket).replicas(1);
    let mut group = diverged(builder.sentinel_config(format!("http-port {}", http.number())));
    let (sentinel, replica) = (&group.sentinels[0], address(&group.servers[1]));
    assert_eq!(sentinel.ask("SENTINEL DEBUG info-period 100"), "OK");
    assert_forecast(&diagnosis_with(sentinel, "", "diverged-replica", &replica), false);
    assert_has(&picket(sentinel, 1, "switchover --dry-run"), "skipped a write");
    let forced = picket_json(sentinel, &format!("switchover --dry-run --force --to {replica}"));
    assert_eq!(forced["plan"]["lossless"], false);
    await_can_fail_over(&http, false);
    assert_has(&get(&http, "/metrics").1, "picket_group_replicas_diverged{group=\"mymaster\"} 1\n");

    group.servers[1].insist(format!("REPLICAOF 127.0.0.1 {}", group.servers[0].port()));
    eventually_eq(|| findings(sentinel, ""), ["no-spare-sentinel"]);
    let diagnosis = diagnosis_with(sentinel, "", "no-spare-sentinel", "");
    assert_comes_true(&mut group, &diagnosis);
    assert_eq!(group.servers[1].ask("GET key"), "value");
}

#[test]
fn a_diverged_voter_is_not_counted() {
    let builder = watched_by(Picket, Picket).server_config(QUORUM);
    let mut group = start(builder.server_config_at(1, "databases 1"));
    eventually_eq(|| group.servers[0].insist("SET key value"), "OK");
    // A voter that diverges asks for a full sync at once, which this holds back.
    assert_eq!(group.servers[0].insist("CONFIG SET repl-diskless-sync-delay 600"), "OK");
    assert_eq!(group.servers[0].insist("MOVE key 5"), 1);
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "diverged-replica", "skipped a write");
    assert_eq!(diagnosis["can_lose_confirmed_writes"], true);
    assert_has(&diagnosis.to_string(), "only 1 of the 2 voters");
    assert_fails(&mut group, &diagnosis, "+odown");
}

#[test]
#[ignore = "needs peers"]
fn a_diverged_replica_wins_where_either_side_is_stock() {
    for (sentinels, servers) in [(Picket, Redis70), (Redis80, Picket)] {
        let mut group = diverged(watched_by(sentinels, servers));
        let (sentinel, replica) = (&group.sentinels[0], address(&group.servers[1]));
        let diagnosis = diagnosis_with(sentinel, "", "diverged-replica", "critical");
        assert_eq!(diagnosis["successor"], replica);
        assert_has(diagnosis["loss"].as_str().unwrap(), "skipped");
        let plan = || picket_json(sentinel, &format!("switchover --dry-run --to {replica}"));
        eventually_eq(|| plan()["plan"]["lossless"].take(), false);
        assert_comes_true(&mut group, &diagnosis);
        assert_eq!(group.servers[1].field("role"), "master");
        assert_eq!(group.servers[1].ask("SMEMBERS key"), ["member"]);
    }
}

/// Opens connections until the node refuses one.
fn fill(node: &Node) -> Vec<Client> {
    let admitted = || {
        let mut client = node.client().ok()?;
        client.call("PING").is_ok_and(|reply| reply == "PONG").then_some(client)
    };
    std::iter::from_fn(admitted).collect()
}

#[test]
fn a_full_successor_is_an_obstacle_and_a_full_sentinel_of_ours_is_not() {
    let builder = steady_group(Picket).replicas(1).sentinels(2);
    let mut group = start(builder.server_config("maxclients 20").sentinel_config("maxclients 20"));
    let clients = fill(&group.servers[1]);
    let full = address(&group.servers[1]);
    assert_forecast(&diagnosis_with(&group.sentinels[0], "", "server-full", &full), false);
    drop(clients);
    eventually_eq(|| findings(&group.sentinels[0], ""), ["no-spare-sentinel"]);

    let _clients = fill(&group.sentinels[1]);
    let full = address(&group.sentinels[1]);
    let diagnosis = diagnosis_with(&group.sentinels[0], "", "sentinel-full", &full);
    assert_comes_true(&mut group, &diagnosis);
}

#[test]
#[ignore = "needs peers"]
fn a_full_stock_sentinel_is_not_counted_on() {
    let group = start(group(Picket, Redis70).sentinels(2).sentinel_config("maxclients 20"));
    let _clients = fill(&group.sentinels[1]);
    assert_forecast(&diagnosis_with(&group.sentinels[0], "", "sentinel-full", "critical"), false);
}

#[test]
fn a_sentinel_that_cannot_store_its_vote_is_not_counted() {
    let [http] = ports();
    let builder = watched_by(Picket, Picket).replicas(1);
    let mut group = start(builder.sentinel_config(format!("http-port {}", http.number())));
    let sentinel = &group.sentinels[0];
    await_can_fail_over(&http, true);
    let (config, away) = (sentinel.config_path(), sentinel.config_path().with_extension("away"));
    std::fs::rename(&config, &away).unwrap();
    std::fs::create_dir(&config).unwrap();
    assert!(sentinel.ask("SENTINEL FLUSHCONFIG").as_error().is_some());
    assert_forecast(&diagnosis_with(sentinel, "", "sentinel-cannot-store", "no vote"), false);
    await_can_fail_over(&http, false);
    assert_has(&picket(sentinel, 0, "status"), "cannot store");

    std::fs::remove_dir(&config).unwrap();
    std::fs::rename(&away, &config).unwrap();
    assert_eq!(sentinel.ask("SENTINEL FLUSHCONFIG"), "OK");
    let diagnosis = diagnosis_with(sentinel, "", "no-spare-sentinel", "");
    assert_comes_true(&mut group, &diagnosis);
}
