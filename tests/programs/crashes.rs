//! `SIGKILL` at many points of a save, a rewrite and a full sync.
//!
//! A test of the data times the work once, and spreads `PICKET_KILLS` kills over that time.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::differential::setting;
use crate::persistence::await_snapshots;
use crate::replication::{converge, master, replica_of};
use crate::support::*;

const KEYS: i64 = 3000;

fn populated(config: &str, prefix: &str) -> Node {
    let node = master(config);
    assert_eq!(node.ask(format!("DEBUG POPULATE {KEYS} {prefix} 100")), "OK");
    node
}

/// Moments from the start of `work` until a little after its end.
fn moments(work: impl FnOnce()) -> Vec<Duration> {
    let (started, kills) = (Instant::now(), setting("PICKET_KILLS", 12) as u32);
    work();
    let span = started.elapsed().min(Duration::from_millis(300)).mul_f32(1.2);
    (0..kills).map(|kill| span * kill / kills).collect()
}

/// Raises two counters together until the server dies, and returns the last confirmed count.
fn count_until_killed(node: &mut Node, moment: Duration) -> i64 {
    let mut client = node.client().unwrap();
    let mut confirmed = client.ask("GET a").as_int().unwrap();
    let writer = thread::spawn(move || {
        while let Ok(replies) = client.pipeline(["MULTI", "INCR a", "INCR b", "EXEC"]) {
            confirmed = replies[3].items()[0].as_int().unwrap();
        }
        confirmed
    });
    thread::sleep(moment);
    node.kill();
    writer.join().unwrap()
}

/// Checks that all keys are there and that no transaction was split, and returns the count.
fn count_after_restart(node: &mut Node) -> i64 {
    node.start().unwrap();
    assert_eq!(node.ask("DBSIZE"), KEYS + 2);
    assert_eq!(node.ask("GET a"), node.ask("GET b"));
    node.ask("GET a").as_int().unwrap()
}

fn snapshot(node: &Node, command: &str) {
    node.client().unwrap().require(command).unwrap();
    await_snapshots(node);
}

#[test]
fn a_killed_save_leaves_the_old_file_or_the_new() {
    let mut node = populated("", "key");
    node.ask("MSET a 0 b 0");
    let mut saved = 0;
    for moment in moments(|| snapshot(&node, "BGSAVE")) {
        node.client().unwrap().exchange(
            "INCR a\r\nINCR b\r\nBGSAVE\r\n",
            format!(":{0}\r\n:{0}\r\n+Background saving started\r\n", saved + 1),
        );
        count_until_killed(&mut node, moment);
        let found = count_after_restart(&mut node);
        assert!([saved, saved + 1].contains(&found), "{found} after {saved}, at {moment:?}");
        saved = found;
    }
}

/// The file that a snapshot is being written to. A manifest's comes and goes meanwhile.
fn unfinished_snapshot(node: &Node) -> Option<PathBuf> {
    let folders = [node.dir().to_owned(), node.dir().join("appendonlydir")];
    let mut entries = folders.into_iter().flat_map(fs::read_dir).flatten().flatten();
    let is_snapshot = |name: &str| {
        name.starts_with("temp-") && (name.ends_with(".rdb") || name.ends_with(".aof"))
    };
    entries
        .find(|entry| entry.file_name().to_str().is_some_and(is_snapshot))
        .map(|entry| entry.path())
}

/// Starts a snapshot that outlasts the test, and returns its file.
fn begin_endless(node: &Node, command: &str) -> PathBuf {
    await_snapshots(node);
    node.ask("CONFIG SET rdb-key-save-delay 1000000");
    node.client().unwrap().require(command).unwrap();
    wait::until_ok("its file", PATIENCE, || unfinished_snapshot(node).ok_or("there is none"))
        .unwrap()
}

#[test]
fn what_a_killed_snapshot_leaves_is_removed_at_the_next_start() {
    for command in ["BGSAVE", "BGREWRITEAOF"] {
        let mut node = populated("appendonly yes", "key");
        let leftover = begin_endless(&node, command);
        node.kill();
        assert!(leftover.exists());
        node.start().unwrap();
        assert!(!leftover.exists(), "{command}");
    }
}

#[test]
fn a_start_leaves_the_file_that_another_server_is_writing_in_the_same_directory() {
    let mut saving = populated("", "key");
    let file = begin_endless(&saving, "BGSAVE");
    let mut neighbour = master(&format!("dir {}\ndbfilename other.rdb", saving.dir().display()));
    assert!(file.exists());
    saving.kill();
    neighbour.restart().unwrap();
    assert!(!file.exists());
}

#[test]
fn a_killed_rewrite_loses_no_confirmed_write() {
    let mut node = populated("appendonly yes", "key");
    node.ask("MSET a 0 b 0");
    for moment in moments(|| snapshot(&node, "BGREWRITEAOF")) {
        node.client().unwrap().require("BGREWRITEAOF").unwrap();
        let confirmed = count_until_killed(&mut node, moment);
        let found = count_after_restart(&mut node);
        assert!([confirmed, confirmed + 1].contains(&found), "{found} for {confirmed}");
    }
}

#[test]
fn a_replica_killed_in_a_full_sync_has_its_old_data_or_the_new() {
    let masters = [populated("", "one"), populated("repl-diskless-sync no", "other")];
    let digests = masters.each_ref().map(|master| master.ask("DEBUG DIGEST"));
    let follow = |node: &Node, index: usize| {
        assert_eq!(node.ask(format!("REPLICAOF 127.0.0.1 {}", masters[index].port())), "OK");
    };
    for config in ["appendonly yes", "appendonly no"] {
        let (mut node, mut held) = (master(config), 0);
        for moment in moments(|| {
            follow(&node, held);
            eventually_eq(|| node.field("master_link_status"), "up");
        }) {
            follow(&node, 1 - held);
            thread::sleep(moment);
            node.restart().unwrap();
            let found = node.ask("DEBUG DIGEST");
            held = digests.iter().position(|digest| *digest == found).expect("one master's data");
        }
    }
}

#[test]
fn a_replica_whose_master_is_killed_in_a_full_sync_keeps_whole_data() {
    let mut master = populated("", "key");
    master.ask("SAVE");
    let replica = replica_of(&master, "");
    for moment in moments(|| converge(&master, &[&replica])) {
        replica.ask("REPLICAOF NO ONE");
        replica.ask("SET mine 1");
        let either = [&master, &replica].map(|node| node.ask("DEBUG DIGEST"));
        replica.ask(format!("REPLICAOF 127.0.0.1 {}", master.port()));
        thread::sleep(moment);
        master.kill();
        // It may yet begin to load what the master had sent.
        let digest = || replica.client()?.require("DEBUG DIGEST");
        let found = wait::until_ok("the load to end", PATIENCE, digest).unwrap();
        assert!(either.contains(&found), "at {moment:?}");
        master.start().unwrap();
    }
    converge(&master, &[&replica]);
}
