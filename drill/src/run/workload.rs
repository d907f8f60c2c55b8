//! The clients. Each finds the master as Sentinel's client guidelines say: ask the first sentinel that
//! answers, confirm with `ROLE`, stay on that connection until it fails, then start over.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::Endpoints;
use crate::judge::{self, Action, Damage, Operation, Outcome};
use crate::network::Network;
use crate::plan::{Host, Workload, WorkloadKind};
use crate::watch::Journal;
use crate::{Client, Error, Reply, Result};

const SET_KEY: &str = "picket-drill:set";
const COUNTER_KEY: &str = "picket-drill:counter";
const REGISTERS: u8 = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// About 1 GB of history.
const MAX_OPERATIONS: usize = 10_000_000;

/// Errors that promise that the command was not run. Any other leaves its outcome unknown.
const REFUSALS: [&str; 9] = [
    "READONLY",
    "LOADING",
    "MASTERDOWN",
    "NOREPLICAS",
    "BUSY",
    "OOM",
    "MISCONF",
    "NOAUTH",
    "NOPERM",
];

/// The running clients, a thread each.
pub(super) struct Clients {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Result<Vec<Operation>>>>,
}

struct Shared {
    workload: Workload,
    endpoints: Endpoints,
    journal: Arc<Journal>,
    /// How many writes each client has had confirmed.
    confirmed: Vec<AtomicU64>,
    ending: AtomicBool,
}

impl Clients {
    pub(super) fn start(
        workload: &Workload,
        endpoints: &Endpoints,
        network: &dyn Network,
        journal: &Arc<Journal>,
        seed: u64,
    ) -> Self {
        let shared = Arc::new(Shared {
            workload: workload.clone(),
            endpoints: endpoints.clone(),
            journal: Arc::clone(journal),
            confirmed: (0..workload.clients).map(|_| AtomicU64::new(0)).collect(),
            ending: AtomicBool::new(false),
        });
        let start = |index: usize| {
            let worker = Worker {
                index,
                shared: Arc::clone(&shared),
                source: network.source(Host::Client(index)),
                random: Xoshiro256PlusPlus::seed_from_u64(seed ^ ((index as u64) << 32)),
                preferred_sentinel: index % endpoints.sentinels.len(),
                sentinel: None,
                history: Vec::new(),
            };
            thread::spawn(move || worker.run())
        };
        Self { threads: (0..workload.clients).map(start).collect(), shared }
    }

    /// How many writes each client has had confirmed so far.
    pub(super) fn confirmed(&self) -> Vec<u64> {
        self.shared.confirmed.iter().map(|count| count.load(Ordering::Relaxed)).collect()
    }

    /// Whether one has stopped by itself, for a reason that [`finish`](Self::finish) gives.
    pub(super) fn gave_up(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }

    /// Stops them, and returns all their operations in order of time.
    pub(super) fn finish(&mut self) -> Result<Vec<Operation>> {
        self.shared.ending.store(true, Ordering::Relaxed);
        let mut history = Vec::new();
        for thread in self.threads.drain(..) {
            history.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        history.sort_by_key(|operation| operation.start);
        Ok(history)
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.shared.ending.store(true, Ordering::Relaxed);
    }
}

struct Worker {
    index: usize,
    shared: Arc<Shared>,
    source: Option<IpAddr>,
    random: Xoshiro256PlusPlus,
    preferred_sentinel: usize,
    sentinel: Option<Client>,
    history: Vec<Operation>,
}

impl Worker {
    fn run(mut self) -> Result<Vec<Operation>> {
        let mut connections = 0;
        while !self.shared.ending.load(Ordering::Relaxed) {
            if let Some((server, client)) = self.find_master() {
                self.work(server, connections, client)?;
                connections += 1;
            }
            thread::sleep(RETRY_PAUSE);
        }
        Ok(self.history)
    }

    fn find_master(&mut self) -> Option<(usize, Client)> {
        let Ok(addr) = self.ask_sentinel() else {
            self.preferred_sentinel += 1;
            self.preferred_sentinel %= self.shared.endpoints.sentinels.len();
            return None;
        };
        // An address outside the group is never contacted.
        let server = self.shared.endpoints.servers.iter().position(|&server| server == addr)?;
        let mut client = self.connect(addr).ok()?;
        (*client.call("ROLE").ok()?.items().first()? == "master").then_some((server, client))
    }

    fn ask_sentinel(&mut self) -> Result<SocketAddr> {
        let mut sentinel = match self.sentinel.take() {
            Some(connection) => connection,
            None => self.connect(self.shared.endpoints.sentinels[self.preferred_sentinel])?,
        };
        let addr = sentinel.master_addr(&self.shared.endpoints.name)?;
        self.sentinel = Some(sentinel);
        Ok(addr)
    }

    fn connect(&self, addr: SocketAddr) -> Result<Client> {
        Client::connect_from(self.source, addr, self.shared.workload.timeout)
    }

    /// Sends commands until one is not confirmed.
    fn work(&mut self, server: usize, connection: u32, mut client: Client) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let period = Duration::from_secs(1) / shared.workload.rate;
        let mut due = shared.journal.now();
        while !shared.ending.load(Ordering::Relaxed) {
            if self.history.len() >= MAX_OPERATIONS / shared.workload.clients {
                return Err(Error::Invalid(format!(
                    "a drill records at most {MAX_OPERATIONS} commands: lower `workload.rate`"
                )));
            }
            let action = self.next_action();
            let start = shared.journal.now();
            let outcome = perform(&mut client, action);
            let end = shared.journal.now();
            let operation =
                Operation { client: self.index, server, connection, start, end, action, outcome };
            self.history.push(operation);
            if operation.is_confirmed_write() {
                shared.confirmed[self.index].fetch_add(1, Ordering::Relaxed);
            }
            if !matches!(outcome, Outcome::Confirmed(_)) {
                break;
            }
            // A client that has fallen behind does not hurry to catch up.
            due = end.max(due + period);
            thread::sleep(due - end);
        }
        Ok(())
    }

    fn next_action(&mut self) -> Action {
        let value = (self.history.len() * self.shared.workload.clients + self.index) as i64;
        match self.shared.workload.kind {
            WorkloadKind::Set => Action::Add(value),
            WorkloadKind::Counter => Action::Increment,
            WorkloadKind::Register => {
                match (self.random.random_range(0..REGISTERS), self.random.random()) {
                    (register, true) => Action::Write { register, value },
                    (register, false) => Action::Read { register },
                }
            }
        }
    }
}

fn perform(client: &mut Client, action: Action) -> Outcome {
    let request = match action {
        Action::Add(member) => format!("SADD {SET_KEY} {member}"),
        Action::Increment => format!("INCR {COUNTER_KEY}"),
        Action::Write { register, value } => {
            format!("SET picket-drill:register:{register} {value}")
        }
        Action::Read { register } => format!("GET picket-drill:register:{register}"),
    };
    match client.call(request) {
        Ok(Reply::Error(error))
            if REFUSALS.contains(&error.split(' ').next().unwrap_or_default()) =>
        {
            Outcome::Refused
        }
        Ok(Reply::Error(_)) | Err(_) => Outcome::Unknown,
        // No client writes a negative number, so garbage in a register shows as unexpected.
        Ok(reply @ Reply::Bulk(_)) => Outcome::Confirmed(reply.as_int().or(Some(-1))),
        Ok(reply) => Outcome::Confirmed(reply.as_int()),
    }
}

/// Reads what the workload left on the master, whose index is `server`, and judges the history by it.
pub(super) fn audit(
    kind: WorkloadKind,
    history: &mut Vec<Operation>,
    (server, mut master): (usize, Client),
    journal: &Journal,
) -> Result<Damage> {
    match kind {
        WorkloadKind::Set => {
            let members = master.require(["SMEMBERS", SET_KEY])?;
            Ok(judge::set::check(history, members.items().iter().map(Reply::as_int)))
        }
        WorkloadKind::Counter => {
            let total = master.require(["GET", COUNTER_KEY])?.as_int().unwrap_or(0);
            Ok(judge::counter::check(history, total, server))
        }
        WorkloadKind::Register => {
            for register in 0..REGISTERS {
                let (action, start) = (Action::Read { register }, journal.now());
                let (outcome, end) = (perform(&mut master, action), journal.now());
                if !matches!(outcome, Outcome::Confirmed(_)) {
                    return Err(Error::Invalid("the master would not read the registers".into()));
                }
                let connection = u32::MAX;
                history.push(Operation {
                    client: 0,
                    server,
                    connection,
                    start,
                    end,
                    action,
                    outcome,
                });
            }
            Ok(judge::register::check(history))
        }
    }
}
