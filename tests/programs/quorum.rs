//! `durability quorum`, on real processes.

use std::time::Duration;

use picket::Drill;
use picket_drill::launch::GroupBuilder;

use crate::failover::{Writer, converge};
use crate::replication::{master, replica_of};
use crate::support::*;

const QUORUM: &str = "durability quorum";

fn quorum_group(config: &str) -> GroupBuilder {
    group(Picket, Picket).server_config(QUORUM).server_config("save ''").server_config(config)
}

/// Three voters, the master first, with no sentinel.
fn voters(config: &str) -> [Node; 3] {
    voters_of_size(config)
}

fn voters_of_size<const SIZE: usize>(config: &str) -> [Node; SIZE] {
    let config = format!("{QUORUM}\nquorum-size {SIZE}\n{config}");
    let mut nodes = vec![master(&config)];
    for _ in 1..SIZE {
        nodes.push(replica_of(&nodes[0], &config));
    }
    for replica in &nodes[1..] {
        eventually_eq(|| replica.field("quorum_is_voter"), "1");
    }
    nodes.try_into().unwrap()
}

#[track_caller]
fn assert_refused(reply: Reply, with: &str) {
    assert!(format!("{reply:?}").contains(with), "{reply:?}");
}

#[track_caller]
fn assert_silent<const COUNT: usize>(clients: [&mut Client; COUNT]) {
    for client in clients {
        client.set_timeout(Duration::from_millis(100)).unwrap();
        assert!(client.receive_raw(1).is_err());
        client.set_timeout(PATIENCE).unwrap();
    }
}

/// A drill that must lose nothing, whatever its own file allows.
fn lossless(drill: Result<Drill, picket::Error>) -> Drill {
    let drill = drill.unwrap().server(Picket.path("server")).sentinel(Picket.path("sentinel"));
    drill.server_config(QUORUM).expect("max_outage", "30s").expect("lost_writes", 0)
}

#[track_caller]
fn passes(drill: &Drill) {
    let report = drill.run().unwrap();
    assert!(report.passed() && report.confirmed_writes() > 0, "{report}");
}

#[test]
fn no_built_in_drill_loses_a_write() {
    picket::builtin::names().for_each(|name| passes(&lossless(built_in_drill(name)).seed(1)));
}

#[test]
fn registers_stay_linearizable_through_chaos() {
    let plan = "
workload: {kind: register}
steps: [chaos: {rounds: 4, faults: [kill, stop, partition, delay, switchover, wipe]}]
expect: {linearizable: true}";
    for seed in 2..4 {
        passes(&lossless(Drill::from_yaml(plan)).seed(seed));
    }
}

#[test]
fn killing_every_node_at_once_loses_nothing_if_each_write_is_synced() {
    let plan = "
group: {server_config: [appendonly yes, appendfsync always]}
steps: [wait: 500ms, kill: [servers, sentinels], restart, await: settled]";
    passes(&lossless(Drill::from_yaml(plan)));
}

#[test]
fn neither_a_write_nor_a_read_of_it_is_answered_without_a_majority() {
    let [master, mut first, mut second] = voters("quorum-timeout 60000");
    let [mut writer, mut reader, mut subscriber] = [(); 3].map(|()| master.client().unwrap());
    subscriber.ask("SUBSCRIBE news");
    first.stop().unwrap();
    writer.exchange("SET key old\r\n", "+OK\r\n");
    second.stop().unwrap();
    writer.send_raw(b"SET key new\r\nPUBLISH news told\r\n").unwrap();
    eventually("the publication to run", || {
        master.ask("INFO commandstats").as_str().unwrap().contains("cmdstat_publish")
    });
    reader.send_raw(b"GET key\r\n").unwrap();
    eventually("the read to run", || {
        master.ask("INFO commandstats").as_str().unwrap().contains("cmdstat_get")
    });
    assert_silent([&mut writer, &mut reader, &mut subscriber]);

    first.resume().unwrap();
    writer.exchange("", "+OK\r\n:1\r\n");
    reader.exchange("", "$3\r\nnew\r\n");
    subscriber.exchange("", "*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$4\r\ntold\r\n");
}

#[test]
fn scripts_functions_and_monitors_wait_for_a_majority() {
    let [master, mut first, mut second] = voters("quorum-timeout 60000");
    let [mut script, mut loader, mut monitor] = [(); 3].map(|()| master.client().unwrap());
    let withholding = "redis.set_repl(redis.REPL_NONE) return redis.call('set', 'k', 'v')";
    assert_refused(script.ask(["EVAL", withholding, "0"]), "cannot withhold a write");
    monitor.ask("MONITOR");
    first.stop().unwrap();
    second.stop().unwrap();
    script.send(["EVAL", "return redis.call('incr', 'n')", "0"]).unwrap();
    loader.send(["FUNCTION", "LOAD", crate::scripts::LIBRARY]).unwrap();
    eventually_eq(|| master.field("number_of_libraries"), "1");
    eventually_eq(|| master.field("number_of_cached_scripts"), "2");
    assert_silent([&mut script, &mut loader, &mut monitor]);

    first.resume().unwrap();
    script.exchange("", ":1\r\n");
    loader.exchange("", "$8\r\ncounting\r\n");
    assert_eq!(first.ask("GET n"), "1");
    assert_eq!(first.field("number_of_libraries"), "1");
}

#[test]
fn a_local_read_of_confirmed_data_needs_no_majority() {
    let [master, mut first, mut second] = voters("quorum-timeout 60000\nquorum-reads local");
    master.ask("SET key confirmed");
    first.stop().unwrap();
    second.stop().unwrap();
    assert_eq!(master.ask("GET key"), "confirmed");
}

#[test]
fn transactions_wake_ups_and_expiry_wait_for_a_majority_too() {
    let [master, mut first, mut second] = voters("quorum-timeout 60000\nnotify-keyspace-events Ex");
    let [mut writer, mut blocked, mut subscriber] = [(); 3].map(|()| master.client().unwrap());
    subscriber.ask("SUBSCRIBE __keyevent@0__:expired");
    blocked.send("BLPOP jobs 0").unwrap();
    eventually_eq(|| master.field("blocked_clients"), "1");
    writer.exchange(
        "MULTI\r\nRPUSH jobs one\r\nSET brief value PX 1\r\n",
        "+OK\r\n+QUEUED\r\n+QUEUED\r\n",
    );
    first.stop().unwrap();
    second.stop().unwrap();
    writer.send("EXEC").unwrap();
    eventually_eq(|| master.field("expired_keys"), "1");
    assert_silent([&mut writer, &mut blocked, &mut subscriber]);

    first.resume().unwrap();
    writer.exchange("", "*2\r\n:1\r\n+OK\r\n");
    assert_eq!(blocked.receive().unwrap(), ["jobs", "one"]);
    assert_eq!(subscriber.receive().unwrap(), ["message", "__keyevent@0__:expired", "brief"]);
}

#[test]
fn replicas_lose_exactly_the_keys_that_their_master_evicts() {
    let [master, first, second] = voters("quorum-timeout 60000\nmaxmemory-policy allkeys-random");
    let mut writer = master.client().unwrap();
    let limit = writer.info().unwrap().int("used_memory").unwrap() + 2_000_000;
    writer
        .require(format!("CONFIG SET maxmemory {limit} maxmemory-eviction-tenacity 100"))
        .unwrap();
    for number in 0..300 {
        assert_eq!(writer.ask(format!("SETRANGE key:{number} 20000 x")), 20_001);
    }
    // Nothing more may go while the servers are compared.
    writer.require("CONFIG SET maxmemory 0").unwrap();
    let evicted = writer.info().unwrap().int("evicted_keys").unwrap() as usize;
    assert!((1..300).contains(&evicted), "{evicted}");
    assert_eq!(converge(&master, [&first, &second]), 300 - evicted);
}

#[test]
fn an_eviction_is_not_shown_before_a_majority_has_it() {
    // A local read waits for nothing but unconfirmed writes.
    let [master, mut first, mut second] = voters(
        "quorum-timeout 60000\nquorum-reads local\nmaxmemory-policy volatile-random\nnotify-keyspace-events Ee",
    );
    let [mut operator, mut reader, mut subscriber] = [(); 3].map(|()| master.client().unwrap());
    subscriber.ask("SUBSCRIBE __keyevent@0__:evicted");
    assert_eq!(reader.ask("SET victim value EX 3600"), "OK");
    first.stop().unwrap();
    second.stop().unwrap();
    assert_eq!(reader.ask("GET victim"), "value");
    operator.send("CONFIG SET maxmemory 1").unwrap();
    eventually_eq(|| master.field("evicted_keys"), "1");
    reader.send("EXISTS victim").unwrap();
    eventually("the read to run", || {
        master.ask("INFO commandstats").as_str().unwrap().contains("cmdstat_exists")
    });
    assert_silent([&mut reader, &mut subscriber]);

    first.resume().unwrap();
    reader.exchange("", ":0\r\n");
    assert_eq!(first.ask("EXISTS victim"), 0);
    assert_eq!(subscriber.receive().unwrap(), ["message", "__keyevent@0__:evicted", "victim"]);
}

#[test]
fn five_voters_confirm_with_two_down_and_not_with_three() {
    let [master, mut first, mut second, mut third, _fourth] =
        voters_of_size("quorum-timeout 60000");
    let mut writer = master.client().unwrap();
    first.kill();
    second.kill();
    writer.exchange("SET confirmed value\r\n", "+OK\r\n");
    third.stop().unwrap();
    writer.send("SET waiting value").unwrap();
    eventually("the write to run", || master.field("db0").starts_with("keys=2,"));
    assert_silent([&mut writer]);

    third.resume().unwrap();
    writer.exchange("", "+OK\r\n");
}

#[test]
fn five_voters_fail_over_with_two_down_and_lose_nothing() {
    let mut group = quorum_group("quorum-size 5\nquorum-timeout 60000")
        .replicas(4)
        .sentinel_config("sentinel down-after-refused-milliseconds mymaster 100")
        .start()
        .unwrap();
    for server in &group.servers {
        eventually_eq(|| server.field("quorum_is_voter"), "1");
    }
    // Two are frozen and lose their links, so of the three that will be left only one has the writes.
    (1..3).for_each(|index| group.servers[index].stop().unwrap());
    group.servers[0].insist("CLIENT KILL TYPE replica");
    let mut writer = Writer::new(&group);
    writer.write(20);
    for index in [0, 3] {
        group.servers[index].kill();
    }
    (1..3).for_each(|index| group.servers[index].resume().unwrap());

    let master = &group.servers[await_successor(&group, 0)];
    writer.write(20);
    assert_eq!(converge(master, [1, 2, 4].map(|index| &group.servers[index])), 40);
}

#[test]
fn a_master_that_is_alone_for_too_long_refuses_commands_until_it_is_not() {
    let [master, mut first, mut second] = voters("");
    master.ask("CONFIG SET quorum-timeout 200");
    first.kill();
    second.stop().unwrap();
    eventually_eq(|| master.field("picket_waiting_for"), "majority");
    assert_refused(master.ask("GET key"), "NOREPLICAS");
    assert_eq!(master.ask("PING"), "PONG");
    master.ask("CONFIG SET quorum-timeout 60000");
    second.resume().unwrap();
    eventually_eq(|| master.ask("SET key value"), "OK");
}

#[test]
fn only_an_epoch_with_a_majority_of_answers_makes_a_master() {
    let [master, mut behind, ahead] = voters("");
    behind.kill();
    assert_eq!(master.ask("SET key value"), "OK");
    assert_refused(ahead.ask("REPLICAOF NO ONE"), "durability quorum");
    assert_refused(master.ask("FAILOVER"), "durability quorum");

    let fence = |node: &Node| node.ask("PICKET FENCE 5").as_str().unwrap().to_owned();
    let own = fence(&ahead);
    assert_refused(ahead.ask("PICKET FENCE 5"), "FENCED 5");
    assert_refused(ahead.ask(["PICKET", "PROMOTE", "5", "SAFE", &own]), "NOTPROMOTED");
    let masters = fence(&master);
    assert_refused(master.ask("SET key other"), "READONLY");
    assert_eq!(master.ask(["PICKET", "PROMOTE", "5", "SAFE", &own, &masters]), "OK");
    assert_eq!(master.ask("GET key"), "value");
}

#[test]
fn a_reply_that_was_never_confirmed_is_not_sent_on_leaving_quorum() {
    let [master, mut first, mut second] = voters("quorum-timeout 60000");
    first.kill();
    second.kill();
    let mut writer = master.client().unwrap();
    writer.send("SET key value").unwrap();
    eventually("the write to run", || !master.field("db0").is_empty());
    master.ask("CONFIG SET durability async");
    assert_eq!(writer.receive_until_closed().unwrap_or_default(), b"");
}

#[test]
fn a_transaction_cannot_write_after_demoting_its_master() {
    let [master, first, _second] = voters("");
    let transaction =
        format!("MULTI\r\nREPLICAOF 127.0.0.1 {}\r\nSET key value\r\nEXEC\r\n", first.port());
    let mut client = master.client().unwrap();
    client.send_raw(transaction.as_bytes()).unwrap();
    eventually_eq(|| master.field("role"), "slave");
    assert_eq!(master.field("db0"), "");
}

#[test]
fn a_replica_does_not_vouch_for_a_command_that_failed_on_it() {
    let master = master("durability quorum\nquorum-timeout 60000");
    let replicas = [(); 2].map(|()| replica_of(&master, "durability quorum\ndatabases 4"));
    assert_eq!(master.ask("SET key first"), "OK");
    let mut writer = master.client().unwrap();
    writer.exchange("SELECT 9\r\n", "+OK\r\n");
    writer.send("SET key second").unwrap();
    replicas.iter().for_each(|replica| eventually_eq(|| replica.field("quorum_recovering"), "1"));
    master.ask("CONFIG SET quorum-timeout 500");
    assert!(!writer.receive().is_ok_and(|reply| reply == "OK"));
}

#[test]
fn a_master_whose_voters_are_loading_its_data_is_not_taken_for_down() {
    let [master, mut first, mut second] = voters("repl-diskless-sync-delay 3600");
    for number in 0..200 {
        master.ask(["SET", &format!("key:{number}"), "value"]);
    }
    master.ask("CONFIG SET rdb-key-save-delay 1000000 quorum-timeout 200");
    for replica in [&mut first, &mut second] {
        replica.kill();
        std::fs::remove_file(replica.dir().join("dump.rdb")).unwrap();
        replica.spawn().unwrap();
    }
    eventually_eq(|| master.field("picket_waiting_for"), "sync");
    first.kill();
    second.kill();
    eventually_eq(|| master.field("picket_waiting_for"), "majority");
}

#[test]
fn a_voter_that_replays_the_time_before_its_voters_keeps_its_vote() {
    let master = master("");
    let mut replicas = [(); 2].map(|()| replica_of(&master, QUORUM));
    replicas.iter().for_each(|replica| eventually_eq(|| replica.field("master_link_status"), "up"));
    master.ask("PICKET GROUP NEW");
    master.ask("CONFIG SET durability quorum quorum-timeout 60000");
    assert_eq!(master.ask("SET key value"), "OK");
    for replica in &mut replicas {
        eventually_eq(|| replica.field("quorum_is_voter"), "1");
        let node = replica.field("picket_node");
        replica.restart().unwrap();
        eventually_eq(|| replica.ask("GET key"), "value");
        assert_eq!(replica.field("picket_node"), node);
    }
}

#[test]
fn a_voter_does_not_start_under_a_config_that_has_lost_its_durability_line() {
    let [mut master, ..] = voters("");
    master.kill();
    let config = std::fs::read_to_string(master.config_path()).unwrap();
    std::fs::write(master.config_path(), config.replace(QUORUM, "")).unwrap();
    assert!(master.start().is_err());
    assert!(master.log().contains("its config no longer says so"));
}

#[test]
fn a_wiped_voter_is_replaced_by_the_node_that_takes_its_place() {
    let [master, mut wiped, _other] = voters("");
    let old = wiped.field("picket_node");
    wiped.wipe().unwrap();
    wiped.start().unwrap();
    let new = wiped.field("picket_node");
    eventually("the old id to give way to the new", || {
        let voters = master.field("quorum_voters");
        voters.contains(&new) && !voters.contains(&old)
    });
}

#[test]
fn with_most_voters_gone_only_force_makes_a_master() {
    let mut group = quorum_group("").start().unwrap();
    let events = group.sentinels[0].events().unwrap();
    group.servers[1].kill();
    Writer::new(&group).write(10);
    group.servers[0].kill();
    let order = ["SENTINEL", "FAILOVER", group.name(), "FORCE"];
    let port = group.servers[2].port().to_string();
    eventually("the order to be refused for lack of voters", || {
        format!("{:?}", group.sentinels[0].ask(order)).contains("too few voters")
    });
    let forced = [&order[..], &["TO", "127.0.0.1", &port]].concat();
    assert_eq!(group.sentinels[0].ask(&forced[..]), "OK");
    let mut events = events;
    events.wait_for("+writes-at-risk").unwrap();
    assert_eq!(group.wait_settled().unwrap(), 2);
    assert_eq!(group.servers[2].ask("DBSIZE"), 10);
}

#[test]
fn a_fence_that_was_abandoned_is_made_good() {
    let group = quorum_group("").down_after(Duration::from_secs(60)).start().unwrap();
    let mut writer = Writer::new(&group);
    for (epoch, is_master) in [(100, true), (200, false)] {
        writer.write(10);
        let master = group.wait_settled().unwrap();
        let fenced = &group.servers[if is_master { master } else { (master + 1) % 3 }];
        fenced.insist(["PICKET", "FENCE", &epoch.to_string()]);
        eventually("a later epoch", || fenced.info().unwrap().int("quorum_epoch") > Some(epoch));
    }
    writer.write(10);
    assert_eq!(converge(&group.servers[group.wait_settled().unwrap()], &group.servers), 30);
}

#[test]
fn a_running_group_switches_to_quorum_and_back_with_its_data() {
    let mut group = group(Picket, Picket).start().unwrap();
    let mut writer = Writer::new(&group);
    for (mode, is_voter) in [("quorum", "1"), ("async", "")] {
        writer.write(10);
        let master = group.wait_settled().unwrap();
        let (replicas, masters): (Vec<_>, Vec<_>) = (0..3).partition(|&index| index != master);
        let order = if mode == "quorum" { [replicas, masters] } else { [masters, replicas] };
        for index in order.concat() {
            assert_eq!(group.servers[index].insist(["CONFIG", "SET", "durability", mode]), "OK");
            assert_eq!(group.servers[index].insist("CONFIG REWRITE"), "OK");
        }
        group
            .servers
            .iter()
            .for_each(|server| eventually_eq(|| server.field("quorum_is_voter"), is_voter));
        writer.write(10);
        converge(&group.servers[master], &group.servers);
        group.servers[master].kill();
        group.wait_settled().unwrap();
        group.servers[master].start().unwrap();
    }
    assert_eq!(converge(&group.servers[group.wait_settled().unwrap()], &group.servers), 40);
}
