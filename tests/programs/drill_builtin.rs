//! Every built-in drill, on Picket. They are judged on safety here; speed is the benchmarks' business.

use picket::{Drill, Report};

use crate::support::*;

#[path = "../../examples/drill_your_code.rs"]
#[expect(dead_code, reason = "its `main` is for running it by hand")]
#[expect(unreachable_pub, reason = "it is written as a program of its own")]
mod example;

fn on_picket(drill: Result<Drill, picket::Error>) -> Drill {
    let drill = drill.unwrap().server(Picket.path("server")).sentinel(Picket.path("sentinel"));
    drill.expect("max_outage", "30s")
}

#[track_caller]
fn passes_with(drill: &Drill, also: impl FnOnce(&Report) -> bool) {
    let report = drill.run().unwrap();
    assert!(report.passed(), "{report}\n{}", report.to_junit().unwrap());
    assert!(also(&report), "{report}");
}

#[track_caller]
fn passes(drill: &Drill) {
    passes_with(drill, |report| report.confirmed_writes() > 0);
}

fn builtin(name: &str) -> Drill {
    on_picket(built_in_drill(name))
}

#[test]
fn every_file_in_the_examples_is_built_in() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/drills")).unwrap();
    let mut files: Vec<_> = files.map(|file| file.unwrap().file_name()).collect();
    let mut names: Vec<_> = picket::builtin::names().map(|name| format!("{name}.yaml")).collect();
    files.sort();
    names.sort();
    assert_eq!(files, names.iter().map(String::as_str).collect::<Vec<_>>());
}

#[test]
fn master_crash_under_the_library_example() {
    let [server, sentinel] = ["server", "sentinel"].map(|which| Picket.path(which));
    let report = example::rehearse(server.to_str().unwrap(), sentinel.to_str().unwrap()).unwrap();
    assert!(report.passed() && report.to_string().contains("Application"), "{report}");
}

#[test]
fn frozen_master() {
    passes(&builtin("frozen-master"));
}

#[test]
fn master_cut_off() {
    passes_with(&builtin("master-cut-off"), |report| report.lost_writes() > Some(0));
}

#[test]
fn minority_cut_off() {
    passes(&builtin("minority-cut-off"));
}

#[test]
fn leader_killed() {
    passes(&builtin("leader-killed"));
}

#[test]
fn switchover() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/drills/switchover.yaml");
    passes_with(&on_picket(Drill::from_file(file).map(with_safe_down_after)), |report| {
        report.lost_writes() == Some(0) && report.to_html().unwrap().contains("<svg")
    });
}

#[test]
fn rolling_restart() {
    passes(&builtin("rolling-restart"));
}

#[test]
fn empty_restart() {
    passes(&builtin("empty-restart"));
}

#[test]
fn flapping_link() {
    passes(&builtin("flapping-link"));
}

#[test]
fn chaos() {
    passes(&builtin("chaos").seed(1));
}

#[test]
fn a_master_that_can_hear_but_not_be_heard_is_replaced() {
    passes(&on_picket(Drill::from_yaml(
        "
steps:
  - partition: {from: master, one_way: true}
  - await: +switch-master
expect: {min_failovers: 1, lost_writes: any}
",
    )));
}

#[test]
fn registers_that_are_emptied_behind_the_clients_backs_are_not_linearizable() {
    let drill = on_picket(Drill::from_yaml(
        "
group: {down_after: 10m}
workload: {kind: register}
steps:
  - repeat: {times: 40, steps: [wait: 10ms, command: {on: master, run: FLUSHALL}]}
expect: {linearizable: false}
",
    ));
    passes_with(&drill, |report| report.to_json().contains(r#""linearizable": false"#));
}

#[test]
fn an_error_of_the_callers_fails_the_drill() {
    let drill = on_picket(Drill::from_yaml("steps: [wait: 0]"));
    let report = drill.run_with(|group| Err(format!("{} nodes", group.servers().len()))).unwrap();
    std::fs::remove_dir_all(report.logs().unwrap()).unwrap();
    assert!(
        !report.passed() && report.to_string().contains("3 nodes; expected success"),
        "{report}"
    );
}
