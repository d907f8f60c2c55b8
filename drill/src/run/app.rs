//! The user's own program, run against the group while the faults go on.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::error::Context;
use crate::launch::Process;
use crate::time::show;
use crate::{Group, Result};

/// Longer lines of output are shown in pieces.
const MAX_LINE_BYTES: u64 = 4096;
/// The most output to show at one poll, so that a chatty program cannot hold up the steps.
const LINES_PER_POLL: usize = 200;

/// How to reach a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoints {
    /// The name to ask the sentinels for.
    pub name: String,
    /// The sentinels.
    pub sentinels: Vec<SocketAddr>,
    /// The servers. The first starts as the master.
    pub servers: Vec<SocketAddr>,
}

impl Endpoints {
    pub(super) fn of(group: &Group) -> Self {
        Self {
            name: group.name().to_owned(),
            sentinels: group.sentinel_addrs(),
            servers: group.servers.iter().map(crate::Node::addr).collect(),
        }
    }

    fn environment(&self) -> [(&'static str, String); 6] {
        let list = |addrs: &[SocketAddr]| {
            addrs.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(",")
        };
        [
            ("PICKET_GROUP", self.name.clone()),
            ("PICKET_SENTINELS", list(&self.sentinels)),
            ("PICKET_SENTINEL_HOST", self.sentinels[0].ip().to_string()),
            ("PICKET_SENTINEL_PORT", self.sentinels[0].port().to_string()),
            ("PICKET_SERVERS", list(&self.servers)),
            ("PICKET_MASTER", self.servers[0].to_string()),
        ]
    }
}

/// How an [`App`] ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ending {
    /// Whether that lets the drill pass.
    pub success: bool,
    /// How, in a few words.
    pub description: String,
}

/// Something of the user's that runs beside a drill, and must succeed for it to pass.
pub trait App {
    /// Starts it, just before the first step. It may keep files in `logs`.
    fn start(&mut self, endpoints: &Endpoints, logs: &Path) -> Result<()>;

    /// Hands any new lines of its output to `show`, and says how it ended, if it has.
    fn poll(&mut self, show: &mut dyn FnMut(&str)) -> Result<Option<Ending>>;

    /// Tells it that the steps are over and the group has recovered.
    fn wind_down(&mut self) -> Result<()>;
}

/// A shell command, with the group's addresses in its environment.
#[derive(Debug)]
pub struct Exec {
    line: String,
    terminate: bool,
    timeout: Duration,
    running: Option<(Process, BufReader<File>)>,
    winding_down_since: Option<Instant>,
    unfinished_line: Vec<u8>,
}

impl Exec {
    /// Once the steps are over, the command gets `SIGTERM` if `terminate`, and has `timeout` to exit.
    pub fn new(line: String, terminate: bool, timeout: Duration) -> Self {
        let unfinished_line = Vec::new();
        Self { line, terminate, timeout, running: None, winding_down_since: None, unfinished_line }
    }
}

impl App for Exec {
    fn start(&mut self, endpoints: &Endpoints, logs: &Path) -> Result<()> {
        let path = logs.join("app.log");
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &self.line]).envs(endpoints.environment());
        let running = File::create(&path).and_then(|log| {
            let process = Process::spawn(command.stdout(log.try_clone()?).stderr(log))?;
            Ok((process, BufReader::new(File::open(&path)?)))
        });
        self.running = Some(running.context("run the --exec command")?);
        Ok(())
    }

    fn poll(&mut self, show_line: &mut dyn FnMut(&str)) -> Result<Option<Ending>> {
        let Some((process, output)) = &mut self.running else { return Ok(None) };
        let status = process.exit_status().context("check on the --exec command")?;
        let line = &mut self.unfinished_line;
        let mut is_drained = false;
        for _ in 0..LINES_PER_POLL {
            let mut piece = output.by_ref().take(MAX_LINE_BYTES - line.len() as u64);
            piece.read_until(b'\n', line).context("read the --exec command's output")?;
            is_drained = !line.ends_with(b"\n") && piece.limit() > 0;
            if !is_drained || (status.is_some() && !line.is_empty()) {
                show_line(String::from_utf8_lossy(line).trim_end());
                line.clear();
            }
            if is_drained {
                break;
            }
        }

        let is_late = self.winding_down_since.is_some_and(|since| since.elapsed() > self.timeout);
        let ending = match status {
            Some(status) if is_drained || is_late => {
                // A shell reports a child's death by a signal as 128 plus its number.
                let signal = status.signal().or(status.code().map(|code| code - 128));
                let was_asked = self.terminate && self.winding_down_since.is_some();
                let obeyed = was_asked && signal == Some(Signal::SIGTERM as i32);
                Ending { success: status.success() || obeyed, description: status.to_string() }
            }
            None if is_late => {
                let description = format!("still running {} after the steps", show(self.timeout));
                Ending { success: false, description }
            }
            _ => return Ok(None),
        };
        self.running = None;
        Ok(Some(ending))
    }

    fn wind_down(&mut self) -> Result<()> {
        self.winding_down_since = Some(Instant::now());
        match &self.running {
            Some((process, _)) if self.terminate => {
                process.terminate_all().context("signal the --exec command")
            }
            _ => Ok(()),
        }
    }
}
