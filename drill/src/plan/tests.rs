use super::*;

fn parse(text: &str) -> Plan {
    Plan::parse(text, "dir/test.yaml").unwrap()
}

fn mistake(text: &str) -> String {
    Plan::parse(text, "f").unwrap_err().to_string()
}

fn listed(steps: &[Step]) -> String {
    steps.iter().map(|step| format!("- {step}\n")).collect()
}

#[test]
fn a_file_needs_only_steps_and_by_default_may_lose_nothing() {
    let plan = parse("steps: [switchover]");
    assert_eq!(plan.name, "test");
    assert_eq!((plan.group.replicas, plan.group.sentinels, plan.group.quorum), (2, 3, 2));
    assert_eq!(plan.expect.lost_writes, Some(0));
    assert!(plan.expect.needs_linearizability());
}

#[test]
fn every_step_displays_as_it_is_written() {
    let steps = "\
- wait: 1.5s
- await: settled
- await: {for: -sdown, within: 250ms}
- await: +failover-state-fence
- await: +writes-at-risk
- kill: master
- terminate: [replica-2, sentinel-1]
- stop: leader
- resume
- restart: server-3
- wipe: replicas
- switchover
- command: {on: servers, run: BGSAVE}
- partition: [master, client-4, app]
- partition: {from: master, to: sentinels, one_way: true}
- delay: {from: clients, by: 20ms}
- heal
- chaos: {rounds: 2, faults: [kill, wipe]}
";
    assert_eq!(listed(&parse(&format!("steps:\n{steps}")).steps), steps);
}

#[test]
fn a_command_is_split_at_spaces_outside_quotes_and_its_arguments_are_not_shown() {
    for run in [r#"'SET k "a secret"'"#, "[SET, k, a secret]"] {
        let steps = parse(&format!("steps:\n- command: {{on: master, run: {run}}}")).steps;
        let words = ["SET", "k", "a secret"].map(String::from).into();
        assert_eq!(steps, [Step::Fault(Fault::Command { on: Target::Master.into(), words })]);
        assert_eq!(steps[0].to_string(), "command: {on: master, run: SET ...}");
    }
}

#[test]
fn a_mistake_is_shown_in_place() {
    assert_eq!(
        mistake("steps:\n  - wait: 1s\n  - partition: [master, clinet-1]\n"),
        "f:3:25: unknown name `clinet-1`; did you mean `client-1`?\n\
         \x20     - partition: [master, clinet-1]\n\
         \x20                           ^"
    );
}

#[test]
fn a_mistake_far_along_a_line_is_shown_too() {
    let text = format!("steps: [{}hael]", " ".repeat(70_000));
    assert!(mistake(&text).starts_with("f:1:70009: unknown step `hael`"));
}

#[test]
fn repeats_cannot_multiply_chaos_without_limit() {
    let repeated = |times| format!("steps:\n- repeat: {{times: {times}, steps: [chaos: 1000]}}");
    assert_eq!(parse(&repeated(100)).steps.len(), 100);
    assert!(mistake(&repeated(101)).starts_with("f:2:3: a drill has at most 100000 rounds"));
}

#[test]
fn each_kind_of_mistake_gets_its_line_and_a_way_out() {
    let step = |text: &str| format!("name: x\nsteps:\n- {text}");
    let section = |text: &str| format!("steps: [heal]\n{text}");
    for (text, expected) in [
        (step("swichover"), "f:3:3: unknown step `swichover`; did you mean `switchover`?"),
        (step("kill master"), "f:3:3: a colon and a space follow the step: `kill: master`"),
        (step("kill"), "f:3:3: `kill` needs more, as in `kill: master`"),
        (step("kill: client-1"), "f:3:9: this step applies to servers and sentinels only"),
        (step("kill: replica-3"), "f:3:9: there is no `replica-3`: they run from `replica-1` to"),
        (step("wait: 5"), "f:3:9: `5` needs a unit"),
        (step("await: switch-master"), "f:3:10: unknown event `switch-master`; did you mean `+sw"),
        (step("heal: master"), "f:3:9: nothing follows `heal`"),
        (step("wait: 1s\n  kill: master"), "f:4:3: one step at a time"),
        (step("delay: {from: master}"), "f:3:10: `by` is missing"),
        (step("repeat: {times: 9999, steps: [heal, heal]}"), "f:3:19: expected a whole number"),
        (
            section("group:\n  down-after: 1s"),
            "f:3:3: unknown key `down-after`; did you mean `down_",
        ),
        (section("group:\n  quorum: 4"), "f:3:11: expected a whole number from 1 to 3"),
        (section("group:\n  server_config: [Port 1]"), "f:3:19: `Port` cannot be set"),
        (section("workload:\n  kind: sets"), "f:3:9: unknown workload `sets`; did you mean `set`?"),
        (section("expect:\n  lost_write: 0"), "f:3:3: unknown expectation `lost_write`; did you"),
        (section("expect:\n  linearizable: true"), "f:3:3: `linearizable` needs the register"),
        (section("group:\n\treplicas: 1"), "f:3:1: this is not valid YAML"),
        ("name: x".into(), "f:1:1: `steps` is missing"),
    ] {
        let actual = mistake(&text);
        assert!(actual.starts_with(expected), "{text}\ngave {actual}");
    }
}

#[test]
fn blanks_that_are_not_spaces_are_named() {
    assert!(mistake("steps:\n\t- heal").contains("(indent with spaces)"));
    assert!(mistake("name:\u{a0}x\nsteps: [heal]").contains("(line 1 has a non-breaking"));
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let text = "name: caf\u{e9}\nsteps:\n  - kill: master\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let encodings: [Vec<u8>; 3] = [
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for bytes in encodings {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        assert_eq!(Plan::load(file.path()).unwrap(), parse(text));
    }
}

#[test]
fn an_endless_file_is_refused() {
    assert!(Plan::load(Path::new("/dev/zero")).unwrap_err().to_string().contains("at most 1 MiB"));
}

#[test]
fn overrides_are_checked_like_the_file() {
    let apply = |overrides: Overrides| {
        let mut plan = parse("steps: [heal]\nexpect: {lost_writes: any}");
        plan.apply(&overrides).map(|()| plan)
    };
    let expecting = |text: &str| Overrides { expect: vec![text.into()], ..Overrides::default() };
    assert_eq!(apply(expecting("lost_writes=0")).unwrap().expect.lost_writes, Some(0));
    assert!(apply(expecting("lost=0")).is_err());
    assert!(apply(expecting("linearizable=true")).is_err());
    assert!(apply(Overrides { server_config: vec!["dir /".into()], ..<_>::default() }).is_err());
}

#[test]
fn a_chaos_schedule_can_be_pasted_into_a_file() {
    let plan = parse("steps: [chaos: 20]");
    for seed in 0..20 {
        let schedule = plan.schedule(seed);
        assert_eq!(parse(&format!("steps:\n{}", listed(&schedule))).steps, schedule);
        assert_ne!(schedule, plan.schedule(seed + 1));
    }
}

#[test]
fn a_seed_means_the_same_schedule_in_every_release() {
    let expected = "\
- wait: 490ms
- stop: master
- kill: sentinel-2
- wait: 820ms
- restart
- resume
- await: settled
- wait: 420ms
- delay: {from: replica-2, by: 330ms}
- wait: 380ms
- heal
- await: settled
";
    assert_eq!(listed(&parse("steps: [chaos: 2]").schedule(7)), expected);
}
