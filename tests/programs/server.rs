//! One server: its sockets, its process, and bad input.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::shell::is_alive;
use crate::support::*;

#[test]
fn pipelines_inline_commands_and_both_protocols_share_a_connection() {
    let node = server().start().unwrap();
    let mut client = node.client().unwrap();
    client.exchange(
        "SET a \"1 2\"\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\na\r\nGET b\n*1\r\n$4\r\nPI",
        "+OK\r\n$3\r\n1 2\r\n$-1\r\n",
    );
    client.exchange("NG\r\n", "+PONG\r\n");
    client.exchange("CLIENT REPLY SKIP\r\nHELLO 3\r\nGET b\r\nSMEMBERS b\r\n", "_\r\n~0\r\n");
}

#[test]
fn a_client_that_sends_everything_before_reading_gets_every_reply() {
    let node = server().start().unwrap();
    let (mut client, value) = (node.client().unwrap(), "v".repeat(10_000));
    client.ask(["SET", "k", &value]);
    client.send_raw(&b"GET k\r\n".repeat(3000)).unwrap();
    client.close_write().unwrap();
    assert!(
        client.receive_until_closed().unwrap()
            == format!("$10000\r\n{value}\r\n").repeat(3000).as_bytes()
    );
}

#[test]
fn a_long_value_keeps_the_buffer_that_it_came_in_and_nothing_else_of_it_shows() {
    let node = server().start().unwrap();
    let (mut client, value) = (node.client().unwrap(), "0123456789".repeat(200_000));
    let set = ["SET", "k", &value, "EX", "1000"];
    client.pipeline([&["ECHO", "before"][..], &set, &["SET", "after", "1"]]).unwrap();
    let usage = client.ask("MEMORY USAGE k").as_int().unwrap();
    assert!((2_002_000..2_010_000).contains(&usage), "{usage}");
    client.exchange("COPY k copy\r\nAPPEND k !\r\n", ":1\r\n:2000001\r\n");
    assert!(client.ask("GET copy") == value.as_str());
    assert!(client.ask("GET k") == format!("{value}!").as_str());
}

#[test]
fn huge_pages_are_refused_unless_they_are_asked_for() {
    let allows = |pid: u32| {
        fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("THP_enabled:\t1")
    };
    for (config, expected) in [("", false), ("disable-thp no", allows(std::process::id()))] {
        let node = server().config(config).start().unwrap();
        assert_eq!(allows(node.pid().unwrap()), expected);
    }
}

#[test]
fn the_socket_goes_to_its_group() {
    let group = nix::unistd::Group::from_gid(nix::unistd::getgid()).unwrap().unwrap().name;
    let config = |group| format!("unixsocket s.sock\nunixsocketgroup {group}");
    let node = server().config(config(group.as_str())).start().unwrap();
    let socket = fs::metadata(node.dir().join("s.sock")).unwrap();
    assert_eq!(std::os::unix::fs::MetadataExt::gid(&socket), nix::unistd::getgid().as_raw());
    let refusal = server().config(config("no-such-group")).start().unwrap_err().to_string();
    assert!(refusal.contains("unixsocketgroup: there is no such group"), "{refusal}");
}

#[test]
fn a_malformed_request_is_answered_after_those_before_it_and_closes() {
    let node = server().config("proto-max-bulk-len 1mb").start().unwrap();
    for (request, error) in
        [("*1\r\n$1048577\r\n", "invalid bulk length"), ("*1\r\nx", "expected '$', got 'x'")]
    {
        let mut client = node.client().unwrap();
        client.exchange(
            format!("PING\r\n{request}"),
            format!("+PONG\r\n-ERR Protocol error: {error}\r\n"),
        );
        assert_eq!(client.receive_until_closed().unwrap(), b"");
    }
}

#[test]
fn declared_lengths_reserve_nothing_and_real_input_is_limited() {
    let node = server().config("client-query-buffer-limit 1mb").start().unwrap();
    let mut client = node.client().unwrap();
    client.exchange("PING\r\n*1000000000\r\n$500000000\r\nabc", "+PONG\r\n");
    assert!(node.info().unwrap().int("used_memory").unwrap() < 20 << 20);
    // The server may close before all of it is written.
    _ = client.send_raw(&vec![b'x'; 2 << 20]);
    eventually_eq(|| node.field("client_query_buffer_limit_disconnections"), "1");
}

#[test]
fn clients_are_limited_in_number_and_in_unread_output() {
    let node =
        server().config("maxclients 2\nclient-output-buffer-limit normal 1mb 0 0").start().unwrap();
    let connect = || {
        wait::until_ok("a free place", PATIENCE, || {
            node.client().and_then(|mut client| client.require("PING").map(|_| client))
        })
        .unwrap()
    };
    let (mut watcher, mut idler) = (connect(), connect());
    assert_eq!(
        node.client().unwrap().receive_until_closed().unwrap(),
        b"-ERR max number of clients reached\r\n"
    );
    idler.ask(["SET", "k", &"v".repeat(100_000)]);
    idler.send_raw(&b"GET k\r\n".repeat(1000)).unwrap();
    eventually_eq(
        || watcher.info().unwrap().int("client_output_buffer_limit_disconnections"),
        Some(1),
    );
}

#[test]
fn a_client_follows_a_limited_number_of_prefixes() {
    let node = server().start().unwrap();
    let mut client = node.client().unwrap();
    let prefixes: String = (0..65_536).map(|number| format!(" PREFIX {number}:")).collect();
    assert_eq!(client.ask(format!("CLIENT TRACKING ON BCAST{prefixes}")), "OK");
    assert_error(&client.ask("CLIENT TRACKING ON BCAST PREFIX x"), "at most 65536 prefixes");
}

#[test]
fn sigterm_saves_and_removes_the_socket_and_pid_file() {
    let mut node = server()
        .config("unixsocket s.sock\npidfile s.pid\nlogfile s.log\nsave 3600 1")
        .start()
        .unwrap();
    let mut socket = UnixStream::connect(node.dir().join("s.sock")).unwrap();
    let mut replies = String::new();
    socket.write_all(b"SET k v\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n+OK\r\n");
    assert_eq!(
        fs::read_to_string(node.dir().join("s.pid")).unwrap().trim(),
        node.pid().unwrap().to_string()
    );
    assert!(node.terminate().unwrap().success());
    assert!(!node.dir().join("s.sock").exists() && !node.dir().join("s.pid").exists());
    assert!(fs::read_to_string(node.dir().join("s.log")).unwrap().contains("bye bye"));
    node.start().unwrap();
    assert_eq!(node.ask("GET k"), "v");
}

#[test]
fn a_daemon_outlives_the_command_that_started_it() {
    struct Daemon(Pid);
    impl Drop for Daemon {
        fn drop(&mut self) {
            _ = kill(self.0, Signal::SIGKILL);
        }
    }
    let node = server().prepare().unwrap();
    let mut command = Picket.server().command();
    assert!(
        command
            .arg(node.config_path())
            .args(["--daemonize", "yes", "--pidfile", "d.pid"])
            .status()
            .unwrap()
            .success()
    );
    let read_pid =
        || fs::read_to_string(node.dir().join("d.pid")).unwrap_or_default().trim().parse::<i32>();
    let pid = wait::until_ok("the pid file", PATIENCE, read_pid).unwrap();
    let daemon = Daemon(Pid::from_raw(pid));
    eventually_eq(|| node.ask("PING"), "PONG");
    node.client().unwrap().send("SHUTDOWN NOSAVE").unwrap();
    eventually("the daemon to exit", || !is_alive(&pid.to_string()));
    std::mem::forget(daemon);
}

#[test]
fn a_daemon_that_cannot_open_its_log_says_so_before_it_detaches() {
    let node = server().config("daemonize yes\nlogfile missing/s.log").prepare().unwrap();
    let output = Picket.server().command().arg(node.config_path()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot open the log file"));
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_bad_config_or_a_taken_port_is_named() {
    let error = server().config("maxmemry 1gb").start().err().unwrap().to_string();
    assert!(error.contains(".conf:") && error.contains("did you mean 'maxmemory'?"), "{error}");
    let running = server().start().unwrap();
    let output = Picket.server().command().arg(running.config_path()).output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr)
            .contains(&format!("Failed listening on port {}", running.port()))
    );
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_missing_directory_is_a_mistake_unless_a_flag_replaces_it() {
    let error = server().config("dir /no/such/place").start().err().unwrap().to_string();
    assert!(error.contains("cannot use /no/such/place"), "{error}");
    let node = server().config_file("dir /no/such/place").start().unwrap();
    assert_eq!(node.ask("PING"), "PONG");
}

#[test]
fn rewritten_settings_and_users_survive_a_restart_and_the_port_can_move() {
    let (mut node, other) = (server().start().unwrap(), Port::any().unwrap());
    let mut client = node.client().unwrap();
    assert_eq!(client.ask(format!("CONFIG SET port {}", other.number())), "OK");
    assert_eq!(Client::connect(other.addr()).unwrap().ask("PING"), "PONG");
    assert_eq!(client.ask(format!("CONFIG SET port {} maxmemory 1gb", node.port())), "OK");
    assert_eq!(client.ask("ACL SETUSER reader on >secret ~a* +get"), "OK");
    assert_eq!(client.ask("CONFIG REWRITE"), "OK");
    node.restart().unwrap();
    let mut client = node.client().unwrap();
    assert_eq!(client.ask("CONFIG GET maxmemory"), ["maxmemory", "1073741824"]);
    client.exchange(
        "AUTH reader secret\r\nGET a\r\nGET b\r\n",
        "+OK\r\n$-1\r\n-NOPERM No permissions to access a key\r\n",
    );
}
