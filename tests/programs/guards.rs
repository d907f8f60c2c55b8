//! What protects an async group of Picket servers under Picket sentinels.

use std::time::Duration;

use crate::failover::{Writer, converge};
use crate::replication::{master, replica_of};
use crate::support::*;

/// Longer than any test waits, so a failover shows that something else set it off.
const NEVER: Duration = Duration::from_secs(3_600);

/// A group whose servers all hold ten keys, and know that they are supervised.
fn guarded(config: &str) -> Group {
    let group = group(Picket, Picket).down_after(NEVER).server_config(config).start().unwrap();
    for server in &group.servers {
        eventually("a server to be guarded", || {
            server.field("picket_supervised") == "1" && !server.field("picket_group").is_empty()
        });
    }
    Writer::new(&group).write(10);
    converge(&group.servers[0], &group.servers);
    group
}

#[track_caller]
fn assert_replaced(group: &Group, keys: usize) {
    assert_eq!(converge(&group.servers[await_successor(group, 0)], &group.servers), keys);
}

#[test]
fn a_master_that_comes_back_empty_is_replaced_whether_or_not_its_directory_survived() {
    for wipe in [false, true] {
        let mut group = guarded("save ''");
        if wipe {
            group.servers[0].wipe().unwrap()
        } else {
            group.servers[0].kill()
        }
        group.servers[0].start().unwrap();
        assert_replaced(&group, 10);
    }
}

#[test]
fn a_master_that_comes_back_from_an_old_snapshot_is_replaced() {
    let mut group = guarded("save ''");
    group.servers[0].ask("SAVE");
    group.servers[0].ask("SET later write");
    converge(&group.servers[0], &group.servers);
    group.servers[0].kill();
    group.servers[0].start().unwrap();
    assert_replaced(&group, 11);
}

#[test]
fn a_master_that_comes_back_whole_waits_for_a_sentinel_and_goes_on() {
    let mut group = guarded("save 3600 1");
    group.sentinels.iter_mut().for_each(Node::kill);
    group.servers[0].terminate().unwrap();
    group.servers[0].start().unwrap();
    assert_eq!(group.servers[0].field("role"), "slave");
    assert_eq!(group.servers[0].field("picket_waiting_for"), "sentinel");
    assert_ne!(group.servers[0].ask("SET key value"), "OK");
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.start().unwrap());
    assert_eq!(group.wait_settled().unwrap(), 0);
    assert_eq!(converge(&group.servers[0], &group.servers), 10);
}

#[test]
fn without_a_sentinel_the_master_goes_on_alone_and_an_operator_decides_for_the_replicas() {
    let mut group = guarded("save ''\nsentinel-wait 1");
    group.sentinels.iter_mut().for_each(Node::kill);
    group.servers[0].restart().unwrap();
    eventually_eq(|| group.servers[0].ask("SET key value"), "OK");
    let replica = &group.servers[1];
    eventually_eq(|| replica.field("picket_objection"), "rewound");
    assert_eq!(replica.ask("DBSIZE"), 10);
    replica.ask(["REPLICAOF", "127.0.0.1", &group.servers[0].port().to_string()]);
    eventually_eq(|| replica.ask("DBSIZE"), 1);
}

#[test]
fn a_server_that_never_met_our_sentinel_behaves_as_redis_does() {
    let mut master = master("");
    let replica = replica_of(&master, "");
    master.ask("SET key value");
    eventually_eq(|| replica.ask("DBSIZE"), 1);
    master.restart().unwrap();
    assert_eq!(master.field("role"), "master");
    eventually_eq(|| replica.ask("DBSIZE"), 0);
}

#[test]
fn another_groups_master_at_our_masters_address_is_left_alone() {
    let mut group = guarded("save ''");
    let stranger = &mut group.servers[0];
    stranger.kill();
    let state = stranger.dir().join(format!("picket-{}.state", stranger.port()));
    let ours = group.servers[1].field("picket_group");
    let text = std::fs::read_to_string(&state).unwrap().replace(&ours, &"ab".repeat(20));
    std::fs::write(state, text).unwrap();
    group.servers[0].start().unwrap();
    group.servers[0].ask("REPLICAOF NO ONE");
    group.servers[0].ask("SET theirs value");

    let stranger = group.servers[0].addr();
    let settled = || group.check_settled(&|node| node.addr() != stranger);
    let master = wait::until_ok("a new master", PATIENCE, settled).unwrap();
    assert_eq!(converge(&group.servers[master], &group.servers[1..]), 10);
    assert_eq!(group.servers[0].field("role"), "master");
    assert_eq!(group.servers[0].ask("KEYS *"), ["theirs"]);
}

#[test]
fn a_master_can_hand_over_when_it_is_told_to_stop() {
    for durability in ["async", "quorum"] {
        let mut group = guarded(&format!("shutdown-on-sigterm failover\ndurability {durability}"));
        assert!(group.servers[0].terminate().unwrap().success());
        let master = group.wait_settled().unwrap();
        assert_eq!(converge(&group.servers[master], &group.servers[1..]), 10);
    }
}

#[test]
fn the_documented_acl_rules_are_enough_for_a_sentinel() {
    let manual = include_str!("../../docs/sentinel.md");
    let (_, rules) = manual.split_once("```text\n&__sentinel__").unwrap();
    let rules = rules.split_once("```").unwrap().0.replace('\n', " ");
    let group = group(Picket, Picket)
        .server_config(format!("durability quorum\nuser watcher on >secret &__sentinel__{rules}"))
        .sentinel_config("sentinel auth-user mymaster watcher\nsentinel auth-pass mymaster secret")
        .start()
        .unwrap();
    order_failover(&group.sentinels[0], "");
    assert_replaced(&group, 0);
    group.servers.iter().for_each(|server| assert_eq!(server.ask("ACL LOG").items().len(), 0));
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_stock_master_that_comes_back_empty_is_replaced_at_once() {
    // Its replicas would copy it as soon as it let them.
    let config = "save ''\nrepl-diskless-sync-delay 3600";
    let mut group = group(Redis70, Picket).down_after(NEVER).start().unwrap();
    Writer::new(&group).write(10);
    converge(&group.servers[0], &group.servers);
    group.servers[0].kill();
    let path = group.servers[0].config_path();
    std::fs::write(&path, format!("{}\n{config}\n", std::fs::read_to_string(&path).unwrap()))
        .unwrap();
    group.servers[0].start().unwrap();
    assert_replaced(&group, 10);
}
