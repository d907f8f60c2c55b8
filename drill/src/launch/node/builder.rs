//! A node's config file and command line.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::sync::Arc;

use super::{Node, NodeKind};
use crate::Result;
use crate::launch::{Port, Program, Workdir, quote};

/// How a [`Node`] is to be set up.
#[derive(Debug)]
#[must_use]
pub struct NodeBuilder {
    kind: NodeKind,
    program: Program,
    name: Option<String>,
    port: Option<Port>,
    announced: Option<SocketAddr>,
    workdir: Option<Arc<Workdir>>,
    verbatim: Option<Vec<u8>>,
    lines: Vec<String>,
    args: Vec<OsString>,
    password: Option<String>,
}

impl NodeBuilder {
    pub(super) fn new(kind: NodeKind, program: &Program) -> Self {
        Self {
            kind,
            program: program.clone(),
            name: None,
            port: None,
            announced: None,
            workdir: None,
            verbatim: None,
            lines: Vec::new(),
            args: Vec::new(),
            password: None,
        }
    }

    /// Names it in messages and files.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Listens here, not on a free port of 127.0.0.1.
    pub fn port(mut self, port: Port) -> Self {
        self.port = Some(port);
        self
    }

    /// Tells other nodes that it is at `addr`, and connects to them from that address.
    pub fn announce(mut self, addr: SocketAddr) -> Self {
        self.announced = Some(addr);
        self
    }

    /// Keeps its directory and log in `workdir`, beside those of other nodes.
    pub fn workdir(mut self, workdir: &Arc<Workdir>) -> Self {
        self.workdir = Some(Arc::clone(workdir));
        self
    }

    /// Adds one or more lines to its config file, after `bind`, `port` and `dir`.
    pub fn config(mut self, lines: impl Into<String>) -> Self {
        self.lines.push(lines.into());
        self
    }

    /// Uses these bytes as its config file. The address, the directory and the settings that keep
    /// it in the foreground then go on the command line, where they override the file's.
    pub fn config_file(mut self, contents: impl Into<Vec<u8>>) -> Self {
        self.verbatim = Some(contents.into());
        self
    }

    /// Adds arguments after the config file.
    pub fn args(mut self, args: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.args.extend(args.into_iter().map(Into::into));
        self
    }

    /// Sets `requirepass`, and `masterauth` on a server. The node's own clients will log in.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Makes it a replica of the server at `master`.
    pub fn replica_of(self, master: SocketAddr) -> Self {
        self.config(format!("replicaof {} {}", master.ip(), master.port()))
    }

    /// Starts it and waits until it answers.
    pub fn start(self) -> Result<Node> {
        let mut node = self.prepare()?;
        node.start()?;
        Ok(node)
    }

    /// Reserves its port and writes its files, but does not start it.
    pub fn prepare(mut self) -> Result<Node> {
        let port = self.port.take().map_or_else(Port::any, Ok)?;
        let workdir = self.workdir.take().map_or_else(|| Workdir::new().map(Arc::new), Ok)?;
        let name = self.name.take().unwrap_or_else(|| match self.kind {
            NodeKind::Server => format!("server-{}", port.number()),
            NodeKind::Sentinel => format!("sentinel-{}", port.number()),
        });
        let dir = workdir.path().join(&name);

        let place = [
            ("bind", port.addr().ip().to_string()),
            ("port", port.number().to_string()),
            ("dir", dir.display().to_string()),
        ];
        let mut args: Vec<OsString> = Vec::new();
        let mut config = Vec::new();
        if let Some(contents) = self.verbatim.take() {
            config = contents;
            let foreground = [("daemonize", "no"), ("logfile", ""), ("pidfile", "node.pid")];
            for (name, value) in place.into_iter().chain(foreground.map(|(n, v)| (n, v.into()))) {
                args.extend([format!("--{name}").into(), value.into()]);
            }
        } else {
            for (name, value) in place {
                config.extend(format!("{name} {}\n", quote(&value)).bytes());
            }
        }
        for line in self.derived_lines().iter().chain(&self.lines) {
            if config.last().is_some_and(|&last| last != b'\n') {
                config.push(b'\n');
            }
            config.extend(line.bytes().chain([b'\n']));
        }
        args.append(&mut self.args);

        let node = Node {
            process: None,
            stopped: false,
            kind: self.kind,
            program: self.program,
            announced: self.announced.unwrap_or(port.addr()),
            password: self.password,
            name,
            port,
            first_config: config,
            args,
            dir,
            workdir,
        };
        node.create_files()?;
        Ok(node)
    }

    fn derived_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(addr) = self.announced {
            let prefix = if self.kind == NodeKind::Server { "replica-" } else { "sentinel " };
            lines.push(format!("{prefix}announce-ip {}", addr.ip()));
            lines.push(format!("{prefix}announce-port {}", addr.port()));
            lines.push(format!("bind-source-addr {}", addr.ip()));
            // Redis's protected mode admits 127.0.0.1 and no other loopback address.
            lines.push("protected-mode no".into());
        }
        if let Some(password) = &self.password {
            lines.push(format!("requirepass {}", quote(password)));
            if self.kind == NodeKind::Server {
                lines.push(format!("masterauth {}", quote(password)));
            }
        }
        lines
    }
}
