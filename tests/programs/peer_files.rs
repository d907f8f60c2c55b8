//! Files that pass between Picket and its peers, and `redis-cli` as a replica.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rand::SeedableRng;

use crate::differential::grammar::{self, DETERMINISTIC, FIELD_EXPIRY, Random};
use crate::persistence::{await_snapshots, increment};
use crate::replication::{converge, master, replica_of};
use crate::support::*;

/// Writes random commands of all the types that `vendor` knows.
fn fill(node: &Node, vendor: Vendor, seed: u64) {
    let grammar = [DETERMINISTIC, if vendor == Redis80 { FIELD_EXPIRY } else { "" }].concat();
    let (mut client, mut random) = (node.client().unwrap(), Random::seed_from_u64(seed));
    for db in [0, 1, 0, 1, 0] {
        client.require(format!("SELECT {db}")).unwrap();
        client.pipeline((0..200).map(|_| grammar::command(&grammar, &mut random))).unwrap();
    }
}

/// Has `vendor` take over a node's files, and checks that it finds the same data.
#[track_caller]
fn pass_to(node: &mut Node, vendor: Vendor, alter_files: impl FnOnce(&Node)) {
    let before = Dataset::read(node).unwrap();
    assert!(before.key_count() > 10 && node.terminate().unwrap().success());
    alter_files(node);
    node.set_program(&vendor.server());
    node.start().unwrap();
    assert_eq!(Dataset::read(node).unwrap(), before, "{vendor:?}");
}

#[test]
#[ignore = "needs peers"]
fn rdb_files_pass_both_ways() {
    for vendor in [Redis70, Redis80, Valkey81] {
        let mut node = master("save 3600 1");
        fill(&node, vendor, 1);
        pass_to(&mut node, vendor, |_| ());
        fill(&node, vendor, 2);
        pass_to(&mut node, Picket, |_| ());
    }
}

#[test]
#[ignore = "needs peers"]
fn logs_pass_both_ways_with_our_trailers_in_them() {
    for vendor in [Redis70, Redis80, Valkey81] {
        let mut node = master("appendonly yes\naof-timestamp-enabled yes");
        let replica = replica_of(&node, "");
        fill(&node, vendor, 1);
        converge(&node, &[&replica]);
        node.ask("BGREWRITEAOF");
        await_snapshots(&node);
        fill(&node, vendor, 2);
        drop(replica);
        let history = node.field("master_replid");
        assert!(fs::read(increment(&node)).unwrap().windows(8).any(|bytes| bytes == b"#PICKET1"));
        pass_to(&mut node, vendor, |_| ());
        fill(&node, vendor, 3);
        pass_to(&mut node, Picket, |_| ());
        // The peer's writes came after our last trailer, so the old history is not claimed.
        assert!(history != node.field("master_replid") && history != node.field("master_replid2"));
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_hash_whose_fields_no_longer_expire_passes_to_redis_7() {
    let mut node = master("save 3600 1");
    fill(&node, Redis70, 1);
    node.client().unwrap().exchange(
        "HSET h f v\r\nHEXPIRE h 1000 FIELDS 1 f\r\nHPERSIST h FIELDS 1 f\r\n",
        ":1\r\n*1\r\n:1\r\n*1\r\n:1\r\n",
    );
    pass_to(&mut node, Redis70, |_| ());
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_single_file_from_before_redis_7_is_loaded_and_moved_into_a_folder() {
    for (preamble, base) in [("yes", "2.base.rdb"), ("no", "2.base.aof")] {
        let config = format!("appendonly yes\nsave ''\naof-use-rdb-preamble {preamble}");
        let mut node = Node::server(&Redis70.server()).config(config).start().unwrap();
        fill(&node, Redis70, 1);
        node.ask("BGREWRITEAOF");
        await_snapshots(&node);
        fill(&node, Redis70, 2);
        pass_to(&mut node, Picket, |node| {
            let folder = node.dir().join("appendonlydir");
            let parts = [folder.join(format!("appendonly.aof.{base}")), increment(node)];
            let single = parts.map(|path| fs::read(path).unwrap()).concat();
            fs::write(node.dir().join("appendonly.aof"), single).unwrap();
            fs::remove_dir_all(folder).unwrap();
        });
        fill(&node, Redis70, 3);
        pass_to(&mut node, Redis70, |node| assert!(!node.dir().join("appendonly.aof").exists()));
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn redis_cli_fetches_a_snapshot_and_follows_the_stream() {
    for diskless in ["yes", "no"] {
        let node = master(&format!("repl-diskless-sync {diskless}"));
        fill(&node, Redis70, 1);
        let cli = |option: &str| {
            let mut command = Redis70.program("cli").command();
            command.args(["-p", &node.port().to_string(), option]).stderr(Stdio::null());
            command
        };
        let mut copy = server().prepare().unwrap();
        assert!(cli("--rdb").arg(copy.dir().join("dump.rdb")).output().unwrap().status.success());
        copy.start().unwrap();
        Dataset::compare(&node, [&copy]).unwrap();

        eventually_eq(|| node.field("connected_slaves"), "0");
        let mut follower = cli("--replica").stdout(Stdio::piped()).spawn().unwrap();
        eventually("redis-cli to be online", || node.field("slave0").contains("state=online"));
        node.ask("SET news today");
        // A ping comes every ten seconds, so this ends even if the write never arrives.
        let lines = BufReader::new(follower.stdout.take().unwrap()).lines().take(5);
        let is_seen = lines.map(Result::unwrap).any(|line| line == r#""SET","news","today""#);
        follower.kill().and_then(|()| follower.wait()).unwrap();
        assert!(is_seen);
    }
}

#[test]
#[ignore = "needs peers"]
fn the_configs_that_debian_ships_load_unchanged() {
    for vendor in [Redis70, Redis80, Valkey81] {
        let config = fs::read(vendor.path("server").with_file_name("redis.conf")).unwrap();
        let node = server().config_file(config).start().unwrap();
        assert_eq!(node.ask("SET k v"), "OK");
        assert!(node.log().contains("No effect, since"), "{vendor:?}");
    }
}
