//! Data on disk, across restarts and crashes.

use std::fs;
use std::path::PathBuf;

use crate::replication::{converge, master, replica_of, syncs};
use crate::support::shell::Shell;
use crate::support::*;

pub(crate) fn increment(node: &Node) -> PathBuf {
    let folder =
        fs::read_dir(node.dir().join("appendonlydir")).unwrap().map(|entry| entry.unwrap().path());
    folder.filter(|path| path.to_string_lossy().ends_with(".incr.aof")).max().unwrap()
}

pub(crate) fn await_snapshots(node: &Node) {
    let fields = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
    eventually("snapshots to end", || {
        node.info().is_ok_and(|info| fields.iter().all(|field| info.int(field) == Some(0)))
    });
}

#[test]
fn the_first_client_waits_for_a_short_load() {
    let mut node = master("");
    node.ask("DEBUG POPULATE 50000");
    node.ask("SAVE");
    node.spawn().unwrap();
    assert_eq!(wait::until_ok("the port", PATIENCE, || node.call("DBSIZE")).unwrap(), 50_000);
}

#[test]
fn a_start_is_not_over_while_a_server_with_a_password_loads() {
    let mut node = server().password("secret").config("key-load-delay 1000").start().unwrap();
    node.client().unwrap().pipeline((0..200).map(|n| format!("SET {n} v"))).unwrap();
    node.ask("SAVE");
    node.restart().unwrap();
    assert_eq!(node.ask("DBSIZE"), 200);
}

#[test]
fn a_background_save_holds_the_moment_at_which_it_began() {
    let mut node = master("");
    node.ask("DEBUG POPULATE 20000");
    let (before, mut client) = (node.ask("DEBUG DIGEST"), node.client().unwrap());
    client.exchange(
        "BGSAVE\r\nDEL key:1\r\nAPPEND key:2 x\r\nFLUSHDB ASYNC\r\nSET new 1\r\n",
        "+Background saving started\r\n:1\r\n:8\r\n+OK\r\n+OK\r\n",
    );
    await_snapshots(&node);
    node.restart().unwrap();
    assert_eq!(node.ask("DEBUG DIGEST"), before);
}

#[test]
fn every_answered_write_survives_sigkill_through_switching_on_and_rewrites() {
    for policy in ["always", "everysec", "no"] {
        let mut node = master(&format!("appendfsync {policy}"));
        let mut client = node.client().unwrap();
        for command in
            ["SELECT 2", "INCR n", "CONFIG SET appendonly yes", "INCR n", "CONFIG REWRITE"]
        {
            client.require(command).unwrap();
        }
        await_snapshots(&node);
        for command in
            ["INCR n", "BGREWRITEAOF", "INCR n", "SET e 1 EX 1000", "PUBLISH news unlogged"]
        {
            client.require(command).unwrap();
        }
        let before = node.ask("DEBUG DIGEST");
        node.restart().unwrap();
        assert_eq!(node.ask("DEBUG DIGEST"), before, "{policy}");
        assert!(!fs::read_to_string(increment(&node)).unwrap().contains("unlogged"));
    }
}

#[test]
fn a_server_loads_whichever_file_it_has_rather_than_start_empty() {
    let mut node = master("");
    node.ask("SET saved 1");
    node.ask("SAVE");
    let config = fs::read_to_string(node.config_path()).unwrap();
    fs::write(node.config_path(), format!("{config}\nappendonly yes")).unwrap();
    node.restart().unwrap();
    node.ask("SET logged 1");
    fs::write(node.config_path(), config).unwrap();
    fs::remove_file(node.dir().join("dump.rdb")).unwrap();
    node.restart().unwrap();
    assert_eq!(node.ask("EXISTS saved logged"), 2);
    fs::remove_file(node.dir().join("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert!(node.restart().unwrap_err().to_string().contains("manifest is missing"));
}

#[test]
fn a_torn_tail_is_set_aside_and_damage_is_refused_until_a_copy_is_repaired() {
    let mut node = master("appendonly yes");
    node.client().unwrap().exchange(
        "SET a 1\r\nSET b 2\r\nMULTI\r\nSET c 3\r\nSET d 4\r\nEXEC\r\n",
        "+OK\r\n+OK\r\n+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n+OK\r\n+OK\r\n",
    );
    let (path, log) = (increment(&node), fs::read_to_string(increment(&node)).unwrap());
    node.kill();
    fs::write(&path, &log[..log.len() - 3]).unwrap();
    node.start().unwrap();
    assert_eq!(
        (node.ask("DBSIZE").as_int(), node.log().contains(".incr.aof.tail-")),
        (Some(2), true)
    );

    node.kill();
    let at = log.find("*3\r\n$3\r\nSET\r\n$1\r\nb").unwrap();
    fs::write(&path, [&log[..at], "?", &log[at + 1..]].concat()).unwrap();
    assert!(node.start().unwrap_err().to_string().contains(&format!("incr.aof, at offset {at}")));
    let (folder, shell) = (node.dir().join("appendonlydir"), Shell::default());
    let manifest = folder.join("appendonly.aof.manifest");
    assert!(
        shell
            .run(1, ["check".as_ref(), manifest.as_os_str()])
            .contains(&format!("at offset {at}, after 2 commands"))
    );
    shell.run(0, ["check".as_ref(), "--repair".as_ref(), manifest.as_os_str()]);
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(folder.with_extension("repaired"), &folder).unwrap();
    node.start().unwrap();
    assert_eq!(node.ask("KEYS *"), ["a"]);
}

#[test]
fn either_end_continues_after_sigkill_from_its_log() {
    let mut master = master("appendonly yes");
    let mut replica = replica_of(&master, "appendonly yes");
    converge(&master, &[&replica]);
    let mut writer = master.client().unwrap();
    writer.exchange(
        "SELECT 5\r\nINCR n\r\nPUBLISH a b\r\nWAITAOF 1 1 0\r\n",
        "+OK\r\n:1\r\n:0\r\n*2\r\n:1\r\n:1\r\n",
    );
    replica.kill();
    writer.ask("INCR n");
    replica.start().unwrap();
    converge(&master, &[&replica]);
    assert_eq!(syncs(&master), (1, 1));

    // The replica is behind when the master dies, so the backlog has to come out of the log.
    master.ask("CONFIG SET repl-ping-replica-period 1000");
    writer.ask("INCR n");
    converge(&master, &[&replica]);
    replica.kill();
    writer.ask("INCR n");
    let old_id = master.field("master_replid");
    master.restart().unwrap();
    replica.start().unwrap();
    converge(&master, &[&replica]);
    assert_eq!((syncs(&master), master.field("master_replid2")), ((0, 1), old_id));
}

#[test]
fn a_log_that_was_edited_is_not_taken_for_its_old_history() {
    let mut master = master("appendonly yes");
    let replica = replica_of(&master, "");
    converge(&master, &[&replica]);
    master.ask("SET precious 1");
    master.ask("FLUSHALL");
    converge(&master, &[&replica]);
    master.kill();
    let log = fs::read_to_string(increment(&master)).unwrap();
    fs::write(increment(&master), log.replace("*1\r\n$8\r\nFLUSHALL\r\n", "")).unwrap();
    master.start().unwrap();
    converge(&master, &[&replica]);
    assert_eq!(replica.ask("GET precious"), "1");
}

#[test]
fn a_replica_claims_nothing_as_synced_on_the_strength_of_its_former_master() {
    let (former, next) = (master(""), master(""));
    let replica = replica_of(&former, "appendonly yes\nappendfsync always");
    converge(&former, &[&replica]);
    let mut writer = former.client().unwrap();
    writer.ask(["SET", "far", &"x".repeat(10_000)]);
    writer.exchange("WAITAOF 0 1 0\r\n", "*2\r\n:0\r\n:1\r\n");
    replica.ask("CONFIG SET appendfsync no");
    replica.ask(format!("REPLICAOF 127.0.0.1 {}", next.port()));
    converge(&next, &[&replica]);
    next.client()
        .unwrap()
        .exchange("SET k v\r\nWAIT 1 0\r\nWAITAOF 0 1 1\r\n", "+OK\r\n:1\r\n*2\r\n:0\r\n:0\r\n");
}

#[test]
fn a_replica_that_missed_a_flush_does_not_continue_from_the_file_that_it_saved() {
    let mut master = master("save 3600 1\nrepl-ping-replica-period 1000");
    let mut replica = replica_of(&master, "appendonly yes");
    master.ask("SET k v");
    converge(&master, &[&replica]);
    replica.kill();
    master.ask("FLUSHALL");
    master.restart().unwrap();
    replica.start().unwrap();
    converge(&master, &[&replica]);
}

#[test]
fn replaying_a_flush_saves_no_empty_file_to_be_loaded_next_time() {
    let mut node = master("appendonly yes");
    node.client().unwrap().exchange("FLUSHALL\r\nSET k v\r\n", "+OK\r\n+OK\r\n");
    let config = fs::read_to_string(node.config_path()).unwrap();
    fs::write(node.config_path(), format!("{config}\nappendonly no\nsave 3600 1")).unwrap();
    for _ in 0..2 {
        node.restart().unwrap();
        assert_eq!(node.ask("GET k"), "v");
    }
}
