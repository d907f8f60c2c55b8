//! One server or sentinel.

mod builder;

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

pub use builder::NodeBuilder;

use super::{Port, Process, Program, Workdir};
use crate::client::Request;
use crate::error::Context;
use crate::wait::{self, PATIENCE};
use crate::{Client, Error, Events, Info, Reply, Result};

const LOG_TAIL_LINES: usize = 25;

/// Which of the two daemons a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    /// A master or a replica.
    Server,
    /// A supervisor.
    Sentinel,
}

/// What was last done to a node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    /// It was started or resumed.
    Running,
    /// It was frozen with `SIGSTOP`.
    Stopped,
    /// It was never started, was killed, or was seen to exit.
    Down,
}

/// A server or sentinel with a port, a directory and a log of its own, which last across restarts.
///
/// If it is dropped by a panic, as in a failing test, the end of its log is printed and its files stay.
#[derive(Debug)]
pub struct Node {
    // First, so that the process is gone before its port and files are.
    process: Option<Process>,
    stopped: bool,
    kind: NodeKind,
    program: Program,
    name: String,
    port: Port,
    announced: SocketAddr,
    password: Option<String>,
    first_config: Vec<u8>,
    args: Vec<OsString>,
    dir: PathBuf,
    workdir: Arc<Workdir>,
}

/// Setting it up, and where things are.
impl Node {
    /// Begins to set up a data server.
    pub fn server(program: &Program) -> NodeBuilder {
        NodeBuilder::new(NodeKind::Server, program)
    }

    /// Begins to set up a sentinel.
    pub fn sentinel(program: &Program) -> NodeBuilder {
        NodeBuilder::new(NodeKind::Sentinel, program)
    }

    /// Its name in messages and files.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is a server or a sentinel.
    pub fn kind(&self) -> NodeKind {
        self.kind
    }

    /// The address that other nodes know it by.
    pub fn addr(&self) -> SocketAddr {
        self.announced
    }

    /// The port of [`addr`](Self::addr).
    pub fn port(&self) -> u16 {
        self.announced.port()
    }

    /// Where it listens, which differs from [`addr`](Self::addr) only behind a proxy.
    pub(crate) fn listen_addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// Its working directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Its config file, which is in its directory.
    pub fn config_path(&self) -> PathBuf {
        self.dir.join(if self.kind == NodeKind::Server { "redis.conf" } else { "sentinel.conf" })
    }

    /// The file that gets its standard output and error, from every start.
    pub fn log_path(&self) -> PathBuf {
        self.workdir.path().join(format!("{}.log", self.name))
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Runs another program from the next start on, as an upgrade does.
    pub fn set_program(&mut self, program: &Program) {
        self.program = program.clone();
    }

    fn create_files(&self) -> Result<()> {
        fs::create_dir(&self.dir)
            .and_then(|()| fs::write(self.config_path(), &self.first_config))
            .context(format_args!("create {}", self.config_path().display()))
    }

    fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
    }
}

/// Its process.
impl Node {
    /// What was last done to its process.
    pub fn state(&self) -> NodeState {
        match (&self.process, self.stopped) {
            (None, _) => NodeState::Down,
            (Some(_), true) => NodeState::Stopped,
            (Some(_), false) => NodeState::Running,
        }
    }

    /// Its process id, unless it is down.
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }

    /// Starts it, killing any earlier process, and does not wait.
    pub fn spawn(&mut self) -> Result<()> {
        self.kill();
        let mut command = self.program.command();
        command.arg(self.config_path()).args(&self.args).current_dir(&self.dir);
        if self.kind == NodeKind::Sentinel && self.program.is_named_server() {
            command.arg("--sentinel");
        }
        let process = File::options()
            .create(true)
            .append(true)
            .open(self.log_path())
            .and_then(|log| Process::spawn(command.stdout(log.try_clone()?).stderr(log)))
            .context(format_args!("run {}", self.program))?;
        self.process = Some(process);
        Ok(())
    }

    /// Starts it and waits until it has loaded its data and answers. If it exits instead, the error
    /// is [`Error::Exited`], with the end of its log.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.wait_ready()
    }

    /// Waits until it has loaded its data and answers.
    pub(crate) fn wait_ready(&mut self) -> Result<()> {
        wait::until_ok(format!("{} to start", self.name), PATIENCE, || {
            if let Err(exited) = self.check_alive() {
                return Ok(Err(exited));
            }
            let mut client = Client::connect(self.listen_addr())?;
            // A stranger is told to log in, loading or not. The password may have been changed.
            if let Some(password) = &self.password {
                client.call(["AUTH", password])?;
            }
            match client.call("PING")? {
                Reply::Error(error) if error.starts_with("LOADING") => Err(Error::Invalid(error)),
                _ => Ok(Ok(())),
            }
        })?
    }

    /// Kills it if it runs, and starts it with the files that it left.
    pub fn restart(&mut self) -> Result<()> {
        self.start()
    }

    /// Ends it with `SIGKILL`. When this returns, the process is gone.
    pub fn kill(&mut self) {
        self.process = None;
        self.stopped = false;
    }

    /// Kills it, empties its directory and restores its first config, as a new machine would have it.
    pub fn wipe(&mut self) -> Result<()> {
        self.kill();
        fs::remove_dir_all(&self.dir).context(format_args!("remove {}", self.dir.display()))?;
        self.create_files()
    }

    /// Sends `SIGTERM` and waits for it to exit.
    pub fn terminate(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        if self.stopped {
            self.resume()?;
        }
        self.wait_exit()
    }

    /// Freezes it with `SIGSTOP`.
    pub fn stop(&mut self) -> Result<()> {
        self.process()?.stop().context(format_args!("stop {}", self.name))?;
        self.stopped = true;
        Ok(())
    }

    /// Lets it run again.
    pub fn resume(&mut self) -> Result<()> {
        self.process()?.resume().context(format_args!("resume {}", self.name))?;
        self.stopped = false;
        Ok(())
    }

    /// Sends it any signal.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process()?.signal(signal).context(format_args!("signal {}", self.name))
    }

    /// Waits for it to exit by itself.
    pub fn wait_exit(&mut self) -> Result<ExitStatus> {
        wait::until_ok(format!("{} to exit", self.name), PATIENCE, || match self.check_alive() {
            Ok(()) => Err("it still runs"),
            Err(Error::Exited { status, .. }) => Ok(Ok(status)),
            Err(error) => Ok(Err(error)),
        })?
    }

    /// Fails with [`Error::Exited`] if its process has ended by itself. It is then down.
    pub fn check_alive(&mut self) -> Result<()> {
        let status = self.process()?.exit_status().context("check on a process")?;
        let Some(status) = status else { return Ok(()) };
        self.kill();
        Err(Error::Exited { node: self.name.clone(), status, log: self.log_tail() })
    }

    fn process(&mut self) -> Result<&mut Process> {
        self.process.as_mut().ok_or_else(|| Error::NotRunning(self.name.clone()))
    }
}

/// Talking to it. These connections go to [`listen_addr`](Self::listen_addr), past any proxy.
impl Node {
    /// A new connection, logged in if the node was given a password.
    pub fn client(&self) -> Result<Client> {
        self.client_within(PATIENCE)
    }

    /// As [`client`](Self::client), with a timeout of the caller's on every operation.
    pub fn client_within(&self, timeout: Duration) -> Result<Client> {
        self.dialer().connect(timeout)
    }

    /// A way for another thread to connect to it.
    pub fn dialer(&self) -> Dialer {
        Dialer { addr: self.listen_addr(), password: self.password.clone() }
    }

    /// Runs one command on a new connection.
    pub fn call(&self, request: impl Request) -> Result<Reply> {
        self.client()?.call(request)
    }

    /// Runs `talk` on a new connection, and on another if the node closes that one, as a server does
    /// whenever a sentinel gives it a role. So `talk` must be harmless to repeat.
    pub fn reconnecting<T>(&self, mut talk: impl FnMut(&mut Client) -> Result<T>) -> Result<T> {
        wait::until_ok(format!("{} to answer", self.name), PATIENCE, || {
            match self.client().and_then(|mut client| talk(&mut client)) {
                Err(error) if error.is_disconnection() => Err(error),
                outcome => Ok(outcome),
            }
        })?
    }

    /// `INFO`, with the default sections.
    pub fn info(&self) -> Result<Info> {
        self.reconnecting(Client::info)
    }

    /// Subscribes to all that it publishes from now on.
    pub fn events(&self) -> Result<Events> {
        Events::subscribe(self.client()?)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("---- {} ends:\n{}", self.log_path().display(), self.log_tail());
        }
    }
}

/// Makes connections to one node.
#[derive(Clone, Debug)]
pub struct Dialer {
    addr: SocketAddr,
    password: Option<String>,
}

impl Dialer {
    /// Connects and logs in. `timeout` also bounds each later read and write.
    pub fn connect(&self, timeout: Duration) -> Result<Client> {
        let mut client = Client::connect_from(None, self.addr, timeout)?;
        if let Some(password) = &self.password {
            client.require(["AUTH", password])?;
        }
        Ok(client)
    }
}
