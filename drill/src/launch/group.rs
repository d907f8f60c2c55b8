//! A master, its replicas and their sentinels.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Node, NodeBuilder, Port, Program, Workdir, quote};
use crate::plan::Host;
use crate::wait::{self, PATIENCE};
use crate::{Error, Result};

/// Where one node of a group lives.
#[derive(Debug)]
pub struct Placement {
    /// Where it listens.
    pub port: Port,
    /// The address that others know it by and that it connects from, if it is to announce one.
    pub announce: Option<SocketAddr>,
}

impl From<Port> for Placement {
    fn from(port: Port) -> Self {
        Self { port, announce: None }
    }
}

/// How a [`Group`] is to be set up.
#[derive(Clone, Debug)]
#[must_use]
pub struct GroupBuilder {
    name: String,
    server_programs: Vec<Program>,
    sentinel_programs: Vec<Program>,
    replicas: usize,
    sentinels: usize,
    quorum: Option<usize>,
    down_after: Duration,
    failover_timeout: Duration,
    server_lines: Vec<(Option<usize>, String)>,
    sentinel_lines: Vec<String>,
    password: Option<String>,
    workdir: Option<Arc<Workdir>>,
}

impl GroupBuilder {
    /// The name that the sentinels know it by. The default is `mymaster`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// The servers run these in turn, starting with the master.
    pub fn server_programs(mut self, programs: impl IntoIterator<Item = Program>) -> Self {
        self.server_programs = programs.into_iter().collect();
        self
    }

    /// The sentinels run these in turn.
    pub fn sentinel_programs(mut self, programs: impl IntoIterator<Item = Program>) -> Self {
        self.sentinel_programs = programs.into_iter().collect();
        self
    }

    /// How many replicas. The default is 2.
    pub fn replicas(mut self, count: usize) -> Self {
        self.replicas = count;
        self
    }

    /// How many sentinels. The default is 3; with none, it is plain replication.
    pub fn sentinels(mut self, count: usize) -> Self {
        self.sentinels = count;
        self
    }

    /// How many sentinels must agree that the master is down. The default is a majority.
    pub fn quorum(mut self, quorum: usize) -> Self {
        self.quorum = Some(quorum);
        self
    }

    /// `down-after-milliseconds`. The default is one second.
    pub fn down_after(mut self, period: Duration) -> Self {
        self.down_after = period;
        self
    }

    /// `failover-timeout`. The default is five seconds, since Redis waits twice this long to retry a
    /// split election.
    pub fn failover_timeout(mut self, period: Duration) -> Self {
        self.failover_timeout = period;
        self
    }

    /// Adds one or more lines to every server's config.
    pub fn server_config(mut self, lines: impl Into<String>) -> Self {
        self.server_lines.push((None, lines.into()));
        self
    }

    /// Adds lines to the config of one server. The master is 0.
    pub fn server_config_at(mut self, index: usize, lines: impl Into<String>) -> Self {
        self.server_lines.push((Some(index), lines.into()));
        self
    }

    /// Adds one or more lines to every sentinel's config, after those that define the group.
    pub fn sentinel_config(mut self, lines: impl Into<String>) -> Self {
        self.sentinel_lines.push(lines.into());
        self
    }

    /// Protects the servers with a password, and gives it to the replicas and sentinels.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Keeps the nodes' directories and logs here, not in a new temporary directory.
    pub fn workdir(mut self, workdir: &Arc<Workdir>) -> Self {
        self.workdir = Some(Arc::clone(workdir));
        self
    }

    /// Starts the group on free ports of 127.0.0.1 and waits until it has settled.
    pub fn start(self) -> Result<Group> {
        self.start_at(|_| Port::any().map(Placement::from))
    }

    /// As [`start`](Self::start), but `place` says where each node lives.
    pub fn start_at(self, place: impl FnMut(Host) -> Result<Placement>) -> Result<Group> {
        let mut group = self.prepare(place)?;
        group.servers.iter_mut().try_for_each(Node::start)?;
        // A Redis sentinel that misses a replica in its first INFO asks again only ten seconds later.
        wait::until_ok("the replicas to sync", PATIENCE, || group.check_replication(0, &|_| true))?;
        group.sentinels.iter_mut().try_for_each(Node::start)?;
        group.wait_settled()?;
        Ok(group)
    }

    fn prepare(self, mut place: impl FnMut(Host) -> Result<Placement>) -> Result<Group> {
        let workdir = self.workdir.clone().map_or_else(|| Workdir::new().map(Arc::new), Ok)?;
        let mut put = |host: Host, node: NodeBuilder| -> Result<NodeBuilder> {
            let Placement { port, announce } = place(host)?;
            let node = node.name(host.to_string()).workdir(&workdir).port(port);
            Ok(announce.into_iter().fold(node, NodeBuilder::announce))
        };
        let in_turn = |programs: &[Program], index| {
            let program = programs.iter().cycle().nth(index).cloned();
            program.ok_or_else(|| Error::Invalid("the list of programs is empty".into()))
        };

        let (mut servers, mut sentinels) = (Vec::new(), Vec::new());
        for index in 0..=self.replicas {
            let node = Node::server(&in_turn(&self.server_programs, index)?);
            let node = put(Host::Server(index), node)?;
            servers.push(self.configure_server(node, index, servers.first()).prepare()?);
        }
        for index in 0..self.sentinels {
            let node = Node::sentinel(&in_turn(&self.sentinel_programs, index)?);
            let node = put(Host::Sentinel(index), node)?;
            sentinels.push(self.configure_sentinel(node, servers[0].addr()).prepare()?);
        }
        Ok(Group { sentinels, servers, name: self.name })
    }

    fn configure_server(
        &self,
        node: NodeBuilder,
        index: usize,
        master: Option<&Node>,
    ) -> NodeBuilder {
        // By default a master waits five seconds for more replicas before it syncs the first.
        let node = node.config("repl-diskless-sync-delay 0");
        let node = master.into_iter().map(Node::addr).fold(node, NodeBuilder::replica_of);
        let node = self.password.iter().fold(node, NodeBuilder::password);
        let lines = self.server_lines.iter().filter(|(only, _)| only.is_none_or(|i| i == index));
        lines.map(|(_, line)| line).fold(node, NodeBuilder::config)
    }

    fn configure_sentinel(&self, node: NodeBuilder, master: SocketAddr) -> NodeBuilder {
        let name = &self.name;
        let quorum = self.quorum.unwrap_or(self.sentinels / 2 + 1);
        let mut lines = vec![
            format!("sentinel monitor {name} {} {} {quorum}", master.ip(), master.port()),
            format!("sentinel down-after-milliseconds {name} {}", self.down_after.as_millis()),
            format!("sentinel failover-timeout {name} {}", self.failover_timeout.as_millis()),
        ];
        let password = self.password.as_deref().map(quote);
        lines.extend(password.map(|password| format!("sentinel auth-pass {name} {password}")));
        lines.iter().chain(&self.sentinel_lines).fold(node, NodeBuilder::config)
    }
}

/// A master, its replicas and their sentinels.
#[derive(Debug)]
pub struct Group {
    /// `sentinel-1` and so on.
    pub sentinels: Vec<Node>,
    /// `server-1`, which starts as the master, and so on.
    pub servers: Vec<Node>,
    name: String,
}

impl Group {
    /// Begins to set up a master, two replicas and three sentinels.
    pub fn builder(server: &Program, sentinel: &Program) -> GroupBuilder {
        GroupBuilder {
            name: "mymaster".into(),
            server_programs: vec![server.clone()],
            sentinel_programs: vec![sentinel.clone()],
            replicas: 2,
            sentinels: 3,
            quorum: None,
            down_after: Duration::from_secs(1),
            failover_timeout: Duration::from_secs(5),
            server_lines: Vec::new(),
            sentinel_lines: Vec::new(),
            password: None,
            workdir: None,
        }
    }

    /// The name that the sentinels know it by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The servers, then the sentinels.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.servers.iter().chain(&self.sentinels)
    }

    /// The servers, then the sentinels.
    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.servers.iter_mut().chain(&mut self.sentinels)
    }

    /// The servers, then the sentinels, each with the name that drills know it by.
    pub fn hosts(&self) -> impl Iterator<Item = (Host, &Node)> {
        let servers = (0..).map(Host::Server).zip(&self.servers);
        servers.chain((0..).map(Host::Sentinel).zip(&self.sentinels))
    }

    /// The node that drills know by this name.
    pub fn node_mut(&mut self, host: Host) -> Result<&mut Node> {
        let node = match host {
            Host::Server(index) => self.servers.get_mut(index),
            Host::Sentinel(index) => self.sentinels.get_mut(index),
            Host::Client(_) | Host::App => None,
        };
        node.ok_or_else(|| Error::Invalid(format!("{host} is not a node of the group")))
    }

    /// The sentinels' addresses, as a client is given them.
    pub fn sentinel_addrs(&self) -> Vec<SocketAddr> {
        self.sentinels.iter().map(Node::addr).collect()
    }
}
