//! What surrounds one sentinel's core: its process, its disk and its clock.

use std::collections::BTreeMap;

use picket_sentinel_core::{
    Answer, Command, ConnectionId, Effect, Epoch, Event, EventKind, FailoverOrder, GroupSettings,
    GroupState, Input, Millis, Refusal, Reply, Sentinel, SentinelId, Settings, Severity, State,
    Ticket, Time,
};
use rand::RngExt;

use crate::network::{Direction, Packet, Wire};
use crate::world::{GROUP, Happening, Machine, World};

/// Leaves a clock room to be set back.
const CLOCK_ORIGIN: i64 = 1_000_000_000;

pub(crate) struct Host {
    /// `None` while the process is dead.
    pub(crate) core: Option<Sentinel>,
    pub(crate) disk: State,
    pub(crate) disk_is_full: bool,
    pub(crate) wires: BTreeMap<ConnectionId, Wire>,
    pub(crate) clock_skew: i64,
    /// The process dies just after it publishes this.
    pub(crate) dies_after: Option<EventKind>,
    /// The reply to the latest `SENTINEL FAILOVER`.
    pub(crate) order_reply: Option<Result<(), Refusal>>,
    run: u64,
    tick_at: Option<Millis>,
}

pub(crate) enum DiskStep {
    Write(State),
    Report(Input),
}

impl Host {
    pub(crate) fn new(index: usize, settings: &GroupSettings) -> Self {
        let group = GroupState::new(GROUP, Machine::Server(0).address().into(), settings.clone());
        let disk = State {
            id: SentinelId::from_bytes([index as u8 + 0xa0; 20]),
            epoch: Epoch::default(),
            groups: vec![group],
        };
        Self {
            core: None,
            disk,
            disk_is_full: false,
            wires: BTreeMap::new(),
            clock_skew: 0,
            dies_after: None,
            order_reply: None,
            run: 0,
            tick_at: None,
        }
    }

    /// The server that it sends clients to.
    pub(crate) fn master(&self) -> Option<usize> {
        match self.core.as_ref()?.group(GROUP)?.master().host {
            picket_sentinel_core::Host::Ip(ip) if let Machine::Server(index) = Machine::at(ip) => {
                Some(index)
            }
            other => panic!("{other} is not a server"),
        }
    }

    /// Whether it has stored the address of this server.
    pub(crate) fn knows(&self, server: usize) -> bool {
        let (group, address) = (&self.disk.groups[0], Machine::Server(server).address().into());
        group.master == address || group.replicas.contains(&address)
    }

    fn clock(&self, now: Millis) -> Time {
        Time(now.checked_add_signed(CLOCK_ORIGIN + self.clock_skew).unwrap())
    }
}

impl World {
    pub(crate) fn start_sentinel(&mut self, index: usize) {
        let (seed, run, host) = (self.rng.random(), self.serial(), &mut self.hosts[index]);
        let settings = Settings {
            announce_port: Machine::Sentinel(index).address().port(),
            ..Settings::default()
        };
        let mut core = Sentinel::new(host.disk.clone(), settings, seed, host.clock(self.now));
        *core.tuning() = self.tuning.clone();
        self.bug.into_iter().for_each(|bug| core.plant(bug));
        (host.core, host.run, host.tick_at) = (Some(core), run, None);
        self.checks.restarted(index);
        self.input(index, Input::Tick);
    }

    /// Kills it, and leaves it nothing but a first config that names `server`.
    pub(crate) fn wipe_sentinel(&mut self, index: usize, server: usize) {
        self.kill(Machine::Sentinel(index));
        self.note(Machine::Sentinel(index), "IS WIPED");
        let mut host = Host::new(index, &self.settings);
        host.disk.id = SentinelId::from_bytes(self.rng.random());
        host.disk.groups[0].master = Machine::Server(server).address().into();
        self.hosts[index] = host;
        self.checks.lost_state(index);
    }

    pub(crate) fn input(&mut self, index: usize, input: Input) {
        self.with_core(index, |core, now| core.handle(now, input));
    }

    /// Calls the core as a driver does: then its effects are carried out, and its timer is set.
    pub(crate) fn with_core<T>(
        &mut self,
        index: usize,
        call: impl FnOnce(&mut Sentinel, Time) -> T,
    ) -> Option<T> {
        let clock = self.hosts[index].clock(self.now);
        let result = call(self.hosts[index].core.as_mut()?, clock);
        while let Some(effect) = self.hosts[index].core.as_mut().and_then(Sentinel::poll_effect) {
            let host = &self.hosts[index];
            self.checks.effect(index, &effect, host.core.as_ref().unwrap(), &host.disk);
            self.apply(index, effect);
        }
        let host = &mut self.hosts[index];
        if let Some(wait) = host.core.as_ref().map(|core| core.wake_at().since(clock))
            && host.tick_at.is_none_or(|at| self.now + wait < at)
        {
            host.tick_at = Some(self.now + wait);
            let run = host.run;
            self.schedule(wait, Happening::Tick { sentinel: index, run });
        }
        Some(result)
    }

    pub(crate) fn tick(&mut self, index: usize, run: u64) {
        if (self.hosts[index].run, self.hosts[index].tick_at) != (run, Some(self.now)) {
            return;
        }
        if self.is_frozen(Machine::Sentinel(index)) {
            let thaw = self.network.frozen_until[&Machine::Sentinel(index)];
            self.hosts[index].tick_at = Some(thaw);
            return self.schedule(thaw - self.now, Happening::Tick { sentinel: index, run });
        }
        self.hosts[index].tick_at = None;
        self.input(index, Input::Tick);
    }

    fn apply(&mut self, index: usize, effect: Effect) {
        match effect {
            Effect::Connect { id, address, .. } => {
                let wire = self.connect(index, id, Machine::at(address.ip()));
                self.hosts[index].wires.insert(id, wire);
            }
            Effect::Send(id, command) => {
                self.send(self.hosts[index].wires[&id], Direction::Out, Packet::Command(command));
            }
            Effect::Close(id) | Effect::Abandon(id) => {
                let wire = self.hosts[index].wires.remove(&id).unwrap();
                self.hang_up(wire, matches!(effect, Effect::Abandon(_)));
            }
            Effect::Store(state) => self.schedule_disk(index, DiskStep::Write(state)),
            Effect::Publish(event) => self.publish(index, &event),
            Effect::Answer(ticket, Answer::Opinion(opinion)) => {
                let leader = opinion.leader.as_ref().map_or("*", SentinelId::as_str);
                let words = vec![
                    Reply::Integer(opinion.down.into()),
                    Reply::Text(leader.into()),
                    Reply::Integer(opinion.epoch.get()),
                ];
                let asker = self
                    .network
                    .accepted_by(Machine::Sentinel(index))
                    .find(|(_, client)| client.owed.contains(&Err(ticket)));
                if let Some(wire) = asker.map(|(wire, _)| wire) {
                    let owed = &mut self.network.connections.get_mut(&wire).unwrap().owed;
                    *owed.iter_mut().find(|owed| **owed == Err(ticket)).unwrap() =
                        Ok(Reply::Array(words));
                    self.send_replies(wire);
                }
            }
            Effect::Answer(_, Answer::Failover(reply)) => {
                self.note(
                    Machine::Sentinel(index),
                    format_args!(
                        "replies {}",
                        reply.as_ref().map_or_else(Refusal::to_string, |()| "OK".into())
                    ),
                );
                self.hosts[index].order_reply = Some(reply);
            }
            other => panic!("nothing in the simulation should lead to {other:?}"),
        }
    }

    fn publish(&mut self, index: usize, Event { kind, payload }: &Event) {
        if kind.severity() >= Severity::Notice {
            // What every event has in common is left out.
            let payload =
                payload.split(" @ ").next().unwrap().replace(&format!("master {GROUP} "), "");
            self.note(Machine::Sentinel(index), format_args!("{} {payload}", kind.channel()));
        }
        if self.hosts[index].dies_after.take_if(|fatal| fatal == kind).is_some() {
            self.hosts.iter_mut().for_each(|host| host.dies_after = None);
            self.kill(Machine::Sentinel(index));
        }
    }

    /// The process may die before a write, after it, or after hearing of it.
    fn schedule_disk(&mut self, index: usize, step: DiskStep) {
        let (delay, run) = (self.up_to(self.weather.max_disk_delay), self.hosts[index].run);
        self.schedule(delay, Happening::Disk { sentinel: index, run, step });
        self.maybe_crash(index);
    }

    fn maybe_crash(&mut self, index: usize) {
        if self.chance(self.weather.crash_around_store) {
            self.kill(Machine::Sentinel(index));
            let downtime = self.up_to(300);
            self.schedule(downtime, Happening::Start(Machine::Sentinel(index)));
        }
    }

    pub(crate) fn step_disk(&mut self, index: usize, run: u64, step: DiskStep) {
        if self.hosts[index].run != run || self.hosts[index].core.is_none() {
            return;
        }
        match step {
            step if self.is_frozen(Machine::Sentinel(index)) => {
                self.schedule(10, Happening::Disk { sentinel: index, run, step });
            }
            DiskStep::Write(state) => {
                let failed =
                    self.hosts[index].disk_is_full || self.chance(self.weather.disk_failure);
                // A write that is reported as failed may have reached the disk all the same.
                if !failed || !self.hosts[index].disk_is_full && self.chance(0.5) {
                    self.checks.stored(index, &self.hosts[index].disk, &state);
                    self.hosts[index].disk = state;
                }
                self.schedule_disk(
                    index,
                    DiskStep::Report(if failed { Input::StoreFailed } else { Input::Stored }),
                );
            }
            DiskStep::Report(input) => {
                self.input(index, input);
                self.maybe_crash(index);
            }
        }
    }

    pub(crate) fn serve_as_sentinel(&mut self, index: usize, wire: Wire, command: Command) {
        let ticket = Ticket(self.serial());
        let (reply, input) = match command {
            Command::Ping => (Ok(Reply::Text("PONG".into())), None),
            Command::SetName(_) => (Ok(Reply::Text("OK".into())), None),
            Command::MyId => (Ok(Reply::Text(self.hosts[index].disk.id.to_string())), None),
            Command::Describe(name) => {
                let group = self.hosts[index].core.as_ref().unwrap().group(&name).unwrap();
                let fields = group.master_record().0.into_iter();
                let words = fields.flat_map(|(name, value)| [name.into(), value].map(Reply::Text));
                (Ok(Reply::Array(words.collect())), None)
            }
            Command::Publish(hello) => (Ok(Reply::Integer(1)), Some(Input::Hello(*hello))),
            Command::Ask(question) => (Err(ticket), Some(Input::Question(ticket, *question))),
            other => panic!("a sentinel was sent {other:?}"),
        };
        self.network.connections.get_mut(&wire).unwrap().owed.push_back(reply);
        self.send_replies(wire);
        let Some(input) = input else { return };
        if self.chance(self.weather.duplication) {
            let delay = self.up_to(3_000);
            self.schedule(delay, Happening::Duplicate { sentinel: index, input: input.clone() });
        }
        self.input(index, input);
    }

    pub(crate) fn deliver_duplicate(&mut self, index: usize, input: Input) {
        if !self.is_frozen(Machine::Sentinel(index)) {
            self.input(index, input);
        }
    }

    fn send_replies(&mut self, wire: Wire) {
        while let Some(Ok(reply)) =
            self.network.connections.get_mut(&wire).unwrap().owed.pop_front_if(|owed| owed.is_ok())
        {
            self.send(wire, Direction::Back, Packet::Reply(reply));
        }
    }

    /// `SENTINEL FAILOVER`.
    pub(crate) fn order_failover(&mut self, index: usize, target: Option<usize>, force: bool) {
        if !self.is_running(Machine::Sentinel(index)) || self.is_frozen(Machine::Sentinel(index)) {
            return;
        }
        let to = target.map_or(String::new(), |target| format!(" TO {}", Machine::Server(target)));
        self.note(
            Machine::Sentinel(index),
            format_args!("IS TOLD: FAILOVER{to}{}", if force { " FORCE" } else { "" }),
        );
        let ticket = Ticket(self.serial());
        self.checks.ordered(index, ticket, force && target.is_some());
        let target = target.map(|target| Machine::Server(target).address().into());
        self.input(
            index,
            Input::Failover(ticket, FailoverOrder { group: GROUP.into(), target, force }),
        );
    }
}
