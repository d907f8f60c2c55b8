//! What a server keeps on disk about itself.

use std::fmt;
use std::str::FromStr;

use super::ids::OrDash;
use super::{Epoch, GenerationId, GroupId, NodeId, VoterSet};
use crate::Offset;

/// What a restart can expect of the data on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    /// It may lack writes that the server acknowledged.
    Lossy,
    /// The server acknowledges only what it has synced.
    Synced,
    /// The server stopped cleanly, with everything up to this offset saved.
    ClosedAt(Offset),
}

/// A group's servers, as a sentinel last listed them. A sentinel that has lost its own state finds
/// the group again by these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupLayout {
    /// The sentinels' epoch in which the master was chosen.
    pub epoch: Epoch,
    /// The host and port of each server, the master first.
    pub servers: Vec<(String, u16)>,
}

impl GroupLayout {
    /// The most servers that a layout may list.
    pub const MAX_SERVERS: usize = 32;
}

impl fmt::Display for GroupLayout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.epoch.fmt(f)?;
        self.servers.iter().try_for_each(|(host, port)| write!(f, " {host}:{port}"))
    }
}

impl FromStr for GroupLayout {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        // A host goes into the state file and into `INFO`, and must not break up a line of either.
        let is_host = |host: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:%".contains(c);
            (1..=255).contains(&host.len()) && host.chars().all(is_allowed)
        };
        let address = |word: &str| {
            let (host, port) = word.rsplit_once(':').filter(|(host, _)| is_host(host))?;
            Some((host.to_owned(), port.parse().ok()?))
        };
        let mut words = text.split(' ');
        let epoch = words.next().ok_or(())?.parse()?;
        let servers: Vec<_> =
            words.take(Self::MAX_SERVERS + 1).map(address).collect::<Option<_>>().ok_or(())?;
        (1..=Self::MAX_SERVERS)
            .contains(&servers.len())
            .then_some(Self { epoch, servers })
            .ok_or(())
    }
}

/// The state file: a line for each field, after `version 1`. The lines after `log` are optional, and
/// a reader skips lines that it does not know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The server.
    pub node: NodeId,
    /// The group whose data it holds.
    pub group: Option<GroupId>,
    /// The highest epoch that it has accepted.
    pub promise: Epoch,
    /// The last voters that it has heard of. The quorum rules are in force while there are any.
    pub voter_set: Option<VoterSet>,
    /// Whether a Picket sentinel has ever watched it.
    pub is_supervised: bool,
    /// What a restart can expect.
    pub log: LogState,
    /// The period of quorum durability that it saw a master end. To a sentinel this proves that the
    /// group is async again.
    pub ended: Option<GenerationId>,
    /// Whether its data lacks a write of the master's, although its offset is past that write.
    pub has_diverged: bool,
    /// Whether the last master that it followed had voters, whether or not they bind this server.
    pub follows_voters: bool,
    /// Where the group's servers are.
    pub layout: Option<GroupLayout>,
}

impl Identity {
    /// A server with no past.
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            group: None,
            promise: Epoch(0),
            voter_set: None,
            is_supervised: false,
            log: LogState::Lossy,
            ended: None,
            has_diverged: false,
            follows_voters: false,
            layout: None,
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "version 1\nnode {}\ngroup {}\npromise {}",
            self.node,
            OrDash(&self.group),
            self.promise
        )?;
        writeln!(f, "voters {}\nsupervised {}", OrDash(&self.voter_set), self.is_supervised)?;
        match self.log {
            LogState::Lossy => writeln!(f, "log lossy"),
            LogState::Synced => writeln!(f, "log synced"),
            LogState::ClosedAt(offset) => writeln!(f, "log {offset}"),
        }?;
        self.ended.iter().try_for_each(|generation| writeln!(f, "ended {generation}"))?;
        if self.has_diverged {
            writeln!(f, "diverged true")?;
        }
        if self.follows_voters {
            writeln!(f, "follows-voters true")?;
        }
        self.layout.iter().try_for_each(|layout| writeln!(f, "layout {layout}"))
    }
}

impl FromStr for Identity {
    /// The field that is missing or wrong.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        fn value<'a>(text: &'a str, name: &str) -> Option<&'a str> {
            text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).map(str::trim)
        }
        fn optional<T: FromStr>(text: &str, name: &'static str) -> Result<Option<T>, &'static str> {
            let value = value(text, name).filter(|&value| value != "-");
            value.map(|value| value.parse().map_err(|_| name)).transpose()
        }
        fn parse<T: FromStr>(text: &str, name: &'static str) -> Result<Option<T>, &'static str> {
            value(text, name).ok_or(name).and_then(|_| optional(text, name))
        }
        fn required<T: FromStr>(text: &str, name: &'static str) -> Result<T, &'static str> {
            optional(text, name)?.ok_or(name)
        }
        if required::<u32>(text, "version")? != 1 {
            return Err("version");
        }
        Ok(Self {
            node: required(text, "node")?,
            group: parse(text, "group")?,
            promise: required(text, "promise")?,
            voter_set: parse(text, "voters")?,
            is_supervised: required(text, "supervised")?,
            log: match required::<String>(text, "log")?.as_str() {
                "lossy" => LogState::Lossy,
                "synced" => LogState::Synced,
                offset => LogState::ClosedAt(Offset::parse(offset.as_bytes()).ok_or("log")?),
            },
            ended: optional(text, "ended")?,
            has_diverged: optional(text, "diverged")?.unwrap_or(false),
            follows_voters: optional(text, "follows-voters")?.unwrap_or(false),
            layout: optional(text, "layout")?,
        })
    }
}
