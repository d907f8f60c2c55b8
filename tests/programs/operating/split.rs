//! Groups that have two masters, or none, as the tools show them.

use super::forecast::assert_forecast;
use super::*;

#[test]
fn a_replica_that_runs_as_a_master_is_critical() {
    let [http] = ports();
    let group = lone_sentinel(format!("http-port {}", http.number()));
    let (sentinel, rival) = (&group.sentinels[0], address(&group.servers[1]));
    eventually("health", || get(&http, "/").1.contains("Healthy"));
    // A sentinel waits for some hello periods before it demotes such a server.
    assert_eq!(sentinel.ask("SENTINEL DEBUG info-period 100 publish-period 600000"), "OK");
    assert_eq!(group.servers[1].insist("REPLICAOF NO ONE"), "OK");
    assert_forecast(&diagnosis_with(sentinel, "", "second-master", &rival), false);
    assert_has(&picket(sentinel, 1, "status"), "split");
    assert_eq!(picket_json(sentinel, "switchover --dry-run")["plan"]["lossless"], false);
    await_can_fail_over(&http, false);
    assert_has(&get(&http, "/").1, "A second master is running");
}

#[test]
fn a_server_of_another_group_is_told_from_an_unreachable_one() {
    let [http] = ports();
    let builder = steady_group(Picket).sentinels(1).password("hunter2");
    let mut group = start(builder.sentinel_config(format!("http-port {}", http.number())));
    eventually("a group id", || !group.servers[1].field("picket_group").is_empty());
    let ours = group.servers[1].field("picket_group");
    let stranger = &mut group.servers[1];
    let state = stranger.dir().join(format!("picket-{}.state", stranger.port()));
    let read = || std::fs::read_to_string(&state).unwrap_or_default();
    eventually("the id to be stored", || read().contains(&ours));
    stranger.kill();
    std::fs::write(&state, read().replace(&ours, &"ab".repeat(20))).unwrap();
    stranger.start().unwrap();
    for login in ["", " --server-password hunter2"] {
        let diagnosis = diagnosis_with(&group.sentinels[0], login, "foreign-server", "abababab");
        assert_forecast(&diagnosis, false);
        assert!(!diagnosis.to_string().contains("unreachable-address"), "{diagnosis}");
    }
    assert_has(&picket(&group.sentinels[0], 1, "status"), "in another group");
    await_can_fail_over(&http, false);
}

#[test]
fn a_master_that_follows_another_server_is_critical() {
    let (group, [nowhere]) = (lone_sentinel(String::new()), ports());
    let sentinel = &group.sentinels[0];
    assert_eq!(sentinel.ask("SENTINEL DEBUG info-period 600000"), "OK");
    assert_eq!(group.servers[0].insist(format!("REPLICAOF 127.0.0.1 {}", nowhere.number())), "OK");
    assert_forecast(&diagnosis_with(sentinel, "", "master-is-replica", "is a replica of"), false);
}

#[test]
#[ignore = "needs peers"]
fn stock_sentinels_that_watch_different_members_are_critical_from_each() {
    let servers = group(Redis70, Redis70).sentinels(0).start().unwrap().servers;
    let watch = |server: &Node| {
        let monitor = format!("sentinel monitor mymaster 127.0.0.1 {} 2", server.port());
        Node::sentinel(&Redis70.sentinel()).config(monitor).start().unwrap()
    };
    let sentinels: Vec<Node> = servers.iter().map(watch).collect();
    for sentinel in &sentinels {
        let diagnosis = diagnosis_with(sentinel, "", "sentinels-disagree", "different masters");
        assert_forecast(&diagnosis, false);
    }
}
