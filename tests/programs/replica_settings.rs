//! The directives that shape replication, and `MIGRATE`.

use crate::replication::{converge, master, replica_of, syncs};
use crate::support::*;

#[test]
fn replicas_that_arrive_together_share_one_snapshot() {
    let master = master("repl-diskless-sync-delay 1000\nrepl-diskless-sync-max-replicas 2");
    master.ask("SET k v");
    let replicas = [(); 2].map(|()| replica_of(&master, ""));
    converge(&master, &replicas.each_ref());
    assert_eq!(master.log().matches("Starting BGSAVE for SYNC").count(), 1);
}

#[test]
fn a_backlog_that_nobody_needs_is_freed_with_its_history() {
    let master = master("repl-backlog-ttl 1");
    let mut replica = replica_of(&master, "");
    converge(&master, &[&replica]);
    replica.kill();
    eventually_eq(|| master.field("repl_backlog_active"), "0");
    master.ask("SET unrecorded 1");
    replica.start().unwrap();
    converge(&master, &[&replica]);
    assert_eq!(syncs(&master), (2, 0));
}

#[test]
fn each_end_can_refuse_to_serve_without_the_other() {
    let mut master = master("min-replicas-to-write 1\nmin-replicas-max-lag 100");
    assert_error(&master.ask("SET k v"), "NOREPLICAS");
    let replica = replica_of(&master, "replica-serve-stale-data no");
    eventually_eq(|| master.ask("SET k v"), "OK");
    eventually_eq(|| replica.ask("GET k"), "v");
    master.kill();
    eventually_eq(|| replica.field("master_link_status"), "down");
    assert_error(&replica.ask("GET k"), "MASTERDOWN");
}

#[test]
fn a_writable_replica_expires_its_own_keys_and_passes_none_on() {
    let master = master("");
    let middle = replica_of(&master, "replica-read-only no");
    let bottom = replica_of(&middle, "");
    converge(&master, &[&middle, &bottom]);
    middle.client().unwrap().exchange("SET own 1\r\nSET brief 1 PX 1\r\n", "+OK\r\n+OK\r\n");
    eventually_eq(|| middle.ask("DBSIZE"), 1);
    master.ask("SET shared 1");
    converge(&master, &[&bottom]);
}

#[test]
fn a_shutdown_waits_for_a_lagging_replica() {
    let mut master = master("shutdown-timeout 1000");
    let mut replica = replica_of(&master, "");
    converge(&master, &[&replica]);
    replica.stop().unwrap();
    let mut client = master.client().unwrap();
    client.ask("SET last word");
    client.send("SHUTDOWN").unwrap();
    eventually("the wait", || master.log().contains("Waiting for replicas"));
    assert_eq!(master.ask("GET last"), "word");
    replica.resume().unwrap();
    assert!(master.wait_exit().unwrap().success());
    assert_eq!(replica.ask("GET last"), "word");
}

#[test]
fn migrate_removes_only_the_keys_that_arrived_and_tells_replicas() {
    let (source, target) = (master(""), master(""));
    let replica = replica_of(&source, "");
    converge(&source, &[&replica]);
    source.client().unwrap().exchange("RPUSH list a b\r\nSET taken ours\r\n", ":2\r\n+OK\r\n");
    target.ask("SET taken theirs");
    let port = target.port().to_string();
    let reply =
        source.ask(["MIGRATE", "127.0.0.1", &port, "", "0", "45000", "KEYS", "list", "taken"]);
    assert_error(&reply, "ERR Target instance replied with error: BUSYKEY");
    assert_eq!(target.ask("LRANGE list 0 -1"), ["a", "b"]);
    assert_eq!(source.ask("KEYS *"), ["taken"]);
    converge(&source, &[&replica]);
}

#[test]
fn a_failed_command_from_the_master_ends_only_a_read_only_replica() {
    let master = master("");
    let mut replica = replica_of(&master, "propagation-error-behavior panic\nreplica-read-only no");
    converge(&master, &[&replica]);
    assert_eq!(replica.ask("SET k text"), "OK");
    master.ask("INCR k");
    eventually_eq(|| replica.field("unexpected_error_replies"), "1");
    assert_eq!(replica.ask("CONFIG SET replica-read-only yes"), "OK");
    master.ask("INCR k");
    assert_eq!(replica.wait_exit().unwrap().code(), Some(1));
}
