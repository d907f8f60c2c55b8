//! The things that a drill can do.

use std::fmt;
use std::time::Duration;

use super::Targets;
use super::chaos::Chaos;
use crate::time::show;

/// One entry of `steps`. It displays as it would be written in a file.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Lets time pass.
    Wait(Duration),
    /// Waits for a condition, and fails the drill if it does not come in time.
    Await {
        /// What for.
        condition: Condition,
        /// How long, if not [`Plan::patience`](super::Plan::patience).
        within: Option<Duration>,
    },
    /// Does something to the group.
    Fault(Fault),
    /// Stands for steps that are drawn from the seed before the drill starts.
    Chaos(Chaos),
}

/// What an `await` waits for.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    /// Every running node that is not cut off agrees on the master and follows it.
    Settled,
    /// A sentinel publishes the event of this name.
    Event(String),
}

/// Something done to the group, or undone.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// `SIGKILL`.
    Kill(Targets),
    /// `SIGTERM`, and a wait for the exit.
    Terminate(Targets),
    /// `SIGSTOP`.
    Stop(Targets),
    /// `SIGCONT`; with no targets, to all that are stopped.
    Resume(Targets),
    /// A start, after `SIGTERM` for those that run; with no targets, of all that are down.
    Restart(Targets),
    /// `SIGKILL`, then a start with an empty directory and the first config.
    Wipe(Targets),
    /// `SENTINEL FAILOVER`.
    Switchover,
    /// Any command.
    Command {
        /// Where to send it.
        on: Targets,
        /// The command and its arguments.
        words: Vec<String>,
    },
    /// Lets nothing pass over some links.
    Partition(Links),
    /// Holds up all that passes over some links.
    Delay(Links, Duration),
    /// Ends every partition and delay.
    Heal,
}

/// Some of the paths between hosts.
#[derive(Clone, Debug, PartialEq)]
pub struct Links {
    /// One side.
    pub from: Targets,
    /// The other side, or if empty, everyone else.
    pub to: Targets,
    /// Whether the way back is spared.
    pub one_way: bool,
}

impl Links {
    /// Both ways between `side` and everyone else.
    pub fn around(side: Targets) -> Self {
        Self { from: side, to: Targets::default(), one_way: false }
    }

    /// Whether they lie both ways between one side and everyone else.
    pub(crate) fn surround(&self) -> bool {
        self.to.0.is_empty() && !self.one_way
    }
}

impl Step {
    /// Whether it needs traffic to pass through something that the drill controls.
    pub(crate) fn shapes_traffic(&self) -> bool {
        matches!(self, Self::Fault(Fault::Partition(_) | Fault::Delay(..)))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Wait(time) => write!(f, "wait: {}", show(*time)),
            Self::Await { condition, within: None } => write!(f, "await: {condition}"),
            Self::Await { condition, within: Some(time) } => {
                write!(f, "await: {{for: {condition}, within: {}}}", show(*time))
            }
            Self::Fault(fault) => fault.fmt(f),
            Self::Chaos(chaos) => chaos.fmt(f),
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Settled => "settled",
            Self::Event(name) => name,
        })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.verb())?;
        match self {
            Self::Switchover | Self::Heal => Ok(()),
            Self::Resume(targets) | Self::Restart(targets) if targets.0.is_empty() => Ok(()),
            Self::Kill(targets)
            | Self::Terminate(targets)
            | Self::Stop(targets)
            | Self::Resume(targets)
            | Self::Restart(targets)
            | Self::Wipe(targets) => write!(f, ": {targets}"),
            // Arguments may be secret.
            Self::Command { on, words } => {
                let name = words.first().map(|name| name.escape_debug().to_string());
                let rest = if words.len() > 1 { " ..." } else { "" };
                write!(f, ": {{on: {on}, run: {}{rest}}}", name.unwrap_or_default())
            }
            Self::Partition(links) if links.surround() => write!(f, ": {}", links.from),
            Self::Partition(links) => write!(f, ": {{{links}}}"),
            Self::Delay(links, by) => write!(f, ": {{{links}, by: {}}}", show(*by)),
        }
    }
}

impl Fault {
    /// Its name in a file.
    pub fn verb(&self) -> &'static str {
        match self {
            Self::Kill(_) => "kill",
            Self::Terminate(_) => "terminate",
            Self::Stop(_) => "stop",
            Self::Resume(_) => "resume",
            Self::Restart(_) => "restart",
            Self::Wipe(_) => "wipe",
            Self::Switchover => "switchover",
            Self::Command { .. } => "command",
            Self::Partition(_) => "partition",
            Self::Delay(..) => "delay",
            Self::Heal => "heal",
        }
    }
}

impl fmt::Display for Links {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "from: {}", self.from)?;
        if !self.to.0.is_empty() {
            write!(f, ", to: {}", self.to)?;
        }
        f.write_str(if self.one_way { ", one_way: true" } else { "" })
    }
}
