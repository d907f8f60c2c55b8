//! Automatic failover, and what surrounds it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::*;

/// A lone sentinel with a quorum of 1, so that the leader is known.
fn led_by_one() -> GroupBuilder {
    steady_group(Picket).sentinels(1).server_config_at(1, "replica-priority 10")
}

fn write_script(path: &Path, body: &str) {
    // Through another process: a file that any thread of this one has open for writing cannot be run.
    let draft = path.with_extension("draft");
    fs::write(&draft, format!("#!/bin/sh\n{body}\n")).unwrap();
    assert!(std::process::Command::new("cp").arg(draft).arg(path).status().unwrap().success());
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn a_failover_publishes_redis_events() {
    let mut group = start(led_by_one());
    let mut events = group.sentinels[0].events().unwrap();
    let [old, new, other] = [0, 1, 2].map(|index| group.servers[index].port());
    let id = group.sentinels[0].ask("SENTINEL MYID");
    group.servers[0].kill();

    let master = format!("master mymaster 127.0.0.1 {old}");
    let replica =
        |port, of| format!("slave 127.0.0.1:{port} 127.0.0.1 {port} @ mymaster 127.0.0.1 {of}");
    let expected = [
        format!("+sdown {master}"),
        format!("+odown {master} #quorum 1/1"),
        "+new-epoch 1".into(),
        format!("+try-failover {master}"),
        format!("+vote-for-leader {} 1", id.as_str().unwrap()),
        format!("+elected-leader {master}"),
        format!("+failover-state-select-slave {master}"),
        format!("+selected-slave {}", replica(new, old)),
        format!("+failover-state-send-slaveof-noone {}", replica(new, old)),
        format!("+failover-state-wait-promotion {}", replica(new, old)),
        format!("-role-change {} new reported role is master", replica(new, old)),
        format!("+promoted-slave {}", replica(new, old)),
        format!("+failover-state-reconf-slaves {master}"),
        format!("+switch-master mymaster 127.0.0.1 {old} 127.0.0.1 {new}"),
        format!("+slave {}", replica(other, new)),
        format!("+slave {}", replica(old, new)),
        format!("+slave-reconf-sent {}", replica(other, old)),
        format!("+slave-reconf-inprog {}", replica(other, old)),
        format!("+slave-reconf-done {}", replica(other, old)),
        format!("+failover-end {master}"),
    ];
    let seen = events
        .through("+failover-end")
        .unwrap()
        .into_iter()
        .map(|event| format!("{} {}", event.channel, event.payload));
    let (explained, seen): (Vec<_>, Vec<_>) = seen
        .filter(|line| !line.starts_with("+sdown slave"))
        .partition(|line| line.starts_with("+explain"));
    assert_eq!(seen, expected);
    assert!(
        explained[0].ends_with("#the master looks down because it refused connections for 50 ms")
    );
}

#[test]
fn a_silent_master_gets_the_whole_down_after_and_is_demoted_when_it_wakes() {
    let mut group = start(steady_group(Picket).down_after(DOWN_AFTER));
    let old = group.wait_settled().unwrap();
    group.servers[old].stop().unwrap();
    successor_of(&group, old);
    assert!(
        group
            .sentinels
            .iter()
            .any(|sentinel| sentinel.log().contains("it gave no valid reply for 700 ms"))
    );
    group.servers[old].resume().unwrap();
    successor_of(&group, old);
}

#[test]
fn another_sentinel_finishes_for_a_leader_that_dies() {
    for step in ["crash-after-election", "crash-after-promotion"] {
        let mut group = start(steady_group(Picket));
        // Only the first finds the master down in time, and so it is the leader.
        for sentinel in &group.sentinels[1..] {
            assert_eq!(sentinel.ask("SENTINEL SET mymaster quorum 4"), "OK");
        }
        assert_eq!(group.sentinels[0].ask(["SENTINEL", "SIMULATE-FAILURE", step]), "OK");
        group.servers[0].kill();
        assert_eq!(group.sentinels[0].wait_exit().unwrap().code(), Some(99));
        for sentinel in &group.sentinels[1..] {
            assert_eq!(sentinel.ask("SENTINEL SET mymaster quorum 2"), "OK");
        }
        successor_of(&group, 0);
        let adopted =
            group.sentinels.iter().any(|sentinel| sentinel.log().contains("was already promoted"));
        assert_eq!(adopted, step == "crash-after-promotion");
    }
}

#[test]
fn bad_data_is_refused_with_a_reason_for_each_replica_unless_it_is_a_cache() {
    // A restarted master claims its role, as a stock one would.
    let mut group = start(led_by_one().server_config("sentinel-wait 0"));
    let mut events = group.sentinels[0].events().unwrap();
    group.servers[2].kill();
    group.servers[0].kill();
    assert_eq!(successor_of(&group, 0), 1);
    group.servers[1].kill();
    // One comes back empty, the other as the master that it was.
    group.servers[2].wipe().unwrap();
    group.servers[2].start().unwrap();
    events.wait_for("-failover-abort-no-good-slave").unwrap();
    let refusal =
        |group: &Group| group.sentinels[0].ask("SENTINEL FAILOVER mymaster FORCE").to_string();
    let never_synced =
        format!("{}: it has not synced with a master since it started", group.servers[2].addr());
    eventually("the empty replica's reason", || refusal(&group).contains(&never_synced));
    group.servers[2].kill();
    group.servers[0].start().unwrap();
    let former = "it is a former master that missed its successor's writes";
    eventually("the former master's reason", || refusal(&group).contains(former));
    let explanation = || {
        let reply = group.sentinels[0].ask("SENTINEL EXPLAIN mymaster");
        let verdict = reply.get("replicas").unwrap().get(&group.servers[0].addr().to_string());
        [reply.get("reason"), verdict].map(|text| text.unwrap().clone())
    };
    eventually_eq(explanation, ["no replica can be promoted", former]);

    // A restart makes the sentinel no more trusting.
    group.sentinels[0].restart().unwrap();
    eventually("a reason after the restart", || {
        refusal(&group).contains("does not come from this group's master")
    });
    assert_eq!(group.sentinels[0].ask("SENTINEL SET mymaster promote-stale-replicas yes"), "OK");
    assert_eq!(successor_of(&group, 1), 0);
}

#[test]
fn misconfigured_replicas_are_put_right() {
    let group = start(led_by_one());
    let (sentinel, nowhere) = (&group.sentinels[0], Port::any().unwrap());
    let mut events = sentinel.events().unwrap();
    assert_eq!(sentinel.ask("SENTINEL DEBUG publish-period 50 info-period 50"), "OK");
    assert_eq!(sentinel.ask("SENTINEL SET mymaster failover-timeout 200"), "OK");
    for (upstream, event) in [
        ("NO ONE".into(), "+convert-to-slave"),
        (format!("127.0.0.1 {}", nowhere.number()), "+fix-slave-config"),
    ] {
        assert_eq!(group.servers[2].insist(format!("REPLICAOF {upstream}")), "OK");
        assert!(
            events
                .wait_for(event)
                .unwrap()
                .starts_with(&format!("slave {} ", group.servers[2].addr()))
        );
        assert_eq!(group.wait_settled().unwrap(), 0);
    }
}

#[test]
fn a_stalled_sentinel_enters_tilt_and_acts_only_after_it() {
    let mut group = start(led_by_one());
    let mut events = group.sentinels[0].events().unwrap();
    assert_eq!(group.sentinels[0].ask("SENTINEL DEBUG tilt-trigger 300 tilt-period 600000"), "OK");
    group.sentinels[0].stop().unwrap();
    group.servers[0].kill();
    std::thread::sleep(Duration::from_millis(400));
    group.sentinels[0].resume().unwrap();
    assert_eq!(events.wait_for("+tilt").unwrap(), "#tilt mode entered");
    assert_eq!(group.sentinels[0].field("sentinel_tilt"), "1");
    assert_error(&group.sentinels[0].ask("SENTINEL FAILOVER mymaster"), "only watches");

    assert_eq!(group.sentinels[0].ask("SENTINEL DEBUG tilt-trigger 600000 tilt-period 500"), "OK");
    assert!(events.through("-tilt").unwrap().iter().all(|event| event.channel != "+sdown"));
    assert_eq!(successor_of(&group, 0), 1);
}

#[test]
fn names_are_kept_as_announced_and_one_node_is_not_counted_twice() {
    let mut master = server().config("repl-diskless-sync-delay 0").start().unwrap();
    let replica =
        server().replica_of(master.addr()).config("replica-announce-ip localhost").start().unwrap();
    let config = format!(
        "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\nsentinel announce-ip localhost\n\
         sentinel monitor mymaster localhost {0} 2\nsentinel down-after-refused-milliseconds mymaster 50\n\
         sentinel known-replica mymaster 127.0.0.1 {0}",
        master.port()
    );
    let sentinels = [(); 2].map(|()| sentinel().config(&config).start().unwrap());
    let hosts = |sentinel: &Node, list: &str| {
        let records = sentinel.ask(["SENTINEL", list, "mymaster"]);
        let is_ready = |record: &&Reply| record.field("master-link-status") != Some("err");
        records
            .items()
            .iter()
            .filter(is_ready)
            .map(|record| record.field("ip").unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    for sentinel in &sentinels {
        eventually_eq(|| hosts(sentinel, "REPLICAS"), ["localhost"]);
        eventually_eq(|| hosts(sentinel, "SENTINELS"), ["localhost"]);
        assert_eq!(master_field(sentinel, "num-slaves"), "1");
    }
    master.kill();
    let (address, port) = (
        |at: usize| sentinels[at].ask("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster"),
        replica.port().to_string(),
    );
    eventually_eq(|| address(0), ["localhost", &port]);
    assert_eq!(sentinels[1].ask("SENTINEL CONFIG SET announce-hostnames no"), "OK");
    eventually_eq(|| address(1), ["127.0.0.1", &port]);
}

#[test]
fn scripts_get_their_arguments_as_they_are_and_are_retried_and_timed_out() {
    let mut group = start(led_by_one().sentinel_config("sentinel deny-scripts-reconfig no"));
    let dir = group.sentinels[0].dir().to_owned();
    write_script(&dir.join("notify me"), r#"printf '%s|%s|%s\n' "$#" "$1" "$2" >> notified"#);
    // It asks for a retry, then hangs, and then succeeds.
    write_script(
        &dir.join("reconfigure"),
        "echo \"$*\" >> reconfigured\ncase $(wc -l < reconfigured) in *1) exit 1;; *2) exec sleep 60;; esac",
    );
    let lines = |name: &str| {
        fs::read_to_string(dir.join(name))
            .unwrap_or_default()
            .lines()
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let (sentinel, [old, new]) =
        (&group.sentinels[0], [0, 1].map(|index| group.servers[index].port()));
    assert_eq!(sentinel.ask("SENTINEL DEBUG script-retry-delay 10"), "OK");
    let set = [
        "SENTINEL",
        "SET",
        "mymaster",
        "notification-script",
        "notify me",
        "client-reconfig-script",
        "reconfigure",
    ];
    assert_eq!(sentinel.ask(set), "OK");
    assert_eq!(sentinel.ask(["SENTINEL", "SET", "mymaster", "auth-user", "$(id); `id`"]), "OK");
    let notified = format!("2|+set|master mymaster 127.0.0.1 {old} auth-user $(id); `id`");
    eventually("the notification", || lines("notified").contains(&notified));

    group.servers[0].kill();
    let (sentinel, run) =
        (&group.sentinels[0], format!("mymaster leader start 127.0.0.1 {old} 127.0.0.1 {new}"));
    eventually_eq(|| lines("reconfigured"), [run.as_str(); 2]);
    eventually_eq(|| sentinel.field("sentinel_scripts_queue_length"), "1");
    let pending = sentinel.ask("SENTINEL PENDING-SCRIPTS");
    assert_eq!(
        ["flags", "retry-num"].map(|name| pending.items()[0].field(name)),
        [Some("running"), Some("2")]
    );
    assert_eq!(sentinel.ask("SENTINEL DEBUG script-max-runtime 500"), "OK");
    eventually_eq(|| sentinel.field("sentinel_scripts_queue_length"), "0");
    assert!(
        lines("reconfigured").len() >= 3 && sentinel.log().contains("-script-timeout reconfigure ")
    );
}
