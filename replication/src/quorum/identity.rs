//! What a server keeps on disk about itself.

use std::fmt;
use std::str::FromStr;

use super::ids::OrDash;
use super::{Electorate, Epoch, GroupId, NodeId};
use crate::Offset;

/// What a restart can expect of the data on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    /// It may lack writes that the server vouched for.
    Lossy,
    /// The server vouches only for what it has synced.
    Synced,
    /// The server stopped cleanly, with everything up to this offset saved.
    ClosedAt(Offset),
}

/// The state file: a line for each field, after `version 1`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The server.
    pub node: NodeId,
    /// The group whose data it holds.
    pub group: Option<GroupId>,
    /// The highest epoch that it has accepted.
    pub promise: Epoch,
    /// The last voters that it has heard of. The quorum rules are in force while there are any.
    pub electorate: Option<Electorate>,
    /// Whether a Picket sentinel has ever watched it.
    pub is_supervised: bool,
    /// What a restart can expect.
    pub log: LogState,
}

impl Identity {
    /// A server with no past.
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            group: None,
            promise: Epoch(0),
            electorate: None,
            is_supervised: false,
            log: LogState::Lossy,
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
        writeln!(f, "voters {}\nsupervised {}", OrDash(&self.electorate), self.is_supervised)?;
        match self.log {
            LogState::Lossy => writeln!(f, "log lossy"),
            LogState::Synced => writeln!(f, "log synced"),
            LogState::ClosedAt(offset) => writeln!(f, "log {offset}"),
        }
    }
}

impl FromStr for Identity {
    /// The field that is missing or wrong.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        fn parse<T: FromStr>(text: &str, name: &'static str) -> Result<Option<T>, &'static str> {
            let value = text
                .lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
                .ok_or(name)?
                .trim();
            if value == "-" { Ok(None) } else { value.parse().map(Some).map_err(|_| name) }
        }
        fn required<T: FromStr>(text: &str, name: &'static str) -> Result<T, &'static str> {
            parse(text, name)?.ok_or(name)
        }
        if required::<u32>(text, "version")? != 1 {
            return Err("version");
        }
        Ok(Self {
            node: required(text, "node")?,
            group: parse(text, "group")?,
            promise: required(text, "promise")?,
            electorate: parse(text, "voters")?,
            is_supervised: required(text, "supervised")?,
            log: match required::<String>(text, "log")?.as_str() {
                "lossy" => LogState::Lossy,
                "synced" => LogState::Synced,
                offset => LogState::ClosedAt(Offset::parse(offset.as_bytes()).ok_or("log")?),
            },
        })
    }
}
