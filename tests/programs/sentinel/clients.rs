//! Connections to a sentinel, and their limits.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use super::*;

#[test]
fn connections_can_be_named_listed_muted_paused_and_killed() {
    let sentinel = sentinel().start().unwrap();
    let (mut admin, mut other) = (sentinel.client().unwrap(), sentinel.client().unwrap());
    other.exchange("CLIENT SETNAME app\r\nCLIENT SETINFO lib-name test\r\n", "+OK\r\n+OK\r\n");
    assert_error(&other.ask(["CLIENT", "SETNAME", "a\nb"]), "cannot contain spaces");
    other.exchange("CLIENT REPLY SKIP\r\nPING a\r\nPING b\r\n", "$1\r\nb\r\n");
    other.exchange(
        "CLIENT REPLY OFF\r\nSENTINEL FLUSHCONFIG\r\nCLIENT REPLY ON\r\nPING\r\n",
        "+OK\r\n+PONG\r\n",
    );
    let number = other.ask("CLIENT ID").as_int().unwrap();
    let line = admin.ask(format!("CLIENT LIST ID {number}")).to_string();
    assert!(line.contains(" name=app ") && line.contains(" lib-name=test "), "{line}");

    assert_eq!(admin.ask("CLIENT PAUSE 600000 WRITE"), "OK");
    other.send("PUBLISH __sentinel__:hello nonsense").unwrap();
    eventually("the held command", || {
        admin.ask(format!("CLIENT LIST ID {number}")).to_string().contains("cmd=publish")
    });
    assert_eq!(admin.ask("CLIENT UNPAUSE"), "OK");
    assert_eq!(other.receive().unwrap(), 1);

    assert_eq!(admin.ask(format!("CLIENT KILL ID {number}")), 1);
    assert_eq!(other.receive_until_closed().unwrap(), b"");
}

#[test]
fn directives_shape_who_connects_and_for_how_long() {
    let config = "unixsocket sentinel.sock\ntimeout 1\nrename-command SHUTDOWN \"\"\nrename-command ROLE WHO";
    let sentinel = sentinel().config(config).start().unwrap();
    // It is the idle timeout that ends this, and if we are slow it does so before the requests.
    let talk = || {
        let mut unix = UnixStream::connect(sentinel.dir().join("sentinel.sock"))?;
        unix.set_read_timeout(Some(PATIENCE))?;
        unix.write_all(b"SHUTDOWN\r\nWHO\r\n")?;
        let mut first = [0];
        unix.read_exact(&mut first)?;
        std::io::read_to_string(first.chain(unix))
    };
    let replies = wait::until_ok("replies", PATIENCE, talk).unwrap();
    assert_eq!(
        replies,
        "-ERR unknown command 'SHUTDOWN', with args beginning with: \r\n*2\r\n$8\r\nsentinel\r\n*0\r\n"
    );
}

#[test]
fn maxclients_is_kept() {
    let sentinel = sentinel().config("maxclients 2").start().unwrap();
    let mut admitted = Vec::new();
    eventually("two connections", || {
        let mut client = sentinel.client().unwrap();
        admitted.extend(client.call("PING").is_ok_and(|reply| reply == "PONG").then_some(client));
        admitted.len() == 2
    });
    assert_eq!(
        sentinel.client().unwrap().receive_until_closed().unwrap(),
        b"-ERR max number of clients reached\r\n"
    );
}

#[test]
fn a_client_cannot_make_the_sentinel_grow_without_bound() {
    let master = Port::any().unwrap();
    let sentinel = watching(&master).config("loglevel nothing").start().unwrap();
    sentinel
        .client()
        .unwrap()
        .exchange("*1\r\n$2000000\r\n", "-ERR Protocol error: invalid bulk length\r\n");
    let channels: Vec<String> = ["SUBSCRIBE".into()]
        .into_iter()
        .chain((0..2_000).map(|number| number.to_string()))
        .collect();
    assert_error(&sentinel.ask(channels), "at most 1024 subscriptions");

    // An endless request is cut off, whether or not we get to read why.
    let mut endless = sentinel.client().unwrap();
    endless.send_raw(b"*100000000\r\n").unwrap();
    let arguments = "$1\r\nx\r\n".repeat(10_000);
    eventually("the connection to be closed", || endless.send_raw(arguments.as_bytes()).is_err());

    // So is a subscriber that has stopped reading.
    let mut deaf = sentinel.client().unwrap();
    let patterns: Vec<String> =
        ["PSUBSCRIBE".into()].into_iter().chain((1..=200).map(|stars| "*".repeat(stars))).collect();
    deaf.require(patterns).unwrap();
    let long_name = "u".repeat(100_000);
    eventually("the subscriber to be closed", || {
        assert_eq!(sentinel.ask(["SENTINEL", "SET", "mymaster", "auth-user", &long_name]), "OK");
        sentinel.field("pubsub_clients") == "0"
    });
}
