//! The health checks and metrics of both daemons.

use super::*;

/// The statuses of `/ready`, `/master` and `/replica`.
fn checks(port: &Port) -> [u16; 3] {
    ["/ready", "/master", "/replica"].map(|path| get(port, path).0)
}

const MASTER: [u16; 3] = [200, 200, 503];
const REPLICA: [u16; 3] = [200, 503, 200];
const NEITHER: [u16; 3] = [503, 503, 503];

#[test]
fn the_checks_follow_the_roles() {
    let http: [Port; 2] = ports();
    let mut group = start(with_http(steady_group(Picket).replicas(1).sentinels(1), &http));
    eventually_eq(|| http.each_ref().map(checks), [MASTER, REPLICA]);
    assert_eq!([get(&http[0], "/live").0, get(&http[0], "/").0], [200, 404]);

    assert_eq!(group.servers[0].ask("SET a 1"), "OK");
    let metrics = get(&http[0], "/metrics").1;
    let lag = format!("picket_replica_lag_bytes{{replica=\"{}\"}} ", address(&group.servers[1]));
    for line in [
        "picket_master_serving 1\n",
        "picket_keys{db=\"0\"} 1\n",
        "picket_command_calls_total{command=\"set\"} 1\n",
        &lag,
    ] {
        assert_has(&metrics, line);
    }
    assert_has(&get(&http[1], "/metrics").1, "\npicket_master_link_up 1\n");

    switch_over(&group.sentinels[0], "");
    eventually_eq(|| http.each_ref().map(checks), [REPLICA, MASTER]);
    assert_eq!(group.servers[1].ask("CONFIG SET min-replicas-to-write 2"), "OK");
    assert_has(&get(&http[1], "/master").1, "min-replicas-to-write");

    // A master that restarts may have been replaced meanwhile.
    group.sentinels[0].kill();
    group.servers[1].restart().unwrap();
    eventually_eq(|| http.each_ref().map(checks), [NEITHER, NEITHER]);
    assert_has(&get(&http[1], "/master").1, "waits to be given a role");
}

#[test]
fn an_async_master_that_may_have_been_replaced_fails() {
    let http: [Port; 1] = ports();
    let mut group = start(with_http(steady_group(Picket).replicas(1), &http));
    eventually_eq(|| checks(&http[0]), MASTER);
    // All that it can see of a partition that leaves it with the sentinel on its own machine.
    group.sentinels[1].stop().unwrap();
    group.sentinels[2].stop().unwrap();
    group.servers[1].stop().unwrap();
    eventually("doubt", || get(&http[0], "/master").1.contains("may have been replaced"));
    assert_eq!(group.servers[0].ask("SET still-writable 1"), "OK");
    group.servers[1].resume().unwrap();
    eventually_eq(|| checks(&http[0]), MASTER);
}

#[test]
fn a_quorum_master_fails_without_its_majority_and_when_fenced() {
    let http: [Port; 1] = ports();
    let lines = "durability quorum\nquorum-timeout 600000";
    let mut group = start(with_http(steady_group(Picket).sentinels(0).server_config(lines), &http));
    eventually_eq(|| checks(&http[0]), MASTER);
    group.servers[1].kill();
    eventually_eq(|| group.servers[0].field("connected_slaves"), "1");
    eventually_eq(|| checks(&http[0]), MASTER);
    group.servers[2].stop().unwrap();
    eventually("no majority", || get(&http[0], "/master").1.contains("no majority"));
    group.servers[2].resume().unwrap();
    eventually_eq(|| checks(&http[0]), MASTER);
    assert!(group.servers[0].ask("PICKET FENCE 9").as_error().is_none());
    assert_eq!(checks(&http[0]), NEITHER);
}

#[test]
fn a_server_that_is_stuck_in_a_script_is_live_and_not_ready() {
    let [http] = ports();
    let server = server()
        .config(format!("http-port {}\nbusy-reply-threshold 100", http.number()))
        .start()
        .unwrap();
    let mut client = server.client().unwrap();
    client.send(["EVAL", "while true do end", "0"]).unwrap();
    eventually_eq(|| get(&http, "/ready"), (503, "too busy to answer\n".to_owned()));
    assert_eq!(get(&http, "/live").0, 200);
    assert_eq!(server.ask("SCRIPT KILL"), "OK");
    eventually_eq(|| checks(&http), MASTER);
}

#[test]
fn the_port_has_its_own_addresses_and_one_in_use_stops_the_start() {
    let http = Port::reserve((std::net::Ipv4Addr::UNSPECIFIED, 0)).unwrap();
    let lines = format!("http-port {}\nhttp-bind 127.0.0.2", http.number());
    let _server = server().config(&lines).start().unwrap();
    let at = |last| get_at(([127, 0, 0, last], http.number()).into(), "/live").0;
    assert_eq!([at(1), at(2)], [0, 200]);
    for node in [server(), sentinel()] {
        assert_has(
            &node.config(&lines).start().unwrap_err().to_string(),
            "Failed listening on port",
        );
    }
}

#[test]
fn a_sentinel_vouches_for_a_node_only_while_it_has_a_majority() {
    let ([http], mut group) = (ports(), start(steady_group(Picket).replicas(1).sentinels(2)));
    let [master, replica] = [0, 1].map(|at| address(&group.servers[at]));
    let monitor = format!("sentinel monitor mymaster {} 2", master.replace(':', " "));
    let _third =
        sentinel().config(format!("{monitor}\nhttp-port {}", http.number())).start().unwrap();
    eventually("peers", || {
        get(&http, "/metrics").1.contains("sentinels_reachable{group=\"mymaster\"} 3\n")
    });
    eventually_eq(|| get(&http, "/replica"), (200, format!("{replica}\n")));
    assert_eq!(get(&http, "/master"), (200, format!("{master}\n")));
    assert_has(&get(&http, "/metrics").1, "picket_group_can_fail_over{group=\"mymaster\"} 1\n");
    for (query, status) in [
        (&*format!("group=mymaster&node={master}"), 200),
        (&format!("node={replica}"), 503),
        ("node=x", 400),
        ("group=x", 404),
    ] {
        assert_eq!(get(&http, &format!("/master?{query}")).0, status, "{query}");
    }
    group.sentinels.iter_mut().for_each(Node::kill);
    eventually("a minority", || get(&http, "/master").1.contains("minority"));
    assert_has(&get(&http, "/metrics").1, "picket_group_can_fail_over{group=\"mymaster\"} 0\n");
}
