//! The whole sentinel: routes each input to the group or peer that it concerns, and keeps the time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::context::Context;
use crate::group::Group;
use crate::ids::GroupKey;
use crate::link::Owner;
use crate::peer::Peers;
use crate::store::Held;
use crate::{
    Answer, ConnectionId, Effect, EventKind, GroupState, Hello, Input, Millis, Opinion, Reason,
    Refusal, SentinelId, Settings, State, Time,
};

/// Where our own time starts: late enough that time zero means "long ago".
const ORIGIN: Time = Time(1 << 40);
/// We ask to be woken at least this often, so that a longer gap means that we were stalled.
const HEARTBEAT: Millis = 100;
/// After a stall too short for TILT, the time given to read what arrived during it.
const CATCH_UP: Millis = 50;
/// A sentinel that is always late must still reach verdicts, so catching up has a minimum interval.
const CATCH_UP_INTERVAL: Millis = 250;
/// The most hello messages kept while the names in them are looked up. More will come.
const MAX_UNRESOLVED_HELLOS: usize = 256;
/// A peer with several addresses announces them in turn. It has moved only if the one that we
/// use has not been announced for this many hello periods, or does not work.
const HELLOS_BEFORE_MOVE: u64 = 3;

/// A sentinel's decisions. See the [crate documentation](crate) for how to drive it.
pub struct Sentinel {
    pub(crate) cx: Context,
    pub(crate) peers: Peers,
    pub(crate) groups: BTreeMap<GroupKey, Group>,
    pub(crate) by_name: BTreeMap<Arc<str>, GroupKey>,
    pub(crate) timers: BTreeSet<(Time, GroupKey)>,
    unresolved_hellos: Vec<Hello>,
    /// The driver's last reading. Our own time, in `cx`, never goes back even if this does.
    clock: Time,
    ticked_at: Time,
}

impl Sentinel {
    /// Starts from stored state. `seed` decides every random delay.
    pub fn new(state: State, settings: Settings, seed: u64, now: Time) -> Self {
        let group_epochs =
            state.groups.iter().map(|group| group.config_epoch.max(group.vote_epoch));
        let epoch = group_epochs.fold(state.epoch, Ord::max);
        let mut sentinel = Self {
            cx: Context::new(state.id, epoch, settings, seed, ORIGIN),
            peers: Peers::default(),
            groups: BTreeMap::new(),
            by_name: BTreeMap::new(),
            timers: BTreeSet::new(),
            unresolved_hellos: Vec::new(),
            clock: now,
            ticked_at: ORIGIN,
        };
        for group in state.groups {
            sentinel.insert_group(group);
        }
        sentinel
    }

    /// Takes in one input.
    pub fn handle(&mut self, now: Time, input: Input) {
        self.observe_clock(now);
        let cx = &mut self.cx;
        match input {
            Input::Tick => self.tick(),
            Input::Connected(id, _) | Input::Disconnected(id, _) | Input::Reply(id, _) => {
                match cx.owners.get(&id) {
                    Some(&Owner::Group(group)) => self.handle_server_input(group, id, input),
                    Some(&Owner::Peer(peer)) => self.handle_peer_input(peer, input),
                    None => {}
                }
            }
            Input::Hello(hello) => self.handle_hello(hello),
            Input::Resolved(name, addresses) => {
                cx.names.finish(name, addresses, cx.now);
                for hello in std::mem::take(&mut self.unresolved_hellos) {
                    self.handle_hello(hello);
                }
            }
            Input::Stored | Input::StoreFailed => {
                let released = cx.store.finish(cx.now, matches!(input, Input::Stored));
                cx.effects.extend(
                    released.into_iter().map(|(ticket, answer)| Effect::Answer(ticket, answer)),
                );
                self.advance_all(Group::is_failing_over);
            }
            Input::ScriptStarted(id, pid) => cx.scripts.handle_started(id, pid, &mut cx.effects),
            Input::ScriptExited(id, exit) => {
                cx.scripts.handle_exit(cx.now, &cx.tuning, id, exit, &mut cx.effects);
            }
            Input::Question(ticket, question) => {
                cx.can_identify(&question.master.host);
                match self
                    .groups
                    .values()
                    .find(|group| group.has_master(cx, &question.master))
                    .map(|group| group.id)
                {
                    Some(id) => {
                        self.update(id, |group, cx, _| {
                            group.handle_question(cx, ticket, &question);
                        });
                    }
                    None => cx.effect(Effect::Answer(ticket, Answer::Opinion(Opinion::default()))),
                }
            }
            Input::Failover(ticket, order) => match self.by_name.get(order.group.as_str()) {
                Some(&id) => {
                    self.update(id, |group, cx, peers| {
                        group.handle_order(cx, peers, ticket, order);
                    });
                }
                None => {
                    cx.effect(Effect::Answer(ticket, Answer::Failover(Err(Refusal::NoSuchGroup))));
                }
            },
            Input::Flush(ticket) => {
                let revision = cx.store.touch();
                cx.store.hold(Held {
                    revision,
                    ticket,
                    if_stored: Answer::Flushed(true),
                    if_failed: Answer::Flushed(false),
                });
            }
        }
    }

    /// The next thing to do. Call it until it returns `None`, after every other call.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        let cx = &mut self.cx;
        if cx.effects.is_empty() {
            cx.scripts.advance(cx.now, &cx.tuning, &mut cx.effects);
        }
        if cx.effects.is_empty() && cx.store.maybe_begin(cx.now, cx.epoch) {
            return Some(Effect::Store(self.state()));
        }
        cx.effects.pop_front()
    }

    /// When the next [`Input::Tick`] is due, on the driver's clock.
    pub fn wake_at(&self) -> Time {
        let first_group = self.timers.first().map_or(Time::NEVER, |&(at, _)| at);
        self.clock + first_group.min(self.ticked_at + HEARTBEAT).since(self.cx.now)
    }

    /// What a store would write now.
    pub fn state(&self) -> State {
        let groups = self.groups.values().map(|group| group.state(&self.cx, &self.peers)).collect();
        State { id: self.cx.id, epoch: self.cx.epoch, groups }
    }

    /// Advances our time, and enters TILT if the clock went back or we did not run for a long while:
    /// every age that we hold is then suspect.
    pub(crate) fn observe_clock(&mut self, now: Time) {
        let (cx, elapsed) = (&mut self.cx, now.since(self.clock));
        let jumped = now < self.clock || elapsed > cx.tuning.tilt_trigger.max(2 * HEARTBEAT);
        self.clock = now;
        cx.now = cx.now + elapsed;
        if elapsed > HEARTBEAT + CATCH_UP && cx.now > cx.blind_until + CATCH_UP_INTERVAL {
            cx.blind_until = cx.now + CATCH_UP;
        }
        if jumped {
            cx.tilt_since = Some(cx.now);
            cx.publish(EventKind::Tilt, "#tilt mode entered".into());
        }
    }

    fn tick(&mut self) {
        let cx = &mut self.cx;
        self.ticked_at = cx.now;
        if cx.tilt_since.take_if(|since| cx.now.since(*since) >= cx.tuning.tilt_period).is_some() {
            cx.acting_since = cx.now;
            cx.publish(EventKind::TiltEnd, "#tilt mode exited".into());
        }
        while let Some(&(_, id)) = self.timers.first().filter(|&&(at, _)| at <= self.cx.now) {
            self.update(id, |_, _, _| {});
        }
    }

    /// Applies a change to a group, then lets the group act on it.
    pub(crate) fn update(
        &mut self,
        id: GroupKey,
        change: impl FnOnce(&mut Group, &mut Context, &mut Peers),
    ) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        change(group, &mut self.cx, &mut self.peers);
        let wake = group.advance(&mut self.cx, &mut self.peers);
        if wake != group.wake {
            self.timers.remove(&(group.wake, id));
            self.timers.insert((wake, id));
            group.wake = wake;
        }
    }

    pub(crate) fn advance_all(&mut self, wanted: impl Fn(&Group) -> bool) {
        let ids: Vec<GroupKey> =
            self.groups.values().filter(|group| wanted(group)).map(|group| group.id).collect();
        for id in ids {
            self.update(id, |_, _, _| {});
        }
    }

    pub(crate) fn insert_group(&mut self, state: GroupState) {
        let group = Group::new(&mut self.cx, &mut self.peers, state);
        self.by_name.insert(group.name.clone(), group.id);
        self.timers.insert((group.wake, group.id));
        self.groups.insert(group.id, group);
        self.cx.store.touch();
    }

    fn handle_server_input(&mut self, group: GroupKey, id: ConnectionId, input: Input) {
        let mut hello = None;
        self.update(group, |group, cx, _| match input {
            Input::Connected(_, local) => group.handle_connected(cx, id, local),
            Input::Disconnected(_, cause) => group.handle_disconnected(cx, id, &cause),
            Input::Reply(_, reply) => hello = group.handle_reply(cx, id, reply),
            _ => {}
        });
        if let Some(hello) = hello {
            self.handle_hello(hello);
        }
    }

    fn handle_peer_input(&mut self, id: SentinelId, input: Input) {
        let (cx, peer) = (&mut self.cx, self.peers.get_mut(id));
        match input {
            Input::Connected(_, local) => {
                peer.handle_connected(cx, local);
                self.advance_all(|group| group.has_peer(id));
            }
            Input::Disconnected(_, cause) => {
                peer.handle_disconnected(cx, &cause);
                self.advance_all(|group| group.is_unsettled() && group.has_peer(id));
            }
            Input::Reply(_, reply) => {
                if let Some((group, response)) = peer.handle_reply(cx, id, &reply) {
                    self.update(group, |group, cx, _| {
                        group.handle_response(cx, id, response);
                    });
                }
            }
            _ => {}
        }
    }

    fn handle_hello(&mut self, hello: Hello) {
        let Some(&group) =
            self.by_name.get(hello.group.as_str()).filter(|_| hello.id != self.cx.id)
        else {
            return;
        };
        if self.groups[&group].is_own_address(&self.cx, &self.peers, &hello.sender) {
            return;
        }
        let hosts = [&hello.sender.host, &hello.master.host];
        if hosts.map(|host| self.cx.can_identify(host)) != [true; 2] {
            if !hosts.iter().any(|host| self.cx.names.is_looking_up(host)) {
                self.update(group, |group, cx, _| group.explain(cx, Reason::UnusableName));
            } else if self.unresolved_hellos.len() < MAX_UNRESOLVED_HELLOS {
                self.unresolved_hellos.push(hello);
            }
            return;
        }
        self.locate_peer(group, &hello);
        self.update(group, |group, cx, peers| group.handle_hello(cx, peers, &hello));
    }

    /// Keeps each peer at the address that it announces, and each address to one peer.
    fn locate_peer(&mut self, group: GroupKey, hello: &Hello) {
        let cx = &mut self.cx;
        if let Some(peer) = self.peers.by_id.get_mut(&hello.id) {
            let same = cx.names.same(&peer.endpoint, &hello.sender);
            let still_announced = cx.now.since(peer.announced_at)
                < cx.tuning.publish_period.saturating_mul(HELLOS_BEFORE_MOVE);
            if same && !peer.displaced {
                // It may have just restarted, and should hear from us before it acts on old state.
                if peer.link.id().is_none() && cx.now.since(peer.announced_at) >= HEARTBEAT {
                    peer.link.restart(cx);
                }
                peer.announced_at = cx.now;
                return;
            }
            if still_announced && peer.link.is_open() && peer.endpoint.port == hello.sender.port {
                return;
            }
            (peer.endpoint, peer.displaced, peer.announced_at) =
                (hello.sender.clone(), false, cx.now);
            peer.link.restart(cx);
            cx.store.touch();
            if let Some(group) = self.groups.get(&group).filter(|_| !same) {
                group.report_move(cx, hello, peer.groups);
            }
        }
        for (&id, other) in
            self.peers.by_id.iter_mut().filter(|(id, other)| **id != hello.id && !other.displaced)
        {
            if cx.names.same(&other.endpoint, &hello.sender) {
                other.displace(cx);
                if let Some(group) = self.groups.get(&group) {
                    group.emit(
                        cx,
                        EventKind::PeerDisplaced,
                        group.peer_label(cx, id, &hello.sender),
                    );
                }
            }
        }
    }
}
