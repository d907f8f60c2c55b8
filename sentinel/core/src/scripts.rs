//! The queue of notification and client-reconfiguration scripts, with Redis's limits.

use std::collections::VecDeque;

use crate::{Effect, Event, EventKind, Millis, ScriptId, Time, Tuning};

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_ATTEMPTS: u32 = 10;

/// How a script ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptExit {
    /// By itself. Status 1 asks for a retry, and any higher one says that a retry would not help.
    Status(i32),
    /// By a signal, which also earns a retry.
    Signal(i32),
}

/// One row of `SENTINEL PENDING-SCRIPTS`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingScript<'a> {
    /// The path and arguments.
    pub argv: &'a [String],
    /// Its process id, if it is running.
    pub pid: Option<u32>,
    /// How long it has run or, if it is not running, how long until it may.
    pub time: Millis,
    /// How many times it has been started.
    pub attempts: u32,
}

struct Job {
    argv: Vec<String>,
    attempts: u32,
    state: JobState,
}

#[derive(Clone, Copy)]
enum JobState {
    Waiting { until: Time },
    Running { id: ScriptId, pid: u32, since: Time, killed: bool },
}

#[derive(Default)]
pub(crate) struct Scripts {
    jobs: VecDeque<Job>,
    started: u64,
}

impl Scripts {
    /// When the queue is full, the oldest job that is not running makes room.
    pub(crate) fn enqueue(&mut self, now: Time, argv: Vec<String>) {
        self.jobs.push_back(Job { argv, attempts: 0, state: JobState::Waiting { until: now } });
        if self.jobs.len() > MAX_QUEUED
            && let Some(oldest) =
                self.jobs.iter().position(|job| matches!(job.state, JobState::Waiting { .. }))
        {
            self.jobs.remove(oldest);
        }
    }

    /// Starts what is due and kills what has run too long.
    pub(crate) fn advance(&mut self, now: Time, tuning: &Tuning, effects: &mut VecDeque<Effect>) {
        let mut running =
            self.jobs.iter().filter(|job| matches!(job.state, JobState::Running { .. })).count();
        for job in &mut self.jobs {
            match &mut job.state {
                JobState::Waiting { until } if now >= *until && running < MAX_RUNNING => {
                    self.started += 1;
                    let id = ScriptId(self.started);
                    job.state = JobState::Running { id, pid: 0, since: now, killed: false };
                    job.attempts += 1;
                    running += 1;
                    effects.push_back(Effect::RunScript(id, job.argv.clone()));
                }
                JobState::Running { id, pid, since, killed }
                    if !*killed && now.since(*since) > tuning.script_max_runtime =>
                {
                    *killed = true;
                    effects.push_back(event(
                        EventKind::ScriptTimeout,
                        format!("{} {pid}", job.argv[0]),
                    ));
                    effects.push_back(Effect::KillScript(*id));
                }
                _ => {}
            }
        }
    }

    pub(crate) fn handle_started(
        &mut self,
        started: ScriptId,
        process: u32,
        effects: &mut VecDeque<Effect>,
    ) {
        for job in &mut self.jobs {
            if let JobState::Running { id, pid, .. } = &mut job.state
                && *id == started
            {
                *pid = process;
                effects.push_back(event(EventKind::ScriptStarted, process.to_string()));
            }
        }
    }

    pub(crate) fn handle_exit(
        &mut self,
        now: Time,
        tuning: &Tuning,
        ended: ScriptId,
        exit: ScriptExit,
        effects: &mut VecDeque<Effect>,
    ) {
        let found = self.jobs.iter().enumerate().find_map(|(at, job)| match job.state {
            JobState::Running { id, pid, .. } if id == ended => Some((at, pid)),
            _ => None,
        });
        let Some((at, pid)) = found else { return };
        let job = &mut self.jobs[at];
        let (status, signal) = match exit {
            ScriptExit::Status(status) => (status, 0),
            ScriptExit::Signal(signal) => (0, signal),
        };
        effects.push_back(event(EventKind::ScriptEnded, format!("{pid} {status} {signal}")));
        if (status == 1 || signal != 0) && job.attempts < MAX_ATTEMPTS {
            let delay = tuning.script_retry_delay.saturating_mul(1 << (job.attempts - 1));
            job.state = JobState::Waiting { until: now + delay };
            return;
        }
        if exit != ScriptExit::Status(0) {
            effects.push_back(event(
                EventKind::ScriptError,
                format!("{} {signal} {status}", job.argv[0]),
            ));
        }
        self.jobs.remove(at);
    }

    pub(crate) fn pending(&self, now: Time) -> impl ExactSizeIterator<Item = PendingScript<'_>> {
        self.jobs.iter().map(move |job| {
            let (pid, time) = match job.state {
                JobState::Waiting { until } => (None, until.since(now)),
                JobState::Running { pid, since, .. } => (Some(pid), now.since(since)),
            };
            PendingScript { argv: &job.argv, pid, time, attempts: job.attempts }
        })
    }
}

fn event(kind: EventKind, payload: String) -> Effect {
    Effect::Publish(Event { kind, payload })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started(scripts: &mut Scripts, now: Time) -> Vec<ScriptId> {
        let mut effects = VecDeque::new();
        scripts.advance(now, &Tuning::default(), &mut effects);
        let id = |effect| if let Effect::RunScript(id, _) = effect { Some(id) } else { None };
        effects.into_iter().filter_map(id).collect()
    }

    #[test]
    fn a_failing_script_runs_ten_times_at_doubling_intervals() {
        let (mut scripts, mut now, mut delays) = (Scripts::default(), Time(0), Vec::new());
        scripts.enqueue(now, vec!["notify".into()]);
        while let [id] = started(&mut scripts, now)[..] {
            scripts.handle_exit(
                now,
                &Tuning::default(),
                id,
                ScriptExit::Status(1),
                &mut VecDeque::new(),
            );
            delays.extend(scripts.pending(now).map(|script| script.time / 30_000));
            now = now + scripts.pending(now).next().map_or(0, |script| script.time);
        }
        assert_eq!(delays, [1, 2, 4, 8, 16, 32, 64, 128, 256]);
    }

    #[test]
    fn a_flood_keeps_the_running_and_the_newest() {
        let mut scripts = Scripts::default();
        for n in 0..1_000 {
            scripts.enqueue(Time(0), vec![n.to_string()]);
            assert_eq!(started(&mut scripts, Time(0)).len(), usize::from(n < MAX_RUNNING));
        }
        let kept: Vec<usize> =
            scripts.pending(Time(0)).map(|script| script.argv[0].parse().unwrap()).collect();
        assert_eq!(kept, (0..16).chain(760..1_000).collect::<Vec<_>>());
    }
}
