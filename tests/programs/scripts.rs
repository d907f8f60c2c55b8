//! Scripts that run long, and functions as data.

use crate::replication::{converge, master, replica_of};
use crate::support::*;

pub(crate) const LIBRARY: &str = "#!lua name=counting
redis.register_function('count', function(keys) return redis.call('incr', keys[1]) end)
redis.register_function('spin', function() while true do end end)";

fn error_of(reply: &Reply) -> &str {
    reply.as_error().unwrap_or_default()
}

#[track_caller]
fn await_busy(node: &Node) {
    eventually("BUSY", || error_of(&node.ask("PING")).starts_with("BUSY"));
}

#[test]
fn a_busy_script_can_be_killed_from_an_old_connection_or_a_new_one() {
    for threads in [1, 3] {
        let node = master(&format!("busy-reply-threshold 20\nio-threads {threads}"));
        let [mut caller, mut old] = [(); 2].map(|()| node.client().unwrap());
        caller.ask(["FUNCTION", "LOAD", LIBRARY]);
        caller.send(["EVAL", "while true do pcall(function() end) end", "0"]).unwrap();
        await_busy(&node);
        assert!(error_of(&old.ask("FUNCTION KILL")).starts_with("BUSY"));
        assert_eq!(old.ask("SCRIPT KILL"), "OK");
        assert!(error_of(&caller.receive().unwrap()).contains("killed by user"));

        caller.send("FCALL spin 0").unwrap();
        await_busy(&node);
        let stats = old.ask("FUNCTION STATS");
        assert_eq!(stats.get("running_script").unwrap().field("name"), Some("spin"));
        assert_eq!(node.ask("FUNCTION KILL"), "OK");
        assert!(error_of(&caller.receive().unwrap()).contains("killed by user"));
        assert_eq!(old.ask("PING"), "PONG");
    }
}

#[test]
fn nothing_of_an_unfinished_script_is_published_replicated_or_logged() {
    let mut node = master("busy-reply-threshold 20\nappendonly yes\nappendfsync always");
    let replica = replica_of(&node, "");
    let [mut caller, mut subscriber] = [(); 2].map(|()| node.client().unwrap());
    subscriber.ask("SUBSCRIBE news");
    caller.ask("SET before 1");
    assert_eq!(caller.ask("WAIT 1 0"), 1);
    let script = "redis.call('set', 'half', 1) redis.call('publish', 'news', 1) while true do end";
    caller.send(["EVAL", script, "0"]).unwrap();
    await_busy(&node);
    assert!(error_of(&node.ask("SCRIPT KILL")).starts_with("UNKILLABLE"));
    assert!(error_of(&node.ask("SHUTDOWN")).starts_with("BUSY"));
    node.client().unwrap().send("SHUTDOWN NOSAVE").unwrap();
    assert!(node.wait_exit().unwrap().success());
    assert_eq!(subscriber.receive_until_closed().unwrap(), b"");
    assert_eq!(replica.ask("EXISTS before half"), 1);
    node.start().unwrap();
    assert_eq!(node.ask("EXISTS before half"), 1);
}

#[test]
fn a_slow_script_in_an_old_log_shows_as_loading() {
    let mut node = server().config("appendonly yes\nbusy-reply-threshold 1").prepare().unwrap();
    let script = "*3\r\n$4\r\nEVAL\r\n$17\r\nwhile true do end\r\n$1\r\n0\r\n";
    std::fs::write(node.dir().join("appendonly.aof"), script).unwrap();
    node.spawn().unwrap();
    eventually("the script to be slow", || node.log().contains("Slow script detected"));
    assert_error(&node.ask("PING"), "LOADING");
    assert_error(&node.ask("SCRIPT KILL"), "LOADING");
}

#[test]
fn functions_survive_a_restart_and_reach_replicas() {
    for config in ["save 3600 1", "appendonly yes"] {
        let mut node = master(config);
        let early = replica_of(&node, "");
        converge(&node, &[&early]);
        node.ask(["FUNCTION", "LOAD", LIBRARY]);
        eventually_eq(|| early.field("number_of_functions"), "2");
        let late = replica_of(&node, "");
        eventually_eq(|| late.field("number_of_functions"), "2");
        node.terminate().unwrap();
        node.start().unwrap();
        assert_eq!(node.ask("FCALL count 1 n"), 1);
    }
}

#[test]
fn a_script_can_keep_a_write_from_replicas_or_from_the_log() {
    let mut node = master("appendonly yes");
    let replica = replica_of(&node, "");
    converge(&node, &[&replica]);
    let script = "for _, key in ipairs(KEYS) do
        redis.set_repl(redis['REPL_' .. key]) redis.call('set', key, key)
    end";
    node.ask(["EVAL", script, "4", "NONE", "AOF", "REPLICA", "ALL"]);
    eventually_eq(|| replica.ask("EXISTS REPLICA ALL"), 2);
    assert_eq!(replica.ask("DBSIZE"), 2);
    node.terminate().unwrap();
    node.start().unwrap();
    assert_eq!(
        (node.ask("EXISTS AOF ALL").as_int(), node.ask("DBSIZE").as_int()),
        (Some(2), Some(2))
    );
}

#[test]
#[ignore = "needs Redis and Valkey"]
fn functions_move_between_picket_and_its_peers() {
    for peer in [Redis70, Valkey81] {
        let (ours, theirs) = (master(""), Node::server(&peer.server()).start().unwrap());
        for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
            from.ask(["FUNCTION", "LOAD", "REPLACE", LIBRARY]);
            let payload = from.ask("FUNCTION DUMP");
            let request = [&b"FUNCTION"[..], b"RESTORE", payload.as_bytes().unwrap(), b"FLUSH"];
            assert_eq!(to.ask(request), "OK");
            assert_eq!(to.ask("FCALL count 1 n"), 1);
        }
    }
}

#[test]
fn a_monitor_sees_a_script_once_and_then_the_commands_that_it_calls() {
    let node = master("");
    let [mut monitor, mut caller] = [(); 2].map(|()| node.client().unwrap());
    caller.ask(["FUNCTION", "LOAD", LIBRARY]);
    assert_eq!(monitor.ask("MONITOR"), "OK");
    caller.ask(["EVAL", "redis.call('ping')", "0"]);
    caller.ask("FCALL count 1 n");
    caller.ask("ECHO end");
    for expected in
        [r#"] "EVAL""#, r#"lua] "ping""#, r#"] "FCALL""#, r#"lua] "incr""#, r#"] "ECHO""#]
    {
        let line = monitor.receive().unwrap();
        assert!(line.as_str().unwrap().contains(expected), "{line} lacks {expected}");
    }
}
