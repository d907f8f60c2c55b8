//! Takes a drill through its steps and its ending, while keeping the audience told.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::stage::Stage;
use super::switchover::{self, Switchover};
use super::workload::{self, Clients};
use super::{App, Audience, Ending, Progress};
use crate::dataset::Dataset;
use crate::judge::Operation;
use crate::launch::NodeState;
use crate::plan::{Condition, Fault, Plan, Step};
use crate::report::Evidence;
use crate::time::show;
use crate::watch::Happening;
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(20);
/// How long the replicas get to catch up once the writes have stopped.
const CATCH_UP: Duration = Duration::from_secs(15);
/// How long the group gets to recover once a step has failed, and with it the drill.
const LAST_CHANCE: Duration = Duration::from_secs(5);

/// What came of something that the group under test may fail at. The error around it, if any, is the
/// drill's own.
type Attempt<T> = Result<Result<T, String>>;

pub(super) struct Director<'a, 'app> {
    pub(super) clients: Clients,
    pub(super) stage: Stage,
    pub(super) plan: &'a Plan,
    pub(super) app: Option<&'a mut (dyn App + 'app)>,
    pub(super) audience: &'a mut dyn Audience,
    pub(super) interrupted: &'a AtomicBool,
    pub(super) tally: Tally,
}

/// What the director has seen so far.
#[derive(Default)]
pub(super) struct Tally {
    /// How many of the journal's entries the audience has had.
    told: usize,
    /// How many entries are too old for an `await`.
    stale: usize,
    activity: String,
    crashes: Vec<String>,
    app_ending: Option<Ending>,
}

impl Director<'_, '_> {
    pub(super) fn perform(mut self, schedule: &[Step]) -> Result<(Evidence, Vec<Operation>)> {
        // Nobody needs to be told the states that every group starts in.
        self.tally.told = self.stage.journal.entries().len();
        self.stage
            .journal
            .record(Happening::Note("the group is up, with server-1 as master".into()));
        self.await_writes("every client's first write", self.plan.patience())?
            .map_err(Error::Invalid)?;
        let started = self.stage.journal.now();
        let steps = self.run_steps(schedule)?;
        let repairs = self.repair()?;
        let steps = if steps.is_ok() { self.await_switchover()? } else { steps };
        let recovery = match repairs {
            Ok(()) => {
                self.recover(if steps.is_ok() { self.plan.patience() } else { LAST_CHANCE })?
            }
            Err(why) => Err(why),
        };
        self.await_app()?;

        let ended = self.stage.journal.now();
        let mut history = self.clients.finish()?;
        let master = self.stage.master();
        let equal_data = match recovery {
            Ok(()) => self.compare_data(master)?,
            Err(_) => Err("not compared, as the group did not recover".into()),
        };
        let damage = self.stage.group.servers[master].client().and_then(|client| {
            let kind = self.plan.workload.kind;
            workload::audit(kind, &mut history, (master, client), &self.stage.journal)
        });
        self.stage.count_resyncs(&self.plan.hosts());
        self.tick(Duration::ZERO)?;

        let entries = self.stage.journal.entries().clone();
        let evidence = Evidence {
            during: started..ended,
            entries,
            impairments: self.stage.impairments,
            steps,
            recovery,
            crashes: self.tally.crashes,
            app: self.tally.app_ending,
            damage: damage.map_err(|error| format!("not judged: {error}")),
            equal_data,
        };
        Ok((evidence, history))
    }

    fn run_steps(&mut self, schedule: &[Step]) -> Attempt<()> {
        for (index, step) in schedule.iter().enumerate() {
            self.tally.activity = format!("step {} of {}, {step}", index + 1, schedule.len());
            if let Err(why) = self.run_step(step)? {
                self.stage.switchover = None;
                return Ok(Err(format!("step {} ({step}): {why}", index + 1)));
            }
            if *step == Step::Fault(Fault::Switchover)
                && switchover::is_meant_to_fail(self.plan, &schedule[index + 1..])
            {
                self.stage.switchover = None;
            }
        }
        Ok(Ok(()))
    }

    fn run_step(&mut self, step: &Step) -> Attempt<()> {
        match step {
            Step::Wait(time) => {
                let until = self.stage.journal.now() + *time;
                while let Some(left) = until.checked_sub(self.stage.journal.now()) {
                    if let Err(why) = self.stage.follow_switchover() {
                        return Ok(Err(why));
                    }
                    self.tick(left.min(TICK))?;
                }
                Ok(Ok(()))
            }
            Step::Await { condition, within } => {
                let within = within.unwrap_or(self.plan.patience());
                match condition {
                    Condition::Settled => self.await_settled(within),
                    Condition::Event(name) => self.await_event(name, within),
                }
            }
            Step::Fault(fault) => {
                self.tally.stale = self.stage.journal.entries().len();
                if let Err(why) = self.make_way_for(fault)? {
                    return Ok(Err(why));
                }
                Ok(self.stage.inflict(fault).map_err(|error| error.to_string()))
            }
            Step::Chaos(_) => Err(Error::Invalid("chaos must be drawn before it is run".into())),
        }
    }

    /// A fault that comes during a switchover's first attempt is meant to land in it, and what comes
    /// of that is the drill's finding. After a setback, it was meant to follow the switch.
    fn make_way_for(&mut self, fault: &Fault) -> Attempt<()> {
        if *fault == Fault::Switchover {
            return self.await_switchover();
        }
        if !switchover::disturbs(fault) {
            return Ok(Ok(()));
        }
        if !self.stage.switchover.as_ref().is_some_and(Switchover::has_faltered) {
            self.stage.switchover = None;
            return Ok(Ok(()));
        }
        let switched = self.await_switchover()?;
        self.tally.stale = self.stage.journal.entries().len();
        Ok(switched)
    }

    fn await_switchover(&mut self) -> Attempt<()> {
        let switched = self.until("the switchover", self.plan.patience(), |this| {
            this.stage.switchover.as_ref().map_or(Ok(()), |_| Err("the master is still the same"))
        });
        self.stage.switchover = None;
        switched
    }

    /// Mends the network, and wakes what is frozen.
    fn repair(&mut self) -> Attempt<()> {
        self.tally.activity = "recovering".into();
        for repair in self.stage.repairs_due() {
            if let Err(why) = self.run_step(&Step::Fault(repair))? {
                return Ok(Err(why));
            }
        }
        Ok(Ok(()))
    }

    /// Waits until the group has settled and every client writes again.
    fn recover(&mut self, within: Duration) -> Attempt<()> {
        match self.until("the group to settle", within, |this| this.stage.check_settled())? {
            Ok(_) => self.await_writes("every client to write again", within),
            Err(why) => Ok(Err(why)),
        }
    }

    fn await_settled(&mut self, within: Duration) -> Attempt<()> {
        let settled =
            self.until("the group to settle", within, |this| this.stage.check_settled())?;
        self.tally.stale = self.stage.journal.entries().len();
        Ok(settled.map(|master| {
            let master = self.stage.group.servers[master].name();
            self.stage.journal.record(Happening::Note(format!("settled, with {master} as master")));
        }))
    }

    fn await_event(&mut self, name: &str, within: Duration) -> Attempt<()> {
        self.until(name, within, |this| {
            let entries = this.stage.journal.entries();
            let found = entries[this.tally.stale..].iter().position(
                |entry| matches!(&entry.what, Happening::Event(event) if event.name == name),
            );
            found.map(|index| this.tally.stale += index + 1).ok_or("no sentinel published it")
        })
    }

    fn await_writes(&mut self, what: &str, within: Duration) -> Attempt<()> {
        let before = self.clients.confirmed();
        self.until(what, within, |this| {
            match this.clients.confirmed().iter().zip(&before).position(|(now, then)| now == then) {
                Some(index) => Err(format!("client-{} has had no write confirmed", index + 1)),
                None => Ok(()),
            }
        })
    }

    fn await_app(&mut self) -> Result<()> {
        let Some(app) = &mut self.app else { return Ok(()) };
        app.wind_down()?;
        self.tally.activity = "waiting for the application".into();
        while self.tally.app_ending.is_none() {
            self.tick(TICK)?;
        }
        Ok(())
    }

    /// How many keys the running servers have in common, if they hold the same.
    fn compare_data(&mut self, master: usize) -> Attempt<usize> {
        self.tally.activity = "comparing the servers' data".into();
        self.until("the replicas to catch up", CATCH_UP, |this| {
            let (servers, master) = (&this.stage.group.servers, &this.stage.group.servers[master]);
            let replicas = servers
                .iter()
                .filter(|node| node.state() == NodeState::Running && node.addr() != master.addr());
            Dataset::compare(master, replicas).map(|dataset| dataset.key_count())
        })
    }

    /// Repeats `probe` at every tick until it succeeds, or a pending switchover fails.
    fn until<T, E: Display>(
        &mut self,
        what: &str,
        within: Duration,
        mut probe: impl FnMut(&mut Self) -> Result<T, E>,
    ) -> Attempt<T> {
        let deadline = self.stage.journal.now() + within;
        loop {
            match probe(self) {
                Ok(value) => return Ok(Ok(value)),
                Err(why) if self.stage.journal.now() >= deadline => {
                    return Ok(Err(format!("waited {} in vain for {what}: {why}", show(within))));
                }
                Err(_) => {}
            }
            if let Err(why) = self.stage.follow_switchover() {
                return Ok(Err(why));
            }
            self.tick(TICK)?;
        }
    }

    /// Waits for news, at most this long, and passes it on.
    fn tick(&mut self, longest: Duration) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) {
            return Err(Error::Interrupted);
        }
        if self.clients.gave_up() {
            self.clients.finish()?;
        }
        self.tally.crashes.extend(self.stage.reap()?.iter().map(Error::to_string));
        if let (Some(app), None) = (&mut self.app, &self.tally.app_ending)
            && let Some(ending) = app.poll(&mut |line| self.audience.output(line))?
        {
            let note = format!("the application ended: {}", ending.description);
            self.stage.journal.record(Happening::Note(note));
            self.tally.app_ending = Some(ending);
        }

        for entry in self.stage.journal.after(self.tally.told, longest) {
            self.audience.entry(&entry);
            self.tally.told += 1;
        }
        self.audience.progress(&Progress {
            at: self.stage.journal.now(),
            activity: &self.tally.activity,
            confirmed_writes: self.clients.confirmed().iter().sum(),
        });
        Ok(())
    }
}
