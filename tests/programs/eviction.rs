//! `maxmemory`, under each policy.

use std::ops::Range;

use crate::replication::{converge, master, replica_of};
use crate::support::*;

/// Large enough that the keys dwarf what the allocator's caches make the count waver by.
const VALUE_SIZE: usize = 20_000;

fn set(client: &mut Client, prefix: &str, numbers: Range<u32>, options: &str) -> Vec<Reply> {
    let fill = |number| {
        let key = format!("{prefix}:{number}");
        let reply = client.ask(format!("SETRANGE {key} {VALUE_SIZE} x"));
        if !options.is_empty() {
            client.ask(format!("EXPIRE {key} {options}"));
        }
        reply
    };
    numbers.map(fill).collect()
}

fn count(client: &mut Client, prefix: &str) -> usize {
    client.ask(format!("KEYS {prefix}:*")).items().len()
}

fn is_out_of_memory(reply: &Reply) -> bool {
    reply.as_error().is_some_and(|error| error.starts_with("OOM"))
}

/// Holds 200 keys of each of three kinds, then makes room for 100 more. Returns how many of the
/// lasting, the favoured (used last, used most and expiring last) and the other keys are left.
fn survivors(policy: &str) -> [usize; 3] {
    let node = master(&format!(
        "maxmemory-policy {policy}\nmaxmemory-samples 20\nmaxmemory-eviction-tenacity 100\nlfu-decay-time 0\nlfu-log-factor 0"
    ));
    let mut client = node.client().unwrap();
    set(&mut client, "lasting", 0..200, "");
    set(&mut client, "favoured", 0..200, "900000");
    set(&mut client, "other", 0..200, "1000");
    if policy.ends_with("lru") {
        eventually("keys to be idle", || {
            client.ask("OBJECT IDLETIME other:199").as_int() > Some(1)
        });
    }
    client.pipeline((0..600).map(|number| format!("STRLEN favoured:{}", number % 200))).unwrap();
    let limit = client.info().unwrap().int("used_memory").unwrap();
    client.require(format!("CONFIG SET maxmemory {limit}")).unwrap();
    let is_refused = set(&mut client, "new", 0..100, "").iter().any(is_out_of_memory);
    assert_eq!(is_refused, policy == "noeviction", "{policy}");
    let left = ["lasting", "favoured", "other"].map(|prefix| count(&mut client, prefix));
    let info = client.info().unwrap();
    assert!(info.int("used_memory").unwrap() < limit + 500_000, "{policy}");
    if !is_refused {
        let evicted = info.int("evicted_keys").unwrap();
        assert!((70..150).contains(&evicted), "{policy} evicted {evicted}");
    }
    left
}

#[test]
fn without_eviction_writes_are_refused() {
    assert_eq!(survivors("noeviction"), [200; 3]);
}

#[test]
fn volatile_policies_spare_keys_without_an_expiry() {
    for policy in ["volatile-lru", "volatile-lfu", "volatile-ttl"] {
        let left = survivors(policy);
        assert!(matches!(left, [200, 190..=200, ..150]), "{policy}: {left:?}");
    }
    let left = survivors("volatile-random");
    assert!(matches!(left, [200, ..190, ..190]), "{left:?}");
}

#[test]
fn allkeys_policies_take_any_key() {
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let left = survivors(policy);
        assert!(matches!(left, [..200, 190..=200, _]), "{policy}: {left:?}");
    }
    let left = survivors("allkeys-random");
    assert!(matches!(left, [..198, ..198, ..198]), "{left:?}");
}

#[test]
fn a_volatile_policy_with_nothing_to_evict_refuses_writes_but_not_deletions() {
    let node = master("maxmemory-policy volatile-lru");
    let mut client = node.client().unwrap();
    set(&mut client, "lasting", 0..1, "");
    client.require("CONFIG SET maxmemory 1").unwrap();
    assert!(is_out_of_memory(&client.ask("SET k v")));
    assert_eq!(client.ask("DEL lasting:0"), 1);
}

#[test]
fn a_replica_that_lags_and_is_then_dropped_costs_no_key() {
    let node = master("maxmemory-policy allkeys-random\nrepl-backlog-size 16kb");
    let (mut replica, mut client) = (replica_of(&node, ""), node.client().unwrap());
    set(&mut client, "kept", 0..50, "");
    converge(&node, &[&replica]);
    // The next acknowledgement comes after the master has seen that the full sync is over.
    client.exchange("PUBLISH a b\r\nWAIT 1 0\r\n", ":0\r\n:1\r\n");
    replica.stop().unwrap();
    let limit = client.info().unwrap().int("used_memory").unwrap() + 200_000;
    client.require(format!("CONFIG SET maxmemory {limit}")).unwrap();
    let value = "x".repeat(VALUE_SIZE);
    (0..1000).for_each(|_| _ = client.ask(["SETRANGE", "kept:0", "0", &value]));
    assert!(client.info().unwrap().int("mem_clients_slaves") > Some(1 << 20));
    assert_eq!(count(&mut client, "kept"), 50);
    client.exchange("CLIENT KILL TYPE replica\r\nDBSIZE\r\n", ":1\r\n:50\r\n");
    assert_eq!(client.info().unwrap().int("mem_clients_slaves"), Some(0));
    assert_eq!(count(&mut client, "kept"), 50);
}

#[test]
fn the_largest_client_is_closed_when_all_together_hold_too_much() {
    let server = master("maxmemory 100mb\nmaxmemory-clients 1%");
    let [mut small, mut large, mut exempt] = [(); 3].map(|()| server.client().unwrap());
    exempt.ask("CLIENT NO-EVICT on");
    for (client, kilobytes) in [(&mut exempt, 2_000), (&mut large, 800), (&mut small, 300)] {
        client.ask("MULTI");
        for _ in 0..kilobytes {
            assert_eq!(client.ask(["ECHO", &"x".repeat(1_000)]), "QUEUED");
        }
    }
    assert!(large.call("PING").is_err());
    assert!(small.ask("DISCARD") == "OK" && exempt.ask("DISCARD") == "OK");
    assert_eq!(server.field("evicted_clients"), "1");
    assert_eq!(server.ask("CONFIG GET maxmemory-clients"), ["maxmemory-clients", "1%"]);
}

#[test]
fn a_client_is_charged_for_the_room_made_for_its_unfinished_request() {
    let server = master("maxmemory-clients 1mb");
    let mut stalled = server.client().unwrap();
    // The server may close before all of it is written.
    _ = stalled.send_raw(format!("*2\r\n$4\r\nECHO\r\n$500000000\r\n{:65000}", "").as_bytes());
    eventually_eq(|| server.field("evicted_clients"), "1");
}

#[test]
fn telling_clients_of_evictions_does_not_cause_more() {
    for channel in ["__redis__:invalidate", "__keyevent@0__:evicted"] {
        let node = master(
            "maxmemory-policy allkeys-random\nmaxmemory-eviction-tenacity 100\nnotify-keyspace-events Ee",
        );
        let keys: Vec<_> = (0..300).map(|number| format!("{number:0>VALUE_SIZE$}")).collect();
        let mut writer = node.client().unwrap();
        keys.iter().for_each(|key| assert_eq!(writer.ask(["SET", key, "v"]), "OK"));
        let _listeners = [(); 3].map(|()| {
            let [mut listener, mut reader] = [(); 2].map(|()| node.client().unwrap());
            let id = listener.ask("CLIENT ID").as_int().unwrap();
            listener.require(["SUBSCRIBE", channel]).unwrap();
            if channel.ends_with("invalidate") {
                reader.require(format!("CLIENT TRACKING ON REDIRECT {id}")).unwrap();
                keys.iter().for_each(|key| assert_eq!(reader.ask(["EXISTS", key]), 1));
            }
            [listener, reader]
        });
        let limit = writer.info().unwrap().int("used_memory").unwrap() - 20 * VALUE_SIZE as i64;
        let lower = format!("CONFIG SET maxmemory {limit}");
        let replies = writer.pipeline([&lower, "PING", "PING", "DBSIZE"]).unwrap();
        assert!((240..300).contains(&replies[3].as_int().unwrap()), "{channel}: {}", replies[3]);
    }
}
