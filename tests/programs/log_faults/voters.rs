//! A voter counts after a restart only if its log has all that it acknowledged.

use std::fs;
use std::path::PathBuf;

use super::disk::{Disk, EIO, FOR_EVER};
use super::{LOGGING, await_healthy_log, edit, folder, manifest, place_of, repair};
use crate::failover::Writer;
use crate::persistence::increment;
use crate::replication::{converge, master, replica_of};
use crate::support::*;

const SYNCED: &str = "durability quorum\nappendonly yes\nappendfsync always";

fn state_file(node: &Node) -> PathBuf {
    node.dir().join(format!("picket-{}.state", node.port()))
}

fn await_synced_vote(node: &Node) {
    eventually("the state file to say 'log synced'", || {
        fs::read_to_string(state_file(node)).is_ok_and(|state| state.contains("log synced"))
    });
}

fn write_keys(master: &Node) {
    (0..100).for_each(|number| assert_eq!(master.ask(format!("SET key:{number} v")), "OK"));
}

/// Damages the first byte of the command that set a key.
fn damage_command(node: &Node, key: &str) {
    edit(&increment(node), |log| {
        let at = place_of(log, &format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n", key.len()));
        log[at] = b'?';
    });
}

/// Has a voter acknowledge 100 writes and crash, lets `harm` at its files, and checks whether it
/// then counts. It must come to hold all the writes either way.
#[track_caller]
fn restart_after(is_complete: bool, harm: impl FnOnce(&mut Node)) {
    let mut master = master("durability quorum\nquorum-timeout 60000");
    let [mut voter, mut other] = [(); 2].map(|()| replica_of(&master, SYNCED));
    [&voter, &other].into_iter().for_each(await_synced_vote);
    other.kill();
    // A rewrite that never ends leaves a key in the base, and one in an earlier increment.
    master.ask("SET based v");
    voter.ask("BGREWRITEAOF");
    await_healthy_log(&voter);
    master.ask("SET earlier v");
    voter.ask("CONFIG SET rdb-key-save-delay 600000000");
    voter.ask("BGREWRITEAOF");
    write_keys(&master);
    master.stop().unwrap();
    voter.kill();
    harm(&mut voter);
    for _ in 0..2 {
        voter.restart().unwrap();
        assert_eq!(voter.field("quorum_recovering"), if is_complete { "0" } else { "1" });
    }
    master.resume().unwrap();
    converge(&master, &[&voter]);
    await_synced_vote(&voter);
    master.stop().unwrap();
    voter.restart().unwrap();
    assert_eq!(voter.field("quorum_recovering"), "0");
    assert_eq!(voter.ask("DBSIZE"), 102);
}

/// The files of a voter's log, in order.
fn parts(voter: &Node) -> Vec<PathBuf> {
    let listed = fs::read_to_string(manifest(voter)).unwrap();
    listed.lines().map(|line| folder(voter).join(line.split(' ').nth(1).unwrap())).collect()
}

/// Leaves the log to speak for itself, as it must if an earlier release wrote it.
fn remove_watermark(voter: &Node) {
    fs::remove_file(state_file(voter).with_added_extension("watermark")).unwrap();
}

#[test]
fn a_write_that_was_cut_short_does_not_cost_a_voter_its_vote() {
    for tail in [&b""[..], b"*3\r\n$3\r\nSE", b"*3\r\n$3\r\nSE\0\0\0\0\0\0"] {
        restart_after(true, |voter| edit(&increment(voter), |log| log.extend(tail)));
    }
}

#[test]
fn a_repaired_voter_does_not_count_until_it_has_caught_up() {
    restart_after(false, |voter| {
        remove_watermark(voter);
        damage_command(voter, "key:50");
        repair(&manifest(voter));
    });
    restart_after(false, |voter| {
        remove_watermark(voter);
        damage_command(voter, "key:99");
        assert!(voter.start().unwrap_err().to_string().contains("Bad file format"));
        repair(&increment(voter));
    });
}

#[test]
fn a_voter_with_one_earlier_file_repaired_does_not_continue_from_the_later_ones() {
    for (index, key) in [(0, "based"), (1, "earlier")] {
        restart_after(false, |voter| {
            remove_watermark(voter);
            let file = &parts(voter)[index];
            edit(file, |bytes| bytes.truncate(place_of(bytes, key)));
            repair(file);
        });
    }
}

#[test]
fn a_voter_whose_log_ends_in_garbage_does_not_count() {
    restart_after(false, |voter| {
        remove_watermark(voter);
        edit(&increment(voter), |log| {
            let at = place_of(log, "key:90");
            log[at..].fill(0xfe);
        });
    });
}

#[test]
fn a_voter_whose_log_looks_sound_but_is_shorter_does_not_count() {
    let cuts: [fn(&mut Vec<u8>); 3] = [
        |log| log.truncate(place_of(log, "*3\r\n$3\r\nSET\r\n$6\r\nkey:50")),
        |log| log.truncate(place_of(log, "key:99")),
        |log| log.clear(),
    ];
    for cut in cuts {
        restart_after(false, |voter| edit(&increment(voter), cut));
    }
    for index in 0..3 {
        restart_after(false, |voter| {
            fs::remove_file(&parts(voter)[index]).unwrap();
            let listed = fs::read_to_string(manifest(voter)).unwrap();
            let line = listed.lines().nth(index).unwrap();
            fs::write(manifest(voter), listed.replace(line, "")).unwrap();
        });
    }
}

#[test]
fn a_voter_that_shut_down_cleanly_does_not_count_with_a_gap_in_its_log() {
    let mut master = master("durability quorum\nquorum-timeout 60000");
    let config = "durability quorum\nappendonly yes\nrdb-key-save-delay 600000000";
    let [mut voter, _other] = [(); 2].map(|()| replica_of(&master, config));
    eventually_eq(|| voter.field("quorum_is_voter"), "1");
    master.ask("SET earlier v");
    converge(&master, &[&voter]);
    voter.ask("BGREWRITEAOF");
    master.ask("SET later v");
    converge(&master, &[&voter]);
    master.stop().unwrap();
    assert!(voter.terminate().unwrap().success());
    fs::write(&parts(&voter)[1], "").unwrap();
    voter.start().unwrap();
    assert_eq!(voter.field("quorum_recovering"), "1");
    master.resume().unwrap();
    converge(&master, &[&voter]);
}

#[test]
fn a_group_with_a_repaired_voter_and_a_stale_one_loses_nothing() {
    let mut group = group(Picket, Picket)
        .server_config(SYNCED)
        .server_config(LOGGING)
        .sentinel_config("sentinel down-after-refused-milliseconds mymaster 100")
        .start()
        .unwrap();
    group.servers.iter().for_each(await_synced_vote);
    group.servers[2].kill();
    Writer::new(&group).write(100);
    group.servers[0].kill();
    group.servers[1].kill();
    edit(&increment(&group.servers[1]), |log| {
        let middle = log.len() / 2;
        let at = middle + place_of(&log[middle..], "*3\r\n");
        log[at] = b'?';
    });
    repair(&manifest(&group.servers[1]));
    (1..3).for_each(|index| group.servers[index].start().unwrap());
    assert_eq!(group.servers[1].field("quorum_recovering"), "1");
    group.servers[0].start().unwrap();
    let master = group.wait_settled().unwrap();
    assert_eq!(crate::failover::converge(&group.servers[master], &group.servers), 100);
}

#[test]
fn a_voter_whose_disk_fails_a_sync_and_then_writes_restarts_with_no_gap() {
    for (policy, recovers_first) in [("everysec", true), ("everysec", false), ("always", true)] {
        let (master, disk) = (master("durability quorum\nquorum-timeout 60000"), Disk::new());
        let config = format!("durability quorum\nappendfsync {policy}");
        let mut voter = disk.server(&config).replica_of(master.addr()).start().unwrap();
        let _other = replica_of(&master, "durability quorum");
        eventually_eq(|| voter.field("quorum_is_voter"), "1");
        disk.fail("sync", 0, FOR_EVER, EIO);
        master.ask("SET first v");
        eventually_eq(|| voter.field("aof_last_write_status"), "err");
        disk.fail("write", 0, FOR_EVER, EIO);
        write_keys(&master);
        converge(&master, &[&voter]);
        let attempts = voter.field("aof_rewrites");
        eventually("another rewrite", || voter.field("aof_rewrites") != attempts);
        // Small writes work again, and no rewrite does.
        disk.fail("rename", 0, FOR_EVER, EIO);
        master.ask("SET last v");
        converge(&master, &[&voter]);
        if recovers_first {
            disk.recover();
            await_healthy_log(&voter);
        }
        voter.kill();
        disk.recover();
        voter.start().unwrap();
        converge(&master, &[&voter]);
    }
}
