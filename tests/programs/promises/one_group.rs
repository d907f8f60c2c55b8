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
        start_afresh(sentinel, server.port());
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
            start_afresh(sentinel, group.servers[at].port());
        }
        assert_ne!(assert_recovers(&group), 0);
    }
}
