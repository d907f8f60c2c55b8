//! Who a group's master is, and whether everyone knows.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Group, Node, NodeState};
use crate::wait::{self, PATIENCE};
use crate::{Client, Error, Reply, Result};

/// A node that takes longer than this to answer is not settled, whatever it would say.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// Says whether a node is expected to take part. Nodes that are down or stopped never are.
type Among<'a> = &'a dyn Fn(&Node) -> bool;

impl Group {
    /// Waits until the running nodes have settled, and returns the master's index in `servers`.
    ///
    /// Settled means that the sentinels all name one running master and have no failover under way,
    /// that every other server replicates from it, and that each sentinel sees all the others and
    /// all the replicas as healthy.
    pub fn wait_settled(&self) -> Result<usize> {
        wait::until_ok("the group to settle", PATIENCE, || self.check_settled(&|_| true))
    }

    /// The master's index if the running nodes `among` these are settled now, or else why not.
    pub fn check_settled(&self, among: Among<'_>) -> Result<usize> {
        let master = match running(&self.sentinels, among).next() {
            Some(sentinel) => self.master_named_by(sentinel)?,
            None => self.self_declared_master(among)?,
        };
        if running(&self.servers[master..=master], among).next().is_none() {
            return unsettled(&self.servers[master], "is out of action but still named as master");
        }
        self.check_replication(master, among)?;
        for sentinel in running(&self.sentinels, among) {
            self.check_view(sentinel, &self.servers[master], among)?;
        }
        Ok(master)
    }

    /// The index of the server that `sentinel` sends clients to.
    pub fn master_named_by(&self, sentinel: &Node) -> Result<usize> {
        let addr = sentinel.client_within(PROBE_TIMEOUT)?.master_addr(self.name())?;
        match self.servers.iter().position(|server| server.addr() == addr) {
            Some(index) => Ok(index),
            None => unsettled(sentinel, format!("names {addr}, a stranger, as master")),
        }
    }

    fn self_declared_master(&self, among: Among<'_>) -> Result<usize> {
        let is_master = |server: &Node| {
            let info = server.client_within(PROBE_TIMEOUT).and_then(|mut client| client.info());
            info.is_ok_and(|info| &info["role"] == "master")
        };
        let mut servers = self.servers.iter();
        servers
            .position(|server| takes_part(server, among) && is_master(server))
            .ok_or_else(|| Error::Invalid("no server is a master".into()))
    }

    pub(super) fn check_replication(&self, master: usize, among: Among<'_>) -> Result<()> {
        let master = &self.servers[master];
        let view = master.client_within(PROBE_TIMEOUT)?.info()?;
        if &view["role"] != "master" {
            return unsettled(master, "is named as master but says that it is a replica");
        }
        let mut nodes = vec![view["picket_node"].to_owned()];
        for replica in running(&self.servers, among).filter(|node| node.addr() != master.addr()) {
            let info = replica.client_within(PROBE_TIMEOUT)?.info()?;
            if &info["role"] == "master" {
                return unsettled(replica, format!("is a master beside {}", master.name()));
            }
            if address(info.get("master_host"), info.get("master_port")) != Some(master.addr()) {
                return unsettled(replica, format!("does not follow {}", master.name()));
            }
            let is_online = |line: &str| {
                address(view.part(line, "ip"), view.part(line, "port")) == Some(replica.addr())
                    && view.part(line, "state") == Some("online")
            };
            if &info["master_link_status"] != "up" || !view.names().any(is_online) {
                return unsettled(replica, format!("has not synced with {}", master.name()));
            }
            if info.get("picket_waiting_for").is_some_and(|what| what != "nothing") {
                return unsettled(replica, "has yet to catch up after its restart");
            }
            nodes.push(info["picket_node"].to_owned());
        }
        if let Some(what) = view.get("picket_waiting_for").filter(|&what| what != "nothing") {
            return unsettled(master, format!("waits for: {what}"));
        }
        // Until a wiped voter has been replaced, the group could not bear another fault.
        let mut voters = view["quorum_voters"].split_terminator(',');
        if nodes.len() == self.servers.len()
            && !voters.all(|voter| nodes.iter().any(|node| node == voter))
        {
            return unsettled(master, "still counts on a voter that is gone");
        }
        Ok(())
    }

    fn check_view(&self, sentinel: &Node, master: &Node, among: Among<'_>) -> Result<()> {
        let mut client = sentinel.client_within(PROBE_TIMEOUT)?;
        let mut records = vec![client.require(["SENTINEL", "MASTER", self.name()])?];
        for list in ["REPLICAS", "SENTINELS"] {
            records.extend_from_slice(client.require(["SENTINEL", list, self.name()])?.items());
        }
        let servers = running(&self.servers, among)
            .map(|node| (node, if node.addr() == master.addr() { "master" } else { "slave" }));
        let peers = running(&self.sentinels, among).filter(|node| node.addr() != sentinel.addr());
        for (node, role) in servers.chain(peers.map(|node| (node, "sentinel"))) {
            let describes = |record: &&Reply| {
                address(record.field("ip"), record.field("port")) == Some(node.addr())
                    // Redis may ask a new master for its id only some seconds after a switch.
                    && (role == "master" || record.field("runid").is_some_and(|id| !id.is_empty()))
            };
            match records.iter().find(describes).and_then(|record| record.field("flags")) {
                // `master_down` is a peer's last word on an earlier master, and lingers harmlessly.
                Some(flags) if flags.split(',').all(|f| f == role || f == "master_down") => {}
                Some(flags) => {
                    return unsettled(sentinel, format!("sees {} as {flags}", node.name()));
                }
                None => return unsettled(sentinel, format!("has not met {}", node.name())),
            }
        }
        Ok(())
    }
}

impl Client {
    /// Asks a sentinel where the master of `group` is.
    pub fn master_addr(&mut self, group: &str) -> Result<SocketAddr> {
        let reply = self.require(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", group])?;
        let word = |index: usize| reply.items().get(index).and_then(Reply::as_str);
        address(word(0), word(1)).ok_or_else(|| self.unexpected("GET-MASTER-ADDR-BY-NAME", &reply))
    }
}

fn takes_part(node: &Node, among: Among<'_>) -> bool {
    node.state() == NodeState::Running && among(node)
}

fn running<'a>(nodes: &'a [Node], among: Among<'a>) -> impl Iterator<Item = &'a Node> {
    nodes.iter().filter(move |node| takes_part(node, among))
}

fn address(ip: Option<&str>, port: Option<&str>) -> Option<SocketAddr> {
    Some(SocketAddr::new(ip?.parse().ok()?, port?.parse().ok()?))
}

fn unsettled<T>(node: &Node, why: impl std::fmt::Display) -> Result<T> {
    Err(Error::Invalid(format!("{} {why}", node.name())))
}
