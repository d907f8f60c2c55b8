//! How the commands reach a group, and what they print of it.

use std::net::TcpListener;
use std::thread;

use picket_drill::launch::Workdir;

use super::*;
use crate::sentinel::secure::{certificates, with_tls};
use crate::sentinel::watching;

#[test]
fn a_password_comes_from_a_flag_a_url_or_the_environment_and_is_never_printed() {
    let (master, shell) = (server().start().unwrap(), Shell::default());
    let monitor = format!(
        "sentinel monitor mymaster 127.0.0.1 {} 1\nuser ann on >s3cret@ann +@all",
        master.port()
    );
    let sentinel = sentinel().config(monitor).password("s3cret").start().unwrap();
    eventually("the sentinel to reach the master", || {
        sentinel.ask("SENTINEL MASTER mymaster").field("flags") == Some("master")
    });
    let at = address(&sentinel);
    let run = |status, args: &str, environment: &[(&str, &str)]| {
        let mut command = shell.command();
        let output = command
            .env("PICKET_TIMEOUT", "30")
            .args(args.split(' '))
            .envs(environment.iter().copied())
            .output()
            .unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(
            (output.status.code(), printed.contains("s3cret")),
            (Some(status), false),
            "{printed}"
        );
        printed
    };
    let environment =
        [("PICKET_SENTINEL", &*format!("redis://:s3cret@{at}")), ("PICKET_PASSWORD", "s3cret")];
    run(0, "status", &environment[..1]);
    run(0, "status --help", &environment);
    run(0, &format!("status -s {at}"), &environment[1..]);
    run(0, &format!("status -s {at} --user ann --password s3cret@ann"), &[]);
    run(0, &format!("status -s redis+sentinel://ann:s3cret%40ann@{at}/mymaster"), &[]);
    assert_has(&run(2, &format!("status -s {at}"), &[]), "Set PICKET_PASSWORD");
    assert_has(&run(2, &format!("status -s {at} --user ann"), &[]), "WRONGPASS");
    assert_has(
        &run(2, &format!("status -s redis://ann:s3cret@{at} --json"), &[]),
        r#"{"version":1,"error":"#,
    );
    assert_has(&run(2, "status -s http://:s3cret@127.0.0.1:1", &[]), "--sentinel takes");
}

#[test]
fn a_master_is_not_shown_as_down_while_a_sentinel_has_yet_to_connect() {
    let mut master = server().prepare().unwrap();
    let config = format!(
        "sentinel monitor mymaster 127.0.0.1 {} 1\nsentinel down-after-milliseconds mymaster 600000",
        master.port()
    );
    let sentinel = sentinel().config(config).start().unwrap();
    eventually("its attempts to be a second apart", || {
        let record = sentinel.ask("SENTINEL MASTER mymaster");
        record.get("last-ok-ping-reply").unwrap().as_int() > Some(1_100)
    });
    assert_has(&picket(&sentinel, 1, "status"), "Connection refused");
    master.start().unwrap();
    picket(&sentinel, 0, "status");
}

#[test]
fn tls_checks_the_sentinel_and_presents_a_certificate() {
    let (dir, [master, port]) = (Workdir::new().unwrap(), ports());
    let (ours, others) = (certificates(&dir, "ours"), certificates(&dir, "others"));
    let _sentinel = with_tls(watching(&master), &port, &ours).start().unwrap();
    let [authority, cert, key] = ours.each_ref().map(|line| line.split_once(' ').unwrap().1);
    let run = |status, flags: &str| {
        Shell::default().run(
            status,
            format!("pause -s rediss://{} --timeout 30{flags}", port.addr()).split(' '),
        )
    };
    assert_has(&run(0, &format!(" --cacert {authority} --cert {cert} --key {key}")), "is paused");
    assert_has(&run(2, ""), "needs --cacert");
    assert_has(&run(2, &format!(" --cacert {authority}")), "no sentinel answers");
    let wrong = others[0].split_once(' ').unwrap().1;
    assert_has(
        &run(2, &format!(" --cacert {wrong} --cert {cert} --key {key}")),
        "invalid peer certificate",
    );
}

#[test]
fn a_command_that_acts_on_one_group_does_not_guess_which() {
    let [first, second] = ports();
    let other = format!("sentinel monitor other 127.0.0.1 {} 1", second.number());
    let sentinel = watching(&first).config(other).start().unwrap();
    assert_has(&picket(&sentinel, 2, "pause"), "name one of the groups: mymaster, other");
    picket(&sentinel, 0, "pause other");
    let groups = picket_json(&sentinel, "status")["groups"].take();
    assert_eq!([&groups[0]["paused"], &groups[1]["paused"]], [false, true]);
}

#[test]
fn what_a_node_says_cannot_drive_the_terminal() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let at = listener.local_addr().unwrap().to_string();
    let node = thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all("-ERR \x1b[2J\u{9b}\x07\r\n".as_bytes()).unwrap();
        _ = stream.read_to_end(&mut Vec::new());
    });
    let printed = Shell::default().run(2, ["doctor", "--json", "--timeout", "30", "-s", &at]);
    assert!(!printed.contains(|c: char| c.is_control() && c != '\n'), "{printed:?}");
    assert_has(&printed, r"\u{1b}[2J");
    node.join().unwrap();
}

#[test]
fn completions_know_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Shell::default().run(0, ["completions", shell]);
        assert!(script.contains("switchover") && script.contains("dry-run"), "{shell}");
    }
}
