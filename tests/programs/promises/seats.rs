//! Changing the voters without stopping the group.

use super::*;

fn voter_count(master: &Node) -> usize {
    master.field("quorum_voters").split(',').count()
}

#[test]
fn a_dead_voter_goes_before_its_spare_comes() {
    let mut group = started(with_durability("quorum").replicas(3));
    let (voters, spares) = voters_and_spares(&group);
    let logged = group.servers[0].log().len();
    group.servers[voters[0]].kill();
    eventually_eq(|| group.servers[spares[0]].field("quorum_is_voter"), "1");
    group.servers[spares[0]].kill();
    assert_eq!(assert_recovers(&group), 0);
    let log = group.servers[0].log();
    let lists = log[logged..].lines().filter(|line| line.contains("The voters of epoch"));
    assert_eq!(lists.map(|line| line.split(", ").count()).collect::<Vec<_>>(), [2, 3]);
}

#[test]
fn a_spare_that_hangs_is_not_relied_on() {
    let mut group = started(with_durability("quorum").replicas(3));
    let (voters, spares) = voters_and_spares(&group);
    let before = group.servers[0].field("quorum_voters");
    group.servers[spares[0]].stop().unwrap();
    group.servers[voters[0]].kill();
    // Longer than a voter may be away.
    eventually_eq(|| group.servers[0].info().unwrap().names().any(|name| name == "slave2"), false);
    std::thread::sleep(Duration::from_millis(1_500));
    assert_eq!(group.servers[0].insist("SET key value"), "OK");
    assert_eq!(group.servers[0].field("quorum_voters"), before);
}

#[test]
fn servers_are_replaced_in_place_as_fast_as_they_become_ready() {
    for order in [[0, 1, 2], [2, 1, 0]] {
        let http: [Port; 3] = ports();
        let mut group = started(with_http(with_durability("quorum"), &http));
        for at in order {
            group.servers[at].wipe().unwrap();
            group.servers[at].start().unwrap();
            eventually_eq(|| get(&http[at], "/ready").0, 200);
        }
        assert_recovers(&group);
    }
}

#[test]
fn servers_are_replaced_at_new_addresses_as_fast_as_they_become_ready() {
    for is_graceful in [false, true] {
        let mut group = started(with_durability("quorum"));
        for old in [1, 2, 0] {
            add_server(&mut group, 0);
            if is_graceful {
                assert!(group.servers[old].terminate().unwrap().success());
            }
            group.servers[old].kill();
        }
        assert_recovers(&group);
    }
}

/// Starts a server with quorum durability that follows server `upstream`, and waits until it is ready.
fn add_server(group: &mut Group, upstream: usize) {
    let ([http], master) = (ports(), group.servers[upstream].addr());
    let config = format!("durability quorum\nsave ''\nhttp-port {}", http.number());
    group.servers.push(server().replica_of(master).config(config).start().unwrap());
    eventually_eq(|| get(&http, "/ready").0, 200);
}

#[test]
fn the_old_servers_can_all_go_once_the_new_ones_are_ready() {
    for order in [[0, 1, 2], [1, 0, 2]] {
        let mut group = started(with_durability("quorum"));
        (0..3).for_each(|_| add_server(&mut group, 0));
        for old in order {
            assert!(group.servers[old].terminate().unwrap().success());
        }
        assert_recovers(&group);
    }
}

#[test]
fn a_new_server_that_names_a_replica_is_ready_only_when_it_follows_the_master() {
    let mut group = started(with_durability("quorum"));
    add_server(&mut group, 1);
    assert_eq!(group.servers[3].field("master_port"), group.servers[0].port().to_string());
    group.servers[2].kill();
    eventually_eq(|| group.servers[3].field("quorum_is_voter"), "1");
}

#[test]
fn a_server_that_has_joined_stays_ready_when_another_fails() {
    let http: [Port; 3] = ports();
    let mut group = started(with_http(with_durability("quorum"), &http));
    http.iter().for_each(|port| eventually_eq(|| get(port, "/ready").0, 200));
    group.servers[1].kill();
    eventually_eq(|| group.servers[0].field("connected_slaves"), "1");
    assert_eq!([0, 2].map(|at| get(&http[at], "/ready").0), [200, 200]);
    group.servers[0].kill();
    eventually_eq(|| group.servers[2].field("master_link_status"), "down");
    assert_eq!(["/ready", "/replica"].map(|path| get(&http[2], path).0), [200, 503]);
}

#[test]
fn a_voter_that_is_shut_down_passes_its_seat_on_if_there_is_a_spare() {
    let mut group = started(with_durability("quorum").replicas(3));
    let (voters, spares) = voters_and_spares(&group);
    let [leaving, last, spare] =
        [voters[0], voters[1], spares[0]].map(|at| group.servers[at].field("picket_node"));
    assert!(group.servers[voters[0]].terminate().unwrap().success());
    let seated = group.servers[0].field("quorum_voters");
    assert!(seated.contains(&spare) && !seated.contains(&leaving), "{seated}");

    assert!(group.servers[voters[1]].terminate().unwrap().success());
    assert!(group.servers[0].field("quorum_voters").contains(&last));
    assert_eq!(assert_recovers(&group), 0);
}

#[test]
fn a_master_that_hands_over_on_its_way_out_passes_its_seat_on_too() {
    let mut group = started(
        with_durability("quorum").replicas(3).server_config("shutdown-on-sigterm failover"),
    );
    let leaving = group.servers[0].field("picket_node");
    assert!(group.servers[0].terminate().unwrap().success());
    let master = &group.servers[assert_recovers(&group)];
    assert!(group.servers[0].log().contains("give this voter's seat to a spare"));
    eventually("three voters", || {
        !master.field("quorum_voters").contains(&leaving) && voter_count(master) == 3
    });
}

#[test]
fn a_voter_of_priority_zero_lends_its_data_to_the_one_that_is_promoted() {
    let mut group = start(with_durability("quorum").server_config("quorum-timeout 600000"));
    assert_eq!(group.servers[1].insist("CONFIG SET replica-priority 0"), "OK");
    assert!(group.servers[1].log().contains("this voter cannot be promoted"));
    // The other voter misses every write.
    group.servers[2].stop().unwrap();
    group.servers[0].insist("CLIENT KILL TYPE replica");
    Writer::new(&group).write(WRITES as u32);
    group.servers[0].kill();
    group.servers[2].resume().unwrap();
    assert_eq!(assert_recovers(&group), 2);
    assert!(!group.servers[1].log().contains("MASTER MODE"));
}

#[test]
fn a_voter_of_priority_zero_gives_way_to_a_spare() {
    let group = started(with_durability("quorum").replicas(3));
    let (voters, spares) = voters_and_spares(&group);
    assert_eq!(group.servers[voters[0]].insist("CONFIG SET replica-priority 0"), "OK");
    eventually_eq(
        || [voters[0], spares[0]].map(|at| group.servers[at].field("quorum_is_voter")),
        ["0", "1"],
    );
    assert_eq!(voter_count(&group.servers[0]), 3);
}
