//! Which replies wait for a majority under `durability quorum`, and which never do.

use crate::replication::{master, replica_of};
use crate::support::*;

/// Three voters with no sentinel, the master first.
fn voters(config: &str) -> [Node; 3] {
    let config = format!("durability quorum\n{config}");
    let master = master(&config);
    let [first, second] = [(); 2].map(|()| replica_of(&master, &config));
    assert_eq!(master.ask("SET key old"), "OK");
    eventually("both replicas to vote", || {
        [&first, &second].iter().all(|replica| replica.field("quorum_is_voter") == "1")
    });
    [master, first, second]
}

/// A client that has sent these commands and had their replies, and its id.
fn client_after(node: &Node, commands: &[&str]) -> (Client, i64) {
    let mut client = node.client().unwrap();
    let id = client.ask("CLIENT ID").as_int().unwrap();
    commands.iter().for_each(|command| _ = client.require(*command).unwrap());
    (client, id)
}

/// Sends a command, and waits until the server has run it.
#[track_caller]
fn send(master: &Node, client: &mut Client, id: i64, command: &str) {
    client.send(command).unwrap();
    let field = format!(" cmd={}", command.split(' ').next().unwrap().to_lowercase());
    let line = || master.ask(format!("CLIENT LIST ID {id}"));
    eventually(command, || line().as_str().unwrap().contains(&field));
}

#[test]
fn a_master_that_is_cut_off_and_deposed_never_answers_what_depends_on_data() {
    let [master, mut first, mut second] = voters("quorum-timeout 600000");
    let cases: [(&[&str], &str); 17] = [
        (&["WATCH unchanged", "MULTI"], "EXEC"),
        (&["WATCH unchanged", "MULTI", "PING"], "EXEC"),
        (&["MULTI", "DEBUG DIGEST"], "EXEC"),
        (&[], "DBSIZE"),
        (&[], "LPUSH key wrong-type"),
        (&[], "DEBUG DIGEST"),
        (&[], "DEBUG DIGEST-VALUE key"),
        (&[], "DEBUG OBJECT missing"),
        (&[], "OBJECT ENCODING key"),
        (&[], "MEMORY USAGE key"),
        (&[], "MEMORY STATS"),
        (&[], "FUNCTION LIST"),
        (&[], "FCALL __sentinel__:hello 0"),
        (&[], "BLPOP missing 0.001"),
        (&[], "WAIT 0 0"),
        (&[], "SET key new"),
        (&["WATCH key", "MULTI"], "EXEC"),
    ];
    let mut clients = cases.map(|(before, _)| client_after(&master, before));
    let (mut cache, id) = client_after(&master, &["SUBSCRIBE __redis__:invalidate"]);
    let _tracker = client_after(&master, &[&format!("CLIENT TRACKING ON BCAST REDIRECT {id}")]);
    first.stop().unwrap();
    second.stop().unwrap();
    for ((client, id), (_, command)) in clients.iter_mut().zip(cases) {
        send(&master, client, *id, command);
    }
    eventually_eq(|| master.field("blocked_clients"), "0");

    master.client().unwrap().require("PICKET FENCE 100").unwrap();
    for ((client, _), case) in clients.iter_mut().zip(cases) {
        assert_eq!(client.receive_until_closed().unwrap(), b"", "{case:?}");
    }
    assert_eq!(cache.receive_until_closed().unwrap(), b"");
}

#[test]
fn a_stalled_master_refuses_a_watched_transaction_and_can_still_be_steered() {
    let [master, mut first, mut second] = voters("");
    let (mut watcher, _) = client_after(&master, &["WATCH key", "MULTI"]);
    first.stop().unwrap();
    second.stop().unwrap();
    assert_eq!(master.ask("CONFIG SET quorum-timeout 100"), "OK");
    eventually_eq(|| master.field("picket_waiting_for"), "majority");
    assert_error(&watcher.ask("EXEC"), "NOREPLICAS");
    assert_error(&watcher.ask("DEBUG DIGEST"), "NOREPLICAS");

    client_after(&master, &["SUBSCRIBE __sentinel__:hello", "PING"]);
    let repoint = format!("SLAVEOF 127.0.0.1 {}", first.port());
    let steering = [
        "HELLO 2",
        "CLIENT SETNAME sentinel",
        "PICKET SUPERVISE",
        "PING",
        "ROLE",
        "PUBLISH __sentinel__:hello x",
        "SLOWLOG GET",
        "ACL LIST",
        "MULTI",
        "CONFIG REWRITE",
        "CLIENT KILL TYPE pubsub",
        "EXEC",
        "MULTI",
        &repoint,
        "CLIENT KILL TYPE normal",
        "EXEC",
    ];
    client_after(&master, &steering);
    assert_eq!(master.field("role"), "slave");
}
