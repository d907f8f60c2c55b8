//! Beside and in place of stock sentinels.

use super::*;

fn mixed_group(stock: Vendor) -> Group {
    let sentinels = [Picket.sentinel(), stock.sentinel(), Picket.sentinel(), stock.sentinel()];
    start(
        group(stock, Picket)
            .sentinel_programs(sentinels)
            .sentinels(4)
            .quorum(2)
            .down_after(NEVER)
            .failover_timeout(Duration::from_secs(2)),
    )
}

/// Of two sentinels of each kind, it takes three to elect, so the other kind must have voted. It
/// must also have agreed that the master is down.
fn elects(stock: Vendor, leader: usize) {
    let mut group = mixed_group(stock);
    for (index, sentinel) in group.sentinels.iter().enumerate() {
        let quorum = if index == leader { 3 } else { 5 };
        let set = format!(
            "SENTINEL SET mymaster quorum {quorum} down-after-milliseconds {}",
            SAFE_DOWN_AFTER.as_millis()
        );
        assert_eq!(sentinel.ask(set), "OK");
    }
    group.servers[0].kill();
    successor_of(&group, 0);
    assert!(group.sentinels[leader].log().contains("+elected-leader"));
    group.servers[0].start().unwrap();
    successor_of(&group, 0);
}

#[test]
#[ignore = "needs peers"]
fn a_mixed_quorum_elects_ours() {
    elects(Redis70, 0);
    elects(Valkey81, 0);
}

#[test]
#[ignore = "needs peers"]
fn a_mixed_quorum_elects_theirs() {
    elects(Redis80, 1);
}

#[test]
#[ignore = "needs peers"]
fn sentinels_are_replaced_one_at_a_time_and_back_with_their_own_files() {
    let mut group = start(group(Valkey81, Valkey81).down_after(NEVER).password("secret"));
    let identity = |sentinel: &Node| {
        (
            sentinel.ask("SENTINEL MYID"),
            master_field(sentinel, "port"),
            master_field(sentinel, "config-epoch"),
        )
    };
    let replace_all = |group: &mut Group, vendor: Vendor| {
        for index in 0..group.sentinels.len() {
            let sentinel = &mut group.sentinels[index];
            let before = identity(sentinel);
            sentinel.terminate().unwrap();
            sentinel.set_program(&vendor.sentinel());
            sentinel.start().unwrap();
            assert_eq!(
                (identity(sentinel), master_field(sentinel, "num-other-sentinels")),
                (before, "2".into())
            );
            group.wait_settled().unwrap();
        }
    };
    replace_all(&mut group, Picket);
    order_failover(&group.sentinels[0], "");
    successor_of(&group, 0);
    replace_all(&mut group, Redis80);
    replace_all(&mut group, Picket);
}

#[test]
#[ignore = "needs peers"]
fn replies_and_errors_are_those_of_redis() {
    let sentinels = [Picket.sentinel(), Redis80.sentinel()];
    let group = start(
        group(Redis80, Picket)
            .sentinel_programs(sentinels)
            .sentinels(2)
            .replicas(1)
            .down_after(NEVER),
    );
    let both = |request: &str| [0, 1].map(|index| group.sentinels[index].ask(request));
    let field_names =
        |record: &Reply| record.items().iter().step_by(2).cloned().collect::<Vec<_>>();
    for request in ["SENTINEL MASTERS", "SENTINEL REPLICAS mymaster", "SENTINEL SENTINELS mymaster"]
    {
        let [ours, theirs] = both(request).map(|records| field_names(&records.items()[0]));
        assert_eq!(ours, theirs, "{request}");
    }
    for request in ["HELLO", "ACL GETUSER default"] {
        let [ours, theirs] = both(request).map(|record| field_names(&record));
        assert_eq!(ours, theirs, "{request}");
    }
    let requests = "ROLE; SENTINEL; SENTINEL NOPE; SENTINEL MASTER; SENTINEL SLAVES x; SENTINEL CKQUORUM mymaster; SENTINEL DEBUG; \
        SENTINEL DEBUG x 1; SENTINEL DEBUG ask-period 0; SENTINEL CONFIG GET *; SENTINEL CONFIG SET announce-port x; \
        SENTINEL CONFIG SET announce-port 1 announce-ip; SENTINEL CONFIG SET x 1;  SENTINEL SET mymaster x 1; \
        SENTINEL SET mymaster quorum 0; SENTINEL SET mymaster quorum 3; SENTINEL CKQUORUM mymaster; SENTINEL FAILOVER x; \
        SENTINEL MONITOR x 127.0.0.1 70000 1; SENTINEL MONITOR x 127.0.0.1 1 0; SENTINEL MONITOR x 127.0.0.1 y 1; \
        SENTINEL MONITOR mymaster 127.0.0.1 1 1; SENTINEL REMOVE x; SENTINEL RESET x; SENTINEL PENDING-SCRIPTS; \
        SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 0 *; SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 y 0 *; SENTINEL INFO-CACHE x; \
        SENTINEL SIMULATE-FAILURE help; SENTINEL SIMULATE-FAILURE x; PUBLISH a b; PING a b; AUTH x; AUTH x y; HELLO 4; SET a b; \
        CLIENT KILL 127.0.0.1:1; CLIENT KILL TYPE x; CLIENT GETREDIR; CLIENT TRACKINGINFO; COMMAND GETKEYS ping; ACL LIST; \
        ACL SETUSER u on >p ~a %R~b &c +@all -sentinel +sentinel|masters (+ping ~d); ACL GETUSER u; ACL LIST; \
        ACL DRYRUN u sentinel myid; ACL DRYRUN u publish a b; ACL SETUSER u +nope; ACL DELUSER default; ACL WHOAMI";
    for request in requests.split("; ") {
        let [ours, theirs] = both(request);
        assert_eq!(ours, theirs, "{request}");
    }
}

#[test]
#[ignore = "needs peers"]
fn a_master_stuck_in_a_script_is_freed_through_its_renamed_command() {
    let master = Node::server(&Redis70.server())
        .config("busy-reply-threshold 10\nrename-command SCRIPT LUA")
        .start()
        .unwrap();
    let config = format!(
        "sentinel monitor mymaster 127.0.0.1 {} 2\nsentinel down-after-milliseconds mymaster 200\nsentinel rename-command mymaster SCRIPT LUA",
        master.port()
    );
    let _sentinel = sentinel().config(config).start().unwrap();
    assert_error(&master.ask(["EVAL", "while true do end", "0"]), "Script killed");
}
