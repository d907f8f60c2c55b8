//! `picket drill`: its flags, its output and its exit status.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::shell::{Shell, is_alive};
use crate::support::*;

/// The smallest group, which starts soonest.
const SMALL: &str = "group: {replicas: 1, sentinels: 1, down_after: 10s}\n";

fn with_drill(rest: &str) -> Shell {
    let shell = Shell::default();
    shell.write("d.yaml", format!("{SMALL}{rest}"));
    shell
}

fn failed_checks(run: &Value) -> Vec<&str> {
    let checks = run["checks"].as_array().unwrap().iter();
    checks
        .filter(|check| check["passed"] == false)
        .map(|check| check["id"].as_str().unwrap())
        .collect()
}

#[test]
fn repeated_runs_give_every_report_and_leave_nothing_behind() {
    let shell = with_drill("steps: [switchover, await: +switch-master, await: settled]");
    let args =
        "drill d.yaml --repeat 2 --seed 5 --workload register --json --junit j.xml --html h.html";
    let printed = shell.run(0, args.split(' '));
    assert!(printed.contains("d: 2 of 2 runs passed") && printed.contains("p99"), "{printed}");
    assert!(!printed.contains('\x1b'), "{printed}");

    let json: Value = serde_json::from_str(&shell.read("stdout")).unwrap();
    let run = &json["runs"][1];
    assert_eq!([&run["seed"], &run["linearizable"]], [&json!(6), &json!(true)]);
    assert_eq!(run["failovers"][0]["to"], "server-2");
    assert!(shell.read("j.xml").contains(r#"<testsuite name="d #2""#));
    assert_eq!(shell.read("h.html").matches("<svg").count(), 2);
    assert_eq!(shell.leftovers().len(), 0);
}

#[test]
fn damage_to_the_data_is_found_and_the_logs_are_kept() {
    let shell = with_drill(
        "steps:
  - command: {on: master, run: DEL picket-drill:set}
  - command: {on: master, run: SADD picket-drill:set intruder}
  - await: {for: +odown, within: 50ms}
  - kill: master
",
    );
    let printed = shell.run(1, ["drill", "d.yaml", "--json=r.json", "--junit", "j.xml"]);
    let json: Value = serde_json::from_str(&shell.read("r.json")).unwrap();
    assert_eq!(failed_checks(&json["runs"][0]), ["lost_writes", "unexpected_writes", "steps"]);
    assert!(printed.contains("step 3 (await: {for: +odown, within: 50ms}): waited"), "{printed}");
    assert_eq!(shell.read("j.xml").matches("<failure").count(), 3);

    let [logs] = shell.leftovers().try_into().unwrap();
    assert_eq!(json["runs"][0]["logs"], logs.to_str().unwrap());
    for name in ["server-1.log", "sentinel-1.log", "report.html", "history.tsv", "steps.yaml"] {
        assert!(logs.join(name).metadata().unwrap().len() > 0, "{name}");
    }
}

#[test]
fn the_users_program_gets_the_addresses_and_its_status_counts() {
    let shell = with_drill("steps: [wait: 100ms]");
    let script = "echo $PICKET_GROUP $PICKET_SENTINEL_HOST:$PICKET_SENTINEL_PORT=$PICKET_SENTINELS; \
                  sleep 0.5; printf unfinished; exit 3";
    let printed = shell.run(1, ["drill", "d.yaml", "--exec", script]);
    let said = printed.split_once("mymaster ").unwrap().1.lines().next().unwrap();
    assert!(said.split_once('=').is_some_and(|(a, b)| a == b && a.starts_with("127.")), "{said}");
    assert!(
        printed.contains("unfinished\n") && printed.contains("exit status: 3; exp"),
        "{printed}"
    );

    shell.run(0, ["drill", "d.yaml", "--exec", "sleep 600", "--exec-terminate"]);
    let printed = shell.run(1, ["drill", "d.yaml", "--exec", "sleep 600", "--exec-timeout", "1ms"]);
    assert!(printed.contains("still running 1ms after the steps"), "{printed}");
}

#[test]
fn what_cannot_be_run_exits_with_2_and_says_why() {
    let shell = with_drill("steps: [wait: 0]");
    shell.write("typo.yaml", "steps:\n  - kil: master\n");
    for (args, reason) in [
        ("d.yaml typo.yaml", "typo.yaml:2:5: unknown step `kil`; did you mean `kill`?"),
        ("swichover", "did you mean `switchover`?"),
        ("absent.yaml", "could not read absent.yaml"),
        ("d.yaml --json out.json", "use --json=out.json"),
        ("--html d.yaml", "no name for a report"),
        ("d.yaml --server ./absent", "absent: No such file"),
        ("d.yaml --server-config nonsense --junit j.xml", "server-1 exited"),
    ] {
        let printed = shell.run(2, ["drill"].into_iter().chain(args.split(' ')));
        assert!(printed.contains(reason) && !printed.contains("is up"), "{args}: {printed}");
    }
    assert!(shell.read("j.xml").contains("<error message=\"server-1 exited"));
}

#[test]
fn the_built_in_drills_can_be_listed_copied_and_previewed() {
    let shell = Shell::default();
    let list = shell.run(0, ["drill", "--list"]);
    assert!(picket::builtin::names().all(|name| list.contains(&format!("{name}\n    "))), "{list}");

    shell.write("mine.yaml", shell.run(0, ["drill", "--show", "chaos"]));
    let steps = |drill, seed| shell.run(0, ["drill", drill, "--dry-run", "--seed", seed]);
    assert_eq!(steps("mine.yaml", "1"), steps("chaos", "1"));
    assert_ne!(steps("chaos", "1"), steps("chaos", "2"));
}

#[test]
#[cfg(target_os = "linux")]
fn no_process_outlives_a_drill_that_is_interrupted_or_killed() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let shell = with_drill("steps: [await: +set, stop: replica-1, wait: 10m]");
        let script =
            "sleep 600 & echo pids $$ $!; echo nodes $PICKET_SERVERS,$PICKET_SENTINELS; wait";
        let mut drill = shell.start(["drill", "d.yaml", "--exec", script]);
        let mut pids: Vec<String> = drill.wait_for("pids ").split(' ').map(Into::into).collect();
        let connect = |addr: &str| Client::connect(addr.parse().unwrap()).unwrap();
        let mut nodes: Vec<Client> = drill.wait_for("nodes ").split(',').map(connect).collect();
        pids.extend(nodes.iter_mut().map(|node| node.info().unwrap()["process_id"].to_owned()));
        assert_eq!(nodes[2].ask("SENTINEL SET mymaster quorum 1"), "OK");
        drill.wait_for("is frozen");
        assert!(pids.iter().all(|pid| is_alive(pid)));

        drill.signal(signal);
        eventually("every process to end", || !pids.iter().any(|pid| is_alive(pid)));
        if signal == Signal::SIGINT {
            assert!(drill.finish(2).ends_with("interrupted\n"));
            assert_eq!(shell.leftovers().len(), 0);
        }
    }
}

#[test]
#[ignore = "needs peers"]
fn a_switchover_on_redis_fails_with_its_lost_writes_counted() {
    let shell = Shell::default();
    let [server, sentinel] = ["server", "sentinel"].map(|which| Redis70.path(which));
    let [server, sentinel] = [&server, &sentinel].map(|path| path.to_str().unwrap());
    shell.run(1, ["drill", "switchover", "--json", "--server", server, "--sentinel", sentinel]);

    let json: Value = serde_json::from_str(&shell.read("stdout")).unwrap();
    let run = &json["runs"][0];
    assert!(failed_checks(run).contains(&"lost_writes"), "{run:#}");
    assert!(run["writes"]["lost"].as_u64() > Some(100), "{run:#}");
    assert_eq!(run["equal_data"], true);
}
