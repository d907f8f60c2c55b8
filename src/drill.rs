//! The stable face of the drill crate.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::Duration;
use std::{fmt, panic, slice, thread};

use picket_drill::Program;
use picket_drill::plan::{Overrides, Plan};
use picket_drill::report::{self, html, json, junit};
use picket_drill::run::{App, Ending, Endpoints, Runner};

use crate::builtin;

/// A drill, and what to run it on.
#[derive(Clone, Debug)]
#[must_use]
pub struct Drill {
    plan: Plan,
    overrides: Overrides,
    runner: Runner,
}

impl Drill {
    /// One of the drills that `picket drill --list` describes.
    pub fn builtin(name: &str) -> Result<Self, Error> {
        builtin::plan(name).map(Self::new).map_err(Error)
    }

    /// The drill in a file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Plan::load(path.as_ref()).map(Self::new).map_err(Error)
    }

    /// The drill that a file with this text would hold.
    pub fn from_yaml(text: &str) -> Result<Self, Error> {
        Plan::parse(text, "drill").map(Self::new).map_err(Error)
    }

    fn new(plan: Plan) -> Self {
        Self { plan, overrides: Overrides::default(), runner: Runner::new(Vec::new(), Vec::new()) }
    }

    /// Runs this server, not the `picket-server` in `PATH`. Given several, the servers run them in turn.
    pub fn server(mut self, path: impl Into<PathBuf>) -> Self {
        self.runner.servers.push(Program::new(path));
        self
    }

    /// Runs this sentinel, not the `picket-sentinel` in `PATH`. Given several, they are run in turn.
    pub fn sentinel(mut self, path: impl Into<PathBuf>) -> Self {
        self.runner.sentinels.push(Program::new(path));
        self
    }

    /// Adds a line to every server's config.
    pub fn server_config(mut self, line: impl Into<String>) -> Self {
        self.overrides.server_config.push(line.into());
        self
    }

    /// Adds a line to every sentinel's config.
    pub fn sentinel_config(mut self, line: impl Into<String>) -> Self {
        self.overrides.sentinel_config.push(line.into());
        self
    }

    /// Replaces one entry of the drill's `expect` section.
    pub fn expect(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.overrides.expect.push(format!("{name}={value}"));
        self
    }

    /// Fixes what `chaos` draws. The default is a new seed for each `Drill`.
    pub fn seed(mut self, seed: u64) -> Self {
        self.runner.seed = seed;
        self
    }

    /// Runs the drill. A missed expectation is in the report; an error means that it could not be run.
    pub fn run(&self) -> Result<Report, Error> {
        self.run_beside(None)
    }

    /// Runs the drill while `app` runs on this thread, from just before the first step. The drill ends
    /// only once `app` has returned, and fails if it returned an error.
    pub fn run_with<E: fmt::Display>(
        &self,
        app: impl FnOnce(&Group) -> Result<(), E>,
    ) -> Result<Report, Error> {
        let (started, group) = mpsc::channel();
        let (finished, outcome) = mpsc::channel();
        let mut caller = Caller { started, outcome, is_over: Arc::default() };
        thread::scope(move |scope| {
            let drill = scope.spawn(move || self.run_beside(Some(&mut caller)));
            if let Ok(group) = group.recv() {
                // If the drill has given up meanwhile, its own error is the one to return.
                let _ = finished.send(app(&group).map_err(|error| error.to_string()));
            }
            drill.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
        })
    }

    fn run_beside(&self, app: Option<&mut dyn App>) -> Result<Report, Error> {
        let (mut plan, mut runner) = (self.plan.clone(), self.runner.clone());
        plan.apply(&self.overrides).map_err(Error)?;
        for (programs, ours) in
            [(&mut runner.servers, "picket-server"), (&mut runner.sentinels, "picket-sentinel")]
        {
            if programs.is_empty() {
                programs.push(Program::new(ours));
            }
        }
        runner.run(&plan, app, &mut ()).map(Report).map_err(Error)
    }
}

/// The group under drill, as an application is told of it.
#[derive(Clone, Debug)]
pub struct Group {
    endpoints: Endpoints,
    is_over: Arc<AtomicBool>,
}

impl Group {
    /// The name to ask the sentinels for.
    pub fn name(&self) -> &str {
        &self.endpoints.name
    }

    /// The sentinels' addresses.
    pub fn sentinels(&self) -> &[SocketAddr] {
        &self.endpoints.sentinels
    }

    /// The servers' addresses. The first starts as the master.
    pub fn servers(&self) -> &[SocketAddr] {
        &self.endpoints.servers
    }

    /// Whether the steps are over and the group has had its time to recover. It then stays up until
    /// the application returns, so this is the time to check what was written.
    pub fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }
}

/// The thread that called [`Drill::run_with`], as the drill sees it.
struct Caller {
    started: Sender<Group>,
    outcome: Receiver<Result<(), String>>,
    is_over: Arc<AtomicBool>,
}

impl App for Caller {
    fn start(&mut self, endpoints: &Endpoints, _logs: &Path) -> picket_drill::Result<()> {
        let group = Group { endpoints: endpoints.clone(), is_over: Arc::clone(&self.is_over) };
        self.started.send(group).map_err(|_| picket_drill::Error::Interrupted)
    }

    fn poll(&mut self, _show: &mut dyn FnMut(&str)) -> picket_drill::Result<Option<Ending>> {
        let (success, description) = match self.outcome.try_recv() {
            Ok(Ok(())) => (true, "success".into()),
            Ok(Err(error)) => (false, error),
            Err(TryRecvError::Disconnected) => (false, "it panicked".into()),
            Err(TryRecvError::Empty) => return Ok(None),
        };
        Ok(Some(Ending { success, description }))
    }

    fn wind_down(&mut self) -> picket_drill::Result<()> {
        self.is_over.store(true, Ordering::Relaxed);
        Ok(())
    }
}

/// An application that loops until the end must also be let go by a drill that gives up.
impl Drop for Caller {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

/// What a drill found. It displays as `picket drill` prints it.
#[derive(Clone)]
#[must_use = "a drill that missed its expectations still returns a report"]
pub struct Report(report::Report);

impl Report {
    /// Whether every expectation was met.
    pub fn passed(&self) -> bool {
        self.0.passed()
    }

    /// How many writes of the drill's own clients were confirmed.
    pub fn confirmed_writes(&self) -> u64 {
        self.0.writes().confirmed
    }

    /// How many of those are gone. It is `None` for the `register` workload, which does not count
    /// them, and if no master was left to ask.
    pub fn lost_writes(&self) -> Option<u64> {
        self.0.lost_writes()
    }

    /// The longest time in which none of their writes was confirmed.
    pub fn longest_outage(&self) -> Duration {
        self.0.longest_outage()
    }

    /// How often the master changed.
    pub fn failovers(&self) -> usize {
        self.0.failovers.len()
    }

    /// Where the logs were kept, if the drill failed.
    pub fn logs(&self) -> Option<&Path> {
        self.0.logs.as_deref()
    }

    /// All that was measured, as `picket drill --json` writes it.
    pub fn to_json(&self) -> String {
        json::render(slice::from_ref(&self.0), None)
    }

    /// What `picket drill --junit` writes.
    pub fn to_junit(&self) -> Result<String, Error> {
        junit::render(slice::from_ref(&self.0), None).map_err(Error)
    }

    /// The page that `picket drill --html` writes.
    pub fn to_html(&self) -> Result<String, Error> {
        html::render(slice::from_ref(&self.0), None).map_err(Error)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0)
    }
}

/// The whole history would bury the verdict.
impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Why a drill could not be read or run.
#[derive(Debug)]
pub struct Error(picket_drill::Error);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}
