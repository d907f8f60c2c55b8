//! What a drill is to do and expects, as read from its file.

pub mod chaos;
mod expect;
mod parse;
mod step;
mod step_syntax;
mod target;
#[cfg(test)]
mod tests;
mod yaml;

use std::io::Read;
use std::path::Path;
use std::time::Duration;
use std::{fmt, fs};

pub use expect::Expect;
pub use parse::{check_config, group_name};
pub use step::{Condition, Fault, Links, Step};
pub use target::{Host, Target, Targets};
pub use yaml::choose;

use crate::error::Context;
use crate::{Error, Result};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// A drill file, checked and ready to run.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// What reports call it.
    pub name: String,
    /// What it rehearses, in a sentence or two.
    pub description: String,
    /// The group that it runs on.
    pub group: GroupPlan,
    /// What its clients do.
    pub workload: Workload,
    /// What happens, in order.
    pub steps: Vec<Step>,
    /// What must hold for it to pass.
    pub expect: Expect,
}

/// The `group` section.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupPlan {
    /// The name that clients ask the sentinels for.
    pub name: String,
    /// How many replicas.
    pub replicas: usize,
    /// How many sentinels.
    pub sentinels: usize,
    /// How many sentinels must agree that the master is down.
    pub quorum: usize,
    /// `down-after-milliseconds`.
    pub down_after: Duration,
    /// `failover-timeout`.
    pub failover_timeout: Duration,
    /// Extra lines for every server.
    pub server_config: Vec<String>,
    /// Extra lines for every sentinel.
    pub sentinel_config: Vec<String>,
}

/// The `workload` section.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    /// What the clients send, and so how they are judged.
    pub kind: WorkloadKind,
    /// How many clients, each with one command in flight.
    pub clients: usize,
    /// The most commands that each sends in a second.
    pub rate: u32,
    /// How long a client waits for a connection or a reply.
    pub timeout: Duration,
}

/// What the clients send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WorkloadKind {
    /// `SADD` of members that are all different.
    Set,
    /// `INCR` of one key.
    Counter,
    /// `GET`, and `SET` to values that are all different, on a few keys.
    Register,
}

impl WorkloadKind {
    /// Every kind, by its name in a file.
    pub const ALL: [(&str, Self); 3] =
        [("set", Self::Set), ("counter", Self::Counter), ("register", Self::Register)];
}

impl fmt::Display for WorkloadKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::ALL[*self as usize].0)
    }
}

/// Settings from the command line that replace or add to a file's. They are checked as the file is.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// Replaces `workload.kind`.
    pub workload: Option<WorkloadKind>,
    /// Follows `group.server_config`.
    pub server_config: Vec<String>,
    /// Follows `group.sentinel_config`.
    pub sentinel_config: Vec<String>,
    /// Each is `name=value`, and replaces one entry of `expect`.
    pub expect: Vec<String>,
}

impl Plan {
    /// Reads a drill file, in UTF-8 or UTF-16.
    pub fn load(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .context(format_args!("read {}", path.display()))?;
        let invalid = |why: &dyn fmt::Display| Error::Invalid(format!("{}: {why}", path.display()));
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(invalid(&"a drill file may be at most 1 MiB"));
        }
        let text = picket_daemon::text::decode(&bytes).map_err(|error| invalid(&error))?;
        let text = str::from_utf8(&text).map_err(|error| {
            let line = text[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            invalid(&format_args!("line {line} is not UTF-8; save the file as UTF-8"))
        })?;
        Self::parse(text, &path.display().to_string())
    }

    /// Reads a drill from its text. `origin` stands for the file in messages.
    pub fn parse(text: &str, origin: &str) -> Result<Self> {
        let default_name = Path::new(origin).file_stem().unwrap_or_default().to_string_lossy();
        yaml::read(text, origin, |root| parse::plan(root, &default_name))
    }

    /// Applies settings from outside the file.
    pub fn apply(&mut self, overrides: &Overrides) -> Result<()> {
        let group = &mut self.group;
        for (lines, extra) in [
            (&mut group.server_config, &overrides.server_config),
            (&mut group.sentinel_config, &overrides.sentinel_config),
        ] {
            extra.iter().try_for_each(|line| check_config(line)).map_err(Error::Invalid)?;
            lines.extend_from_slice(extra);
        }
        for assignment in &overrides.expect {
            self.expect.assign(assignment).map_err(Error::Invalid)?;
        }
        self.workload.kind = overrides.workload.unwrap_or(self.workload.kind);
        self.expect.check_against(self.workload.kind).map_err(Error::Invalid)
    }

    /// Every node and client, and last the user's application.
    pub fn hosts(&self) -> Vec<Host> {
        let servers = (0..=self.group.replicas).map(Host::Server);
        let sentinels = (0..self.group.sentinels).map(Host::Sentinel);
        let clients = (0..self.workload.clients).map(Host::Client);
        servers.chain(sentinels).chain(clients).chain([Host::App]).collect()
    }

    /// The steps to run, with each `chaos` replaced by what it draws from `seed`.
    pub fn schedule(&self, seed: u64) -> Vec<Step> {
        chaos::expand(self, seed)
    }

    /// How long an `await` waits by default: enough for Redis to leave TILT and retry an election.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(60) + self.group.down_after + self.group.failover_timeout * 2
    }
}
