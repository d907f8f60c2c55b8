//! Either half of Picket with the other half from Redis 7.0.

use crate::failover::{Writer, converge};
use crate::support::*;

/// Checks a full sync, the stream that follows it, and a partial resync after a dropped link.
fn replicates(from: Vendor, to: Vendor) {
    let master = Node::server(&from.server()).config("repl-diskless-sync-delay 0").start().unwrap();
    let fill = |prefix: &str| {
        let long = "text ".repeat(5000);
        let mut client = master.client().unwrap();
        for command in [
            format!("SET {prefix}:text hello"),
            format!("INCRBY {prefix}:number -70000"),
            format!("SET {prefix}:expiring soon EX 1000"),
            format!("SADD {prefix}:numbers 1 2 3"),
            format!("SPOP {prefix}:numbers"),
            format!("SADD {prefix}:words a b c"),
            "SELECT 3".into(),
        ] {
            client.require(command).unwrap();
        }
        client.require(["SET", prefix, &long]).unwrap();
    };

    fill("snapshot");
    let replica = Node::server(&to.server()).replica_of(master.addr()).start().unwrap();
    assert_eq!(converge(&master, [&replica]), 6);

    fill("stream");
    assert_eq!(converge(&master, [&replica]), 12);
    assert_eq!(replica.ask("GET stream:number"), "-70000");

    assert_eq!(master.ask("CLIENT KILL TYPE replica"), 1);
    fill("backlog");
    assert_eq!(converge(&master, [&replica]), 18);
    assert_eq!([master.field("sync_full"), master.field("sync_partial_ok")], ["1", "1"]);
    eventually("equal offsets", || {
        master.field("master_repl_offset") == replica.field("slave_repl_offset")
    });
}

fn fails_over(servers: Vendor, sentinels: Vendor) {
    let mut group = group(servers, sentinels).start().unwrap();
    let mut writer = Writer::new(&group);
    writer.write(50);
    converge(&group.servers[0], &group.servers);

    group.servers[0].kill();
    writer.write(50);
    let promoted = group.wait_settled().unwrap();
    assert_eq!(group.servers[promoted].field("sync_partial_ok"), "1");

    group.servers[0].start().unwrap();
    assert_eq!(group.wait_settled().unwrap(), promoted);
    assert_eq!(converge(&group.servers[promoted], &group.servers), 100);
}

#[test]
#[ignore = "needs peers"]
fn redis_replicates_from_picket() {
    replicates(Picket, Redis70);
}

#[test]
#[ignore = "needs peers"]
fn picket_replicates_from_redis() {
    replicates(Redis70, Picket);
}

#[test]
#[ignore = "needs peers"]
fn redis_sentinels_fail_over_picket_servers() {
    fails_over(Picket, Redis70);
}

#[test]
#[ignore = "needs peers"]
fn picket_sentinels_fail_over_redis_servers() {
    fails_over(Redis70, Picket);
}

#[test]
#[ignore = "needs peers"]
fn data_of_every_type_compares_across_versions_and_encodings() {
    let old = Node::server(&Redis70.server()).start().unwrap();
    let unpacked =
        "hash-max-listpack-entries 0\nzset-max-listpack-entries 0\nset-max-intset-entries 0";
    let new = Node::server(&Valkey81.server()).config(unpacked).start().unwrap();
    for write in [
        "SET text a",
        "PEXPIREAT text 99999999999999",
        "RPUSH list a b",
        "SADD set 3 1 2 50 40",
        "HSET hash a 1 b 2 c 3 d 4",
        "HSET hash a 2",
        "ZADD sorted 0.1 a 1e30 b",
        "ZINCRBY sorted 0.2 a",
        "XADD stream 1-1 a b",
    ] {
        old.client().unwrap().require(write).unwrap();
        let difference = Dataset::compare(&new, [&old]).unwrap_err().to_string();
        assert!(difference.contains(write.split(' ').nth(1).unwrap()), "{write}: {difference}");
        new.client().unwrap().require(write).unwrap();
        Dataset::compare(&new, [&old]).unwrap();
    }
}
