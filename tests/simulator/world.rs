//! The simulated world: one group, a queue of future happenings, and a seeded source of chance.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::net::{IpAddr, SocketAddr};

use picket_sentinel_core::{Bug, GroupSettings, Input, Millis, Tuning};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::checks::{Checks, Violation};
use crate::host::{DiskStep, Host};
use crate::network::{Direction, Network, Wire};
use crate::quorum::{Message, Quorum};
use crate::server::{Data, Server};

pub(crate) const GROUP: &str = "orders";
const WRITE_PERIOD: Millis = 40;

/// A machine, with one process on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Machine {
    Server(usize),
    Sentinel(usize),
}

impl Machine {
    pub(crate) fn address(self) -> SocketAddr {
        match self {
            Self::Server(index) => ([10, 0, 0, index as u8], 6379).into(),
            Self::Sentinel(index) => ([10, 0, 1, index as u8], 26379).into(),
        }
    }

    pub(crate) fn at(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) if ip.octets()[2] == 0 => Self::Server(ip.octets()[3].into()),
            IpAddr::V4(ip) => Self::Sentinel(ip.octets()[3].into()),
            IpAddr::V6(_) => panic!("nobody was told of {ip}"),
        }
    }
}

impl Display for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Server(index) => f.pad(&format!("server-{index}")),
            Self::Sentinel(index) => f.pad(&format!("sentinel-{index}")),
        }
    }
}

/// Something due at a later time. A `run` or `link` number makes it void if that has since ended.
pub(crate) enum Happening {
    Deliver(Wire, Direction),
    Tick {
        sentinel: usize,
        run: u64,
    },
    Disk {
        sentinel: usize,
        run: u64,
        step: DiskStep,
    },
    /// A message that the network delivers a second time.
    Duplicate {
        sentinel: usize,
        input: Input,
    },
    Sync {
        server: usize,
        link: u64,
        finishing: bool,
    },
    Replicate {
        server: usize,
        link: u64,
        data: Data,
        hello: Option<String>,
    },
    Voter {
        server: usize,
        message: Message,
    },
    Start(Machine),
    ClientWrite,
}

/// How badly the surroundings behave. Each `f64` is a probability.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Weather {
    pub(crate) max_delay: Millis,
    pub(crate) max_replication_lag: Millis,
    pub(crate) max_disk_delay: Millis,
    pub(crate) loss: f64,
    pub(crate) reset: f64,
    pub(crate) duplication: f64,
    pub(crate) disk_failure: f64,
    pub(crate) crash_around_store: f64,
}

impl Weather {
    /// Every delay is one millisecond.
    pub(crate) const CALM: Self = Self {
        max_delay: 1,
        max_replication_lag: 1,
        max_disk_delay: 1,
        loss: 0.0,
        reset: 0.0,
        duplication: 0.0,
        disk_failure: 0.0,
        crash_around_store: 0.0,
    };
}

pub(crate) struct World {
    pub(crate) now: Millis,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) weather: Weather,
    pub(crate) settings: GroupSettings,
    pub(crate) tuning: Tuning,
    pub(crate) bug: Option<Bug>,
    pub(crate) servers: Vec<Server>,
    /// Present if the servers are Picket's, under quorum durability.
    pub(crate) quorum: Option<Quorum>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) network: Network,
    pub(crate) checks: Checks,
    /// Machines that do not start, even if a start was due.
    pub(crate) held_down: BTreeSet<Machine>,
    /// The transcript and the time that it counts from, if one is being kept.
    transcript: Option<(String, Millis)>,
    queue: BTreeMap<(Millis, u64), Happening>,
    serial: u64,
}

impl World {
    /// Server 0 is the master. The sentinels know only that, and have yet to start.
    pub(crate) fn new(
        seed: u64,
        servers: usize,
        sentinels: usize,
        settings: GroupSettings,
    ) -> Self {
        let mut world = Self {
            now: 0,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            weather: Weather::CALM,
            tuning: Tuning { tilt_period: 3_000, ..Tuning::default() },
            bug: None,
            servers: (0..servers).map(|index| Server::new((index > 0).then_some(0))).collect(),
            hosts: (0..sentinels).map(|index| Host::new(index, &settings)).collect(),
            quorum: None,
            network: Network::default(),
            checks: Checks::new(sentinels, settings.quorum),
            held_down: BTreeSet::new(),
            settings,
            transcript: None,
            queue: BTreeMap::new(),
            serial: 0,
        };
        for machine in world.machines() {
            world.schedule(
                if matches!(machine, Machine::Server(_)) { 0 } else { 20 },
                Happening::Start(machine),
            );
        }
        world.schedule(WRITE_PERIOD, Happening::ClientWrite);
        world
    }

    pub(crate) fn machines(&self) -> Vec<Machine> {
        (0..self.servers.len())
            .filter(|&index| !self.servers[index].is_vacant)
            .map(Machine::Server)
            .chain((0..self.hosts.len()).map(Machine::Sentinel))
            .collect()
    }

    pub(crate) fn serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(crate) fn schedule(&mut self, after: Millis, happening: Happening) {
        let key = (self.now + after, self.serial());
        self.queue.insert(key, happening);
    }

    pub(crate) fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.rng.random_bool(probability)
    }

    pub(crate) fn up_to(&mut self, most: Millis) -> Millis {
        self.rng.random_range(1..=most)
    }

    pub(crate) fn run_for(&mut self, span: Millis) -> Result<(), Violation> {
        let end = self.now + span;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), happening) = next.remove_entry();
            self.now = at;
            self.happen(happening);
            self.checks.verdict()?;
        }
        self.now = end;
        self.checks.verdict()
    }

    /// Runs until `condition` holds. If it does not within `bound`, its complaint is the violation.
    pub(crate) fn run_until<T>(
        &mut self,
        bound: Millis,
        condition: impl Fn(&Self) -> Result<T, String>,
    ) -> Result<T, Violation> {
        let deadline = self.now + bound;
        loop {
            match condition(self) {
                Ok(value) => return Ok(value),
                Err(complaint) if self.now >= deadline => {
                    return Err(Violation::NoProgress { within: bound, complaint });
                }
                Err(_) => self.run_for(50)?,
            }
        }
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Deliver(wire, direction) => self.deliver(wire, direction),
            Happening::Tick { sentinel, run } => self.tick(sentinel, run),
            Happening::Disk { sentinel, run, step } => self.step_disk(sentinel, run, step),
            Happening::Duplicate { sentinel, input } => self.deliver_duplicate(sentinel, input),
            Happening::Sync { server, link, finishing } => self.sync(server, link, finishing),
            Happening::Replicate { server, link, data, hello } => {
                self.replicate(server, link, data, hello);
            }
            Happening::Start(machine) => self.start(machine),
            Happening::Voter { server, message } => self.deliver_to_voter(server, message),
            Happening::ClientWrite if self.quorum.is_some() => {
                self.serve_client();
                self.schedule(WRITE_PERIOD, Happening::ClientWrite);
            }
            Happening::ClientWrite => {
                // A client that asks some sentinel before each write, and believes it.
                let asked = self.rng.random_range(0..self.hosts.len());
                if let Some(master) = self.hosts[asked].master() {
                    self.write(master);
                }
                self.schedule(WRITE_PERIOD, Happening::ClientWrite);
            }
        }
    }

    pub(crate) fn is_running(&self, machine: Machine) -> bool {
        match machine {
            Machine::Server(index) => self.servers[index].run_id.is_some(),
            Machine::Sentinel(index) => self.hosts[index].core.is_some(),
        }
    }

    pub(crate) fn start(&mut self, machine: Machine) {
        if !self.is_running(machine)
            && self.machines().contains(&machine)
            && !self.held_down.contains(&machine)
        {
            self.note(machine, "STARTS");
            match machine {
                Machine::Server(index) => self.start_server(index),
                Machine::Sentinel(index) => self.start_sentinel(index),
            }
        }
    }

    pub(crate) fn kill(&mut self, machine: Machine) {
        if self.is_running(machine) {
            self.note(machine, "IS KILLED");
            match machine {
                Machine::Server(index) => self.kill_server(index),
                Machine::Sentinel(index) => self.hosts[index].core = None,
            }
            self.close_connections_of(machine);
        }
    }

    /// As `SIGSTOP` does: its kernel still accepts connections and data.
    pub(crate) fn freeze(&mut self, machine: Machine, span: Millis) {
        self.note(machine, format_args!("FREEZES for {span} ms"));
        self.network.frozen_until.insert(machine, self.now + span);
    }

    pub(crate) fn is_frozen(&self, machine: Machine) -> bool {
        self.network.frozen_until.get(&machine).is_some_and(|&until| self.now < until)
    }

    pub(crate) fn start_transcript(&mut self) {
        self.transcript = Some((String::new(), self.now));
    }

    pub(crate) fn note(&mut self, who: impl Display, what: impl Display) {
        if let Some((text, origin)) = &mut self.transcript {
            writeln!(text, "{:>6} {who:<10} {what}", self.now - *origin).unwrap();
        }
    }

    /// The transcript, with names in place of addresses and ids.
    pub(crate) fn transcript(&self) -> String {
        let mut text = self.transcript.as_ref().map(|(text, _)| text.clone()).unwrap_or_default();
        let servers = (0..self.servers.len()).map(Machine::Server);
        for machine in servers.chain((0..self.hosts.len()).map(Machine::Sentinel)) {
            let (name, address) = (machine.to_string(), machine.address());
            if let Machine::Sentinel(index) = machine {
                text = text.replace(self.hosts[index].disk.id.as_str(), &name);
            }
            text = text
                .replace(&address.to_string(), &name)
                .replace(&format!("{} {}", address.ip(), address.port()), &name);
            text = text.replace(&format!("{name} {name}"), &name);
        }
        text
    }
}
