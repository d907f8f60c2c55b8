//! The same random commands, sent to Picket and to Redis.
//!
//! `PICKET_SEED` picks another sequence, and `PICKET_COMMANDS` its length.

mod extremes;
pub(crate) mod grammar;

use rand::SeedableRng;

use self::grammar::{DETERMINISTIC, FIELD_EXPIRY, Random, UNPREDICTABLE};
use crate::support::*;

/// Thresholds low enough that every encoding is met.
const CONFIG: &str = "save ''\nrepl-diskless-sync-delay 0\nenable-debug-command yes\nhz 500\nlist-max-listpack-size 3
    list-compress-depth 1\nset-max-intset-entries 4\nhash-max-listpack-entries 6\nzset-max-listpack-entries 6
    stream-node-max-entries 3\nhll-sparse-max-bytes 100";

/// Commands whose elements come in no promised order.
const UNORDERED: [&str; 9] =
    ["HGETALL", "HKEYS", "HVALS", "SMEMBERS", "SINTER", "SUNION", "SDIFF", "KEYS", "GEOSEARCH"];

pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn start(vendor: Vendor, master: Option<&Node>) -> Node {
    let node = Node::server(&vendor.server()).config(CONFIG);
    if let Some(master) = master { node.replica_of(master.addr()) } else { node }.start().unwrap()
}

/// A reply's lines, in either protocol.
fn reply_to(client: &mut Client, command: &[String]) -> Vec<String> {
    const END: &[u8] = b"$5\r\n<end>\r\n";
    client.send(command).unwrap();
    client.send("ECHO <end>").unwrap();
    let mut bytes = Vec::new();
    while !bytes.ends_with(END) {
        let waiting = client.buffered().len().max(1);
        bytes.extend(client.receive_raw(waiting).unwrap());
    }
    let mut lines: Vec<_> =
        bytes.escape_ascii().to_string().split("\\r\\n").map(String::from).collect();
    // A renaming can put a set under a list's name.
    let is_unsorted_set =
        command.iter().any(|word| word == "nosort") && client.ask(["TYPE", &command[1]]) == "set";
    if UNORDERED.contains(&command[0].as_str()) || is_unsorted_set {
        lines.sort();
    }
    lines
}

#[test]
#[ignore = "needs Redis 8.0"]
fn replies_and_data_agree_with_redis_in_both_protocols() {
    for protocol in ["2", "3"] {
        let mut random = Random::seed_from_u64(
            setting("PICKET_SEED", 1) * 10 + protocol.parse::<u64>().unwrap(),
        );
        let (nodes, grammar) = (
            [Picket, Redis80].map(|vendor| start(vendor, None)),
            [DETERMINISTIC, FIELD_EXPIRY].concat(),
        );
        let mut clients = [&nodes[0], &nodes[1]].map(|node| node.client().unwrap());
        clients
            .iter_mut()
            .for_each(|client| _ = reply_to(client, &["HELLO".into(), protocol.into()]));
        let mut differences = Vec::new();
        for number in 0..setting("PICKET_COMMANDS", 15_000) {
            let command = grammar::command(&grammar, &mut random);
            let [ours, theirs] = clients.each_mut().map(|client| reply_to(client, &command));
            if ours != theirs && differences.len() < 12 {
                differences.push(format!(
                    "{number}: {}\n  ours: {}\n Redis: {}",
                    command.join(" "),
                    ours.join(" "),
                    theirs.join(" ")
                ));
            }
        }
        assert!(differences.is_empty(), "{}", differences.join("\n"));
        Dataset::compare(&nodes[1], [&nodes[0]]).unwrap();
        assert_eq!(nodes[0].ask("DEBUG DIGEST"), nodes[1].ask("DEBUG DIGEST"));
    }
}

/// Has one replica follow a master through random commands, and another join it near the end.
fn replicate(master: Vendor, replicas: Vendor, grammar: &str) {
    let mut random = Random::seed_from_u64(setting("PICKET_SEED", 1));
    let master = start(master, None);
    let (mut client, mut followers) = (master.client().unwrap(), Vec::new());
    for _ in 0..2 {
        followers.push(start(replicas, Some(&master)));
        let count = setting("PICKET_COMMANDS", 15_000) / 2 / followers.len().pow(4) as u64;
        eventually_eq(|| followers.last().unwrap().field("master_link_status"), "up");
        for _ in 0..count / 100 {
            client.pipeline((0..100).map(|_| grammar::command(grammar, &mut random))).unwrap();
        }
    }
    // Keys that were given a millisecond must be gone everywhere before anything is compared.
    let sent = client.info().unwrap().int("server_time_usec").unwrap();
    eventually("a millisecond to pass", || {
        master.info().unwrap().int("server_time_usec") > Some(sent + 2000)
    });
    client.ask("PUBLISH last write");
    assert_eq!(client.ask("WAIT 2 0"), 2);
    Dataset::compare(&master, &followers).unwrap();
    for follower in &followers {
        assert_eq!(follower.field("unexpected_error_replies"), "0");
    }
}

#[test]
fn our_replicas_end_with_our_data() {
    replicate(Picket, Picket, &[DETERMINISTIC, FIELD_EXPIRY, UNPREDICTABLE].concat());
}

#[test]
#[ignore = "needs Redis 7.0 and 8.0"]
fn redis_replicas_end_with_our_data() {
    replicate(Picket, Redis70, &[DETERMINISTIC, UNPREDICTABLE].concat());
    replicate(Picket, Redis80, &[DETERMINISTIC, FIELD_EXPIRY, UNPREDICTABLE].concat());
}

#[test]
#[ignore = "needs Redis 8.0 and Valkey 8.1"]
fn our_replicas_end_with_the_data_of_redis_and_valkey() {
    replicate(Redis80, Picket, &[DETERMINISTIC, FIELD_EXPIRY, UNPREDICTABLE].concat());
    replicate(Valkey81, Picket, &[DETERMINISTIC, UNPREDICTABLE].concat());
}
