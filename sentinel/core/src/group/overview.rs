//! A group's members and past, for the status page and metrics.

use super::candidates::Terms;
use super::{GroupView, PastFailover};
use crate::node::Node;
use crate::report::Report;
use crate::{Endpoint, Millis, Objection, SentinelId};

/// What a server is doing, by its last report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// It counts as down.
    Down,
    /// It has yet to count as down, but its connection is closed or it has not reported.
    Unknown,
    /// It is reading its data.
    Loading,
    /// A master that is one, or a replica that is linked to that master.
    Serving,
    /// A replica of the master, whose link is down.
    Unlinked,
    /// It has another role, or another master, than the group gives it.
    Astray,
}

/// One server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerView {
    /// Its address, as clients are given it.
    pub endpoint: Endpoint,
    /// What it is doing.
    pub condition: Condition,
    /// How much of the stream it has, and how long ago it said so.
    pub offset: Option<(u64, Millis)>,
    /// Its `replica-priority`.
    pub priority: u64,
    /// Whether it votes under quorum durability.
    pub is_voter: bool,
    /// Whether clients may be told of it.
    pub is_announced: bool,
    /// For a replica, what stands against promoting it.
    pub objection: Option<Objection>,
}

/// Another sentinel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerView {
    /// Who it is.
    pub id: SentinelId,
    /// Where.
    pub endpoint: Endpoint,
    /// Whether it could be asked for its vote now.
    pub is_reachable: bool,
}

impl<'a> GroupView<'a> {
    /// The master.
    pub fn master_view(self) -> ServerView {
        self.server_view(&self.group.master)
    }

    /// The replicas.
    pub fn replica_views(self) -> impl Iterator<Item = ServerView> {
        self.group.replicas.iter().map(move |node| self.server_view(node))
    }

    /// The other sentinels.
    pub fn peer_views(self) -> impl Iterator<Item = PeerView> {
        self.group.seats.iter().map(move |seat| PeerView {
            id: seat.id,
            endpoint: self.cx.shown(&self.peers.get(seat.id).valid_endpoint()),
            is_reachable: seat.is_reachable(self.peers),
        })
    }

    /// How many sentinels can be reached, this one included.
    pub fn reachable(self) -> usize {
        self.group.reachable(self.peers)
    }

    /// Whether they are a majority, so that no failover can have happened without one of them.
    pub fn reaches_majority(self) -> bool {
        self.reachable() >= self.group.majority()
    }

    /// How many votes elect a leader.
    pub fn votes_needed(self) -> usize {
        self.group.votes_needed(self.cx)
    }

    /// Whether the group has quorum durability.
    pub fn has_voters(self) -> bool {
        self.group.has_voters()
    }

    /// Whether any replica could be promoted.
    pub fn has_successor(self) -> bool {
        self.group.choose(self.cx, Terms::default()).is_ok()
    }

    /// Whether, if there are voters, a majority of them could answer a fence without the master.
    pub fn has_enough_voters(self) -> bool {
        !self.has_voters() || self.group.forecast(self.cx, self.group.replicas.iter()).is_ok()
    }

    /// How many failovers this process has seen.
    pub fn failover_count(self) -> u64 {
        self.group.failovers
    }

    /// The latest of them, oldest first, each with its age.
    pub fn history(
        self,
    ) -> impl ExactSizeIterator<Item = (Millis, &'a PastFailover)> + DoubleEndedIterator {
        self.group.history.iter().map(move |past| (self.cx.now.since(past.at), past))
    }

    fn server_view(self, node: &Node) -> ServerView {
        let Self { group, cx, .. } = self;
        let (is_master, report) = (node.id == group.master.id, node.report.as_ref());
        let condition = match report.filter(|_| node.control.is_open()) {
            _ if node.down.is_some() => Condition::Down,
            None => Condition::Unknown,
            Some(report) if report.loading => Condition::Loading,
            Some(report) if is_master && report.is_master() => Condition::Serving,
            Some(_) if is_master || !group.is_following(cx, node) => Condition::Astray,
            Some(report) if report.is_linked() => Condition::Serving,
            Some(_) => Condition::Unlinked,
        };
        ServerView {
            endpoint: cx.shown(&node.endpoint),
            condition,
            offset: report.map(|report| (report.offset, cx.now.since(node.info.received_at))),
            priority: node.priority,
            is_voter: report.is_some_and(Report::is_voter),
            is_announced: report.and_then(Report::upstream).is_none_or(|link| link.announced),
            objection: group.judge(cx, node, Terms::default()).err().filter(|_| !is_master),
        }
    }
}
