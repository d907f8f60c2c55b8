//! The promises of `docs/guarantees.md` in ordinary operation: restarts, replacements, hardened
//! servers and sentinels that start afresh.

mod hardened;
mod mode;
mod one_group;
mod recovery;
mod seats;
mod skipped_writes;

use std::net::SocketAddr;
use std::time::Duration;

use picket_drill::launch::GroupBuilder;

use crate::failover::{Writer, converge};
use crate::operating::{get, ports, with_http};
use crate::sentinel::{start, steady_group};
use crate::support::*;

const WRITES: usize = 100;

/// A group that fails over as soon as its master is killed, and never for a slow machine.
fn with_durability(durability: &str) -> GroupBuilder {
    steady_group(Picket).server_config(format!("durability {durability}\nsave ''"))
}

/// Starts a group and has [`WRITES`] confirmed, once every server knows the group and its layout.
fn started(group: GroupBuilder) -> Group {
    let group = start(group);
    for server in group.servers.iter().filter(|server| !server.field("picket_node").is_empty()) {
        let last = format!("picket_server{}", group.servers.len() - 1);
        eventually("a server to learn the layout", || !server.field(&last).is_empty());
    }
    Writer::new(&group).write(WRITES as u32);
    group
}

/// The servers that are voters and those that are not, leaving out the first master.
fn voters_and_spares(group: &Group) -> (Vec<usize>, Vec<usize>) {
    (1..group.servers.len()).partition(|&at| group.servers[at].field("quorum_is_voter") == "1")
}

/// Waits until the running nodes have a master that takes writes and has all the earlier ones.
#[track_caller]
fn assert_recovers(group: &Group) -> usize {
    let check = || {
        let master = group.check_settled(&|_| true).map_err(|why| why.to_string())?;
        match group.servers[master].call("SET recovered yes") {
            Ok(reply) if reply == "OK" => Ok(master),
            other => Err(format!("{other:?}")),
        }
    };
    let master = wait::until_ok("a master that takes writes", PATIENCE, check).unwrap();
    let keys = (0..WRITES).map(|number| format!(" key:{number}")).collect::<String>();
    assert_eq!(group.servers[master].ask(format!("EXISTS{keys}")), WRITES as i64);
    master
}

/// Waits until every running sentinel explains itself with a sentence that contains `expected`.
#[track_caller]
fn await_reason(group: &Group, expected: &str) {
    for sentinel in group.sentinels.iter().filter(|sentinel| sentinel.pid().is_some()) {
        let check = || match sentinel.ask("SENTINEL EXPLAIN mymaster").field("reason") {
            Some(reason) if reason.contains(expected) => Ok(()),
            other => Err(format!("{other:?}")),
        };
        wait::until_ok(expected, PATIENCE, check).unwrap();
    }
}

/// The reply to one `SENTINEL FAILOVER ... TO ... FORCE`.
fn force(group: &Group, server: usize) -> Reply {
    let address = group.servers[server].addr();
    let order = format!("SENTINEL FAILOVER mymaster TO {} {} FORCE", address.ip(), address.port());
    group.sentinels[0].ask(order)
}

/// Starts a sentinel with no state, and a config that names `server` as the master.
fn start_afresh(sentinel: &mut Node, server: SocketAddr) {
    sentinel.wipe().unwrap();
    let config = std::fs::read_to_string(sentinel.config_path()).unwrap();
    let is_monitor = |line: &&str| line.starts_with("sentinel monitor");
    let old = config.lines().find(is_monitor).unwrap();
    let new = format!("sentinel monitor mymaster {} {} 2", server.ip(), server.port());
    std::fs::write(sentinel.config_path(), config.replace(old, &new)).unwrap();
    sentinel.start().unwrap();
}
