//! The same configs always make one group.

use super::*;

#[test]
fn a_first_host_that_returns_wiped_rejoins_its_group() {
    for durability in ["async", "quorum"] {
        let mut group = started(with_durability(durability));
        converge(&group.servers[0], &group.servers);
        group.sentinels[0].wipe().unwrap();
        group.servers[0].wipe().unwrap();
        let master = await_successor(&group, 0);
        // Its own sentinel meets it before any other does.
        (1..3).for_each(|at| group.sentinels[at].stop().unwrap());
        group.servers[0].start().unwrap();
        group.sentinels[0].start().unwrap();
        eventually_eq(|| group.servers[0].field("picket_supervised"), "1");
        assert_eq!(group.servers[0].field("picket_group"), "");
        for sentinel in &mut group.sentinels[1..] {
            sentinel.resume().unwrap();
        }
        assert_eq!(assert_recovers(&group), master);
        assert_eq!(converge(&group.servers[master], &group.servers), WRITES + 1);
    }
}

fn sentinels_that_are_given_different_members_agree(builder: GroupBuilder) {
    let mut group = started(builder);
    converge(&group.servers[0], &group.servers);
    group.sentinels.iter_mut().for_each(Node::kill);
    for (sentinel, server) in group.sentinels.iter_mut().zip(&group.servers).rev() {
        start_afresh(sentinel, server.addr());
    }
    assert_eq!(assert_recovers(&group), 0);
    group.servers[0].kill();
    assert_ne!(assert_recovers(&group), 0);
}

#[test]
fn sentinels_that_are_given_different_members_find_the_master() {
    for durability in ["async", "quorum"] {
        sentinels_that_are_given_different_members_agree(with_durability(durability));
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn sentinels_that_are_given_different_stock_members_find_the_master() {
    sentinels_that_are_given_different_members_agree(steady_group(Redis70));
}

#[test]
fn sentinels_that_are_given_the_replicas_of_a_dead_master_replace_it() {
    for durability in ["async", "quorum"] {
        let mut group = started(with_durability(durability));
        converge(&group.servers[0], &group.servers);
        group.sentinels.iter_mut().for_each(Node::kill);
        group.servers[0].kill();
        for (sentinel, at) in group.sentinels.iter_mut().zip([1, 2, 2]) {
            start_afresh(sentinel, group.servers[at].addr());
        }
        assert_ne!(assert_recovers(&group), 0);
    }
}

/// An async group whose first master missed a failover and one write. All of it is shut down, and its
/// sentinels have lost their state. Also returns the last master.
fn stopped_after_a_failover() -> (Group, usize) {
    let mut group = started(with_durability("async").server_config("appendonly yes"));
    converge(&group.servers[0], &group.servers);
    group.servers[0].terminate().unwrap();
    let master = assert_recovers(&group);
    converge(&group.servers[master], &group.servers[1..]);
    for server in &group.servers[1..] {
        eventually("the new layout", || server.field("picket_layout_epoch") != "0");
    }
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.wipe().unwrap());
    group.servers[1..].iter_mut().for_each(|server| assert!(server.terminate().unwrap().success()));
    (group, master)
}

#[test]
fn servers_that_remember_a_later_failover_keep_their_data_from_the_old_master() {
    let (mut group, master) = stopped_after_a_failover();
    group.servers[0].start().unwrap();
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.start().unwrap());
    eventually_eq(|| group.servers[0].field("role"), "master");
    group.servers[1..].iter_mut().for_each(|server| server.start().unwrap());
    let refusal = format!("{} holds writes that the master lacks", group.servers[master].addr());
    eventually("a refusal", || group.sentinels.iter().any(|it| it.log().contains(&refusal)));
    assert_eq!(group.servers[master].field("picket_standby"), "restarted");
    assert_eq!(group.servers[3 - master].ask("GET recovered"), "yes");
}

#[test]
fn a_group_that_starts_again_from_its_first_configs_keeps_its_latest_data() {
    let (mut group, _) = stopped_after_a_failover();
    let first = format!("replicaof 127.0.0.1 {}\n", group.servers[0].port());
    for server in &mut group.servers[1..] {
        let config = std::fs::read_to_string(server.config_path()).unwrap();
        std::fs::write(server.config_path(), config + &first).unwrap();
    }
    for node in group.servers.iter_mut().chain(&mut group.sentinels) {
        node.start().unwrap();
    }
    let master = assert_recovers(&group);
    assert_ne!(master, 0);
}

#[test]
fn a_wiped_master_is_not_ready_once_a_replica_has_refused_it() {
    let http: [Port; 3] = ports();
    let mut group = started(with_http(with_durability("async"), &http));
    converge(&group.servers[0], &group.servers);
    group.sentinels.iter_mut().for_each(Node::kill);
    group.servers[0].wipe().unwrap();
    group.servers[0].start().unwrap();
    for route in ["/ready", "/master"] {
        eventually("a refusal", || get(&http[0], route).1.contains("a replica refuses"));
    }
}
