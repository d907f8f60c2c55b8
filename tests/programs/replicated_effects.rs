//! All that a command changes reaches the replicas and the log, even if the command looks like a read.

use rand::SeedableRng;

use crate::differential::grammar::{self, DETERMINISTIC, FIELD_EXPIRY, Random, UNPREDICTABLE};
use crate::replication::{master, replica_of};
use crate::support::*;

const COMMANDS: &str = "
    XADD s * f v
    XADD s {id} f v
    XDEL s {small}
    XTRIM s MAXLEN 9
    XGROUP CREATE s g|h 0|$ MKSTREAM
    XGROUP SETID,s,g,{small}|DESTROY,s,h|CREATECONSUMER,s,g,e|DELCONSUMER,s,g,d
    XREADGROUP GROUP g|h c|d COUNT 2 ?NOACK STREAMS s >
    XREADGROUP GROUP g|h c|d ?COUNT,1 ?NOACK STREAMS s 0|{small}
    XACK s g|h {small}
    XCLAIM s g c|d 0|100000 {small}+ ?IDLE,5000 ?RETRYCOUNT,7 ?FORCE ?JUSTID ?LASTID,{small}
    XAUTOCLAIM s g|h c|d|e 0|100000 - COUNT 2 ?JUSTID
";

/// The groups of `s`, without the consumers' times, which each server takes from its own clock.
fn groups(node: &Node) -> Vec<String> {
    let info = node.ask("XINFO STREAM s FULL COUNT 0");
    let show = |record: &Reply, fields: &[&str]| -> String {
        fields.iter().map(|name| format!("{name} {} ", record.get(name).unwrap())).collect()
    };
    let mut lines = Vec::new();
    for group in info.get("groups").unwrap().items() {
        lines.push(show(group, &["name", "last-delivered-id", "entries-read", "pending"]));
        let consumers = group.get("consumers").unwrap().items();
        lines.extend(consumers.iter().map(|consumer| show(consumer, &["name", "pending"])));
    }
    lines
}

fn consumer_field(node: &Node, name: &str) -> i64 {
    node.ask("XINFO CONSUMERS s g").items()[0].get(name).unwrap().as_int().unwrap()
}

/// A client whose consumer has read the one entry of a stream, and a replica that knows of it.
fn reading(master: &Node) -> (Client, Node) {
    let (replica, mut client) = (replica_of(master, "appendonly yes"), master.client().unwrap());
    eventually_eq(|| replica.field("master_link_status"), "up");
    for command in ["XADD s 1 f v", "XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >"] {
        client.require(command).unwrap();
    }
    (client, replica)
}

#[test]
fn reading_pending_entries_again_counts_on_replicas_and_after_a_restart() {
    let mut master = master("appendonly yes");
    let (mut client, mut replica) = reading(&master);
    for _ in 0..5 {
        client.require("XREADGROUP GROUP g c STREAMS s 0").unwrap();
    }
    assert_eq!(client.ask("WAITAOF 1 1 0").items(), [1, 1]);
    master.kill();
    for node in [&mut replica, &mut master] {
        node.restart().unwrap();
        assert_eq!(node.ask("XPENDING s g - + 1").items()[0].items()[3], 6);
    }
}

#[test]
fn a_consumer_that_gets_nothing_new_is_seen_but_not_active_on_replicas() {
    let master = master("");
    let (mut client, replica) = reading(&master);
    assert_eq!(client.ask("WAIT 1 0"), 1);
    let time = |name| {
        let info = replica.ask("XINFO STREAM s FULL");
        let consumers = info.get("groups").unwrap().items()[0].get("consumers").unwrap();
        consumers.items()[0].get(name).unwrap().as_int().unwrap()
    };
    let active = time("active-time");
    for (from, idle_ms) in [(">", 1_100), ("0", 10)] {
        let seen = time("seen-time");
        eventually("an idle consumer", || consumer_field(&replica, "idle") > idle_ms);
        client.require(format!("XREADGROUP GROUP g c STREAMS s {from}")).unwrap();
        assert_eq!(client.ask("WAIT 1 0"), 1);
        assert!(time("seen-time") > seen);
        assert_eq!(time("active-time"), active);
    }
}

fn groups_agree_after_random_commands(vendor: Vendor) {
    let mut master = master("appendonly yes");
    let replica = Node::server(&vendor.server()).replica_of(master.addr()).start().unwrap();
    eventually_eq(|| replica.field("master_link_status"), "up");
    let (mut client, mut random) = (master.client().unwrap(), Random::seed_from_u64(1));
    for _ in 0..40 {
        client.pipeline(["DEL s", "XGROUP CREATE s g 0 MKSTREAM"]).unwrap();
        client.pipeline((1..9).map(|id| format!("XADD s {id} f v"))).unwrap();
        client.pipeline((0..40).map(|_| grammar::command(COMMANDS, &mut random))).unwrap();
        assert_eq!(client.ask("WAIT 1 0"), 1);
        assert_eq!(groups(&replica), groups(&master));
    }
    assert_eq!(replica.field("unexpected_error_replies"), "0");
    master.restart().unwrap();
    assert_eq!(groups(&master), groups(&replica));
}

#[test]
fn our_replicas_and_our_log_have_the_masters_groups() {
    groups_agree_after_random_commands(Picket);
}

#[test]
#[ignore = "needs Redis 7.0 and 8.0, and Valkey 8.1"]
fn stock_replicas_have_the_masters_groups() {
    [Redis70, Redis80, Valkey81].into_iter().for_each(groups_agree_after_random_commands);
}

#[test]
fn no_command_changes_a_value_without_replicating_anything() {
    let master = master("repl-ping-replica-period 3600");
    let (mut client, _replica) = reading(&master);
    // Then keys expire only within commands, and never between the digest and the offset.
    client.require("DEBUG SET-ACTIVE-EXPIRE 0").unwrap();
    let mut random = Random::seed_from_u64(1);
    let grammar = [DETERMINISTIC, FIELD_EXPIRY, UNPREDICTABLE].concat();
    let mut before = (client.ask("DEBUG DIGEST"), client.ask("ROLE").items()[1].clone());
    for _ in 0..2_000 {
        let command = grammar::command(&grammar, &mut random);
        let words = |line: &str| line.split(' ').map(String::from).collect();
        let replies =
            client.pipeline([command.clone(), words("DEBUG DIGEST"), words("ROLE")]).unwrap();
        let after = (replies[1].clone(), replies[2].items()[1].clone());
        assert!(after.0 == before.0 || after.1 != before.1, "{command:?}");
        before = after;
    }
}
