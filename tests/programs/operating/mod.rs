//! Operating a group: the `picket` commands, the HTTP and forwarding ports, and the deployment files.

mod access;
mod daemons;
mod deployment;
mod doctor;
mod forecast;
mod forward;
mod http;
mod init;
mod page;
mod split;
mod steering;
mod stock;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use nix::sched::{CloneFlags, unshare};
use serde_json::{Value, json};

use crate::sentinel::{DOWN_AFTER, start, steady_group, successor_of};
use crate::support::shell::Shell;
use crate::support::*;

/// The arguments of a `picket` command, aimed at one sentinel.
fn aimed(sentinel: &Node, command: &str) -> Vec<String> {
    let line = format!("{command} --sentinel {} --timeout 30", sentinel.addr());
    line.split(' ').map(str::to_owned).collect()
}

/// Runs a command, checks its exit status, and returns what it printed.
#[track_caller]
fn picket(sentinel: &Node, status: i32, command: &str) -> String {
    Shell::default().run(status, aimed(sentinel, command))
}

/// Runs a command with `--json`, whatever its exit status.
#[track_caller]
fn picket_json(sentinel: &Node, command: &str) -> Value {
    let output =
        Shell::default().command().args(aimed(sentinel, command)).arg("--json").output().unwrap();
    let value: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(value["version"], 1);
    value
}

/// Runs a switchover to its end, and returns what it printed.
#[track_caller]
fn switch_over(sentinel: &Node, flags: &str) -> String {
    let (shell, args) = (Shell::default(), aimed(sentinel, &format!("switchover{flags}")));
    until_switched(shell.command().args(args))
}

/// Runs a `picket switchover`, and again if the sentinel turned it down because a server was slow.
#[track_caller]
fn until_switched(command: &mut std::process::Command) -> String {
    let attempt = || {
        let output = command.output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() {
            return Ok(printed);
        }
        let causes = ["did not answer", "did not catch up"];
        assert!(causes.iter().any(|cause| printed.contains(cause)), "{printed}");
        Err(printed)
    };
    wait::until_ok("a switchover", PATIENCE, attempt).unwrap()
}

fn address(node: &Node) -> String {
    node.addr().to_string()
}

#[track_caller]
fn assert_has(text: &str, expected: &str) {
    assert!(text.contains(expected), "{expected:?} is not in:\n{text}");
}

/// The doctor's diagnosis, once it has a finding with this id that mentions `text`.
#[track_caller]
fn diagnosis_with(sentinel: &Node, flags: &str, id: &str, text: &str) -> Value {
    let look = || {
        let diagnosis =
            picket_json(sentinel, &format!("doctor --sample 50ms{flags}"))["groups"][0].take();
        let mut findings = diagnosis["findings"].as_array().into_iter().flatten();
        let is_found =
            findings.any(|finding| finding["id"] == id && finding.to_string().contains(text));
        if is_found { Ok(diagnosis) } else { Err(diagnosis) }
    };
    wait::until_ok(format!("the finding {id} with {text:?}"), PATIENCE, look).unwrap()
}

/// The ids of the doctor's findings.
fn findings(sentinel: &Node, flags: &str) -> Vec<String> {
    let result = picket_json(sentinel, &format!("doctor --sample 200ms{flags}"));
    let findings = result["groups"][0]["findings"].as_array().unwrap();
    findings.iter().map(|finding| finding["id"].as_str().unwrap().to_owned()).collect()
}

const NOTHING: [&str; 0] = [];

/// Waits until each of these sentinels counts so many replicas and peers as down.
#[track_caller]
fn await_down(sentinels: &[Node], count: usize) {
    for sentinel in sentinels {
        let lists =
            || ["REPLICAS", "SENTINELS"].map(|kind| sentinel.ask(["SENTINEL", kind, "mymaster"]));
        eventually_eq(|| format!("{:?}", lists()).matches("s_down").count(), count);
    }
}

/// The status and body of a response. The status is 0 if nothing listens.
pub(crate) fn get(port: &Port, path: &str) -> (u16, String) {
    get_at(port.addr(), path)
}

fn get_at(address: SocketAddr, path: &str) -> (u16, String) {
    let Ok(mut stream) = TcpStream::connect(address) else { return (0, String::new()) };
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
    let (mut response, mut chunk) = (Vec::new(), [0; 4096]);
    loop {
        let length = stream.read(&mut chunk).unwrap();
        assert_ne!(length, 0, "{}", response.escape_ascii());
        response.extend(&chunk[..length]);
        if let Some((head, body)) = String::from_utf8_lossy(&response).split_once("\r\n\r\n")
            && let Some(size) = head.lines().find_map(|line| line.strip_prefix("Content-Length:"))
            && size.trim() == body.len().to_string()
        {
            return (head[9..12].parse().unwrap(), body.to_owned());
        }
    }
}

/// Waits until a sentinel's metrics say whether it could fail over.
#[track_caller]
fn await_can_fail_over(http: &Port, can: bool) {
    let sample = format!("picket_group_can_fail_over{{group=\"mymaster\"}} {}\n", u8::from(can));
    eventually(&sample, || get(http, "/metrics").1.contains(&sample));
}

pub(crate) fn ports<const N: usize>() -> [Port; N] {
    [(); N].map(|()| Port::any().unwrap())
}

/// A group whose servers have these HTTP ports.
pub(crate) fn with_http(
    group: picket_drill::launch::GroupBuilder,
    ports: &[Port],
) -> picket_drill::launch::GroupBuilder {
    let lines = ports.iter().map(|port| format!("http-port {}", port.number()));
    lines.enumerate().fold(group, |group, (at, line)| group.server_config_at(at, line))
}

/// A master and two replicas, with one sentinel that has these extra lines.
fn lone_sentinel(lines: String) -> Group {
    start(steady_group(Picket).sentinels(1).sentinel_config(lines))
}

/// Runs a shell script in the shell's directory, and returns what it printed.
#[track_caller]
fn sh(shell: &Shell, script: &str) -> String {
    let mut command = std::process::Command::new("sh");
    command
        .args(["-ec", script])
        .current_dir(shell.path(""))
        .env("ROOT", env!("CARGO_MANIFEST_DIR"))
        .env("TMPDIR", shell.path(""));
    let output = command.env("BUILT", Picket.path("server").parent().unwrap()).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{script}\n{printed}");
    printed
}

/// Runs a test with a network and mounts of its own, and gives it an address that is not loopback.
fn in_own_machine(test: fn(std::net::IpAddr)) {
    let run = move || {
        unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).expect("namespaces need root");
        let setup =
            "mount --make-rprivate /; ip link set lo up; ip address add 192.0.2.1/32 dev lo";
        sh(&Shell::default(), setup);
        test([192, 0, 2, 1].into());
    };
    std::thread::spawn(run).join().unwrap();
}
