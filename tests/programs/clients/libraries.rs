//! Client libraries follow the master through a crash and a switchover.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use super::*;

#[path = "../../../examples/clients/rust/orders.rs"]
#[allow(dead_code, unreachable_pub, reason = "its `main` is for people")]
mod example;

/// Each program, and the set that it fills.
const PROGRAMS: [(&str, &str); 4] = [
    ("python/orders.py", "orders:redis-py"),
    ("python/orders_asyncio.py", "orders:asyncio"),
    ("node/orders-ioredis.js", "orders:ioredis"),
    ("node/orders-node-redis.js", "orders:node-redis"),
];

/// The Rust example, on a thread that ends when `confirmed` is dropped.
fn start_rust_example(group: &Group, confirmed: &Arc<AtomicUsize>) -> JoinHandle<()> {
    let (name, sentinels) = (group.name().to_owned(), group.sentinel_addrs());
    let confirmed = Arc::downgrade(confirmed);
    thread::spawn(move || {
        let confirm = |_| _ = confirmed.upgrade().map(|count| count.fetch_add(1, Relaxed));
        let sentinels = sentinels.iter().map(ToString::to_string);
        example::take_orders(name, sentinels, confirm, || confirmed.strong_count() > 0).unwrap();
    })
}

/// For each client, its set, how many orders were confirmed, and which of those are gone.
fn rehearse(config: &str) -> Vec<(&'static str, usize, BTreeSet<usize>)> {
    let mut group = group(Picket, Picket).server_config(config).start().unwrap();
    let programs = PROGRAMS.map(|(path, _)| Running::example(path, &group));
    let rust_count = Arc::new(AtomicUsize::new(0));
    let rust = start_rust_example(&group, &rust_count);
    let confirmed =
        || programs.iter().map(Running::confirmed).chain([rust_count.load(Relaxed)]).collect();

    let master = crash_and_switch(&mut group, confirmed);

    let keys = PROGRAMS.iter().map(|(_, key)| *key).chain(["orders:rust"]);
    let outcome =
        keys.zip(confirmed()).map(|(key, count)| (key, count, missing(master, key, count)));
    let outcome = outcome.collect();
    drop(rust_count);
    rust.join().unwrap();
    outcome
}

#[test]
#[ignore = "needs clients"]
fn every_library_ends_up_writing_to_the_last_master() {
    for (key, confirmed, lost) in rehearse("durability async") {
        assert!(lost.iter().all(|&order| order < confirmed - PROGRESS), "{key} lacks {lost:?}");
    }
}

#[test]
#[ignore = "needs clients"]
fn no_library_loses_a_confirmed_write_with_quorum_durability() {
    for (key, _, lost) in rehearse("durability quorum") {
        assert!(lost.is_empty(), "{key} lacks {lost:?}");
    }
}
