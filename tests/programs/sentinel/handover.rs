//! `SENTINEL FAILOVER`.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use super::*;

fn handover_group(servers: Vendor) -> GroupBuilder {
    // A stock master pings its replicas even while paused, and one ping at the wrong moment costs a full sync.
    steady_group(servers).server_config("repl-ping-replica-period 3600\nrepl-timeout 7200")
}

/// Increments a counter as fast as it can, finding the master again after any error. A reply that
/// is not above the last one would mean that a confirmed write was lost.
fn count_up(sentinel: SocketAddr, key: &str, confirmed: &AtomicU64, stop: &AtomicBool) {
    let mut last = 0;
    while !stop.load(Relaxed) {
        let master =
            Client::connect(sentinel).and_then(|mut sentinel| sentinel.master_addr("mymaster"));
        let Ok(mut master) = master.and_then(Client::connect) else { continue };
        while !stop.load(Relaxed)
            && let Ok(Reply::Integer(value)) = master.call(["INCR", key])
        {
            assert!(value > last, "{key} went back from {last} to {value}");
            last = value;
            confirmed.fetch_add(1, Relaxed);
        }
    }
}

/// Stops the writers even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn hands_over_under_load(servers: Vendor) {
    let group = start(handover_group(servers));
    let full_syncs =
        || group.servers.iter().map(|server| server.field("sync_full")).collect::<Vec<_>>();
    let (before, confirmed, stop) = (full_syncs(), AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for (sentinel, key) in group.sentinel_addrs().into_iter().zip(["a", "b"]) {
            let (confirmed, stop) = (&confirmed, &stop);
            scope.spawn(move || count_up(sentinel, key, confirmed, stop));
        }
        let keep_writing = || {
            let enough = confirmed.load(Relaxed) + 200;
            eventually("more writes", || confirmed.load(Relaxed) > enough);
        };
        let mut master = 0;
        for (sentinel, target) in group.sentinels.iter().zip([2, 1, 0]) {
            keep_writing();
            order_failover(sentinel, &format!("TO 127.0.0.1 {}", group.servers[target].port()));
            master = successor_of(&group, master);
            assert_eq!(master, target);
        }
        keep_writing();
    });
    assert_eq!(full_syncs(), before);
}

#[test]
fn a_live_master_is_replaced_without_a_lost_write_or_a_full_sync() {
    hands_over_under_load(Picket);
}

#[test]
#[ignore = "needs peers"]
fn so_is_a_stock_master() {
    [Redis70, Redis80, Valkey81].into_iter().for_each(hands_over_under_load);
}

fn works_under_a_pause(servers: Vendor) {
    let group = start(handover_group(servers));
    let (sentinel, master) = (&group.sentinels[0], &group.servers[0]);
    assert_eq!(sentinel.ask("SENTINEL DEBUG publish-period 20 ping-period 20"), "OK");

    // An attempt that fails lifts the pause, which would otherwise outlast the test.
    assert_eq!(master.ask("CLIENT PAUSE 600000 WRITE"), "OK");
    assert_eq!(sentinel.ask("SENTINEL SET mymaster rename-command SLAVEOF NONSENSE"), "OK");
    order_failover_until(sentinel, "", || sentinel.log().contains("did not become a master"));
    assert_eq!(master.ask("SET key before"), "OK");

    assert_eq!(sentinel.ask("SENTINEL SET mymaster rename-command SLAVEOF SLAVEOF"), "OK");
    assert_eq!(master.ask("CLIENT PAUSE 600000 WRITE"), "OK");
    let mut held = master.client().unwrap();
    held.send("SET key during").unwrap();
    eventually("a write and a hello to be held", || {
        master.info().unwrap().int("blocked_clients") >= Some(2)
    });
    order_failover(sentinel, "");
    assert_eq!(group.servers[successor_of(&group, 0)].ask("GET key"), "before");
    assert!(held.receive().map_or(true, |reply| reply.as_error().is_some()));
}

#[test]
fn it_works_while_the_master_is_paused_and_unpauses_if_it_fails() {
    works_under_a_pause(Picket);
}

#[test]
#[ignore = "needs peers"]
fn it_works_while_a_stock_master_is_paused() {
    [Redis70, Valkey81].into_iter().for_each(works_under_a_pause);
}

#[test]
fn it_is_forced_when_the_master_is_dead_or_the_operator_says_so() {
    // The sentinels would never fail these masters over by themselves.
    let mut group =
        start(handover_group(Picket).quorum(4).server_config_at(2, "replica-priority 0"));
    let unfit =
        format!("SENTINEL FAILOVER mymaster TO 127.0.0.1 {} FORCE", group.servers[2].port());
    eventually("a refusal", || {
        group.sentinels[0].ask(&unfit).to_string().contains("its replica-priority is 0")
    });
    assert_error(&group.sentinels[0].ask("SENTINEL FAILOVER mymaster NOW"), "syntax error");

    group.servers[0].stop().unwrap();
    order_failover(&group.sentinels[0], "FORCE");
    assert_eq!(successor_of(&group, 0), 1);
    group.servers[0].resume().unwrap();
    assert_eq!(group.wait_settled().unwrap(), 1);

    // As in Redis, it needs no other sentinel.
    group.sentinels[0].kill();
    group.sentinels[2].kill();
    group.servers[1].kill();
    order_failover(&group.sentinels[1], "");
    assert_eq!(successor_of(&group, 1), 0);
}

#[test]
fn it_is_refused_if_the_master_will_not_pause() {
    let group = start(handover_group(Picket).sentinels(1));
    assert_eq!(
        group.sentinels[0].ask("SENTINEL SET mymaster rename-command CLIENT NONSENSE"),
        "OK"
    );
    eventually("a refusal", || {
        group.sentinels[0].ask("SENTINEL FAILOVER mymaster").to_string().contains("only FORCE can")
    });
}
