//! Masters and replicas, without sentinels.

use crate::support::*;

const PROMPT: &str = "repl-diskless-sync-delay 0\nenable-debug-command yes\nsave ''";

pub(crate) fn master(config: &str) -> Node {
    server().config(PROMPT).config(config).start().unwrap()
}

pub(crate) fn replica_of(master: &Node, config: &str) -> Node {
    server().config(PROMPT).config(config).replica_of(master.addr()).start().unwrap()
}

/// Waits until each replica has the master's offset, then checks that it has its data.
#[track_caller]
pub(crate) fn converge(master: &Node, replicas: &[&Node]) {
    let state = |node: &Node| (node.field("master_replid"), node.field("master_repl_offset"));
    for replica in replicas {
        eventually("a replica to catch up", || {
            replica.field("master_link_status") == "up" && state(replica) == state(master)
        });
        assert_eq!(replica.ask("DEBUG DIGEST"), master.ask("DEBUG DIGEST"));
    }
}

/// How many full and partial resyncs a master has served.
pub(crate) fn syncs(master: &Node) -> (i64, i64) {
    let info = master.info().unwrap();
    (info.int("sync_full").unwrap(), info.int("sync_partial_ok").unwrap())
}

#[test]
fn every_way_of_transfer_and_loading_gives_the_same_data() {
    for (sending, loading) in
        [("yes", "disabled"), ("no", "disabled"), ("yes", "swapdb"), ("no", "on-empty-db")]
    {
        let master = master(&format!(
            "repl-diskless-sync {sending}\nrequirepass secret\nuser default on nopass ~* &* +@all\nuser repl on >pw +psync +replconf"
        ));
        master.ask("DEBUG POPULATE 5000");
        let replica = replica_of(
            &master,
            &format!("repl-diskless-load {loading}\nmasteruser repl\nmasterauth pw"),
        );
        master.ask("SADD s a b");
        converge(&master, &[&replica]);
        assert_eq!(master.dir().join("dump.rdb").exists(), sending == "no");
        assert_eq!(replica.dir().join("dump.rdb").exists(), loading == "disabled");
    }
}

#[test]
fn a_dropped_link_continues_in_its_database_unless_the_backlog_has_moved_on() {
    let master = master("repl-backlog-size 16kb");
    let (mut replica, mut writer) = (replica_of(&master, ""), master.client().unwrap());
    converge(&master, &[&replica]);
    writer.exchange(
        "SELECT 3\r\nINCR n\r\nWAIT 1 0\r\nCLIENT KILL TYPE replica\r\nINCR n\r\n",
        "+OK\r\n:1\r\n:1\r\n:1\r\n:2\r\n",
    );
    converge(&master, &[&replica]);
    assert_eq!(syncs(&master), (1, 1));
    replica.stop().unwrap();
    writer.ask("CLIENT KILL TYPE replica");
    writer.ask(["SET", "large", &"x".repeat(100_000)]);
    replica.resume().unwrap();
    converge(&master, &[&replica]);
    assert_eq!(syncs(&master), (2, 1));
}

#[test]
fn a_chain_follows_a_promotion_without_a_full_sync() {
    let top = master("");
    let middle = replica_of(&top, "");
    let bottom = replica_of(&middle, "");
    top.ask("SET a 1");
    converge(&top, &[&middle, &bottom]);
    // A replica can have loaded its snapshot before its master counts it as online.
    assert_eq!(top.ask("WAIT 1 0"), 1);
    assert_eq!(top.ask("FAILOVER"), "OK");
    eventually_eq(|| middle.field("role"), "master");
    middle.ask("SET b 2");
    converge(&middle, &[&top, &bottom]);
    assert_eq!(syncs(&middle), (1, 2));
}

#[test]
fn a_replica_refuses_writes_and_hides_expired_keys_until_its_master_deletes_them() {
    let master = master("");
    let replica = replica_of(&master, "");
    converge(&master, &[&replica]);
    master.ask("DEBUG SET-ACTIVE-EXPIRE 0");
    master.ask("SET k v PX 1");
    converge(&master, &[&replica]);
    eventually_eq(|| replica.ask("EXISTS k"), 0);
    assert_eq!(replica.ask("DBSIZE"), 1);
    assert!(replica.ask("DEL k").as_error().unwrap().starts_with("READONLY"));
    master.ask("DEBUG SET-ACTIVE-EXPIRE 1");
    eventually_eq(|| replica.ask("DBSIZE"), 0);
}

#[test]
fn a_silent_end_is_given_up_and_wait_counts_only_who_answered() {
    let mut master = master("repl-timeout 2\nrepl-ping-replica-period 1");
    let (mut replica, mut writer) =
        (replica_of(&master, "repl-timeout 2"), master.client().unwrap());
    converge(&master, &[&replica]);
    replica.stop().unwrap();
    writer.exchange("SET k v\r\nWAIT 1 50\r\n", "+OK\r\n:0\r\n");
    eventually_eq(|| master.field("connected_slaves"), "0");
    replica.resume().unwrap();
    assert_eq!(writer.ask("WAIT 1 0"), 1);
    master.stop().unwrap();
    eventually_eq(|| replica.field("master_link_status"), "down");
}

#[test]
fn demotion_releases_blocked_clients() {
    let (node, other) = (master(""), master(""));
    let mut blocked = node.client().unwrap();
    blocked.send("BLPOP list 0").unwrap();
    eventually_eq(|| node.field("blocked_clients"), "1");
    node.ask(format!("REPLICAOF 127.0.0.1 {}", other.port()));
    assert!(blocked.receive().unwrap().as_error().unwrap().starts_with("UNBLOCKED"));
}

#[test]
fn a_sync_cut_short_leaves_the_old_data_to_promote() {
    let (node, slow) = (master(""), master("rdb-key-save-delay 100\nrdbcompression no"));
    node.ask("SET mine 1");
    slow.ask("DEBUG POPULATE 100000 key 200");
    node.ask(format!("REPLICAOF 127.0.0.1 {}", slow.port()));
    eventually("part of the snapshot", || {
        node.info().unwrap().int("loading_loaded_bytes") > Some(0)
    });
    assert_eq!(node.ask("REPLICAOF NO ONE"), "OK");
    assert_eq!(node.ask("KEYS *"), ["mine"]);
}

#[test]
fn writes_during_a_full_sync_spill_to_disk_and_never_restart_it() {
    let master = master(
        "client-output-buffer-limit replica 64kb 0 0\nrepl-backlog-size 16kb\nrepl-spill-limit 8mb\nrdb-key-save-delay 2000",
    );
    master.ask("DEBUG POPULATE 30000");
    // It is started first, since a start is not over while the server answers `LOADING`.
    let (replica, mut writer) = (self::master(""), master.client().unwrap());
    replica.ask(format!("REPLICAOF 127.0.0.1 {}", master.port()));
    eventually_eq(|| master.field("rdb_bgsave_in_progress"), "1");
    for number in 0..500 {
        writer.ask(["APPEND", &format!("key:{}", number % 7), &number.to_string().repeat(3000)]);
    }
    assert!(master.info().unwrap().int("mem_total_replication_buffers").unwrap() < 200_000);
    master.ask("CONFIG SET rdb-key-save-delay 0");
    converge(&master, &[&replica]);
    assert_eq!(syncs(&master), (1, 0));
}

#[test]
fn a_new_timeout_applies_to_a_handshake_that_is_already_stuck() {
    let mut frozen = master("");
    frozen.stop().unwrap();
    let replica = replica_of(&frozen, "repl-timeout 1000");
    eventually("a handshake", || replica.ask("ROLE").items()[3] == "handshake");
    replica.ask("CONFIG SET repl-timeout 1");
    eventually("a timeout", || replica.log().contains("Timeout connecting to the MASTER"));
}
