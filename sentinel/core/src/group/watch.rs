//! Talking to the group's servers: pings, `INFO`, and the discovery of replicas.

use std::net::IpAddr;

use super::{Group, MAX_REPLICAS, Restart};
use crate::context::Context;
use crate::ids::NodeKey;
use crate::link::{Dial, Owner};
use crate::node::{News, Node, Pause};
use crate::peer::Peers;
use crate::picket_info::Standby;
use crate::report::Report;
use crate::{ConnectionId, Disconnection, Endpoint, EventKind, Hello, Millis, Reason, Reply};

/// A master that goes silent is found down this fraction of `down-after` late, at worst.
const MASTER_PINGS_PER_DOWN_AFTER: u64 = 8;
const MIN_PING_PERIOD: Millis = 10;
const FIRST_INFO_PERIOD: Millis = 100;
/// The longest time between `INFO`s to a server while something about it is unsettled.
const UNSETTLED_INFO_PERIOD: Millis = 1_000;
const LOOKUP_POLL_PERIOD: Millis = 20;

impl Group {
    pub(super) fn master_ping_period(&self, cx: &Context) -> Millis {
        (self.settings.down_after / MASTER_PINGS_PER_DOWN_AFTER)
            .min(cx.tuning.ping_period)
            .max(MIN_PING_PERIOD)
    }

    pub(super) fn tend_links(&mut self, cx: &mut Context, peers: &mut Peers) {
        let down_after = self.settings.down_after;
        let period = self.master_ping_period(cx);
        let dial = Dial {
            owner: Owner::Group(self.id),
            renames: &self.settings.renames,
            down_after,
            retry_period: period,
        };
        self.master.tend(cx, dial, period, true);
        let period = (down_after / 2).min(cx.tuning.ping_period).max(MIN_PING_PERIOD);
        for node in &mut self.replicas {
            node.tend(cx, dial, period, false);
        }
        let renames = peers.renames.clone();
        for seat in &self.seats {
            let owner = Owner::Peer(seat.id);
            let dial = Dial { owner, renames: &renames, down_after, retry_period: period };
            peers.get_mut(seat.id).tend(cx, dial, period);
        }
    }

    /// Asks each server for `INFO` often just after it changed, and less often the longer it has not.
    pub(super) fn poll_servers(&mut self, cx: &mut Context) {
        let mut all_settled = !self.replicas.is_empty();
        for at in 0..self.replicas.len() {
            let node = &self.replicas[at];
            let settled =
                self.is_following(cx, node) && node.report.as_ref().is_some_and(Report::is_linked);
            all_settled &= settled || !node.control.is_open();
            let steady_for = node.steady_for();
            let period = match self.master.down {
                // A failover may be waiting for it to copy from another replica.
                Some(_) if self.has_voters() && !self.is_following(cx, node) => {
                    (steady_for / 4).clamp(10, UNSETTLED_INFO_PERIOD)
                }
                Some(_) => UNSETTLED_INFO_PERIOD,
                None if settled => steady_for.max(FIRST_INFO_PERIOD),
                // The next replica's turn waits on this.
                None if self.failover.is_some() => {
                    (steady_for / 4).clamp(10, UNSETTLED_INFO_PERIOD)
                }
                None => steady_for.clamp(FIRST_INFO_PERIOD, UNSETTLED_INFO_PERIOD),
            };
            self.replicas[at].poll(cx, period.min(cx.tuning.info_period));
        }
        let settled = all_settled
            && self.master.down.is_none()
            && self.master.pause != Pause::Granted
            && self.master.report.as_ref().is_some_and(Report::is_master);
        let longest = if settled { Millis::MAX } else { UNSETTLED_INFO_PERIOD };
        let period = self.master.steady_for().clamp(FIRST_INFO_PERIOD, longest);
        self.master.poll(cx, period.min(cx.tuning.info_period));
    }

    fn node_on(&mut self, id: ConnectionId) -> Option<&mut Node> {
        self.nodes_mut().find(|node| node.owns(id))
    }

    pub(crate) fn handle_connected(&mut self, cx: &mut Context, id: ConnectionId, local: IpAddr) {
        let settings = self.settings.clone();
        if let Some(node) = self.node_on(id) {
            node.handle_connected(cx, id, local, &settings.credentials);
        }
    }

    pub(crate) fn handle_disconnected(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        cause: &Disconnection,
    ) {
        let failed = self
            .node_on(id)
            .and_then(|node| Some((node.handle_disconnected(cx, id, cause)?, node.id)));
        if let Some((kind, failed)) = failed
            && let Some(node) = self.node(failed)
        {
            let cause = match cause {
                Disconnection::Refused => "Connection refused",
                Disconnection::Failed(cause) => cause,
            };
            self.emit(cx, kind, format!("{} #{cause}", self.node_label(cx, node)));
        }
    }

    /// Returns a hello message, if that is what came: it may be about any group.
    pub(crate) fn handle_reply(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        reply: Reply,
    ) -> Option<Hello> {
        let node = self.node_on(id)?;
        let (from, news) = (node.id, node.handle_reply(cx, id, reply)?);
        let is_master = from == self.master.id;
        match news {
            News::Hello(hello) => {
                return self
                    .nodes()
                    .any(|node| node.id == from && self.is_ours(node))
                    .then_some(hello);
            }
            News::Alive
                if is_master
                    && self.restart == Restart::Accepted
                    && self.master.report.as_ref().is_some_and(Report::is_master) =>
            {
                self.lineage.serving_at = Some(cx.now);
            }
            News::Alive => {}
            News::RoleRefused(error) => {
                let endpoint = cx.shown(&self.node(from)?.endpoint);
                self.explain(cx, Reason::RoleRefused(endpoint, error));
            }
            News::Report { rebooted, previous_role_was_master } => {
                if !self.vet_report(cx, from) {
                    return None;
                }
                let standby = self.master.report.as_ref().and_then(Report::standby);
                if is_master
                    && (rebooted || previous_role_was_master.is_none())
                    && (self.lineage.history.is_some() || standby == Some(Standby::Restarted))
                {
                    self.lineage.is_chosen &= !rebooted;
                    self.suspect_restart(cx);
                }
                if rebooted {
                    self.emit_on(cx, EventKind::Reboot, from);
                }
                self.note_role(cx, from, previous_role_was_master.unwrap_or(is_master));
                if is_master {
                    self.note_master_report(cx, rebooted);
                } else {
                    self.note_replica_report(cx, from);
                }
                self.note_durability(cx, from);
                let node = self.node(from)?;
                self.note_newcomers(self.leads_in(node, node.report.as_ref()?));
            }
        }
        None
    }

    fn note_role(&self, cx: &mut Context, id: NodeKey, was_master: bool) {
        let Some(node) = self.node(id) else { return };
        if node.report.as_ref().is_some_and(|report| report.is_master() != was_master) {
            let as_expected = was_master != (id == self.master.id);
            let kind =
                if as_expected { EventKind::RoleExpected } else { EventKind::RoleUnexpected };
            let role = if was_master { "slave" } else { "master" };
            self.emit(
                cx,
                kind,
                format!("{} new reported role is {role}", self.node_label(cx, node)),
            );
        }
    }

    pub(super) fn note_master_report(&mut self, cx: &mut Context, rebooted: bool) {
        let Some(report) = &self.master.report else { return };
        if rebooted && report.loading && self.settings.down_after_reboot > 0 {
            self.master.rebooted_at = Some(cx.now);
        }
        if !report.is_master() || report.loading || self.restart != Restart::Accepted {
            return;
        }
        if self.lineage.history != report.history {
            self.lineage.replace_history(report.history, cx.now);
            cx.store.touch();
        }
        self.lineage.offset = Some(report.offset);
        self.note_newcomers(report.replicas().to_vec());
    }

    pub(super) fn note_newcomers(&mut self, endpoints: impl IntoIterator<Item = Endpoint>) {
        for endpoint in endpoints {
            // One more than the limit is kept, so that reaching the limit is noticed.
            if self.newcomers.len() <= MAX_REPLICAS && !self.newcomers.contains(&endpoint) {
                self.newcomers.push(endpoint);
            }
        }
    }

    fn note_replica_report(&mut self, cx: &mut Context, id: NodeKey) {
        let Some(node) = self.replica(id) else { return };
        let Some(report) = &node.report else { return };
        if let Some(master) = report.upstream().and_then(|upstream| upstream.master.as_ref()) {
            cx.can_identify(&master.host);
        }
        let in_sync = report.is_linked() && self.is_following(cx, node);
        // One process under two addresses: keep the master's, or else the one that the master lists.
        let is_listed = |node: &Node| {
            let listed = self.master.report.as_ref().map_or(&[][..], Report::replicas);
            node.id == self.master.id
                || listed.iter().any(|endpoint| cx.names.same(endpoint, &node.endpoint))
        };
        let is_twin =
            |other: &Node| other.fresh_report().is_some_and(|other| other.run_id == report.run_id);
        if report.run_id.is_some()
            && !is_listed(node)
            && self.nodes().any(|other| is_twin(other) && is_listed(other))
        {
            self.drop_duplicate(cx, id);
        } else if in_sync && let Some(node) = self.replica_mut(id) {
            (node.deposed, node.promotion_failed, node.repaired_at) = (false, false, None);
        }
    }

    pub(super) fn discover_replicas(&mut self, cx: &mut Context) {
        if self.names_version != cx.names.version() {
            self.names_version = cx.names.version();
            while let Some(id) = self.find_duplicate(cx) {
                self.drop_duplicate(cx, id);
            }
        }
        for endpoint in std::mem::take(&mut self.newcomers) {
            if self.node_at(cx, &endpoint).is_some() {
                continue;
            }
            if !cx.can_identify(&endpoint.host) {
                if cx.names.is_looking_up(&endpoint.host) {
                    cx.reached(cx.now + LOOKUP_POLL_PERIOD);
                    self.newcomers.push(endpoint);
                } else {
                    self.explain(cx, Reason::UnusableName);
                }
            } else if self.replicas.len() >= MAX_REPLICAS {
                self.explain(cx, Reason::Full(MAX_REPLICAS, "replicas"));
            } else {
                let node = Node::new(cx, endpoint);
                self.emit(cx, EventKind::Replica, self.node_label(cx, &node));
                self.replicas.push(node);
                self.layout_version += 1;
                cx.store.touch();
            }
        }
    }

    /// A replica whose address has turned out to be that of an earlier node.
    fn find_duplicate(&self, cx: &Context) -> Option<NodeKey> {
        let mut numbered = self.replicas.iter().enumerate();
        let (_, node) = numbered.find(|(at, node)| {
            self.nodes()
                .take(at + 1)
                .any(|earlier| cx.names.same(&earlier.endpoint, &node.endpoint))
        })?;
        Some(node.id)
    }

    fn drop_duplicate(&mut self, cx: &mut Context, id: NodeKey) {
        if let Some(node) = self.remove_replica(cx, id) {
            self.explain(cx, Reason::Duplicate(node.endpoint));
        }
    }

    pub(super) fn remove_replica(&mut self, cx: &mut Context, id: NodeKey) -> Option<Node> {
        let mut node = self.replicas.remove(self.replicas.iter().position(|node| node.id == id)?);
        node.close(cx);
        self.layout_version += 1;
        cx.store.touch();
        Some(node)
    }

    /// Makes every server see new credentials or command names.
    pub(crate) fn reconnect(&mut self, cx: &mut Context) {
        for node in self.nodes_mut() {
            node.close(cx);
        }
    }
}
