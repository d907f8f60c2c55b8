//! `SENTINEL` and its subcommands.

use super::*;

#[test]
fn replies_have_their_shapes_in_both_protocols() {
    let master = Port::any().unwrap();
    let sentinel = watching(&master).start().unwrap();
    let mut client = sentinel.client().unwrap();
    let address = format!("*2\r\n$9\r\n127.0.0.1\r\n$5\r\n{}\r\n", master.number());
    client.exchange("SENTINEL get-master-addr-by-name mymaster\r\n\r\n", &address);
    client.exchange("sentinel GET-PRIMARY-ADDR-BY-NAME mymaster\n", &address);
    client.exchange("SENTINEL get-master-addr-by-name other\r\n", "*-1\r\n");
    client.exchange("ROLE\r\n", "*2\r\n$8\r\nsentinel\r\n*1\r\n$8\r\nmymaster\r\n");
    client.exchange("SENTINEL MASTER other\r\n", "-ERR No such master with that name\r\n");
    client.exchange(
        "GET key\r\n",
        "-ERR unknown command 'GET', with args beginning with: 'key' \r\n",
    );
    client.exchange(
        "CLIENT MAINT_NOTIFICATIONS on\r\n",
        "-ERR unknown subcommand 'MAINT_NOTIFICATIONS'. Try CLIENT HELP.\r\n",
    );
    client.exchange(
        "SUBSCRIBE +set\r\nPING\r\n",
        "*3\r\n$9\r\nsubscribe\r\n$4\r\n+set\r\n:1\r\n*2\r\n$4\r\npong\r\n$0\r\n\r\n",
    );
    assert_error(&client.ask("ROLE"), "Can't execute 'role'");

    let mut client = sentinel.client().unwrap();
    let number = client.ask("CLIENT ID").as_int().unwrap();
    let hello = format!(
        "%6\r\n$6\r\nserver\r\n$5\r\nredis\r\n$7\r\nversion\r\n$5\r\n7.2.4\r\n$5\r\nproto\r\n:3\r\n$2\r\nid\r\n:{number}\r\n\
         $4\r\nmode\r\n$8\r\nsentinel\r\n$7\r\nmodules\r\n*0\r\n"
    );
    client.exchange("HELLO 3\r\n", hello);
    client.exchange("SENTINEL get-master-addr-by-name other\r\n", "_\r\n");
    client.exchange("SENTINEL CONFIG GET log*\r\n", "%1\r\n$8\r\nloglevel\r\n$6\r\nnotice\r\n");
    client.exchange("SUBSCRIBE +set\r\n", ">3\r\n$9\r\nsubscribe\r\n$4\r\n+set\r\n:1\r\n");
    let payload = format!("master mymaster 127.0.0.1 {} quorum 3", master.number());
    let push = format!(">3\r\n$7\r\nmessage\r\n$4\r\n+set\r\n${}\r\n{payload}\r\n", payload.len());
    client.exchange("SENTINEL SET mymaster quorum 3\r\n", format!("+OK\r\n{push}"));
    client.exchange("SENTINEL PRIMARIES\r\n", "*1\r\n%20\r\n$4\r\nname\r\n$8\r\nmymaster\r\n");
}

#[test]
fn every_command_describes_itself_and_survives_odd_arguments() {
    let master = Port::any().unwrap();
    let sentinel = watching(&master).start().unwrap();
    let names = sentinel.ask("COMMAND LIST");
    assert!(names.items().len() > 70);
    for name in names.items().iter().filter_map(Reply::as_str) {
        let docs = sentinel.ask(["COMMAND", "DOCS", name]);
        assert!(
            docs.get(name)
                .and_then(|docs| docs.field("summary"))
                .is_some_and(|summary| summary.ends_with('.')),
            "{name}"
        );
        if matches!(name, "shutdown" | "quit" | "client|pause" | "sentinel|remove") {
            continue;
        }
        for odd in [&b"mymaster"[..], b"", b"-1", b"\xff\r\n", b"18446744073709551615"] {
            let mut client = sentinel.client().unwrap();
            for count in 0..6 {
                let words: Vec<&[u8]> =
                    name.split('|').map(str::as_bytes).chain([odd].repeat(count)).collect();
                client.send(words).unwrap();
            }
            client.send("QUIT").unwrap();
            assert!(client.receive_until_closed().unwrap().ends_with(b"+OK\r\n"), "{name}");
        }
    }
    assert_eq!(master_field(&sentinel, "port"), master.number().to_string());
}

#[test]
fn set_changes_all_or_nothing_and_shows_no_secret() {
    let master = Port::any().unwrap();
    let sentinel = watching(&master).config("loglevel debug").start().unwrap();
    let mut events = sentinel.events().unwrap();
    for (options, error) in [
        ("quorum 5 parallel-syncs 0", "ERR Invalid argument '0' for SENTINEL SET 'parallel-syncs'"),
        (
            "quorum 5 rename-command PING",
            "ERR Unknown option or number of arguments for SENTINEL SET 'rename-command'",
        ),
        ("quorum 5 notification-script /bin/true", "ERR Reconfiguration of scripts path is denied"),
    ] {
        assert_error(&sentinel.ask(format!("SENTINEL SET mymaster {options}")), error);
    }
    assert_eq!(master_field(&sentinel, "quorum"), "2");

    assert_eq!(
        sentinel
            .ask("SENTINEL SET mymaster auth-pass hunter2 failover-timeout 9223372036854775807"),
        "OK"
    );
    assert!(events.wait_for("+set").unwrap().ends_with(" auth-pass ******"));
    assert_eq!(master_field(&sentinel, "failover-timeout"), "9223372036854775807");
    assert!(!sentinel.log().contains("hunter2"));
}

#[test]
fn groups_come_and_go_at_run_time() {
    let (master, mut sentinel) = (server().start().unwrap(), sentinel().start().unwrap());
    let monitor = |sentinel: &Node, name: &str, host: &str| {
        sentinel.ask(["SENTINEL", "MONITOR", name, host, &master.port().to_string(), "1"])
    };
    assert_error(&monitor(&sentinel, "a", "localhost"), "Invalid IP address or hostname");
    assert_error(&monitor(&sentinel, "a\nport 1", "127.0.0.1"), "without spaces or commas");
    assert_eq!(monitor(&sentinel, "a", "127.0.0.1"), "OK");
    assert_error(&monitor(&sentinel, "a", "127.0.0.1"), "Duplicate master name");
    assert_eq!(monitor(&sentinel, "b", "127.0.0.1"), "OK");
    assert_eq!(sentinel.ask("SENTINEL REMOVE a"), "OK");

    sentinel.restart().unwrap();
    assert_eq!(
        sentinel.field("master0"),
        format!("name=b,status=ok,address={},slaves=0,sentinels=1", master.addr())
    );
    assert_eq!(sentinel.field("sentinel_masters"), "1");
    eventually("the master's INFO", || {
        sentinel.ask("SENTINEL INFO-CACHE b").to_string().contains("role:master")
    });
    assert_eq!(sentinel.ask("SENTINEL RESET *"), 1);
    sentinel.client().unwrap().send("SHUTDOWN").unwrap();
    assert!(sentinel.wait_exit().unwrap().success());
}

#[test]
fn one_vote_is_cast_per_epoch_even_across_a_crash() {
    let master = Port::any().unwrap();
    let mut sentinel = watching(&master).start().unwrap();
    let ask = |epoch, candidate| {
        format!(
            "SENTINEL is-master-down-by-addr 127.0.0.1 {} {epoch} {}",
            master.number(),
            id(candidate)
        )
    };
    let vote = |reply: &Reply| {
        (reply.items()[1].as_str().unwrap().to_owned(), reply.items()[2].as_int().unwrap())
    };

    let replies = sentinel
        .client()
        .unwrap()
        .pipeline([ask(5, 'a'), "PING".into(), ask(5, 'b'), ask(4, 'b'), ask(6, 'b')])
        .unwrap();
    assert_eq!(replies[1], "PONG");
    assert_eq!(
        [0, 2, 3, 4].map(|at| vote(&replies[at])),
        [(id('a'), 5), (id('a'), 5), (id('a'), 5), (id('b'), 6)]
    );
    sentinel.restart().unwrap();
    assert_eq!(vote(&sentinel.ask(ask(6, 'c'))), ("*".into(), 6));

    // With nowhere to store it, there is no vote to be had.
    std::fs::rename(sentinel.config_path(), sentinel.dir().join("away")).unwrap();
    std::fs::create_dir(sentinel.config_path()).unwrap();
    assert_eq!(vote(&sentinel.ask(ask(7, 'c'))), ("*".into(), 0));
    assert_error(&sentinel.ask("SENTINEL FLUSHCONFIG"), "Failed to save config file");
    assert!(sentinel.log().contains("No vote can be cast"));
}

#[test]
fn forget_drops_only_the_dead_and_never_for_a_minority() {
    let mut group = start(steady_group(Picket).sentinels(4).down_after(DOWN_AFTER).quorum(5));
    let forget = |group: &Group, whom: &str| {
        group.sentinels[0].ask(["SENTINEL", "FORGET", "mymaster", whom])
    };
    let (replica, peer) =
        (group.servers[2].addr().to_string(), group.sentinels[3].ask("SENTINEL MYID"));
    assert_error(&forget(&group, &id('a')), "No such replica or sentinel");

    group.servers[2].kill();
    group.sentinels[3].kill();
    eventually_eq(|| forget(&group, &replica), "OK");
    eventually_eq(|| forget(&group, peer.as_str().unwrap()), "OK");

    group.sentinels[1].kill();
    group.sentinels[2].kill();
    eventually("one usable sentinel", || {
        group.sentinels[0]
            .ask("SENTINEL CKQUORUM mymaster")
            .to_string()
            .contains("NOQUORUM 1 usable")
    });
    assert_error(&forget(&group, &group.sentinels[1].addr().to_string()), "NOQUORUM Only 1 of 3");
    group.sentinels[0].restart().unwrap();
    assert_eq!(
        ["num-slaves", "num-other-sentinels"].map(|name| master_field(&group.sentinels[0], name)),
        ["1", "2"]
    );
}

#[test]
fn groups_share_one_link_to_each_peer() {
    let master = server().start().unwrap();
    let lines: String = (0..20)
        .map(|number| format!("sentinel monitor group-{number} 127.0.0.1 {} 2\n", master.port()))
        .collect();
    let [a, b] = [(); 2].map(|()| sentinel().config(&lines).start().unwrap());
    let peer_of =
        |sentinel: &Node| sentinel.ask("SENTINEL SENTINELS group-7").items().first().cloned();
    eventually("20 groups on one link", || {
        peer_of(&a).is_some_and(|peer| {
            peer.field("link-refcount") == Some("20") && peer.field("flags") == Some("sentinel")
        })
    });
    eventually_eq(|| b.ask("CLIENT LIST").as_str().unwrap().matches("name=sentinel-").count(), 1);
}
