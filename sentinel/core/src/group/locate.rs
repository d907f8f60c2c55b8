//! Finding the master when the one that we were given, or remember, is not it.
//!
//! A sentinel's first config may name any server of its group, and after a failover that server is
//! a replica. Peers would say who the master is, but they may have lost their state too.

use picket_replication::quorum::{self, GroupLayout};

use super::switch::Part;
use super::{Group, Restart};
use crate::context::Context;
use crate::node::Node;
use crate::picket_info::Layout;
use crate::report::Report;
use crate::{Endpoint, Epoch, Host, Millis, Mode, Reason};

/// The time that the leader of a failover gets to announce the new master itself.
const ANNOUNCE_GRACE: Millis = 1_000;

impl Group {
    /// Whether all that we know of the master is the address in our config: we have neither seen a
    /// server act as the master, nor heard of a failover.
    pub(super) fn is_locating_master(&self) -> bool {
        self.lineage.history.is_none() && self.config_epoch == Epoch::default()
    }

    /// The servers that a report names, other than a master's replicas, if we have a use for them.
    pub(super) fn leads_in(&self, node: &Node, report: &Report) -> Vec<Endpoint> {
        let has_working_master = self.master.down.is_none()
            && self.master.report.as_ref().is_some_and(|report| {
                report.is_master() && report.picket.as_ref().is_none_or(|it| it.group.is_some())
            });
        let mut leads = Vec::new();
        if let Some(picket) = report.picket.as_ref().filter(|_| !has_working_master) {
            leads.extend_from_slice(&picket.waiting_replicas);
            leads.extend(picket.standby.iter().flat_map(|_| report.replicas()).cloned());
        }
        // A server that may vote gets a seat only from the master itself.
        if self.has_voters() {
            leads.extend(report.picket.iter().flat_map(|it| &it.unseated_replicas).cloned());
        }
        // A voter may have joined just before the master failed, and be known to only one sentinel.
        let is_short_of_voters = self.master.down.is_some() && self.has_unknown_voter(report);
        if self.is_locating_master() || is_short_of_voters {
            leads.extend(report.layout().into_iter().flat_map(|layout| &layout.servers).cloned());
        }
        if self.is_locating_master() {
            leads.extend(upstream_of(node, report));
            if node.id != self.master.id && report.is_master() {
                leads.extend_from_slice(report.replicas());
            }
        }
        leads
    }

    fn has_unknown_voter(&self, report: &Report) -> bool {
        let known = self.nodes().filter_map(|node| Some(node.report.as_ref()?.forecast()?.node));
        let is_known = |voter: &quorum::NodeId| known.clone().any(|node| node == *voter);
        report.voters().is_some_and(|voters| !voters.voter_set.voters.iter().all(is_known))
    }

    pub(super) fn locate_master(&mut self, cx: &mut Context) {
        if self.is_replacing_master() || self.order.is_some() {
            return;
        }
        if let Some((endpoint, epoch)) = self.later_leader(cx) {
            self.observe_epoch(cx, epoch);
            if self.has_master(cx, &endpoint) {
                self.config_epoch = epoch;
                cx.store.touch();
            } else {
                self.withdraw(cx, Reason::Superseded(epoch));
                self.remember_failover(cx, &endpoint, epoch, None);
                self.switch_master(cx, &endpoint, epoch, Part::Observer);
            }
        } else if self.is_locating_master()
            && let Some(root) = self.root_of_replication(cx).filter(|it| it.id != self.master.id)
        {
            self.move_to(cx, &root.endpoint.clone());
        } else if let Some(epoch) = self.forgotten_epoch(cx) {
            self.observe_epoch(cx, epoch);
            self.config_epoch = epoch;
            cx.store.touch();
        }
    }

    /// The last epoch that the servers have promised, if the master that we have found is down and no
    /// peer remembers its election. Announcing that epoch brings round a peer that names an earlier master.
    fn forgotten_epoch(&self, cx: &mut Context) -> Option<Epoch> {
        let (down_since, _) = self.master.down.filter(|_| self.is_locating_master())?;
        let promises = self.nodes().filter_map(|node| node.report.as_ref()?.promise());
        let epoch = promises.max().filter(|&promise| promise > self.config_epoch)?;
        let since = down_since.max(self.ballot.cast_at);
        cx.reached(since + cx.tuning.publish_period.saturating_mul(2)).then_some(epoch)
    }

    /// A peer names another master, and neither of us has heard of a failover.
    pub(super) fn take_peers_lead(&mut self, cx: &mut Context, theirs: &Endpoint) {
        // With no server to go by, agreeing at least lets us vote.
        let is_blind = self.nodes().all(|node| node.down.is_some() && node.report.is_none());
        if is_blind && self.failover.is_none() && self.order.is_none() {
            self.move_to(cx, theirs);
        } else {
            self.note_newcomers([theirs.clone()]);
        }
    }

    fn move_to(&mut self, cx: &mut Context, master: &Endpoint) {
        let given = self.master.id;
        self.explain(cx, Reason::Located(cx.shown(master)));
        self.switch_master(cx, master, self.config_epoch, Part::Observer);
        if self.mode == Mode::Unknown {
            self.set_mode(cx, Mode::Secondhand);
        }
        // No failover took place: nobody was deposed, and nobody chosen.
        self.lineage.is_chosen = false;
        self.replica_mut(given).into_iter().for_each(|node| node.deposed = false);
    }

    /// A server that leads a later epoch than any that we have heard of. It was promoted on a proof
    /// that it checked itself, so it is the master even if no sentinel lived to say so.
    fn later_leader(&self, cx: &mut Context) -> Option<(Endpoint, Epoch)> {
        let generation = self.mode.voters()?.generation();
        let leaders = self.nodes().filter_map(|node| {
            let voters = node.fresh_report().filter(|report| report.is_master())?.voters()?;
            Some((Epoch::new(voters.epoch.0).filter(|_| voters.generation() == generation)?, node))
        });
        let (epoch, node) = leaders.max_by_key(|&(epoch, _)| epoch)?;
        let since = node.role_since.max(self.ballot.cast_at);
        let is_due = epoch > self.config_epoch
            && (self.is_locating_master() || cx.reached(since + ANNOUNCE_GRACE));
        is_due.then(|| (node.endpoint.clone(), epoch))
    }

    /// The server from which the others replicate, directly or not, once that can be told.
    fn root_of_replication(&self, cx: &Context) -> Option<&Node> {
        let mut node = self.start_of_search(cx)?;
        // Servers that follow each other in a circle have no root.
        for _ in self.nodes() {
            // A server that is down is taken at its last word, and any other is waited for.
            let last_word = node.report.as_ref().filter(|_| node.down.is_some());
            let Some(report) = node.fresh_report().or(last_word) else {
                return node.down.map(|_| node).filter(|node| !node.is_stranger);
            };
            let Some(upstream) = upstream_of(node, report) else { return Some(node) };
            // A replica may know its master by a name that means nothing here.
            let same_history = |other: &&Node| {
                other
                    .fresh_report()
                    .is_some_and(|it| it.is_master() && it.history == report.history)
            };
            node = self.nodes().find(same_history).or_else(|| self.node_at(cx, &upstream))?;
        }
        None
    }

    /// Two servers that have both restarted may each remember being master, so a server that gives
    /// no sign of a live master is overruled by the newest layout that any server keeps.
    fn start_of_search(&self, cx: &Context) -> Option<&Node> {
        let report = self.master.report.as_ref().filter(|_| self.master.is_answering());
        let is_live = report.is_some_and(|report| report.is_master() || report.is_linked());
        let layouts = self.nodes().filter_map(|node| node.report.as_ref()?.layout());
        match layouts.max_by_key(|&Layout { epoch, servers }| (epoch, servers.first())) {
            Some(layout) if !is_live => self.node_at(cx, layout.servers.first()?),
            // Any other server that we know of is a peer's master, or was found from there.
            None if self.master.report.is_none() && !self.master.is_answering() => {
                self.replicas.iter().find(|node| node.fresh_report().is_some())
            }
            _ => Some(&self.master),
        }
    }

    /// The latest failover that we or our master have heard of.
    fn masters_epoch(&self) -> Epoch {
        let layout = self.master.report.as_ref().and_then(Report::layout);
        layout.map_or(self.config_epoch, |layout| layout.epoch.max(self.config_epoch))
    }

    /// Whether a server remembers a failover that neither we nor our master took part in. It may
    /// then hold writes that our master lacks. Voters are guarded by their epochs instead.
    pub(super) fn knows_later_failover(&self, report: &Report) -> bool {
        let has_copied_master = report.is_linked() && report.history == self.lineage.history;
        !self.lineage.is_chosen
            && !self.has_voters()
            && !has_copied_master
            && report.layout().is_some_and(|layout| layout.epoch > self.masters_epoch())
    }

    /// Whether a replica that has restarted holds newer data than a master that we have never seen
    /// serve. This is how a group looks when all of it has started again from its first configs.
    pub(super) fn outlasts_master(&self, replica: &Report) -> bool {
        let Some(master) = self.master.report.as_ref().filter(|_| self.is_locating_master()) else {
            return false;
        };
        let is_ahead = replica.has_keys && !master.has_keys
            || replica.history == master.history && replica.offset > master.offset;
        self.knows_later_failover(replica)
            || is_ahead && replica.layout().is_some_and(|it| it.epoch >= self.masters_epoch())
    }

    /// Leaves the group's addresses with each Picket server, for a sentinel that has lost its state.
    pub(super) fn share_layout(&mut self, cx: &mut Context) {
        let is_due = |node: &Node| {
            node.needs_layout(self.layout_version)
                && !node.report.as_ref().is_some_and(|report| self.knows_later_failover(report))
        };
        let is_settled = || {
            self.master.down.is_none()
                && self.restart == Restart::Accepted
                && self.master.fresh_report().is_some_and(Report::is_master)
                && self.is_configuration_confirmed(cx)
        };
        if self.identity.is_none() {
            return;
        }
        let due: Vec<_> = self.nodes().filter(|node| is_due(node)).map(|node| node.id).collect();
        if due.is_empty() || !is_settled() {
            return;
        }
        // Every sentinel sends the same order, so that only the first costs the server a write.
        let mut replicas: Vec<_> = self.replicas.iter().map(|it| cx.shown(&it.endpoint)).collect();
        replicas.sort();
        let servers = [cx.shown(&self.master.endpoint)].into_iter().chain(replicas);
        let layout = GroupLayout {
            epoch: quorum::Epoch(self.masters_epoch().get().cast_unsigned()),
            servers: servers
                .take(GroupLayout::MAX_SERVERS)
                .map(|endpoint| (endpoint.host.to_string(), endpoint.port))
                .collect(),
        };
        let version = self.layout_version;
        for node in self.nodes_mut().filter(|node| due.contains(&node.id)) {
            node.share_layout(cx, version, &layout);
        }
    }
}

/// The master that a replica follows, as we would reach it. To the replica, a loopback address means
/// its own machine.
fn upstream_of(node: &Node, report: &Report) -> Option<Endpoint> {
    let upstream = report.upstream()?.master.clone()?;
    let is_loopback = |host: &Host| matches!(host, Host::Ip(ip) if ip.is_loopback());
    let is_local = is_loopback(&upstream.host) && !is_loopback(&node.endpoint.host);
    Some(if is_local {
        Endpoint { host: node.endpoint.host.clone(), ..upstream }
    } else {
        upstream
    })
}
