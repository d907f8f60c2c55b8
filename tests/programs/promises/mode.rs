//! Sentinels remember that a group has voters, whether or not they can reach any.

use picket_drill::network::{Conditions, Network, Proxy};
use picket_drill::plan::Host;

use super::*;

/// Three voters and a fourth server that does not vote, behind a proxy.
fn with_outsider(outsider: Vendor) -> (Group, Proxy) {
    let mut proxy = Proxy::new().unwrap();
    let programs = [Picket, Picket, Picket, outsider].map(Vendor::server);
    let group = group(Picket, Picket)
        .replicas(3)
        .server_programs(programs)
        .down_after(Duration::from_secs(1));
    let group = (0..3).fold(group, |group, at| group.server_config_at(at, "durability quorum"));
    (group.start_at(|host| proxy.place(host)).unwrap(), proxy)
}

/// Cuts the voters off from the outsider and the sentinels, and has them confirm the writes.
fn hide_voters(group: &mut Group, proxy: &mut Proxy) {
    let master = group.wait_settled().unwrap();
    let others = [Host::Server(3), Host::Sentinel(0), Host::Sentinel(1), Host::Sentinel(2)];
    let links = (0..3).map(Host::Server).flat_map(|voter| others.map(|other| (voter, other)));
    let cut = links.flat_map(|(a, b)| [(a, b), (b, a)]).collect();
    proxy.apply(&Conditions { cut, ..Conditions::default() }).unwrap();
    for number in 0..WRITES {
        assert_eq!(group.servers[master].insist(format!("SET key:{number} value")), "OK");
    }
}

fn voters_out_of_sight_are_not_replaced_by(outsider: Vendor) {
    let (mut group, mut proxy) = with_outsider(outsider);
    hide_voters(&mut group, &mut proxy);
    await_reason(&group, "too few voters");
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.restart().unwrap());
    await_reason(&group, "too few voters");
    assert_error(&group.sentinels[0].ask("SENTINEL FAILOVER mymaster FORCE"), "too few voters");
    assert_eq!(group.servers[3].field("role"), "slave");

    proxy.apply(&Conditions::default()).unwrap();
    assert_ne!(assert_recovers(&group), 3);
}

#[test]
fn voters_out_of_sight_are_not_replaced_by_an_async_replica() {
    voters_out_of_sight_are_not_replaced_by(Picket);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn voters_out_of_sight_are_not_replaced_by_a_stock_replica() {
    voters_out_of_sight_are_not_replaced_by(Redis70);
}

fn new_sentinels_that_see_only_the_outsider_do_not_promote(outsider: Vendor, objection: &str) {
    let (mut group, mut proxy) = with_outsider(outsider);
    hide_voters(&mut group, &mut proxy);
    group.sentinels.iter_mut().for_each(Node::kill);
    // It restarts, so that it has only its files to go by.
    if outsider == Picket {
        group.servers[3].restart().unwrap();
    }
    let address = group.servers[3].addr();
    group.sentinels.iter_mut().for_each(|sentinel| start_afresh(sentinel, address));
    for sentinel in &group.sentinels {
        eventually(objection, || {
            let explanation = format!("{:?}", sentinel.ask("SENTINEL EXPLAIN mymaster"));
            let master = sentinel.ask("SENTINEL MASTER mymaster");
            explanation.contains(objection)
                && master.field("flags").is_some_and(|it| it.contains("o_down"))
        });
    }
    assert_eq!(group.servers[3].field("role"), "slave");
    proxy.apply(&Conditions::default()).unwrap();
    assert_ne!(assert_recovers(&group), 3);
}

#[test]
fn new_sentinels_that_see_only_an_async_replica_do_not_promote_it() {
    new_sentinels_that_see_only_the_outsider_do_not_promote(Picket, "not one of the group");
}

#[test]
#[ignore = "needs Redis 7.0"]
fn new_sentinels_that_see_only_a_stock_replica_do_not_promote_it() {
    new_sentinels_that_see_only_the_outsider_do_not_promote(Redis70, "no master has yet said");
}

#[test]
fn a_sentinel_that_missed_the_switch_to_quorum_hears_of_it_before_it_leads() {
    let mut group = started(with_durability("async").replicas(3));
    // The one that stands first.
    let id = |sentinel: &Node| sentinel.ask("SENTINEL MYID").to_string();
    group.sentinels.sort_by_cached_key(id);
    group.sentinels[0].kill();
    for at in [1, 2, 0] {
        assert_eq!(group.servers[at].insist("CONFIG SET durability quorum"), "OK");
    }
    for sentinel in &group.sentinels[1..] {
        eventually("the voters to be stored", || {
            std::fs::read_to_string(sentinel.config_path()).unwrap().contains(" quorum ")
        });
        sentinel.ask("SENTINEL SET mymaster quorum 3");
    }
    (0..3).for_each(|at| group.servers[at].kill());
    group.sentinels[0].start().unwrap();
    await_reason(&group, "too few voters");
    assert_eq!(group.servers[3].field("role"), "slave");
}

#[test]
fn one_order_forces_a_master_that_has_lost_its_voters() {
    for is_stalled in [false, true] {
        let timeout = format!("quorum-timeout {}", if is_stalled { 1_000 } else { 600_000 });
        let mut group = started(with_durability("quorum"));
        group.servers[0].insist(format!("CONFIG SET {timeout}"));
        (1..3).for_each(|at| group.servers[at].kill());
        if is_stalled {
            await_reason(&group, "too few voters");
        }
        assert_eq!(force(&group, 0), "OK");
        assert_eq!(assert_recovers(&group), 0);
    }
}

#[test]
fn voters_that_were_forced_out_do_not_elect_one_of_their_own() {
    let mut group =
        started(with_durability("quorum").server_config("appendonly yes\nappendfsync always"));
    (1..3).for_each(|at| group.servers[at].kill());
    assert_eq!(force(&group, 0), "OK");
    assert_recovers(&group);
    let node = group.servers[0].field("picket_node");
    for sentinel in &group.sentinels {
        let voters =
            || sentinel.ask("SENTINEL MASTER mymaster").field("durability").unwrap().to_owned();
        eventually("the new voters to be known", || voters().split(',').skip(1).eq([&node]));
    }
    group.servers[0].kill();
    (1..3).for_each(|at| group.servers[at].start().unwrap());
    group.sentinels.iter().for_each(|sentinel| {
        eventually("the old voters to be seen", || {
            !sentinel.ask("SENTINEL REPLICAS mymaster").to_string().contains("disconnected")
        })
    });
    await_reason(&group, "too few voters");

    group.servers[0].start().unwrap();
    eventually_eq(|| group.servers[1].ask("GET recovered"), "yes");
}

#[test]
fn a_server_that_does_not_vote_is_promoted_by_force_alone() {
    let builder = with_durability("quorum").replicas(3).server_config_at(3, "durability async");
    let mut group = started(builder);
    converge(&group.servers[0], &group.servers);
    (0..3).for_each(|at| group.servers[at].kill());
    await_reason(&group, "too few voters");
    let mut events = group.sentinels[0].events().unwrap();
    assert_eq!(force(&group, 3), "OK");
    events.wait_for("+writes-at-risk").unwrap();
    assert_eq!(assert_recovers(&group), 3);
    for sentinel in &group.sentinels {
        eventually("async", || {
            sentinel.ask("SENTINEL MASTER mymaster").field("durability").is_none()
        });
    }
}

#[test]
fn sentinels_that_missed_the_switch_to_async_take_a_replicas_word_for_it() {
    let mut group = started(with_durability("quorum"));
    group.sentinels.iter_mut().for_each(Node::kill);
    assert_eq!(group.servers[0].insist("CONFIG SET durability async"), "OK");
    (1..3).for_each(|at| eventually_eq(|| group.servers[at].field("quorum_is_voter"), "0"));
    (1..3).for_each(|at| _ = group.servers[at].insist("CONFIG SET durability async"));
    (1..3).for_each(|at| eventually_eq(|| group.servers[at].field("master_link_status"), "up"));
    group.servers[0].kill();
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.start().unwrap());
    assert_ne!(assert_recovers(&group), 0);
}
