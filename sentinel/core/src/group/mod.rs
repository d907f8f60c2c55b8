//! One master with its replicas and the sentinels that watch it.
//!
//! This file holds the state and [`Group::advance`]. Each step of `advance` has a file of its own.

mod candidates;
mod detection;
mod durability;
mod election;
mod failover;
mod fencing;
mod gossip;
mod guards;
mod handover;
mod history;
mod locate;
mod order;
mod overview;
mod repair;
mod repointing;
mod succession;
mod switch;
mod view;
mod watch;

use std::collections::VecDeque;
use std::iter;
use std::sync::Arc;

use picket_replication::quorum;

use self::election::{Ballot, Campaign};
use self::failover::Failover;
use self::gossip::Beacon;
use self::guards::Restart;
pub use self::history::{Leadership, MAX_HISTORY, PastFailover};
use self::order::Order;
pub use self::overview::{Condition, PeerView, ServerView};
pub use self::view::{Explanation, GroupView, Health, QuorumCheck, Record};
use crate::context::Context;
use crate::ids::{GroupKey, NodeKey};
use crate::node::Node;
use crate::peer::Peers;
use crate::{
    ConnectionId, Endpoint, Epoch, EventKind, GroupSettings, GroupState, HistoryId, Mode, Opinion,
    Reason, SentinelId, Severity, Time,
};

/// The most replicas that a group keeps track of.
pub const MAX_REPLICAS: usize = 256;
/// The most other sentinels that a group keeps track of.
pub const MAX_PEERS: usize = 64;

pub(crate) struct Group {
    pub(crate) id: GroupKey,
    pub(crate) name: Arc<str>,
    pub(crate) settings: Arc<GroupSettings>,
    /// When [`Group::advance`] next has something to do.
    pub(crate) wake: Time,

    master: Node,
    config_epoch: Epoch,
    switched_at: Time,
    lineage: Lineage,
    identity: Option<quorum::GroupId>,
    mode: Mode,
    restart: Restart,
    replicas: Vec<Node>,
    /// Named by a server, and not yet compared with the servers we know.
    newcomers: Vec<Endpoint>,
    /// Changes whenever the master or the list of replicas does.
    layout_version: u64,
    names_version: u64,
    seats: Vec<Seat>,
    /// Our hello messages through the master, and through the replicas while it is down.
    beacons: [Beacon; 2],

    /// Since when a quorum has agreed that the master is down.
    agreed_down: Option<Time>,
    /// Changes with the question that peers are asked, so that answers to an old one are dropped.
    round: u64,
    ballot: Ballot,
    campaign: Campaign,
    order: Option<Order>,
    failover: Option<Failover>,
    /// The latest explanation given, which is not repeated.
    last_reason: Option<Reason>,
    history: VecDeque<PastFailover>,
    failovers: u64,
}

/// What we know of the master's data, by which candidates are judged when it is gone.
#[derive(Default)]
struct Lineage {
    history: Option<HistoryId>,
    /// The history that `history` replaced, and when.
    previous: Option<HistoryId>,
    changed_at: Time,
    /// The master's last reported offset.
    offset: Option<u64>,
    /// When a master of this group was last seen ready for clients.
    serving_at: Option<Time>,
    /// Whether a failover chose the master, and it has not restarted since.
    is_chosen: bool,
}

impl Lineage {
    fn replace_history(&mut self, history: Option<HistoryId>, now: Time) {
        if let Some(previous) = std::mem::replace(&mut self.history, history) {
            (self.previous, self.changed_at) = (Some(previous), now);
        }
        self.offset = None;
    }
}

/// Another sentinel's place in this group.
struct Seat {
    id: SentinelId,
    down_since: Option<Time>,
    hello_at: Time,
    /// When it last announced the same configuration as ours.
    agreed_at: Option<Time>,
    beacon: Beacon,
    asked: Option<Asked>,
    /// Its latest answer about the master, and when that came.
    opinion: Option<(Opinion, Time)>,
    /// Its latest known vote.
    vote: Option<(SentinelId, Epoch)>,
}

#[derive(Clone, Copy)]
struct Asked {
    on: ConnectionId,
    round: u64,
    at: Time,
    in_flight: bool,
    /// Whether any question of this round has been answered.
    answered: bool,
}

impl Seat {
    fn new(id: SentinelId, now: Time) -> Self {
        Self {
            id,
            down_since: None,
            hello_at: now,
            agreed_at: None,
            beacon: Beacon::default(),
            asked: None,
            opinion: None,
            vote: None,
        }
    }

    fn says_down(&self) -> bool {
        self.opinion.is_some_and(|(opinion, _)| opinion.down)
    }

    fn is_reachable(&self, peers: &Peers) -> bool {
        self.down_since.is_none() && peers.get(self.id).link.is_open()
    }
}

impl Group {
    pub(crate) fn new(cx: &mut Context, peers: &mut Peers, state: GroupState) -> Self {
        let mut group = Self {
            id: GroupKey(cx.serial()),
            name: state.name,
            settings: state.settings,
            wake: cx.now,
            master: Node::new(cx, state.master),
            config_epoch: state.config_epoch,
            switched_at: cx.now,
            lineage: Lineage { history: state.history, ..Lineage::default() },
            identity: state.identity,
            mode: state.mode,
            restart: Restart::Accepted,
            replicas: Vec::new(),
            newcomers: Vec::new(),
            layout_version: 0,
            names_version: cx.names.version(),
            seats: Vec::new(),
            beacons: Default::default(),
            agreed_down: None,
            round: 0,
            ballot: Ballot::restored(state.vote_epoch),
            campaign: Campaign::default(),
            order: None,
            failover: None,
            last_reason: None,
            history: VecDeque::new(),
            failovers: 0,
        };
        for endpoint in state.replicas.into_iter().take(MAX_REPLICAS) {
            if group.node_at(cx, &endpoint).is_none() {
                group.replicas.push(Node::new(cx, endpoint));
            }
        }
        for (id, endpoint) in state.peers.into_iter().take(MAX_PEERS) {
            if id != cx.id && !group.has_peer(id) {
                peers.acquire(cx, id, &endpoint);
                group.seats.push(Seat::new(id, cx.now));
            }
        }
        group.emit(
            cx,
            EventKind::Monitor,
            format!("{} quorum {}", group.label(cx), group.settings.quorum),
        );
        group
    }

    pub(crate) fn state(&self, cx: &Context, peers: &Peers) -> GroupState {
        GroupState {
            name: self.name.clone(),
            settings: self.settings.clone(),
            master: cx.stored(&self.master.endpoint),
            config_epoch: self.config_epoch,
            vote_epoch: self.ballot.epoch,
            history: self.lineage.history,
            identity: self.identity,
            mode: self.mode.clone(),
            replicas: self.replicas.iter().map(|node| cx.stored(&node.endpoint)).collect(),
            peers: self
                .seats
                .iter()
                .map(|seat| (seat.id, cx.stored(&peers.get(seat.id).valid_endpoint())))
                .collect(),
        }
    }

    /// Does everything that is due, and returns when to be called again.
    ///
    /// It observes, then acts, then tells others, so that what they hear includes what was just done.
    pub(crate) fn advance(&mut self, cx: &mut Context, peers: &mut Peers) -> Time {
        cx.wake = cx.now + self.master_ping_period(cx);
        self.discover_replicas(cx);
        self.review_restart(cx);
        self.tend_links(cx, peers);
        if cx.is_tilted() {
            self.withdraw(cx, Reason::Tilt);
        } else {
            self.detect_failures(cx, peers);
            self.locate_master(cx);
            self.advance_order(cx);
            self.maybe_stand(cx, peers);
            self.advance_failover(cx, peers);
            self.tend_master(cx);
            self.repair_replicas(cx);
            self.share_layout(cx);
            self.ask_peers(cx, peers);
        }
        self.announce(cx, peers);
        self.poll_servers(cx);
        cx.wake
    }

    pub(crate) fn has_master(&self, cx: &Context, endpoint: &Endpoint) -> bool {
        cx.names.same(&self.master.endpoint, endpoint)
    }

    /// Whether the loss of a peer may call for action before the group next wakes by itself.
    pub(crate) fn is_unsettled(&self) -> bool {
        self.master.down.is_some()
            || self.failover.is_some()
            || self.ballot.epoch > self.config_epoch
    }

    pub(crate) fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    pub(crate) fn has_peer(&self, id: SentinelId) -> bool {
        self.seat(id).is_some()
    }

    fn seat(&self, id: SentinelId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.id == id)
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> + Clone {
        iter::once(&self.master).chain(&self.replicas)
    }

    fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        iter::once(&mut self.master).chain(&mut self.replicas)
    }

    fn node(&self, id: NodeKey) -> Option<&Node> {
        self.nodes().find(|node| node.id == id)
    }

    fn node_mut(&mut self, id: NodeKey) -> Option<&mut Node> {
        self.nodes_mut().find(|node| node.id == id)
    }

    fn replica(&self, id: NodeKey) -> Option<&Node> {
        self.replicas.iter().find(|node| node.id == id)
    }

    fn replica_mut(&mut self, id: NodeKey) -> Option<&mut Node> {
        self.replicas.iter_mut().find(|node| node.id == id)
    }

    fn replica_at(&self, cx: &Context, endpoint: &Endpoint) -> Option<&Node> {
        self.replicas.iter().find(|node| cx.names.same(&node.endpoint, endpoint))
    }

    fn node_at(&self, cx: &Context, endpoint: &Endpoint) -> Option<&Node> {
        self.nodes().find(|node| cx.names.same(&node.endpoint, endpoint))
    }

    /// Whether `node` reports our master as its own, linked or not.
    fn is_following(&self, cx: &Context, node: &Node) -> bool {
        let master = node.report.as_ref().and_then(|report| report.upstream()?.master.as_ref());
        master.is_some_and(|master| self.has_master(cx, master))
    }

    /// More than half of all known sentinels, this one included.
    fn majority(&self) -> usize {
        let sentinels = self.seats.len() + 1;
        sentinels / 2 + 1
    }

    /// How many sentinels can be reached now, this one included.
    fn reachable(&self, peers: &Peers) -> usize {
        1 + self.seats.iter().filter(|seat| seat.is_reachable(peers)).count()
    }

    pub(crate) fn emit(&self, cx: &mut Context, kind: EventKind, payload: String) {
        if kind.severity() == Severity::Warning
            && let Some(script) = &self.settings.notification_script
        {
            cx.scripts
                .enqueue(cx.now, vec![script.clone(), kind.channel().to_owned(), payload.clone()]);
        }
        cx.publish(kind, payload);
    }

    fn emit_on_master(&self, cx: &mut Context, kind: EventKind) {
        self.emit(cx, kind, self.label(cx));
    }

    fn emit_on(&self, cx: &mut Context, kind: EventKind, id: NodeKey) {
        if let Some(node) = self.node(id) {
            self.emit(cx, kind, self.node_label(cx, node));
        }
    }

    pub(crate) fn explain(&mut self, cx: &mut Context, reason: Reason) {
        if self.last_reason.as_ref() != Some(&reason) {
            self.emit(cx, EventKind::Explain, format!("{} #{reason}", self.label(cx)));
            self.last_reason = Some(reason);
        }
    }

    /// The master, as events name it.
    pub(crate) fn label(&self, cx: &Context) -> String {
        format!("master {} {}", self.name, cx.shown(&self.master.endpoint).words())
    }

    fn node_label(&self, cx: &Context, node: &Node) -> String {
        if node.id == self.master.id {
            return self.label(cx);
        }
        self.replica_label(cx, node, &self.master.endpoint)
    }

    fn replica_label(&self, cx: &Context, node: &Node, master: &Endpoint) -> String {
        let replica = cx.shown(&node.endpoint);
        format!("slave {replica} {} @ {} {}", replica.words(), self.name, cx.shown(master).words())
    }

    pub(crate) fn peer_label(&self, cx: &Context, id: SentinelId, endpoint: &Endpoint) -> String {
        let master = cx.shown(&self.master.endpoint).words();
        format!("sentinel {id} {} @ {} {master}", cx.shown(endpoint).words(), self.name)
    }
}
