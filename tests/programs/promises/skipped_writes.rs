//! A replica on which a command of its master's has failed.

use super::*;
use crate::replication::{master, replica_of};

/// Makes a write of the master's fail on a replica that has `replica-read-only no`.
fn make_skip(master: &Node, replica: &Node) {
    assert_eq!(replica.insist("SET list not-a-list"), "OK");
    assert_eq!(master.ask("RPUSH list item"), 1);
    eventually_eq(|| replica.field("picket_diverged"), "1");
}

#[test]
fn it_says_so_until_it_has_synced_in_full() {
    let ([http], master) = (ports(), master(""));
    let config = format!("replica-read-only no\nappendonly yes\nhttp-port {}", http.number());
    let mut replica = replica_of(&master, &config);
    eventually_eq(|| get(&http, "/ready").0, 200);
    make_skip(&master, &replica);
    assert_eq!(["/ready", "/replica"].map(|path| get(&http, path).0), [503, 503]);
    assert!(get(&http, "/metrics").1.contains("\npicket_replica_diverged 1\n"));
    let copy = replica_of(&replica, "");
    eventually_eq(|| copy.field("picket_diverged"), "1");

    assert_eq!(replica.ask(format!("REPLICAOF 127.0.0.1 {}", master.port())).as_error(), None);
    eventually_eq(|| [&replica, &copy].map(|node| node.field("picket_diverged")), ["0", "0"]);
    assert_eq!(get(&http, "/ready").0, 200);
    converge(&master, [&replica, &copy]);

    // A restart would otherwise continue from its log, and forget the gap.
    master.ask("DEL list");
    eventually_eq(|| replica.ask("DBSIZE"), 0);
    make_skip(&master, &replica);
    let mut master = master;
    master.stop().unwrap();
    assert!(replica.terminate().unwrap().success());
    replica.start().unwrap();
    assert_eq!(replica.field("picket_diverged"), "1");
    master.resume().unwrap();
    converge(&master, [&replica]);
}

#[test]
fn it_is_promoted_only_by_force_and_the_others_then_copy_it() {
    let builder = with_durability("async")
        .server_config_at(1, "replica-read-only no")
        .server_config_at(2, "replica-priority 0");
    let mut group = started(builder);
    make_skip(&group.servers[0], &group.servers[1]);
    assert_error(&group.sentinels[0].ask("SENTINEL FAILOVER mymaster"), "skipped a write");
    group.servers[0].kill();
    await_reason(&group, "no replica can be promoted");
    assert_eq!(force(&group, 1), "OK");
    assert_eq!(assert_recovers(&group), 1);
    assert_eq!(converge(&group.servers[1], &group.servers[1..]), WRITES + 2);
    assert_eq!(group.servers[1].field("picket_diverged"), "0");
}

#[test]
#[ignore = "needs Redis 8.0"]
fn a_command_that_it_does_not_know_is_a_skipped_write() {
    let master =
        Node::server(&Redis80.server()).config("repl-diskless-sync-delay 0").start().unwrap();
    let replica = replica_of(&master, "");
    eventually_eq(|| replica.field("master_link_status"), "up");
    assert_eq!(master.ask("HSETEX hash FIELDS 1 field value"), 1);
    eventually_eq(|| replica.field("picket_diverged"), "1");
}
