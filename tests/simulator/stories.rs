//! The main stories, as transcripts in `snapshots/`: a change in behaviour shows as a diff.
//!
//! A line has the time in milliseconds, who, and what. Capitals mark what the story does to the
//! group. Every packet and every step of a store takes one millisecond.

use picket_sentinel_core::{EventKind, GroupSettings, Member, Refusal, Tuning};

use crate::server::{Data, Guard};
use crate::world::Machine::{Sentinel, Server};
use crate::world::World;

/// A settled master, two replicas and three sentinels, with a quorum of 2 and `down-after` 1000.
pub(crate) fn group(configure: impl FnOnce(&mut GroupSettings)) -> World {
    let mut settings =
        GroupSettings { down_after: 1_000, ..GroupSettings::new(2, &Tuning::default()) };
    configure(&mut settings);
    let mut world = World::new(0, 3, 3, settings);
    // So that the stories do not depend on random run ids.
    world.servers[1].priority = 10;
    world.run_for(2_000).unwrap();
    assert_eq!(world.settled(), Ok(0));
    world.start_transcript();
    world
}

macro_rules! story {
    ($world:ident, ends with $master:literal) => {{
        assert_eq!($world.agreed_master(), Ok($master), "{}", $world.transcript());
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!($world.transcript());
        });
    }};
}

#[test]
fn the_master_dies_and_returns() {
    let mut world = group(|_| {});
    world.kill(Server(0));
    world.run_for(1_500).unwrap();
    world.start(Server(0));
    world.run_for(1_000).unwrap();
    story!(world, ends with 1);
}

#[test]
fn a_refused_connection_cuts_the_wait_short_and_silence_does_not() {
    let mut world = group(|settings| settings.down_after_refused = 20);
    world.freeze(Server(0), 800);
    world.run_for(1_000).unwrap();
    world.kill(Server(0));
    world.run_for(100).unwrap();
    story!(world, ends with 1);
}

#[test]
fn the_leader_dies_after_promoting() {
    let mut world = group(|_| {});
    world.hosts[0].dies_after = Some(EventKind::Promoted);
    world.kill(Server(0));
    world.run_for(1_500).unwrap();
    story!(world, ends with 1);
}

#[test]
fn a_vote_that_cannot_be_stored_is_not_cast() {
    let mut world = group(|_| {});
    world.kill(Sentinel(2));
    world.hosts[1].disk_is_full = true;
    world.kill(Server(0));
    world.run_for(1_100).unwrap();
    world.note(Sentinel(1), "GETS DISK SPACE");
    world.hosts[1].disk_is_full = false;
    world.run_for(1_000).unwrap();
    story!(world, ends with 1);
}

#[test]
fn a_minority_keeps_its_master_until_the_partition_heals() {
    let mut world = group(|settings| settings.quorum = 1);
    world.partition(&[Server(0), Sentinel(0)], true);
    world.run_for(2_000).unwrap();
    world.heal();
    world.run_for(2_000).unwrap();
    assert_eq!(world.settled(), Ok(1));
    story!(world, ends with 1);
}

#[test]
fn a_handover_loses_nothing() {
    let mut world = group(|_| {});
    world.order_failover(1, Some(2), false);
    world.run_for(500).unwrap();
    world.checks.nothing_lost(&world.servers[2]).unwrap();
    story!(world, ends with 2);
}

#[test]
fn a_handover_that_fails_lifts_its_pause() {
    let mut world = group(|_| {});
    world.servers[1].disobedient = true;
    world.order_failover(0, None, false);
    world.run_for(100).unwrap();
    story!(world, ends with 0);
}

#[test]
fn another_sentinel_finishes_a_handover() {
    let mut world = group(|_| {});
    world.hosts[0].dies_after = Some(EventKind::Promoted);
    world.order_failover(0, None, false);
    world.run_for(500).unwrap();
    world.checks.nothing_lost(&world.servers[1]).unwrap();
    story!(world, ends with 1);
}

#[test]
fn bad_data_is_promoted_only_on_an_operators_word() {
    let mut world = group(|_| {});
    world.wipe(2);
    world.kill(Server(0));
    world.run_for(1_500).unwrap();
    world.kill(Server(1));
    world.start(Server(0));
    world.start(Server(2));
    world.start_transcript();
    world.note(
        "before",
        "server-1 succeeded server-0, then died. server-0 is back, and server-2 is back empty.",
    );
    world.run_for(5_000).unwrap();
    world.order_failover(0, None, true);
    world.run_for(100).unwrap();
    world.order_failover(0, Some(0), true);
    world.run_for(100).unwrap();
    story!(world, ends with 0);
}

#[test]
fn a_stalled_sentinel_only_watches_for_a_while() {
    let mut world = group(|settings| settings.quorum = 3);
    world.freeze(Sentinel(0), 2_500);
    world.kill(Server(0));
    world.run_for(6_000).unwrap();
    story!(world, ends with 1);
}

#[test]
fn sentinels_restarted_in_a_long_outage_still_find_a_replica() {
    let mut world = group(|_| {});
    (0..3).for_each(|index| world.kill(Sentinel(index)));
    world.kill(Server(0));
    world.run_for(60_000).unwrap();
    (0..3).for_each(|index| world.start(Sentinel(index)));
    assert_eq!(world.run_until(1_100, World::agreed_master).unwrap(), 1);
}

#[test]
fn a_replica_long_cut_off_is_passed_over_whatever_its_priority() {
    let mut world = group(|_| {});
    world.network.cuts.insert((Server(0), Server(1)));
    world.run_for(15_000).unwrap();
    world.kill(Server(0));
    assert_eq!(world.run_until(1_100, World::agreed_master).unwrap(), 2);
}

#[test]
fn a_replica_that_will_not_be_promoted_is_passed_over_within_a_second() {
    let mut world = group(|_| {});
    world.servers[1].disobedient = true;
    world.kill(Server(0));
    assert_eq!(world.run_until(2_000, World::agreed_master).unwrap(), 2);
}

#[test]
fn a_split_vote_is_retried_within_a_second() {
    let mut world = group(|settings| settings.quorum = 1);
    world.kill(Sentinel(2));
    world.kill(Server(0));
    world.run_for(990).unwrap();
    world.note("network", "DELAYS all between sentinel-0 and sentinel-1");
    world.network.cuts.extend([(Sentinel(0), Sentinel(1)), (Sentinel(1), Sentinel(0))]);
    world.run_for(100).unwrap();
    world.heal();
    world.run_for(1_000).unwrap();
    story!(world, ends with 1);
}

#[test]
fn servers_left_following_each_other_get_a_master_again() {
    let mut world = group(|_| {});
    world.kill(Server(2));
    world.order_failover(0, None, false);
    world.run_for(1_000).unwrap();
    world.servers[0].priority = 0;
    world.assign(1, Some(0));
    assert_eq!(world.run_until(3_000, World::agreed_master).unwrap(), 1);
}

#[test]
fn a_handover_from_a_silent_master_is_forced_once_the_master_counts_as_down() {
    let mut world = group(|settings| settings.quorum = 4);
    world.partition(&[Server(0)], true);
    world.run_for(100).unwrap();
    world.order_failover(0, Some(2), false);
    world.run_for(800).unwrap();
    assert_eq!(
        (world.hosts[0].order_reply.clone(), world.hosts[0].master()),
        (Some(Ok(())), Some(0))
    );
    world.run_for(300).unwrap();
    assert_eq!(world.agreed_master(), Ok(2));
}

#[test]
fn a_handover_that_was_accepted_outlasts_a_short_stall_of_its_target() {
    let mut accepted = 0;
    for moment in 0..12 {
        let mut world = group(|_| {});
        world.order_failover(0, Some(2), false);
        world.run_for(moment).unwrap();
        world.freeze(Server(2), 700);
        world.run_for(2_000).unwrap();
        if world.hosts[0].order_reply == Some(Ok(())) {
            assert_eq!(world.agreed_master(), Ok(2), "{}", world.transcript());
            accepted += 1;
        }
    }
    assert!(accepted > 0);
}

#[test]
fn a_sentinel_does_not_blame_a_replica_for_its_own_stall() {
    for moment in 0..4 {
        let mut world = group(|_| {});
        world.order_failover(0, Some(2), false);
        world.run_for(moment).unwrap();
        world.freeze(Sentinel(0), 600);
        world.run_for(2_000).unwrap();
        assert_eq!(world.agreed_master(), Ok(2), "{}", world.transcript());
    }
}

/// Picket's servers under async durability, with `down-after` 5000. The master has just been killed,
/// at a moment when both replicas had all its writes. Also returns its data of a second earlier.
fn guarded_group_without_its_master(down_after_refused: u64) -> (World, Data) {
    let mut world = group(|settings| {
        (settings.down_after, settings.down_after_refused) = (5_000, down_after_refused);
    });
    world.servers.iter_mut().for_each(|server| server.guard = Some(Guard::Quiet));
    let snapshot = world.servers[0].data.clone();
    world.run_for(1_010).unwrap();
    world.kill(Server(0));
    (1..3).for_each(|index| world.checks.nothing_lost(&world.servers[index]).unwrap());
    (world, snapshot)
}

#[track_caller]
fn assert_settles_with_nothing_lost(world: &mut World, master: usize) {
    let settled = world.run_until(20_000, World::settled).map_err(|why| format!("{why:?}"));
    assert_eq!(settled, Ok(master), "{}", world.transcript());
    world.checks.nothing_lost(&world.servers[master]).unwrap();
}

#[test]
fn a_master_that_restarts_with_less_is_replaced_however_slow_its_replicas_are_to_say_so() {
    for (is_empty, stall) in [(true, 700), (false, 700), (true, 4_000), (false, 4_000)] {
        // With the shorter wait, a failover is under way by the time the master is back.
        for down_after_refused in [0, 20] {
            let (mut world, snapshot) = guarded_group_without_its_master(down_after_refused);
            world.servers[0].data = if is_empty { Data::default() } else { snapshot };
            (1..3).for_each(|index| world.freeze(Server(index), stall));
            world.run_for(100).unwrap();
            world.start(Server(0));
            assert_settles_with_nothing_lost(&mut world, 1);
        }
    }
}

#[test]
fn a_master_that_restarts_empty_is_replaced_after_a_short_partition_of_its_replicas() {
    let (mut world, _) = guarded_group_without_its_master(0);
    world.servers[0].data = Data::default();
    world.partition(&[Server(1), Server(2)], true);
    world.start(Server(0));
    world.run_for(4_000).unwrap();
    world.heal();
    assert_settles_with_nothing_lost(&mut world, 1);
}

#[test]
fn a_restarted_master_stands_by_for_the_one_slow_replica_that_holds_more() {
    let (mut world, snapshot) = guarded_group_without_its_master(0);
    (world.servers[0].data, world.servers[2].data) = (snapshot.clone(), snapshot);
    world.freeze(Server(1), 2_000);
    world.start(Server(0));
    assert_settles_with_nothing_lost(&mut world, 1);
}

#[test]
fn a_master_that_serves_at_once_and_is_empty_is_replaced_when_a_slow_replica_reports() {
    let (mut world, _) = guarded_group_without_its_master(0);
    let (last_write, replicas) = (world.servers[0].data.head(), 1..3);
    (world.servers[0].data, world.servers[0].guard) = (Data::default(), None);
    replicas.for_each(|index| world.freeze(Server(index), 700));
    world.start(Server(0));
    assert_eq!(world.run_until(20_000, World::settled).unwrap(), 1);
    assert!(world.servers[1].data.has(last_write));
}

#[test]
fn a_restarted_master_waits_for_silent_replicas_until_they_are_down_and_not_for_dead_ones() {
    for (are_dead, within) in [(true, 1_000), (false, 6_500)] {
        let (mut world, _) = guarded_group_without_its_master(0);
        for replica in [Server(1), Server(2)] {
            if are_dead { world.kill(replica) } else { world.freeze(replica, 60_000) }
        }
        world.start(Server(0));
        assert_eq!(world.run_until(within, World::agreed_master).unwrap(), 0);
        assert_eq!(world.transcript().contains("has yet to say what it holds"), !are_dead);
    }
}

#[test]
fn a_restarted_sentinel_does_not_take_a_busy_master_for_a_rewound_one() {
    // At some of these, a write falls between the master's report and a replica's.
    for moment in 0..40 {
        let mut world = group(|settings| settings.quorum = 1);
        world.kill(Sentinel(0));
        world.run_for(moment).unwrap();
        world.start(Sentinel(0));
        world.run_for(200).unwrap();
        assert!(!world.transcript().contains("+sdown server-0"), "{}", world.transcript());
    }
}

#[test]
fn replicas_are_repointed_parallel_syncs_at_a_time() {
    for (parallel_syncs, expected) in [(1, "sdsdsd"), (2, "ssdsdd"), (3, "sssddd")] {
        let settings = GroupSettings {
            down_after: 1_000,
            parallel_syncs,
            ..GroupSettings::new(2, &Tuning::default())
        };
        let mut world = World::new(0, 5, 3, settings);
        world.run_until(2_000, World::settled).unwrap();
        world.start_transcript();
        world.kill(Server(0));
        world.run_for(2_000).unwrap();
        let step = |line: &str| {
            [("reconf-sent", 's'), ("reconf-done", 'd')]
                .into_iter()
                .find(|(event, _)| line.contains(event))
        };
        assert_eq!(
            world
                .transcript()
                .lines()
                .filter_map(step)
                .map(|(_, letter)| letter)
                .collect::<String>(),
            expected
        );
    }
}

#[test]
fn a_minority_cannot_forget_its_way_to_a_majority() {
    let mut world = group(|settings| settings.quorum = 1);
    let forget = |world: &mut World, on: usize, whom: usize| {
        let member = Member::Sentinel(world.hosts[whom].disk.id);
        world.with_core(on, |core, _| core.forget(crate::world::GROUP, &member)).unwrap()
    };
    assert_eq!(forget(&mut world, 1, 0), Err(Refusal::StillAlive));
    world.partition(&[Sentinel(0)], true);
    world.run_for(3_000).unwrap();
    assert_eq!(forget(&mut world, 0, 1), Err(Refusal::Minority { reachable: 1, known: 3 }));
    assert_eq!(forget(&mut world, 1, 0), Ok(()));
    world.heal();
    assert_eq!(world.run_until(5_000, World::settled).unwrap(), 0);
}
