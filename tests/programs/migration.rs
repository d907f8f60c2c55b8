//! A live group moved to Picket and back, or upgraded, node by node, as `docs/migrating.md` describes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::failover::converge;
use crate::support::*;

/// A client that writes one number after another into a key of every type.
struct Application {
    confirmed: Arc<Mutex<Vec<u32>>>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

fn connect(sentinels: &[SocketAddr]) -> Option<Client> {
    let ask = |&sentinel| Client::connect(sentinel)?.master_addr("mymaster");
    Client::connect(sentinels.iter().flat_map(ask).next()?).ok()
}

fn write(master: &mut Client, number: u32) -> bool {
    let replies = master.pipeline([
        "MULTI".into(),
        format!("SET string:{number} {number} EX 100000"),
        format!("RPUSH list {number}"),
        format!("HSET hash {number} value"),
        format!("SADD set {number}"),
        format!("ZADD sorted {number} {number}"),
        format!("GEOADD places 13.{number} 52 {number}"),
        format!("XADD stream {number}-1 field value"),
        "XREADGROUP GROUP readers reader STREAMS stream >".into(),
        format!("SETBIT bits {number} 1"),
        format!("PFADD visitors {number}"),
        "EXEC".into(),
    ]);
    replies.is_ok_and(|replies| !replies.last().unwrap().items().is_empty())
}

impl Application {
    fn start(group: &Group) -> Self {
        assert_eq!(group.servers[0].ask("XGROUP CREATE stream readers 0 MKSTREAM"), "OK");
        let (confirmed, is_stopping) = (Arc::<Mutex<Vec<_>>>::default(), Arc::default());
        let (sentinels, numbers, stop) =
            (group.sentinel_addrs(), confirmed.clone(), Arc::<AtomicBool>::clone(&is_stopping));
        let thread = thread::spawn(move || {
            let mut master = None;
            for number in (1..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                master = master.or_else(|| connect(&sentinels));
                master.take_if(|master| !write(master, number));
                numbers.lock().unwrap().extend(master.is_some().then_some(number));
                thread::sleep(Duration::from_millis(5));
            }
        });
        Self { confirmed, is_stopping, thread: Some(thread) }
    }

    fn await_writes(&self) {
        let count = || self.confirmed.lock().unwrap().len();
        let before = count();
        eventually("writes to be confirmed", || count() >= before + 20);
    }

    /// Stops writing, and checks that every server has every confirmed write.
    fn verify(mut self, group: &Group) {
        self.await_writes();
        self.is_stopping.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap();
        let master = &group.servers[group.wait_settled().unwrap()];
        converge(master, &group.servers);
        let mut client = master.client().unwrap();
        let list = client.ask("LRANGE list 0 -1");
        let listed: BTreeSet<_> = list.items().iter().flat_map(Reply::as_int).collect();
        for &number in self.confirmed.lock().unwrap().iter() {
            let found = client.pipeline([
                format!("EXISTS string:{number}"),
                format!("HEXISTS hash {number}"),
                format!("SISMEMBER set {number}"),
                format!("ZREM sorted {number}"),
                format!("ZREM places {number}"),
                format!("XACK stream readers {number}-1"),
                format!("XDEL stream {number}-1"),
                format!("GETBIT bits {number}"),
            ]);
            assert_eq!(found.unwrap(), [1; 8], "write {number}");
            assert_eq!(client.ask(format!("PFADD visitors {number}")), 0, "write {number}");
            assert!(listed.contains(&number.into()), "write {number}");
        }
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }
}

/// Stops a node and starts another program on its config and files.
fn replace(node: &mut Node, program: &Program) {
    assert!(node.terminate().unwrap().success());
    node.set_program(program);
    node.start().unwrap();
}

fn replace_sentinels(group: &mut Group, vendor: Vendor) {
    for index in 0..group.sentinels.len() {
        replace(&mut group.sentinels[index], &vendor.sentinel());
        group.wait_settled().unwrap();
    }
}

/// Replaces a replica, which must go on from the file that its predecessor saved.
fn replace_replica(group: &mut Group, index: usize, vendor: Vendor) {
    let master = group.wait_settled().unwrap();
    let full_syncs = group.servers[master].field("sync_full");
    replace(&mut group.servers[index], &vendor.server());
    assert_eq!(group.wait_settled().unwrap(), master);
    assert_eq!(group.servers[master].field("sync_full"), full_syncs);
}

fn replace_servers(group: &mut Group, vendor: Vendor, application: &Application) {
    let old = group.wait_settled().unwrap();
    for index in (0..group.servers.len()).filter(|&index| index != old) {
        application.await_writes();
        replace_replica(group, index, vendor);
    }
    order_failover(&group.sentinels[0], "");
    assert_ne!(group.wait_settled().unwrap(), old);
    application.await_writes();
    replace_replica(group, old, vendor);
    for server in &group.servers {
        assert_eq!(server.info().unwrap().get("picket_version").is_some(), vendor == Picket);
        assert_eq!(server.field("unexpected_error_replies"), "0");
    }
}

fn move_in(from: Vendor) -> (Group, Application) {
    let mut group = group(from, from).server_config("repl-backlog-size 64mb").start().unwrap();
    let application = Application::start(&group);
    replace_sentinels(&mut group, Picket);
    replace_servers(&mut group, Picket, &application);
    (group, application)
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_redis_7_group_moves_in_and_back_out_losing_nothing() {
    let (mut group, application) = move_in(Redis70);
    replace_servers(&mut group, Redis70, &application);
    replace_sentinels(&mut group, Redis70);
    application.verify(&group);
}

#[test]
#[ignore = "needs Redis 8.0"]
fn a_redis_8_group_moves_in_losing_nothing() {
    let (group, application) = move_in(Redis80);
    application.verify(&group);
}

#[test]
#[ignore = "needs Valkey 8.1"]
fn a_valkey_group_moves_in_losing_nothing() {
    let (group, application) = move_in(Valkey81);
    application.verify(&group);
}

/// Upgrades a group of the last release, and then kills its master.
fn upgrade(durability: &str, sentinels_first: bool) {
    let config = format!("durability {durability}\nappendonly yes\nrepl-backlog-size 64mb");
    let mut group = group(LastRelease, LastRelease).server_config(config).start().unwrap();
    let application = Application::start(&group);
    let node_ids = |group: &Group| group.servers.iter().map(|it| it.field("picket_node")).collect();
    let before: Vec<_> = node_ids(&group);
    if sentinels_first {
        replace_sentinels(&mut group, Picket);
    }
    replace_servers(&mut group, Picket, &application);
    if !sentinels_first {
        replace_sentinels(&mut group, Picket);
    }
    assert_eq!(node_ids(&group), before);
    // Only under quorum durability does a crash lose nothing.
    if durability == "quorum" {
        let master = group.wait_settled().unwrap();
        group.servers[master].kill();
        await_successor(&group, master);
        group.servers[master].start().unwrap();
    }
    application.verify(&group);
}

#[test]
#[ignore = "needs the last release"]
fn an_async_group_of_the_last_release_upgrades_losing_nothing() {
    [true, false].into_iter().for_each(|sentinels_first| upgrade("async", sentinels_first));
}

#[test]
#[ignore = "needs the last release"]
fn a_quorum_group_of_the_last_release_upgrades_losing_nothing() {
    [true, false].into_iter().for_each(|sentinels_first| upgrade("quorum", sentinels_first));
}
