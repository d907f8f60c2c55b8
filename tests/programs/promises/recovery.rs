//! A group gets a master whenever the servers that are up allow one.

use super::*;

#[test]
fn a_returning_voter_is_pointed_at_a_master_that_needs_it() {
    for config in ["appendonly yes", "appendonly no"] {
        let mut group = started(with_durability("quorum").server_config(config));
        group.servers[0].kill();
        let master = await_successor(&group, 0);
        group.servers[master].insist("CONFIG SET quorum-timeout 500");
        group.servers[3 - master].kill();
        await_reason(&group, "too few voters");
        group.servers[0].start().unwrap();
        assert_recovers(&group);
    }
}

#[test]
fn sentinels_on_their_first_configs_find_a_group_that_was_stopped() {
    for (durability, has_failed_over) in [("quorum", false), ("quorum", true), ("async", true)] {
        let mut group = started(with_durability(durability).server_config("appendonly yes"));
        if has_failed_over {
            order_failover(&group.sentinels[0], "");
        }
        converge(&group.servers[group.wait_settled().unwrap()], &group.servers);
        group.sentinels.iter_mut().for_each(|sentinel| sentinel.wipe().unwrap());
        group.servers.iter_mut().for_each(|server| assert!(server.terminate().unwrap().success()));
        group.nodes_mut().for_each(|node| node.start().unwrap());
        assert_recovers(&group);
    }
}

#[test]
fn a_group_that_never_had_sentinels_is_found_through_its_waiting_master() {
    let builder = with_durability("quorum").server_config("appendonly yes");
    let mut group = started(builder);
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.wipe().unwrap());
    for server in &mut group.servers {
        assert!(server.terminate().unwrap().success());
        let path = server.dir().join(format!("picket-{}.state", server.port()));
        let state = std::fs::read_to_string(&path).unwrap();
        std::fs::write(path, state.split_once("layout").unwrap().0).unwrap();
    }
    group.nodes_mut().for_each(|node| node.start().unwrap());
    assert_recovers(&group);
}

#[test]
fn sentinels_on_their_first_configs_find_a_majority_without_its_master() {
    let mut group =
        started(with_durability("quorum").server_config("appendonly yes\nappendfsync always"));
    order_failover(&group.sentinels[0], "");
    let master = group.wait_settled().unwrap();
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.wipe().unwrap());
    group.servers[master].kill();
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.start().unwrap());
    assert_ne!(assert_recovers(&group), master);
}

#[test]
fn a_first_master_that_was_replaced_long_ago_is_not_given_its_role_back() {
    let mut group = start(with_durability("async").server_config("appendonly yes"));
    eventually("a layout", || !group.servers[0].field("picket_server2").is_empty());
    group.servers[0].kill();
    let master = await_successor(&group, 0);
    Writer::new(&group).write(WRITES as u32);
    eventually("a later layout", || {
        group.servers[master].info().unwrap().int("picket_layout_epoch") > Some(0)
    });
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.wipe().unwrap());
    (1..3).for_each(|at| assert!(group.servers[at].terminate().unwrap().success()));
    group.nodes_mut().for_each(|node| node.start().unwrap());
    assert_eq!(assert_recovers(&group), master);
}

/// Three voters that keep nothing restart together, while a fourth server holds everything.
fn restart_voters_beside(fourth: &str) -> (Group, usize) {
    let mut group = started(with_durability("quorum").replicas(3).server_config_at(3, fourth));
    converge(&group.servers[0], &group.servers);
    let (mut voters, spares) = voters_and_spares(&group);
    voters.push(0);
    voters.iter().for_each(|&at| group.servers[at].stop().unwrap());
    voters.iter().for_each(|&at| group.servers[at].kill());
    voters.iter().for_each(|&at| group.servers[at].start().unwrap());
    (group, spares[0])
}

#[test]
fn voters_that_all_restart_empty_get_their_data_back_from_a_spare() {
    for fourth in ["", "replica-priority 0"] {
        let (group, _) = restart_voters_beside(fourth);
        let master = assert_recovers(&group);
        assert_eq!(converge(&group.servers[master], &group.servers), WRITES + 1);
    }
}

#[test]
fn voters_that_all_restart_empty_do_not_erase_an_async_replica() {
    let (group, replica) = restart_voters_beside("durability async");
    await_reason(&group, "still holds");
    assert_eq!(group.servers[replica].ask("DBSIZE"), WRITES as i64);
}
