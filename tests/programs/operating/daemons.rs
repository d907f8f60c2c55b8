//! The daemons as processes: their logs, systemd, and the names that they answer to.

use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use nix::sys::signal::Signal;
use picket_drill::launch::{Process, Workdir};

use super::*;

#[test]
fn a_json_log_has_one_object_on_each_line() {
    let server = server().config("log-format json").start().unwrap();
    let sentinel = sentinel().config("log-format json").start().unwrap();
    let port = server.port().to_string();
    assert_eq!(sentinel.ask(["SENTINEL", "MONITOR", "a\"b\\", "127.0.0.1", &port, "1"]), "OK");
    for (node, role, level, message) in [
        (&server, "master", "notice", "Ready to accept connections tcp".to_owned()),
        (
            &sentinel,
            "sentinel",
            "warning",
            format!("+monitor master a\"b\\ 127.0.0.1 {port} quorum 1"),
        ),
    ] {
        eventually(&message, || {
            let log = node.log();
            let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
            let lines: Vec<Value> =
                whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect();
            lines.iter().any(|line| {
                [&line["role"], &line["level"], &line["message"]] == [role, level, &message]
                    && line["pid"] == node.pid().unwrap()
                    && line["timestamp"].is_string()
            })
        });
    }
    let logfmt = crate::support::server().config("log-format logfmt").start().unwrap();
    assert_has(&logfmt.log(), r#" level=notice message="Server initialized""#);
}

#[test]
#[ignore = "needs root and iproute2"]
fn both_daemons_copy_their_log_to_the_system_logger() {
    in_own_machine(|_| {
        sh(&Shell::default(), "mount -t tmpfs dev /dev; mknod -m 666 /dev/null c 1 3");
        let logger = UnixDatagram::bind("/dev/log").unwrap();
        logger.set_read_timeout(Some(PATIENCE)).unwrap();
        let config = "syslog-enabled yes\nsyslog-ident shop\nsyslog-facility local3";
        for daemon in [server(), sentinel()] {
            let node = daemon.config(config).start().unwrap();
            // The priority is 8 times the facility, 19, plus the severity of a notice, 5.
            let expected = format!("<157>shop[{}]: Picket ", node.pid().unwrap());
            let hear = || {
                let mut line = [0; 1024];
                let length = logger.recv(&mut line).unwrap();
                String::from_utf8_lossy(&line[..length]).into_owned()
            };
            let first = std::iter::repeat_with(hear).find(|line| line.starts_with(&expected));
            assert_has(&first.unwrap(), "is starting");
        }
    });
}

#[test]
fn systemd_hears_from_the_server_once_its_data_is_loaded() {
    let mut saved = server().start().unwrap();
    let sets = (0..20_000).map(|number| format!("SET key-{number} value"));
    saved.client().unwrap().pipeline(sets.chain(["SAVE".to_owned()])).unwrap();
    saved.kill();

    let systemd = UnixDatagram::bind(saved.dir().join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).lines().next().unwrap().to_owned()
    };
    let mut command = Picket.server().command();
    command
        .arg(saved.config_path())
        .args("--supervised systemd --daemonize yes --pidfile pid".split(' '));
    command.env("NOTIFY_SOCKET", saved.dir().join("notify")).stdout(Stdio::null());
    let mut process = Process::spawn(&mut command).unwrap();
    assert_eq!([hear(), hear()], ["STATUS=Loading the data", "READY=1"]);
    let mut client = Client::connect(saved.addr()).unwrap();
    assert_eq!(client.ask("DBSIZE"), 20_000);
    assert_eq!(client.info().unwrap().int("process_id"), Some(process.id().into()));
    process.signal(Signal::SIGTERM).unwrap();
    assert_eq!(hear(), "STOPPING=1");
}

#[test]
fn the_programs_act_as_those_whose_names_they_are_given() {
    let dir = Workdir::new().unwrap();
    let link = |name: &str, program| {
        symlink(program, dir.path().join(name)).unwrap();
        Program::new(dir.path().join(name))
    };
    let (picket, server) = (env!("CARGO_BIN_EXE_picket"), env!("CARGO_BIN_EXE_picket-server"));
    let (redis_server, valkey_server) =
        (link("redis-server", server), link("valkey-server", picket));
    for program in [&redis_server, &valkey_server] {
        assert_eq!(Node::server(program).start().unwrap().field("redis_mode"), "standalone");
    }
    // The launcher gives `--sentinel` to a program that is named as a server.
    for program in [
        redis_server,
        valkey_server,
        link("redis-sentinel", server),
        link("valkey-sentinel", picket),
    ] {
        assert_eq!(Node::sentinel(&program).start().unwrap().field("redis_mode"), "sentinel");
    }
}
