//! Follows a running group, and writes what happens in it to a [`Journal`].

mod journal;
mod names;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use journal::{Entry, Happening, Highlights, Journal, Resync, SentinelEvent, State};
pub use names::Names;

use crate::launch::Dialer;
use crate::plan::Host;
use crate::{Events, Group, Info, Result};

/// How often a server is asked for its role, and how soon the watchers notice that they should end.
const POLL_PERIOD: Duration = Duration::from_millis(50);
const RECONNECT_PAUSE: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_millis(500);

/// A thread per node, each connected past any proxy, so that it sees both sides of a partition.
#[derive(Debug)]
pub struct Watcher {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    journal: Arc<Journal>,
    names: Names,
    servers: Vec<Mutex<ServerSeen>>,
    ending: AtomicBool,
}

/// What is known of one server.
#[derive(Debug, Default)]
struct ServerSeen {
    /// `None` from when it starts or resumes until it has answered.
    state: Option<State>,
    run_id: String,
    full_resyncs: i64,
    partial_resyncs: i64,
}

impl Watcher {
    /// Starts to follow `group`. Whatever happens after this returns is seen.
    pub fn start(group: &Group, journal: &Arc<Journal>) -> Result<Self> {
        let shared = Arc::new(Shared {
            journal: Arc::clone(journal),
            names: Names::of(group),
            servers: group.servers.iter().map(|_| Mutex::default()).collect(),
            ending: AtomicBool::new(false),
        });
        let mut watcher = Self { shared, threads: Vec::new() };
        for (index, server) in group.servers.iter().enumerate() {
            let info = server.info()?;
            // The syncs that formed the group are not news.
            watcher.shared.server(index).count_resyncs(&info);
            watcher.observe(index, &info);
            let (shared, dialer) = (Arc::clone(&watcher.shared), server.dialer());
            watcher.threads.push(thread::spawn(move || shared.poll_server(index, &dialer)));
        }
        for (index, sentinel) in group.sentinels.iter().enumerate() {
            let events = sentinel.events()?;
            watcher.note(Host::Sentinel(index), State::Running);
            let (shared, dialer) = (Arc::clone(&watcher.shared), sentinel.dialer());
            watcher.threads.push(thread::spawn(move || shared.follow(index, &dialer, events)));
        }
        Ok(watcher)
    }

    /// Records that a node is now [`State::Running`], [`State::Stopped`] or [`State::Down`].
    pub fn note(&self, node: Host, state: State) {
        if let Host::Server(index) = node {
            self.shared.server(index).state = Some(state).filter(|&state| state != State::Running);
            if state == State::Running {
                // Its role is recorded instead, as soon as it answers.
                return;
            }
        }
        self.shared.journal.record(Happening::State { node, state });
    }

    /// Takes in a server's `INFO` from outside the polling, as when it is about to be killed.
    pub fn observe(&self, server: usize, info: &Info) {
        self.shared.observe(server, info);
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.shared.ending.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            // A watcher that panicked has said so already.
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn server(&self, index: usize) -> MutexGuard<'_, ServerSeen> {
        self.servers[index].lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn goes_on(&self) -> bool {
        !self.ending.load(Ordering::Relaxed)
    }

    fn poll_server(&self, index: usize, dialer: &Dialer) {
        let mut connection = None;
        while self.goes_on() {
            // A change of role closes the connection, and is just what must not be seen late.
            for _attempt in 0..2 {
                connection = connection.or_else(|| dialer.connect(TIMEOUT).ok());
                match connection.as_mut().and_then(|client| client.info().ok()) {
                    Some(info) => {
                        self.observe(index, &info);
                        break;
                    }
                    None => connection = None,
                }
            }
            thread::sleep(POLL_PERIOD);
        }
    }

    fn observe(&self, index: usize, info: &Info) {
        let (node, mut seen) = (Host::Server(index), self.server(index));
        let state = match (&info["role"], &info["master_link_status"]) {
            ("master", _) => State::Master,
            (_, "up") => State::Replica,
            _ => State::Unlinked,
        };
        // A reply can have been on its way when the process was stopped or killed.
        let is_out = matches!(seen.state, Some(State::Stopped | State::Down));
        if !is_out && seen.state.replace(state) != Some(state) {
            self.journal.record(Happening::State { node, state });
        }
        for kind in seen.count_resyncs(info) {
            self.journal.record(Happening::Resync { master: node, kind });
        }
    }

    fn follow(&self, index: usize, dialer: &Dialer, events: Events) {
        let mut subscription = Some(events);
        while self.goes_on() {
            match subscription.as_mut().map(|events| events.next_within(POLL_PERIOD)) {
                Some(Ok(None)) => {}
                Some(Ok(Some(event))) => {
                    let event = self.names.interpret(Host::Sentinel(index), event);
                    self.journal.record(Happening::Event(event));
                }
                Some(Err(_)) | None => {
                    thread::sleep(RECONNECT_PAUSE);
                    subscription = dialer.connect(TIMEOUT).and_then(Events::subscribe).ok();
                }
            }
        }
    }
}

impl ServerSeen {
    /// The resyncs that it has served since it was last seen.
    fn count_resyncs(&mut self, info: &Info) -> Vec<Resync> {
        /// Keeps a wild counter from filling memory.
        const MOST_AT_ONCE: i64 = 1000;

        if self.run_id != info["run_id"] {
            *self = Self { state: self.state, run_id: info["run_id"].into(), ..Self::default() };
        }
        let mut resyncs = Vec::new();
        for (kind, field, counted) in [
            (Resync::Full, "sync_full", &mut self.full_resyncs),
            (Resync::Partial, "sync_partial_ok", &mut self.partial_resyncs),
        ] {
            let total = info.int(field).unwrap_or(0).max(*counted);
            resyncs.extend((0..MOST_AT_ONCE.min(total - *counted)).map(|_| kind));
            *counted = total;
        }
        resyncs
    }
}
