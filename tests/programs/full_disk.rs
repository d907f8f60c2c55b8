//! A disk that fills up and is cleared again. A limit on the size of files stands in for it.

use std::process::Command;

use crate::replication::{converge, master, replica_of, syncs};
use crate::support::*;

/// Far more than a server's own messages take, since the limit applies to them too.
const ROOM: usize = 100_000;

fn limit_files(node: &Node, size: impl std::fmt::Display) {
    let args = [format!("--pid={}", node.pid().unwrap()), format!("--fsize={size}:")];
    assert!(Command::new("prlimit").args(args).status().unwrap().success());
}

fn is_refused(reply: &Reply) -> bool {
    reply.as_error().is_some_and(|error| error.starts_with("MISCONF"))
}

#[test]
#[ignore = "needs prlimit"]
fn a_write_that_the_log_cannot_take_is_never_confirmed_and_writes_resume_with_space() {
    for policy in ["always", "everysec"] {
        let mut node = master(&format!("appendonly yes\nappendfsync {policy}"));
        node.ask("SET before 1");
        limit_files(&node, ROOM);
        assert!(node.call(["SET", "large", &"x".repeat(ROOM)]).is_err());
        assert!(is_refused(&node.ask("SET refused 1")) && is_refused(&node.ask("PING")));
        assert_eq!(node.ask("GET before"), "1");
        assert_eq!(node.field("aof_last_write_status"), "err");
        limit_files(&node, "unlimited");
        eventually_eq(|| node.ask("SET after 1"), "OK");
        node.restart().unwrap();
        assert_eq!(node.ask("EXISTS before large after"), 3);
        assert_eq!(node.ask("EXISTS refused"), 0);
    }
}

#[test]
#[ignore = "needs prlimit"]
fn a_failed_save_keeps_the_old_file_and_is_tried_again_until_it_works() {
    let node = master("save 3600 1\nrdbcompression no");
    node.ask("SAVE");
    let read = || std::fs::read(node.dir().join("dump.rdb")).unwrap();
    let old = read();
    node.ask(["SET", "large", &"x".repeat(ROOM)]);
    limit_files(&node, ROOM);
    node.ask("BGSAVE");
    eventually_eq(|| node.field("rdb_last_bgsave_status"), "err");
    assert!(is_refused(&node.ask("SET refused 1")));
    for script in ["return redis.call('set', 'refused', 1)", "#!lua\nreturn 1"] {
        assert!(is_refused(&node.ask(["EVAL", script, "0"])));
    }
    assert_eq!(node.ask(["EVAL", "#!lua flags=no-writes\nreturn 1", "0"]), 1);
    assert_eq!(node.ask("SHUTDOWN").as_error(), Some("ERR Errors trying to SHUTDOWN. Check logs."));
    assert_eq!(read(), old);
    limit_files(&node, "unlimited");
    eventually_eq(|| node.ask("SET after 1"), "OK");
    assert!(read().len() > ROOM);
}

#[test]
#[ignore = "needs prlimit"]
fn a_failed_rewrite_leaves_the_log_whole() {
    let mut node = master("appendonly yes\nrdbcompression no");
    node.ask(["SET", "large", &"x".repeat(ROOM)]);
    limit_files(&node, ROOM);
    node.ask("BGREWRITEAOF");
    eventually_eq(|| node.field("aof_last_bgrewrite_status"), "err");
    assert_eq!(node.ask("SET after 1"), "OK");
    node.restart().unwrap();
    assert_eq!(node.ask("EXISTS large after"), 2);
}

#[test]
#[ignore = "needs prlimit"]
fn a_replica_holds_only_so_much_for_a_failing_log_and_then_catches_up() {
    let master = master("repl-backlog-size 64mb");
    let mut replica = replica_of(&master, "appendonly yes\nauto-aof-rewrite-percentage 0");
    converge(&master, &[&replica]);
    limit_files(&replica, ROOM);
    let megabyte = "x".repeat(1 << 20);
    (0..33).for_each(|_| _ = master.ask(["SET", "large", &megabyte]));
    eventually_eq(|| replica.field("master_link_status"), "down");
    master.ask("SET large small");
    limit_files(&replica, "unlimited");
    converge(&master, &[&replica]);
    replica.restart().unwrap();
    converge(&master, &[&replica]);
    assert_eq!(syncs(&master), (1, 2));
}
