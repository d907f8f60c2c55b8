//! The sentinel, on real processes. What takes many faults or exact timing is in the simulator.

mod clients;
mod commands;
mod failover;
mod files;
mod handover;
mod peers;
pub(crate) mod secure;

use std::time::Duration;

use picket_drill::launch::{GroupBuilder, NodeBuilder};

use crate::support::*;

/// Short, so that tests are quick. A test that must see no failover does not use it.
pub(crate) const DOWN_AFTER: Duration = Duration::from_millis(700);
/// Longer than any test.
const NEVER: Duration = Duration::from_secs(600);

/// A group that a slow machine cannot make fail over, but a killed master does, at once.
pub(crate) fn steady_group(servers: Vendor) -> GroupBuilder {
    group(servers, Picket)
        .down_after(NEVER)
        .failover_timeout(NEVER)
        .sentinel_config("sentinel down-after-refused-milliseconds mymaster 50")
}

/// A sentinel of `mymaster`, whose master would be at `master`.
pub(crate) fn watching(master: &Port) -> NodeBuilder {
    sentinel().config(format!("sentinel monitor mymaster 127.0.0.1 {} 2", master.number()))
}

/// Keeps a busy machine from putting a sentinel in TILT, and ends one that began during the start.
pub(crate) fn start(group: GroupBuilder) -> Group {
    let group = group.start().unwrap();
    for sentinel in &group.sentinels {
        assert_eq!(sentinel.ask("SENTINEL DEBUG tilt-trigger 600000 tilt-period 1"), "OK");
        eventually_eq(|| sentinel.field("sentinel_tilt"), "0");
    }
    group
}

/// Waits until the group has settled on a master other than `old`.
#[track_caller]
pub(crate) fn successor_of(group: &Group, old: usize) -> usize {
    eventually("a new master", || group.check_settled(&|_| true).is_ok_and(|master| master != old));
    group.wait_settled().unwrap()
}

fn master_field(sentinel: &Node, name: &str) -> String {
    sentinel.ask("SENTINEL MASTER mymaster").field(name).unwrap_or_default().to_owned()
}

/// A sentinel's id made of one repeated character.
fn id(character: char) -> String {
    character.to_string().repeat(40)
}
