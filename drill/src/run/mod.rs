//! Runs one drill on real processes.

mod app;
mod director;
mod stage;
mod switchover;
mod workload;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub use app::{App, Ending, Endpoints, Exec};
use director::{Director, Tally};
use stage::Stage;
pub use stage::{Impairment, ImpairmentKind};
use workload::Clients;

use crate::error::Context;
use crate::launch::{GroupBuilder, Workdir};
use crate::network::{Direct, Network, Proxy};
use crate::plan::{Plan, Step};
use crate::report::{Report, Setting};
use crate::watch::Entry;
use crate::{Error, Group, Program, Result};

/// Someone who follows a drill as it runs.
pub trait Audience {
    /// Something happened.
    fn entry(&mut self, _entry: &Entry) {}
    /// The user's program printed a line.
    fn output(&mut self, _line: &str) {}
    /// Time has passed. This is called many times a second.
    fn progress(&mut self, _progress: &Progress<'_>) {}
}

/// Nobody.
impl Audience for () {}

/// How far a drill has come.
#[derive(Debug)]
pub struct Progress<'a> {
    /// The time since the group was ready.
    pub at: Duration,
    /// What the drill is doing.
    pub activity: &'a str,
    /// How many writes have been confirmed.
    pub confirmed_writes: u64,
}

/// What drills are run on, and with which seed.
#[derive(Clone, Debug)]
pub struct Runner {
    /// The servers run these in turn.
    pub servers: Vec<Program>,
    /// The sentinels run these in turn.
    pub sentinels: Vec<Program>,
    /// Decides what `chaos` does.
    pub seed: u64,
    /// Where each run makes its directory.
    pub logs: PathBuf,
    /// Whether that directory stays even if the drill passes.
    pub keep_logs: bool,
    /// Set this to end a run early, with [`Error::Interrupted`].
    pub interrupted: Arc<AtomicBool>,
}

impl Runner {
    /// Runs drills on these programs, with a new seed.
    pub fn new(servers: Vec<Program>, sentinels: Vec<Program>) -> Self {
        Self {
            servers,
            sentinels,
            seed: rand::random::<u32>().into(),
            logs: std::env::temp_dir(),
            keep_logs: false,
            interrupted: Arc::default(),
        }
    }

    /// Runs a drill. A missed expectation is in the report; an error means that it could not be run.
    pub fn run(
        &self,
        plan: &Plan,
        app: Option<&mut dyn App>,
        audience: &mut dyn Audience,
    ) -> Result<Report> {
        let network: Box<dyn Network> = if plan.schedule(self.seed).iter().any(Step::shapes_traffic)
        {
            Box::new(Proxy::new()?)
        } else {
            Box::new(Direct)
        };
        self.run_on(network, plan, app, audience)
    }

    /// As [`run`](Self::run), on a network of the caller's.
    pub fn run_on(
        &self,
        network: Box<dyn Network>,
        plan: &Plan,
        app: Option<&mut dyn App>,
        audience: &mut dyn Audience,
    ) -> Result<Report> {
        let workdir = Arc::new(Workdir::inside(&self.logs)?);
        match self.run_in(&workdir, network, plan, app, audience) {
            Ok(mut report) => {
                if self.keep_logs || !report.passed() {
                    let logs = workdir.keep();
                    report
                        .save_records(logs)
                        .context(format_args!("write to {}", logs.display()))?;
                    report.logs = Some(logs.to_owned());
                }
                Ok(report)
            }
            Err(Error::Interrupted) if !self.keep_logs => Err(Error::Interrupted),
            Err(cause) if !workdir.holds_logs() => Err(cause),
            Err(cause) => Err(Error::Aborted { cause: cause.into(), logs: workdir.keep().into() }),
        }
    }

    fn run_in(
        &self,
        workdir: &Arc<Workdir>,
        mut network: Box<dyn Network>,
        plan: &Plan,
        mut app: Option<&mut dyn App>,
        audience: &mut dyn Audience,
    ) -> Result<Report> {
        let group = self.group(plan)?.workdir(workdir).start_at(|node| network.place(node))?;
        let software = group.hosts().map(|(host, node)| Ok((host, node.info()?.software())));
        let setting = Setting {
            plan: plan.clone(),
            seed: self.seed,
            schedule: plan.schedule(self.seed),
            software: software.collect::<Result<_>>()?,
        };
        let endpoints = Endpoints::of(&group);
        let stage = Stage::new(plan, group, network)?;
        if let Some(app) = &mut app {
            app.start(&endpoints, workdir.path())?;
        }
        let clients =
            Clients::start(&plan.workload, &endpoints, &*stage.network, &stage.journal, self.seed);
        let (interrupted, tally) = (&*self.interrupted, Tally::default());
        let director = Director { clients, stage, plan, app, audience, interrupted, tally };
        let (evidence, history) = director.perform(&setting.schedule)?;
        Ok(Report::new(setting, evidence, history))
    }

    fn group(&self, plan: &Plan) -> Result<GroupBuilder> {
        let ([server, ..], [sentinel, ..]) = (&self.servers[..], &self.sentinels[..]) else {
            return Err(Error::Invalid("a drill needs a server and a sentinel to run".into()));
        };
        let group = &plan.group;
        Ok(Group::builder(server, sentinel)
            .server_programs(self.servers.clone())
            .sentinel_programs(self.sentinels.clone())
            .name(&group.name)
            .replicas(group.replicas)
            .sentinels(group.sentinels)
            .quorum(group.quorum)
            .down_after(group.down_after)
            .failover_timeout(group.failover_timeout)
            .server_config(group.server_config.join("\n"))
            .sentinel_config(group.sentinel_config.join("\n")))
    }
}
