//! TCP between machines. A connection delivers in order or not at all, so a lost packet shows as a
//! delay or a reset, and a partition holds data back until it heals.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use picket_sentinel_core::{Command, ConnectionId, Disconnection, Input, Millis, Reply, Ticket};

use crate::world::{Happening, Machine, World};

const RETRANSMIT_AFTER: Millis = 200;
/// How often a process that is not reading is looked at again.
const READ_RETRY: Millis = 10;

/// Names a connection in the whole world.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Wire(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Out,
    Back,
}

pub(crate) enum Packet {
    Open,
    Command(Command),
    Close,
    Opened,
    Reply(Reply),
    Closed(Disconnection),
}

/// A connection, which is always from a sentinel.
pub(crate) struct Connection {
    pub(crate) from: usize,
    pub(crate) to: Machine,
    /// The sentinel's name for it, until the sentinel lets go.
    id: Option<ConnectionId>,
    /// Whether the other end has it open.
    pub(crate) accepted: bool,
    pub(crate) subscribed: bool,
    /// A sentinel's replies, in order, each either ready or waiting for its core.
    pub(crate) owed: VecDeque<Result<Reply, Ticket>>,
    in_flight: [VecDeque<(Millis, Packet)>; 2],
}

#[derive(Default)]
pub(crate) struct Network {
    pub(crate) connections: BTreeMap<Wire, Connection>,
    /// Nothing passes from the first to the second.
    pub(crate) cuts: BTreeSet<(Machine, Machine)>,
    pub(crate) frozen_until: BTreeMap<Machine, Millis>,
}

impl Network {
    pub(crate) fn accepted_by(
        &self,
        machine: Machine,
    ) -> impl Iterator<Item = (Wire, &Connection)> {
        let accepted = self
            .connections
            .iter()
            .filter(move |(_, connection)| connection.to == machine && connection.accepted);
        accepted.map(|(wire, connection)| (*wire, connection))
    }

    pub(crate) fn is_cut(&self, a: Machine, b: Machine) -> bool {
        self.cuts.contains(&(a, b)) || self.cuts.contains(&(b, a))
    }
}

impl World {
    /// Cuts `side` off from all other machines: both ways, or only what it sends.
    pub(crate) fn partition(&mut self, side: &[Machine], both_ways: bool) {
        let names: Vec<String> = side.iter().map(Machine::to_string).collect();
        self.note(
            "network",
            format_args!(
                "CUTS {} {}",
                if both_ways { "off" } else { "all sent by" },
                names.join(", ")
            ),
        );
        for other in self.machines().into_iter().filter(|machine| !side.contains(machine)) {
            for &machine in side {
                self.network.cuts.insert((machine, other));
                self.network.cuts.extend(both_ways.then_some((other, machine)));
            }
        }
    }

    pub(crate) fn heal(&mut self) {
        self.note("network", "HEALS");
        self.network.cuts.clear();
    }

    pub(crate) fn connect(&mut self, from: usize, id: ConnectionId, to: Machine) -> Wire {
        let wire = Wire(self.serial());
        let (owed, in_flight) = Default::default();
        let connection = Connection {
            from,
            to,
            id: Some(id),
            accepted: false,
            subscribed: false,
            owed,
            in_flight,
        };
        self.network.connections.insert(wire, connection);
        self.send(wire, Direction::Out, Packet::Open);
        wire
    }

    pub(crate) fn send(&mut self, wire: Wire, direction: Direction, packet: Packet) {
        let mut delay = self.up_to(self.weather.max_delay);
        if self.chance(self.weather.loss) {
            delay += RETRANSMIT_AFTER;
        }
        let Some(connection) = self.network.connections.get_mut(&wire) else { return };
        let queue = &mut connection.in_flight[direction as usize];
        queue.push_back((self.now + delay, packet));
        if queue.len() == 1 {
            self.schedule(delay, Happening::Deliver(wire, direction));
        }
    }

    /// The sentinel lets go of a connection. What it sent still arrives, unless it resets it.
    pub(crate) fn hang_up(&mut self, wire: Wire, reset: bool) {
        if reset {
            self.network.connections.remove(&wire);
        } else if let Some(connection) = self.network.connections.get_mut(&wire) {
            connection.id = None;
            self.send(wire, Direction::Out, Packet::Close);
        }
    }

    /// The other end closes a connection.
    pub(crate) fn drop_client(&mut self, wire: Wire) {
        if let Some(connection) = self.network.connections.get_mut(&wire) {
            connection.accepted = false;
            self.send(wire, Direction::Back, Packet::Closed(Disconnection::Failed("reset".into())));
        }
    }

    pub(crate) fn close_connections_of(&mut self, machine: Machine) {
        for wire in self.network.accepted_by(machine).map(|(wire, _)| wire).collect::<Vec<_>>() {
            self.drop_client(wire);
        }
        if let Machine::Sentinel(index) = machine {
            for wire in std::mem::take(&mut self.hosts[index].wires).into_values() {
                self.hang_up(wire, false);
            }
        }
    }

    /// Delivers the first packet in one direction, or puts that off.
    pub(crate) fn deliver(&mut self, wire: Wire, direction: Direction) {
        let Some(connection) = self.network.connections.get(&wire) else { return };
        let Some((_, packet)) = connection.in_flight[direction as usize].front() else { return };
        let (sentinel, other) = (Machine::Sentinel(connection.from), connection.to);
        let (sender, receiver) =
            if direction == Direction::Out { (sentinel, other) } else { (other, sentinel) };
        if self.network.cuts.contains(&(sender, receiver)) {
            return self.schedule(RETRANSMIT_AFTER, Happening::Deliver(wire, direction));
        }
        let is_held = match (packet, other) {
            (Packet::Open, _) => false,
            (Packet::Command(Command::Publish(_)), Machine::Server(index))
                if self.is_paused(index) =>
            {
                connection.accepted
            }
            _ => self.is_frozen(receiver),
        };
        if is_held {
            return self.schedule(READ_RETRY, Happening::Deliver(wire, direction));
        }
        let queue =
            &mut self.network.connections.get_mut(&wire).unwrap().in_flight[direction as usize];
        let (_, packet) = queue.pop_front().unwrap();
        if let Some(&(due, _)) = queue.front() {
            self.schedule(due.saturating_sub(self.now), Happening::Deliver(wire, direction));
        }
        self.receive(wire, packet);
    }

    fn receive(&mut self, wire: Wire, packet: Packet) {
        let Connection { from, to, id, accepted, .. } = self.network.connections[&wire];
        match (packet, id) {
            (Packet::Open, _) if self.is_running(to) => {
                self.network.connections.get_mut(&wire).unwrap().accepted = true;
                self.send(wire, Direction::Back, Packet::Opened);
            }
            (Packet::Open, _) => {
                self.send(wire, Direction::Back, Packet::Closed(Disconnection::Refused));
            }
            (Packet::Command(_), _) if !accepted => {}
            (Packet::Command(_), _) if self.chance(self.weather.reset) => self.drop_client(wire),
            (Packet::Command(command), _) => match to {
                Machine::Server(index) => self.serve_as_server(index, wire, command),
                Machine::Sentinel(index) => self.serve_as_sentinel(index, wire, command),
            },
            (Packet::Close, _) => _ = self.network.connections.remove(&wire),
            (_, None) => {}
            (Packet::Opened, Some(id)) => {
                self.input(from, Input::Connected(id, Machine::Sentinel(from).address().ip()));
            }
            (Packet::Reply(reply), Some(id)) => {
                if let Machine::Sentinel(peer) = to {
                    self.checks.peer_replied(from, peer, &reply);
                }
                self.input(from, Input::Reply(id, reply));
            }
            (Packet::Closed(cause), Some(id)) => {
                self.network.connections.remove(&wire);
                self.hosts[from].wires.remove(&id);
                self.input(from, Input::Disconnected(id, cause));
            }
        }
    }
}
