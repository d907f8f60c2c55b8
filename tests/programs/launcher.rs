//! The launcher that every other test stands on, tried on Redis so that a fault here is its own.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use crate::support::*;

#[test]
#[ignore = "needs peers"]
fn a_node_keeps_its_port_and_files_until_it_is_wiped() {
    let mut node = Node::server(&Redis70.server()).password("a \"b\"").start().unwrap();
    assert_eq!(node.ask(["SET", "key", "two words"]), "OK");
    assert!(node.terminate().unwrap().success());
    assert!(node.client().is_err());

    node.start().unwrap();
    assert_eq!(node.ask("MGET key"), ["two words"]);

    node.stop().unwrap();
    assert!(node.client_within(Duration::from_millis(50)).is_err());
    node.resume().unwrap();
    assert_eq!(node.ask("DBSIZE"), 1);

    node.wipe().unwrap();
    node.start().unwrap();
    assert_eq!(node.ask("DBSIZE"), 0);

    let dir = node.dir().to_owned();
    drop(node);
    assert!(!dir.exists());
}

#[test]
#[ignore = "needs peers"]
fn a_verbatim_config_cannot_move_a_node_and_a_bad_one_is_reported() {
    let file = "port 1\ndaemonize yes\nmaxmemory 1mb";
    let node = Node::server(&Redis70.server()).config_file(file).start().unwrap();
    assert_eq!(node.field("maxmemory"), "1048576");
    assert_eq!(std::fs::read_to_string(node.config_path()).unwrap(), file);

    let error = Node::server(&Redis70.server()).config("no-such thing").start().unwrap_err();
    assert!(matches!(&error, Error::Exited { log, .. } if log.contains("no-such")), "{error}");
}

#[test]
#[ignore = "needs peers"]
fn a_mixed_group_settles_before_and_after_a_failover() {
    let mut group = group(Redis70, Redis70)
        .sentinel_programs([Redis70.sentinel(), Redis80.server(), Valkey81.sentinel()])
        .password("secret")
        .start()
        .unwrap();
    let mut events = group.sentinels[0].events().unwrap();
    group.servers[0].kill();

    let switch = events.wait_for("+switch-master").unwrap();
    let master = &group.servers[group.wait_settled().unwrap()];
    assert!(switch.ends_with(&format!(" {}", master.port())), "{switch}");
}

#[test]
fn a_read_is_sent_again_if_its_connection_is_closed_and_a_dead_node_is_an_error() {
    let node = server().prepare().unwrap();
    assert!(matches!(node.info(), Err(Error::Io { .. })));
    let listener = TcpListener::bind(node.addr()).unwrap();
    thread::spawn(move || {
        for reply in ["", "$11\r\nrole:master\r\n", "", ":7\r\n"] {
            let (mut stream, _) = listener.accept().unwrap();
            _ = stream.read(&mut [0; 64]);
            stream.write_all(reply.as_bytes()).unwrap();
        }
    });
    assert_eq!(node.field("role"), "master");
    assert_eq!(node.ask("DBSIZE"), 7);
}

#[test]
fn a_port_that_is_listened_on_cannot_be_reserved() {
    let port = Port::any().unwrap();
    let _listener = TcpListener::bind(port.addr()).unwrap();
    assert!(matches!(Port::reserve(port.addr()), Err(Error::PortInUse(_))));
}
