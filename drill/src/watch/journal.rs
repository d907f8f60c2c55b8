//! Everything that happened, in order.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::plan::Host;

/// Later entries are dropped, so that a sentinel that never stops talking cannot fill memory.
const MAX_ENTRIES: usize = 1_000_000;

/// Something that happened, and when.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// The time since the journal was opened.
    pub at: Duration,
    /// What it was.
    pub what: Happening,
}

/// Something that happened.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Happening {
    /// The drill began the step `verb`, written as `text`, whose names then meant `hosts`.
    Fault { verb: &'static str, text: String, hosts: Vec<Host> },
    /// A sentinel published an event.
    Event(SentinelEvent),
    /// A `node` entered a new `state`.
    State { node: Host, state: State },
    /// A `master` served a replica a resync of this `kind`.
    Resync { master: Host, kind: Resync },
    /// A remark of the drill's.
    Note(String),
}

/// An event of a sentinel's, with the nodes that it mentions recognised.
#[derive(Clone, Debug, PartialEq)]
pub struct SentinelEvent {
    /// Who published it.
    pub sentinel: Host,
    /// Its channel, such as `+sdown`.
    pub name: String,
    /// Its message, as published.
    pub payload: String,
    /// The nodes in the message, in order. The first is what the event is about.
    pub about: Vec<Host>,
    /// The message in short, with names for addresses.
    pub summary: String,
}

/// What a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// A server that says it is a master.
    Master,
    /// A replica whose link to its master is up.
    Replica,
    /// A replica that is connecting or syncing.
    Unlinked,
    /// A sentinel that runs.
    Running,
    /// Frozen.
    Stopped,
    /// With no process.
    Down,
}

/// How a replica caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resync {
    /// From a snapshot.
    Full,
    /// From the backlog.
    Partial,
}

/// A list of [`Entry`] that several threads add to and wait on. It is also the drill's clock.
#[derive(Debug)]
pub struct Journal {
    opened: Instant,
    entries: Mutex<Vec<Entry>>,
    grown: Condvar,
}

impl Default for Journal {
    fn default() -> Self {
        Self { opened: Instant::now(), entries: Mutex::default(), grown: Condvar::new() }
    }
}

impl Journal {
    /// The time since it was opened.
    pub fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    /// Adds an entry for this moment.
    pub fn record(&self, what: Happening) {
        let mut entries = self.entries();
        if entries.len() < MAX_ENTRIES {
            entries.push(Entry { at: self.now(), what });
            self.grown.notify_all();
        }
    }

    /// All the entries. Nothing can be recorded while this is held.
    pub fn entries(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The entries after the first `known`, waiting up to `timeout` for there to be any.
    pub fn after(&self, known: usize, timeout: Duration) -> Vec<Entry> {
        let waited =
            self.grown.wait_timeout_while(self.entries(), timeout, |all| all.len() <= known);
        let (entries, _) = waited.unwrap_or_else(PoisonError::into_inner);
        entries.get(known..).unwrap_or_default().to_vec()
    }
}

/// Picks the entries that tell the story to someone who watches: the main events, each from the first
/// sentinel to publish it.
#[derive(Debug, Default)]
pub struct Highlights {
    /// For each event and its gist, who has published it since it was last shown.
    publishers: HashMap<(String, String), Vec<Host>>,
}

impl Highlights {
    /// Whether to show this entry. Every entry must be offered, in order.
    pub fn admit(&mut self, entry: &Entry) -> bool {
        const MAX_REMEMBERED: usize = 1000;
        const ROUTINE: [&str; 9] = [
            "+new-epoch",
            "+vote-for-leader",
            "+failover-state-",
            "+selected-slave",
            "+slave",
            "+config-update-from",
            "+role-change",
            "-role-change",
            "-odown",
        ];
        let event = match &entry.what {
            Happening::Event(event) => event,
            Happening::Fault { .. } => {
                self.publishers.clear();
                return true;
            }
            _ => return true,
        };
        if ROUTINE.iter().any(|prefix| event.name.starts_with(prefix)) {
            return false;
        }
        let gist = event.summary.split(" #quorum").next().unwrap_or_default().to_owned();
        if self.publishers.len() >= MAX_REMEMBERED {
            self.publishers.clear();
        }
        let publishers = self.publishers.entry((event.name.clone(), gist)).or_default();
        if publishers.contains(&event.sentinel) || event.name == "+elected-leader" {
            publishers.clear();
        }
        publishers.push(event.sentinel);
        publishers.len() == 1
    }
}

impl Happening {
    /// Whom it comes from, unless that is the drill.
    pub fn source(&self) -> Option<Host> {
        match self {
            Self::Fault { .. } | Self::Note(_) => None,
            Self::Event(event) => Some(event.sentinel),
            Self::State { node, .. } | Self::Resync { master: node, .. } => Some(*node),
        }
    }
}

/// What follows the [`source`](Happening::source) in a line of output.
impl fmt::Display for Happening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fault { text, .. } | Self::Note(text) => f.write_str(text),
            Self::Event(event) => write!(f, "{} {}", event.name, event.summary),
            Self::State { state, .. } => f.write_str(match state {
                State::Master => "is master",
                State::Replica => "is a replica, in sync",
                State::Unlinked => "is a replica, with its link down",
                State::Running => "is running",
                State::Stopped => "is frozen",
                State::Down => "is down",
            }),
            Self::Resync { kind: Resync::Full, .. } => f.write_str("served a full resync"),
            Self::Resync { kind: Resync::Partial, .. } => f.write_str("served a partial resync"),
        }
    }
}

impl State {
    /// One word for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Replica => "replica",
            Self::Unlinked => "unlinked",
            Self::Running => "running",
            Self::Stopped => "stopped",
            Self::Down => "down",
        }
    }
}
