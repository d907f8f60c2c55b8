//! The names by which steps refer to nodes and clients.

use std::fmt;

use super::Plan;
use super::yaml::unknown;

/// One participant in a drill. Indexes count from 0, and names from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    /// A data server. The first starts as the master.
    Server(usize),
    /// A sentinel.
    Sentinel(usize),
    /// One of the workload's clients.
    Client(usize),
    /// The user's own program, and anyone else who connects.
    App,
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Server(index) => format!("server-{}", index + 1),
            Self::Sentinel(index) => format!("sentinel-{}", index + 1),
            Self::Client(index) => format!("client-{}", index + 1),
            Self::App => "app".into(),
        })
    }
}

/// A name in a step. Roles are looked up when the step runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// One host, by its own name.
    Host(Host),
    /// The server that the sentinels name.
    Master,
    /// One of the other servers, in the order of their names.
    Replica(usize),
    /// The sentinel that was last elected.
    Leader,
    /// Every server.
    Servers,
    /// Every server but the master.
    Replicas,
    /// Every sentinel.
    Sentinels,
    /// Every client of the workload.
    Clients,
}

impl Target {
    pub(super) fn parse(word: &str, plan: &Plan) -> Result<Self, String> {
        let mut all = vec![Self::Master];
        all.extend((0..plan.group.replicas).map(Self::Replica));
        all.extend(plan.hosts().into_iter().map(Self::Host));
        all.extend([Self::Leader, Self::Servers, Self::Replicas, Self::Sentinels, Self::Clients]);
        let names: Vec<String> = all.iter().map(Self::to_string).collect();
        if let Some(index) = names.iter().position(|name| name.eq_ignore_ascii_case(word)) {
            return Ok(all[index]);
        }
        let stem = word.trim_end_matches(|c: char| c.is_ascii_digit());
        match names.iter().rfind(|name| stem.ends_with('-') && name.starts_with(stem)) {
            Some(last) => Err(format!("there is no `{word}`: they run from `{stem}1` to `{last}`")),
            None => {
                Err(unknown("name", word, &names.iter().map(String::as_str).collect::<Vec<_>>()))
            }
        }
    }

    /// Whether it can only mean servers and sentinels.
    pub(super) fn is_nodes(self) -> bool {
        !matches!(self, Self::Clients | Self::Host(Host::Client(_) | Host::App))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(host) => host.fmt(f),
            Self::Master => f.write_str("master"),
            Self::Replica(index) => write!(f, "replica-{}", index + 1),
            Self::Leader => f.write_str("leader"),
            Self::Servers => f.write_str("servers"),
            Self::Replicas => f.write_str("replicas"),
            Self::Sentinels => f.write_str("sentinels"),
            Self::Clients => f.write_str("clients"),
        }
    }
}

/// The names in one place of a step.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Targets(pub Vec<Target>);

impl From<Target> for Targets {
    fn from(target: Target) -> Self {
        Self(vec![target])
    }
}

impl fmt::Display for Targets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_slice() {
            [only] => only.fmt(f),
            all => {
                write!(f, "[{}]", all.iter().map(Target::to_string).collect::<Vec<_>>().join(", "))
            }
        }
    }
}
