//! Files that a release wrote open whole. Each folder here is named after that release's commit.
//!
//! They come from a group of three voters after one failover. Only `dir` was edited.

use std::fs;
use std::path::{Path, PathBuf};

use crate::operating::ports;
use crate::support::*;

/// The ports that the files name: three servers, then three sentinels.
const WRITTEN_PORTS: [u16; 6] = [61001, 61002, 61003, 61011, 61012, 61013];
const YEAR_2100: i64 = 4_102_444_800_000;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs/released/d270b62").join(name)
}

/// A text file, with its addresses changed to ports that this test holds.
fn text_of(name: &str, ports: &[Port; 6]) -> String {
    let text = fs::read_to_string(fixture(name)).unwrap();
    WRITTEN_PORTS.iter().zip(ports).fold(text, |text, (written, port)| {
        text.replace(&format!("127.0.0.1 {written}"), &format!("127.0.0.1 {}", port.number()))
    })
}

#[track_caller]
fn assert_has_every_type(node: &Node) {
    let mut client = node.client().unwrap();
    let mut ask = |request: &str| client.require(request).unwrap();
    assert_eq!(ask("GET string"), "value");
    assert_eq!(ask("PEXPIRETIME expiring"), YEAR_2100);
    assert_eq!(ask("LINDEX list 2"), "c");
    assert_eq!(ask("SCARD set"), 3);
    assert_eq!(ask("ZSCORE sorted a"), "1.5");
    assert_eq!(ask("HLEN hash"), 2);
    assert!(ask("XPENDING stream readers").to_string().contains("alice"));
    assert!(ask("FUNCTION LIST").to_string().contains("kept"));
    ask("SELECT 1");
    assert_eq!(ask("GET elsewhere"), "value");
}

#[track_caller]
fn assert_has_later_writes(node: &Node) {
    assert_eq!(node.ask("GET last"), "value");
    let expiry = node.ask("HPEXPIRETIME hash FIELDS 1 field").to_string();
    assert!(expiry.contains(&YEAR_2100.to_string()), "{expiry}");
}

#[test]
fn snapshots_of_both_versions_load() {
    for version in [10, 12] {
        let mut node = server().prepare().unwrap();
        fs::copy(fixture(&format!("version-{version}.rdb")), node.dir().join("dump.rdb")).unwrap();
        node.start().unwrap();
        assert_has_every_type(&node);
        if version == 12 {
            assert_has_later_writes(&node);
        }
    }
}

#[test]
fn a_voter_keeps_its_config_its_log_and_its_vote() {
    let ports = ports();
    let mut node = server().config_file(text_of("voter/server.conf", &ports)).prepare().unwrap();
    fs::copy(fixture("voter/picket.state"), node.dir().join("picket.state")).unwrap();
    let log = node.dir().join("appendonlydir");
    fs::create_dir(&log).unwrap();
    for file in fs::read_dir(fixture("voter/appendonlydir")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), log.join(file.file_name())).unwrap();
    }
    node.start().unwrap();
    assert_has_every_type(&node);
    assert_has_later_writes(&node);
    assert_eq!(node.ask("AUTH app secret"), "OK");
    for (field, value) in [
        ("maxmemory", "104857600"),
        ("master_port", &ports[2].number().to_string()),
        ("master_replid", "cc076f52741eaf0f209c58806fe6fa49e7aebef1"),
        ("master_repl_offset", "4894"),
        ("picket_node", "bbfd9b3d2539e6928606ac8b58c096aa95746a5a"),
        ("quorum_epoch", "1"),
        ("quorum_promise", "1"),
        ("quorum_is_voter", "1"),
        ("quorum_recovering", "0"),
    ] {
        assert_eq!(node.field(field), value, "{field}");
    }
}

#[test]
fn a_sentinel_keeps_its_id_and_its_group() {
    for (folder, id) in [
        ("sentinel", "70d55dee4b74a84ee415653c5cac0c21e8112f14"),
        ("sentinel-with-state-file", "15cbc876d63c7bc9387ba48549c0176f0e2300ca"),
    ] {
        let ports = ports();
        let config = text_of(&format!("{folder}/sentinel.conf"), &ports);
        let mut node = sentinel().config_file(config).prepare().unwrap();
        let state = format!("{folder}/sentinel.state");
        if fixture(&state).exists() {
            fs::write(node.dir().join("sentinel.state"), text_of(&state, &ports)).unwrap();
        }
        node.start().unwrap();
        assert_eq!(node.ask("SENTINEL MYID"), id);
        let master = node.ask("SENTINEL MASTER mymaster");
        for (field, value) in [
            ("port", &*ports[2].number().to_string()),
            ("config-epoch", "1"),
            ("num-slaves", "2"),
            ("num-other-sentinels", "2"),
        ] {
            assert_eq!(master.field(field), Some(value), "{field} of {folder}");
        }
    }
}

#[test]
fn a_drill_file_passes() {
    let drill = picket::Drill::from_file(fixture("drill.yaml")).unwrap();
    let drill = drill.server(Picket.path("server")).sentinel(Picket.path("sentinel"));
    let report = drill.run().unwrap();
    assert!(report.passed(), "{report}");
}
