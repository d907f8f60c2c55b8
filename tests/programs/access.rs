//! What a node allows before a login, by default, and to the users that the manual describes.

use std::fs;

use picket_drill::launch::Workdir;

use crate::support::*;

#[test]
fn a_client_that_has_not_logged_in_gets_small_limits() {
    let node = server().password("secret").start().unwrap();
    for (request, error) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut stranger = Client::connect(node.addr()).unwrap();
        stranger.exchange(request, format!("-ERR Protocol error: unauthenticated {error} length"));
    }
    // It reads nothing, so its refusals fill the socket and then the server's buffer.
    let mut stranger = Client::connect(node.addr()).unwrap();
    eventually("the connection to close", || stranger.send_raw(&b"PING\r\n".repeat(1000)).is_err());
    assert_eq!(node.field("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn a_client_that_logs_out_still_gets_its_replies() {
    let node = server().password("secret").start().unwrap();
    let (mut client, value) = (node.client().unwrap(), "v".repeat(100_000));
    client.ask(["SET", "k", &value]);
    let replies = client.pipeline(["GET k", "RESET", "GET k"]).unwrap();
    assert!(replies[0] == value.as_str());
    assert_error(&replies[2], "NOAUTH");
}

#[test]
fn debug_and_the_place_of_files_are_closed_by_default() {
    let node = server().start().unwrap();
    assert_error(&node.ask("DEBUG SLEEP 0"), "DEBUG command not allowed");
    assert_error(&node.ask("CONFIG SET dbfilename other"), "protected config");
    assert_error(&node.ask("CONFIG SET enable-debug-command yes"), "immutable config");
    assert_eq!(node.ask("CONFIG SET enable-debug-command no"), "OK");
}

#[test]
fn both_programs_drop_http_before_its_body() {
    for node in [server(), sentinel()].map(|node| node.start().unwrap()) {
        for start in ["POST / HTTP/1.1", "PUT / HTTP/1.1\r\nHost: localhost"] {
            let mut browser = node.client().unwrap();
            browser.send_raw(format!("{start}\r\n\r\nACL SETUSER web\r\n").as_bytes()).unwrap();
            browser.receive_until_closed().unwrap();
        }
        assert_eq!(node.ask("ACL USERS"), ["default"]);
    }
}

#[test]
fn a_renamed_command_has_only_its_new_name_in_scripts_too() {
    let node = server().config("rename-command dbsize size\nrename-command keys ''");
    let node = node.start().unwrap();
    assert_eq!(node.ask("SIZE"), 0);
    for (name, request) in [("dbsize", "DBSIZE"), ("keys", "KEYS *")] {
        assert_error(&node.ask(request), "unknown command");
        let reply = node.ask(["EVAL", "return redis.call(ARGV[1])", "0", name]);
        assert_error(&reply, "Unknown Redis command");
    }
}

#[test]
fn loading_users_closes_only_the_connections_of_those_that_are_gone() {
    let dir = Workdir::new().unwrap();
    let path = dir.path().join("users.acl");
    fs::write(&path, "user kept on nopass +ping\nuser gone on nopass +ping\n").unwrap();
    let node = server().config(format!("aclfile {}", path.display())).start().unwrap();
    let [mut kept, mut gone] = ["kept", "gone"].map(|user| {
        let mut client = node.client().unwrap();
        assert_eq!(client.ask(["AUTH", user, "any"]), "OK");
        client
    });
    fs::write(&path, "user kept on nopass +echo\n").unwrap();
    assert_eq!(node.ask("ACL LOAD"), "OK");
    assert_eq!(gone.receive_until_closed().unwrap(), b"");
    assert_eq!(kept.ask("ECHO here"), "here");
    assert_error(&kept.ask("PING"), "NOPERM");
}

/// Each node logs in with the manual's own lines, through a switchover and a crash.
#[test]
fn the_documented_users_are_enough_for_replicas_and_sentinels() {
    let manual = include_str!("../../docs/security.md");
    let lines = |starts: [&str; 2]| {
        let wanted = manual.lines().filter(|line| starts.iter().any(|it| line.starts_with(it)));
        wanted.collect::<Vec<_>>().join("\n")
    };
    for durability in ["async", "quorum"] {
        let mut group = group(Picket, Picket)
            .server_config(format!("durability {durability}"))
            .server_config(lines(["user replica ", "user sentinel "]))
            .server_config(lines(["masteruser ", "masterauth "]))
            .sentinel_config(lines(["sentinel auth-user ", "sentinel auth-pass "]))
            .start()
            .unwrap();
        let first = group.wait_settled().unwrap();
        let clients = group.servers[first].ask("CLIENT LIST");
        assert_eq!(clients.as_str().unwrap().matches(" user=replica ").count(), 2);
        assert!(clients.as_str().unwrap().contains(" user=sentinel "));

        order_failover(&group.sentinels[0], "");
        let second = await_successor(&group, first);
        assert_eq!(group.servers[second].insist("SET k v"), "OK");
        assert_eq!(group.servers[second].ask("ACL LOG").items().len(), 0);
        group.servers[second].kill();
        let third = await_successor(&group, second);
        group.servers[second].start().unwrap();
        group.wait_settled().unwrap();
        eventually_eq(|| group.servers[third].insist("SET k w"), "OK");
        for server in &group.servers {
            eventually_eq(|| server.ask("GET k"), "w");
            assert_eq!(server.ask("ACL LOG").items().len(), 0);
        }
    }
}
