//! What the process tests share: the programs, and shorthands that panic where the launcher fails.
//!
//! A node that is dropped by a panic prints the end of its log, so tests unwrap rather than return errors.

pub mod shell;
pub mod vendor;

use std::fmt::Debug;
use std::time::Duration;

use picket::Drill;
use picket_drill::client::Request;
use picket_drill::launch::{GroupBuilder, NodeBuilder};
pub use picket_drill::wait::{self, PATIENCE};
pub use picket_drill::{
    Client, Dataset, Error, Event, Events, Group, Info, Node, Port, Program, Reply,
};
pub use vendor::Vendor::{self, LastRelease, Picket, Redis70, Redis80, Valkey81};

/// A `down-after` that a live master does not reach. A busy machine can stall it for a second or
/// two, and a peer's sentinels ping only once a second.
pub const SAFE_DOWN_AFTER: Duration = Duration::from_secs(3);

/// A Picket server, to be configured and started.
pub fn server() -> NodeBuilder {
    Node::server(&Picket.server())
}

/// A Picket sentinel, to be configured and started.
pub fn sentinel() -> NodeBuilder {
    Node::sentinel(&Picket.sentinel())
}

/// A master, two replicas and three sentinels, to be configured and started.
pub fn group(servers: Vendor, sentinels: Vendor) -> GroupBuilder {
    Group::builder(&servers.server(), &sentinels.sentinel()).down_after(SAFE_DOWN_AFTER)
}

/// A built-in drill. In those that would fail by an unplanned failover, a stall does not cause one.
pub fn built_in_drill(name: &str) -> Result<Drill, picket::Error> {
    let drill = Drill::builtin(name)?;
    let is_calm = ["minority-cut-off", "rolling-restart", "switchover"].contains(&name);
    Ok(if is_calm { with_safe_down_after(drill) } else { drill })
}

/// Gives a drill's sentinels [`SAFE_DOWN_AFTER`].
pub fn with_safe_down_after(drill: Drill) -> Drill {
    let millis = SAFE_DOWN_AFTER.as_millis();
    drill.sentinel_config(format!("sentinel down-after-milliseconds mymaster {millis}"))
}

/// Waits until `condition` holds. `what` completes "waited in vain for ...".
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    wait::until(what, PATIENCE, condition).unwrap();
}

/// Waits until `probe` returns `expected`.
#[track_caller]
pub fn eventually_eq<T: PartialEq<U> + Debug, U: Debug>(mut probe: impl FnMut() -> T, expected: U) {
    let check = || match probe() {
        actual if actual == expected => Ok(()),
        actual => Err(format!("the last value was {actual:?}")),
    };
    wait::until_ok(format!("{expected:?}"), PATIENCE, check).unwrap();
}

/// Checks that `reply` is an error that contains `expected`.
#[track_caller]
pub fn assert_error(reply: &Reply, expected: &str) {
    let is_expected = reply.as_error().is_some_and(|error| error.contains(expected));
    assert!(is_expected, "{reply} lacks {expected:?}");
}

/// Waits until a group has settled on a master other than `old`, and returns it.
#[track_caller]
pub fn await_successor(group: &Group, old: usize) -> usize {
    let switched = || match group.check_settled(&|_| true) {
        Ok(master) if master != old => Ok(master),
        other => Err(format!("{other:?}")),
    };
    wait::until_ok("a new master", PATIENCE, switched).unwrap()
}

/// Sends `SENTINEL FAILOVER` with these options until `sentinel` names another master.
#[track_caller]
pub fn order_failover(sentinel: &Node, options: &str) {
    let master = || sentinel.client().unwrap().master_addr("mymaster").unwrap();
    let old = master();
    order_failover_until(sentinel, options, || master() != old);
}

/// Sends `SENTINEL FAILOVER` until one has had its effect, and never after that.
///
/// An order is refused while the last failover repoints replicas, or if a report is late. One that
/// was accepted is given up if a server stalls under the pause.
#[track_caller]
pub fn order_failover_until(sentinel: &Node, options: &str, mut is_done: impl FnMut() -> bool) {
    let mut last_reply = Reply::Nil;
    let attempt = || {
        // This is read first, so that no failover can end unseen between the two.
        let record = sentinel.ask("SENTINEL MASTER mymaster");
        if is_done() {
            return Ok(());
        }
        if !record.field("flags").unwrap().contains("failover_in_progress") {
            last_reply = sentinel.ask(format!("SENTINEL FAILOVER mymaster {options}"));
        }
        Err(format!("the last order got {last_reply}"))
    };
    wait::until_ok("a failover", PATIENCE, attempt).unwrap();
}

/// The commands that tests read a server with.
const READS: [&str; 12] = [
    "ACL LOG",
    "CLIENT LIST",
    "CONFIG GET",
    "DBSIZE",
    "DEBUG DIGEST",
    "EXISTS",
    "GET",
    "INFO",
    "KEYS",
    "MGET",
    "ROLE",
    "SMEMBERS",
];

/// Shorthands for a node, each on a new connection.
///
/// A sentinel closes a server's clients whenever it gives it a role, and a slow one may still do so
/// after the group has settled.
pub trait NodeExt {
    /// The reply to one command, which may be an error reply. If the connection is closed first, a
    /// read is sent again, and anything else fails the test, since it may have run.
    fn ask(&self, request: impl Request) -> Reply;
    /// As [`ask`](Self::ask), for a change that is harmless to make twice, and so is sent again too.
    fn insist(&self, request: impl Request) -> Reply;
    /// One field of `INFO`, empty if it is absent.
    fn field(&self, name: &str) -> String;
}

impl NodeExt for Node {
    #[track_caller]
    fn ask(&self, request: impl Request) -> Reply {
        let is_read = READS.iter().any(|read| request.words().starts_with(&read.words()));
        if is_read { self.insist(request) } else { self.call(request).unwrap() }
    }

    #[track_caller]
    fn insist(&self, request: impl Request) -> Reply {
        self.reconnecting(|client| client.call(&request)).unwrap()
    }

    #[track_caller]
    fn field(&self, name: &str) -> String {
        self.info().unwrap()[name].to_owned()
    }
}

/// Shorthands for a connection.
pub trait ClientExt {
    /// The reply to one command, which may be an error reply.
    fn ask(&mut self, request: impl Request) -> Reply;
    /// Sends `request` as it is, and checks that exactly these bytes come next.
    fn exchange(&mut self, request: impl AsRef<[u8]>, expected: impl AsRef<[u8]>);
}

impl ClientExt for Client {
    #[track_caller]
    fn ask(&mut self, request: impl Request) -> Reply {
        self.call(request).unwrap()
    }

    #[track_caller]
    fn exchange(&mut self, request: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
        let expected = expected.as_ref();
        self.send_raw(request.as_ref()).unwrap();
        // Byte by byte, so that a shorter reply fails at once and not at the timeout.
        let mut actual = Vec::new();
        while actual.len() < expected.len() && expected.starts_with(&actual) {
            actual.extend(self.receive_raw(1).unwrap());
        }
        if actual != expected {
            actual.extend(self.buffered());
        }
        assert_eq!(actual.escape_ascii().to_string(), expected.escape_ascii().to_string());
    }
}
