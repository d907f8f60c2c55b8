//! What clients see while the disk under the log fails.

use super::disk::{Disk, EIO, ENOSPC, FOR_EVER};
use super::{await_healthy_log, edit, files_in, folder, is_refused};
use crate::persistence::increment;
use crate::support::*;

/// Has the next snapshot last until the delay is set to 0 again.
fn slow_down_snapshots(node: &Node) {
    node.ask("DEBUG POPULATE 40000");
    node.ask("CONFIG SET rdb-key-save-delay 500");
}

#[test]
fn a_failed_sync_refuses_writes_and_serves_reads_until_the_disk_recovers() {
    let disk = Disk::new();
    let mut node = disk.server("appendfsync always").start().unwrap();
    node.ask("SET before 1");
    disk.fail("sync", 0, FOR_EVER, EIO);
    assert!(node.call("SET unknown 1").is_err());
    assert!(is_refused(&node.ask("SET refused 1")) && is_refused(&node.ask("PING")));
    assert_eq!(node.ask("GET before"), "1");
    assert_error(&node.ask("SHUTDOWN"), "Errors trying to SHUTDOWN");
    assert_error(&node.ask("DEBUG LOADAOF"), "does not hold all the data");
    disk.recover();
    eventually_eq(|| node.ask("SET after 1"), "OK");
    node.kill();
    disk.cut_power(&folder(&node));
    node.start().unwrap();
    assert_eq!(node.ask("EXISTS before unknown refused after"), 3);
}

#[test]
fn a_server_that_syncs_every_write_answers_during_any_snapshot() {
    for (config, command) in [
        ("no-appendfsync-on-rewrite yes", "BGSAVE"),
        ("no-appendfsync-on-rewrite yes", "BGREWRITEAOF"),
        ("appendonly no", "CONFIG SET appendonly yes"),
    ] {
        let config = format!("appendfsync always\n{config}");
        let node = server().config(super::LOGGING).config(config).start().unwrap();
        slow_down_snapshots(&node);
        node.client().unwrap().require(command).unwrap();
        (1..4).for_each(|count| assert_eq!(node.ask("INCR n"), count));
        let running = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress"];
        assert!(running.iter().any(|field| node.field(field) == "1"));
        let mut client = node.client().unwrap();
        client.exchange(
            "INCR n\r\nCONFIG SET rdb-key-save-delay 0\r\nWAITAOF 1 0 0\r\n",
            ":4\r\n+OK\r\n*2\r\n:1\r\n:0\r\n",
        );
    }
}

#[test]
fn a_write_is_not_confirmed_if_the_log_fails_later_in_its_own_pipeline() {
    for (kind, policy) in [("sync", "always"), ("write", "everysec")] {
        let disk = Disk::new();
        let node = disk.server(&format!("appendfsync {policy}")).start().unwrap();
        disk.fail(kind, 0, FOR_EVER, EIO);
        let mut client = node.client().unwrap();
        client.send_raw(b"SET key value\r\nBGREWRITEAOF\r\n").unwrap();
        assert!(client.receive().is_err(), "{kind}");
    }
}

#[test]
fn a_rewrite_does_not_keep_an_increment_whose_sync_has_failed() {
    let disk = Disk::new();
    let mut node = disk.server("appendfsync always").start().unwrap();
    slow_down_snapshots(&node);
    node.ask("BGREWRITEAOF");
    disk.fail("sync", 0, 1, EIO);
    assert!(node.call("SET dropped 1").is_err());
    node.ask("CONFIG SET rdb-key-save-delay 0");
    eventually_eq(|| node.ask("SET after 1"), "OK");
    node.kill();
    disk.cut_power(&folder(&node));
    node.start().unwrap();
    assert_eq!(node.ask("EXISTS dropped after"), 2);
}

#[test]
fn a_restart_does_not_append_to_an_increment_whose_sync_has_failed() {
    let disk = Disk::new();
    let mut node = disk.server("appendfsync always").start().unwrap();
    disk.fail("sync", 0, FOR_EVER, EIO);
    assert!(node.call("SET cached 1").is_err());
    node.kill();
    disk.recover();
    node.start().unwrap();
    assert_eq!(node.ask("SET after 1"), "OK");
    node.kill();
    disk.cut_power(&folder(&node));
    node.start().unwrap();
    assert_eq!(node.ask("EXISTS cached after"), 2);
}

#[test]
fn a_torn_tail_on_a_full_disk_is_dropped_and_the_server_starts() {
    let disk = Disk::new();
    let mut node = disk.server("").start().unwrap();
    node.ask("SET before 1");
    node.kill();
    let whole = files_in(&folder(&node));
    edit(&increment(&node), |log| log.extend(b"*3\r\n$3\r\nSE"));
    disk.fail("write", 0, FOR_EVER, ENOSPC);
    node.start().unwrap();
    assert_eq!(node.ask("GET before"), "1");
    assert!(node.log().contains("dropped, since no copy could be written"));
    assert_eq!(files_in(&folder(&node)), whole);
    disk.recover();
    await_healthy_log(&node);
    assert_eq!(node.ask("SET after 1"), "OK");
    node.restart().unwrap();
    assert_eq!(node.ask("EXISTS before after"), 2);
}
