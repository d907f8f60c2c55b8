//! A failure at each of the log's disk operations in turn, once or for good.
//!
//! What the files replay is checked twice: while the disk still fails, and after it has recovered.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::disk::{Disk, EIO, ENOSPC, FOR_EVER};
use super::{LOGGING, await_healthy_log, edit, encoded, files_in, folder};
use crate::persistence::increment;
use crate::replication::{converge, master};
use crate::support::*;

/// A run mostly waits, so a few go side by side.
const WORKERS: usize = 3;

/// Runs `story` with its first operation failing, then its second, until one has no more. The story
/// calls the function that it is given at the point from which operations count.
fn at_each_operation(at_least: usize, story: impl Fn(&Disk, &dyn Fn()) + Sync) {
    for (count, errno) in [(1, EIO), (FOR_EVER, ENOSPC)] {
        let next = AtomicUsize::new(0);
        let work = || {
            loop {
                let (disk, skip) = (Disk::new(), next.fetch_add(1, Ordering::Relaxed));
                let run = || story(&disk, &|| disk.fail("all", skip, count, errno));
                let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(run));
                assert!(outcome.is_ok(), "{count} failed after {skip}:\n{}", disk.trace());
                if disk.failures("") == 0 {
                    return assert!(skip >= at_least, "only {skip} operations were seen");
                }
            }
        };
        std::thread::scope(|scope| (0..WORKERS).for_each(|_| _ = scope.spawn(work)));
    }
}

/// Appends numbers to a list, and remembers which were confirmed.
#[derive(Default)]
struct Ledger {
    sent: usize,
    confirmed: Vec<String>,
}

impl Ledger {
    fn write(&mut self, node: &Node) {
        self.sent += 1;
        let number = self.sent.to_string();
        if node.call(["RPUSH", "list", &number]).is_ok_and(|reply| reply.as_int().is_some()) {
            self.confirmed.push(number);
        }
    }

    /// Checks that `replayed` has all that was confirmed, and no gap in what `node` did.
    #[track_caller]
    fn check(&self, node: &Node, replayed: &Node) {
        let (done, found) = (list_of(node), list_of(replayed));
        assert!(done.starts_with(&found), "{found:?} of {done:?}");
        assert!(
            self.confirmed.iter().all(|it| found.contains(it)),
            "{found:?} for {:?}",
            self.confirmed
        );
    }
}

fn list_of(node: &Node) -> Vec<String> {
    let list = node.insist("LRANGE list 0 -1");
    list.items().iter().map(|item| item.as_str().unwrap().to_owned()).collect()
}

/// Starts another server on what a crash of `node` would leave now, or a power cut on `disk`.
fn after_crash(node: &mut Node, power_cut: Option<&Disk>, config: &str) -> Node {
    let mut copy = server().config(LOGGING).config(config).prepare().unwrap();
    node.stop().unwrap();
    fs::create_dir(folder(&copy)).unwrap();
    for (name, bytes) in files_in(&folder(node)) {
        fs::write(folder(&copy).join(name), bytes).unwrap();
    }
    power_cut.iter().for_each(|disk| disk.cut_power(&folder(&copy)));
    node.resume().unwrap();
    copy.start().unwrap();
    copy
}

fn await_end_of_rewrite(node: &Node) {
    eventually_eq(|| node.field("aof_rewrite_in_progress"), "0");
}

/// Mends the disk, and checks that the log comes to hold everything, durably.
fn check_recovery(disk: &Disk, node: &mut Node, ledger: &mut Ledger) {
    disk.recover();
    // Once a write is confirmed under this policy, all the earlier ones must be on disk too.
    assert_eq!(node.insist("CONFIG SET appendfsync always"), "OK");
    await_healthy_log(node);
    let before = ledger.confirmed.len();
    eventually("a write to be confirmed", || {
        ledger.write(node);
        ledger.confirmed.len() > before
    });
    let replayed = after_crash(node, Some(disk), "");
    ledger.check(node, &replayed);
    assert_eq!(list_of(node), list_of(&replayed));
}

fn writes_and_a_rewrite(policy: &str) {
    at_each_operation(25, |disk, begin| {
        let mut node = disk.server(&format!("appendfsync {policy}")).start().unwrap();
        let mut ledger = Ledger::default();
        ledger.write(&node);
        begin();
        ledger.write(&node);
        _ = node.call("BGREWRITEAOF");
        ledger.write(&node);
        await_end_of_rewrite(&node);
        ledger.write(&node);
        let replayed = after_crash(&mut node, (policy == "always").then_some(disk), "");
        ledger.check(&node, &replayed);
        check_recovery(disk, &mut node, &mut ledger);
    });
}

#[test]
fn no_failure_around_a_rewrite_loses_a_synced_write() {
    writes_and_a_rewrite("always");
}

#[test]
fn no_failure_around_a_rewrite_loses_a_write_that_is_synced_later() {
    writes_and_a_rewrite("everysec");
}

#[test]
fn no_failure_while_the_log_is_switched_on_leaves_a_gap() {
    at_each_operation(15, |disk, begin| {
        let mut node = disk.server("appendfsync always").start().unwrap();
        let mut ledger = Ledger::default();
        ledger.write(&node);
        assert_eq!(node.ask("CONFIG SET appendonly no"), "OK");
        // Nothing is promised of these, until the log has a base again.
        let mut unlogged = Ledger { sent: 100, ..Ledger::default() };
        unlogged.write(&node);
        begin();
        _ = node.call("CONFIG SET appendonly yes");
        unlogged.write(&node);
        await_end_of_rewrite(&node);
        unlogged.write(&node);
        let replayed = after_crash(&mut node, Some(disk), "");
        ledger.check(&node, &replayed);
        disk.recover();
        // Switching it on afresh saves the wait for the next attempt.
        if node.field("aof_enabled") == "0" || node.field("aof_rewrite_scheduled") == "1" {
            assert_eq!(node.insist("CONFIG SET appendonly no"), "OK");
            assert_eq!(node.insist("CONFIG SET appendonly yes"), "OK");
        }
        check_recovery(disk, &mut node, &mut ledger);
    });
}

#[test]
fn no_failure_at_start_loses_what_the_log_held() {
    for is_single_file in [false, true] {
        at_each_operation(12, |disk, begin| {
            let mut node = disk.server("appendfsync always").start().unwrap();
            let mut ledger = Ledger::default();
            ledger.write(&node);
            node.kill();
            edit(&increment(&node), |log| log.extend(&encoded("RPUSH list torn").as_bytes()[..20]));
            if is_single_file {
                fs::rename(increment(&node), node.dir().join("appendonly.aof")).unwrap();
                fs::remove_dir_all(folder(&node)).unwrap();
            }
            begin();
            if let Err(refusal) = node.start() {
                // Only a file that cannot be read is a reason.
                assert!(disk.failures("open") > 0 && disk.failures("write") == 0, "{refusal}");
                disk.recover();
                node.start().unwrap();
            }
            assert_eq!(list_of(&node), ["1"]);
            ledger.write(&node);
            check_recovery(disk, &mut node, &mut ledger);
        });
    }
}

#[test]
fn no_failure_in_a_full_sync_lets_a_replica_continue_from_data_that_it_lacks() {
    at_each_operation(15, |disk, begin| {
        let (master, mut ledger) = (master(""), Ledger::default());
        let mut replica = disk.server("appendfsync always").start().unwrap();
        replica.ask("SET own data");
        ledger.write(&master);
        begin();
        let following = format!("replicaof 127.0.0.1 {}", master.port());
        replica.ask(&following);
        eventually("the sync to end", || {
            disk.failures("") > 0 || replica.field("master_link_status") == "up"
        });
        ledger.write(&master);
        converge(&master, &[&after_crash(&mut replica, Some(disk), &following)]);
        disk.recover();
        ledger.write(&master);
        converge(&master, &[&replica]);
        let mut writer = master.client().unwrap();
        writer.exchange("SET last write\r\nWAITAOF 0 1 0\r\n", "+OK\r\n*2\r\n:0\r\n:1\r\n");
        let replayed = after_crash(&mut replica, Some(disk), "");
        assert_eq!(replayed.ask("DEBUG DIGEST"), master.ask("DEBUG DIGEST"));
    });
}
