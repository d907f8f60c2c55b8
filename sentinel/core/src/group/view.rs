//! What a group shows to clients and operators.

use std::fmt::Display;

use super::candidates::Terms;
use super::failover::{Failover, Mandate, Stage};
use super::repointing::Progress;
use super::{Group, Seat};
use crate::context::Context;
use crate::link::Link;
use crate::mode::MODE_FIELD;
use crate::node::Node;
use crate::peer::Peers;
use crate::pulse::Pulse;
use crate::report::{LinkStatus, Report};
use crate::{Endpoint, Epoch, GroupSettings, Millis, Objection, Reason, Time};

/// One instance as `SENTINEL MASTERS`, `REPLICAS` and `SENTINELS` list it, in Redis's order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record(pub Vec<(&'static str, String)>);

impl Record {
    /// Appends a field.
    pub fn add(&mut self, field: &'static str, value: impl Display) -> &mut Self {
        self.0.push((field, value.to_string()));
        self
    }

    /// Appends a field, if it has a value.
    pub fn add_some(&mut self, field: &'static str, value: Option<impl Display>) -> &mut Self {
        self.0.extend(value.map(|value| (field, value.to_string())));
        self
    }
}

/// How the master is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It answers.
    Up,
    /// This sentinel finds it down.
    Down,
    /// A quorum does.
    AgreedDown,
}

/// The result of `SENTINEL CKQUORUM`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuorumCheck {
    /// How many sentinels are up, this one included.
    pub usable: usize,
    /// Whether they are enough to agree that the master is down.
    pub has_quorum: bool,
    /// Whether they are enough to elect a leader.
    pub has_majority: bool,
}

/// The result of `SENTINEL EXPLAIN`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Explanation {
    /// What the sentinel is doing about the group, or why it is doing nothing.
    pub reason: Reason,
    /// The replica that a failover would promote now.
    pub successor: Option<Endpoint>,
    /// Each replica, with what stands against promoting it.
    pub candidates: Vec<(Endpoint, Option<Objection>)>,
}

/// A read-only look at one group.
#[derive(Clone, Copy)]
pub struct GroupView<'a> {
    pub(crate) group: &'a Group,
    pub(crate) cx: &'a Context,
    pub(crate) peers: &'a Peers,
}

/// The part of a record that every kind of instance has.
struct Common<'a> {
    name: String,
    endpoint: Endpoint,
    run_id: String,
    flags: &'a [(&'static str, bool)],
    link: &'a Link,
    shared_by: usize,
    pulse: &'a Pulse,
    down_since: Option<Time>,
    is_master: bool,
}

impl<'a> GroupView<'a> {
    /// The group's name.
    pub fn name(self) -> &'a str {
        &self.group.name
    }

    /// Its settings.
    pub fn settings(self) -> &'a GroupSettings {
        &self.group.settings
    }

    /// The address that clients should use.
    pub fn master(self) -> Endpoint {
        self.cx.shown(&self.group.master.endpoint)
    }

    /// The addresses that the master's host last resolved to, the best first.
    pub fn master_addresses(self) -> &'a [std::net::IpAddr] {
        self.cx.names.addresses(&self.group.master.endpoint.host)
    }

    /// The epoch in which that master was chosen.
    pub fn config_epoch(self) -> Epoch {
        self.group.config_epoch
    }

    /// How the master is doing.
    pub fn health(self) -> Health {
        match (self.group.agreed_down, self.group.master.down) {
            (Some(_), _) => Health::AgreedDown,
            (None, Some(_)) => Health::Down,
            (None, None) => Health::Up,
        }
    }

    /// Whether the sentinel has just started with nothing but a master's address, and has yet to
    /// hear from that server or from a peer. It stops waiting when a peer would have announced itself.
    pub fn is_awaiting_contact(self) -> bool {
        let patience = self.cx.tuning.publish_period.saturating_mul(2);
        self.group.nodes().all(|node| node.report.is_none())
            && self.replica_count() == 0
            && self.cx.now.since(self.cx.acting_since) < patience
    }

    /// How many replicas are known.
    pub fn replica_count(self) -> usize {
        self.group.replicas.len()
    }

    /// How many other sentinels are known.
    pub fn peer_count(self) -> usize {
        self.group.seats.len()
    }

    /// Whether enough sentinels are up for a failover.
    pub fn check_quorum(self) -> QuorumCheck {
        let usable = 1 + self.group.seats.iter().filter(|seat| seat.down_since.is_none()).count();
        QuorumCheck {
            usable,
            has_quorum: usable >= self.settings().quorum,
            has_majority: usable >= self.group.majority(),
        }
    }

    /// What the sentinel is doing and why, and how the replicas stand.
    pub fn explain(self) -> Explanation {
        let Self { group, cx, peers } = self;
        let reason = match (&group.last_reason, group.master.down) {
            _ if cx.is_tilted() => Reason::Tilt,
            (Some(reason), _) if group.failover.is_some() => reason.clone(),
            (_, Some((_, cause))) => {
                match (group.next_turn(cx, peers), group.check_candidate(cx)) {
                    // Whose turn it is matters little while nobody can be promoted.
                    (Ok(_) | Err((Reason::Deferring(_), _)), Err(obstacle)) => obstacle,
                    (Err((reason, _)), _) => reason,
                    (Ok(_), Ok(())) => Reason::MasterDown(cause),
                }
            }
            (_, None) => Reason::MasterUp,
        };
        let successor =
            group.choose(cx, Terms::default()).ok().and_then(|(id, _)| group.replica(id));
        let verdict =
            |node: &Node| (cx.shown(&node.endpoint), group.judge(cx, node, Terms::default()).err());
        Explanation {
            reason,
            successor: successor.map(|node| cx.shown(&node.endpoint)),
            candidates: group.replicas.iter().map(verdict).collect(),
        }
    }

    /// The last `INFO` of the master and of each replica, with its age.
    pub fn cached_info(self) -> impl Iterator<Item = Option<(Millis, &'a str)>> {
        self.group.nodes().map(move |node| {
            (!node.info.text.is_empty())
                .then(|| (self.age(node.info.received_at), node.info.text.as_str()))
        })
    }

    /// The master's record.
    pub fn master_record(self) -> Record {
        let (group, settings) = (self.group, self.settings());
        let mut record = self.node_record(&group.master);
        // Only the usual names are shown: the new ones may be secrets.
        let renamed: Vec<&str> = settings.renames.keys().map(String::as_str).collect();
        record
            .add("config-epoch", group.config_epoch)
            .add("num-slaves", group.replicas.len())
            .add("num-other-sentinels", group.seats.len())
            .add("quorum", settings.quorum)
            .add("failover-timeout", settings.failover_timeout)
            .add("parallel-syncs", settings.parallel_syncs)
            .add_some("notification-script", settings.notification_script.as_ref())
            .add_some("client-reconfig-script", settings.client_reconfig_script.as_ref())
            .add_some(
                "down-after-refused-milliseconds",
                Some(settings.down_after_refused).filter(|&period| period > 0),
            )
            .add_some("promote-stale-replicas", settings.promote_stale_replicas.then_some("yes"))
            .add_some("paused", settings.paused.then_some("yes"))
            .add_some(MODE_FIELD, group.mode.voters().map(|_| &group.mode))
            .add_some("renamed-commands", Some(renamed.join(",")).filter(|_| !renamed.is_empty()));
        record
    }

    /// The records of the replicas that let themselves be announced.
    pub fn replica_records(self) -> Vec<Record> {
        self.group.replicas.iter().filter_map(|node| self.replica_record(node)).collect()
    }

    /// The records of the other sentinels.
    pub fn peer_records(self) -> Vec<Record> {
        self.group.seats.iter().map(|seat| self.peer_record(seat)).collect()
    }

    fn replica_record(self, node: &Node) -> Option<Record> {
        let upstream = node.report.as_ref().and_then(Report::upstream);
        if upstream.is_some_and(|upstream| !upstream.announced) {
            return None;
        }
        let link = upstream.map(|upstream| upstream.link);
        let down_time = match link {
            Some(LinkStatus::DownFor { seconds }) => i128::from(seconds) * 1_000,
            Some(LinkStatus::NeverUp) => -1_000,
            Some(LinkStatus::Up) | None => 0,
        };
        let master = upstream.and_then(|upstream| upstream.master.as_ref());
        let mut record = self.node_record(node);
        record
            .add("master-link-down-time", down_time)
            .add("master-link-status", if link == Some(LinkStatus::Up) { "ok" } else { "err" })
            .add("master-host", master.map_or("?".into(), |master| master.host.to_string()))
            .add("master-port", master.map_or(0, |master| master.port))
            .add("slave-priority", node.priority)
            .add(
                "slave-repl-offset",
                upstream.and(node.report.as_ref()).map_or(0, |report| report.offset),
            )
            .add("replica-announced", 1);
        Some(record)
    }

    fn node_record(self, node: &Node) -> Record {
        let group = self.group;
        let is_master = node.id == group.master.id;
        let stage = group.failover.as_ref().map(|failover| &failover.stage);
        let progress = match stage {
            Some(Stage::Repointing(repointing)) => repointing.progress.get(&node.id),
            _ => None,
        };
        // Some clients refuse a master with this flag, so it goes as soon as the new one is in place.
        let being_replaced = is_master && group.is_replacing_master();
        let by_operator =
            matches!(group.failover, Some(Failover { mandate: Mandate::Operator(_), .. }));
        let flags = [
            ("s_down", node.down.is_some()),
            ("o_down", is_master && group.agreed_down.is_some()),
            ("master", is_master),
            ("slave", !is_master),
            ("disconnected", !node.is_connected()),
            ("failover_in_progress", being_replaced),
            ("promoted", matches!(stage, Some(Stage::Promoting { target }) if *target == node.id)),
            ("reconf_sent", matches!(progress, Some(Progress::Sent { .. }))),
            ("reconf_inprog", progress == Some(&Progress::Syncing)),
            ("reconf_done", progress == Some(&Progress::Done)),
            ("force_failover", being_replaced && by_operator),
            ("script_kill_sent", node.script_kill_sent),
            ("master_reboot", node.rebooted_at.is_some()),
        ];
        let endpoint = self.cx.shown(&node.endpoint);
        let mut record = self.common_record(Common {
            name: if is_master { group.name.to_string() } else { endpoint.to_string() },
            endpoint,
            run_id: node
                .report
                .as_ref()
                .and_then(|report| report.run_id)
                .map(|id| id.to_string())
                .unwrap_or_default(),
            flags: &flags,
            link: &node.control,
            shared_by: 1,
            pulse: &node.pulse,
            down_since: node.down.map(|(since, _)| since),
            is_master,
        });
        let reports_master = node.report.as_ref().map_or(is_master, Report::is_master);
        record
            .add(
                "info-refresh",
                if node.info.text.is_empty() { 0 } else { self.age(node.info.received_at) },
            )
            .add("role-reported", if reports_master { "master" } else { "slave" })
            .add("role-reported-time", self.age(node.role_since));
        record
    }

    fn peer_record(self, seat: &Seat) -> Record {
        let peer = self.peers.get(seat.id);
        let flags = [
            ("s_down", seat.down_since.is_some()),
            ("sentinel", true),
            ("disconnected", !peer.link.is_open()),
            ("master_down", seat.says_down()),
        ];
        let mut record = self.common_record(Common {
            name: seat.id.to_string(),
            endpoint: self.cx.shown(&peer.valid_endpoint()),
            run_id: seat.id.to_string(),
            flags: &flags,
            link: &peer.link,
            shared_by: peer.groups,
            pulse: &peer.pulse,
            down_since: seat.down_since,
            is_master: false,
        });
        record
            .add("last-hello-message", self.age(seat.hello_at))
            .add("voted-leader", seat.vote.as_ref().map_or("?", |(leader, _)| leader.as_str()))
            .add("voted-leader-epoch", seat.vote.map(|(_, epoch)| epoch).unwrap_or_default());
        record
    }

    fn common_record(self, common: Common<'_>) -> Record {
        let flags: Vec<&str> =
            common.flags.iter().filter(|(_, set)| *set).map(|(flag, _)| *flag).collect();
        let failover = self.group.failover.as_ref().filter(|_| common.is_master);
        let agreed_down = self.group.agreed_down.filter(|_| common.is_master);
        let mut record = Record(Vec::with_capacity(24));
        record
            .add("name", common.name)
            .add("ip", common.endpoint.host)
            .add("port", common.endpoint.port)
            .add("runid", common.run_id)
            .add("flags", flags.join(","))
            .add("link-pending-commands", common.link.pending())
            .add("link-refcount", common.shared_by)
            .add_some("failover-state", failover.map(|failover| state_name(&failover.stage)))
            .add("last-ping-sent", common.pulse.silent_since.map_or(0, |since| self.age(since)))
            .add("last-ok-ping-reply", self.age(common.pulse.valid_reply_at))
            .add("last-ping-reply", self.age(common.pulse.replied_at))
            .add_some("s-down-time", common.down_since.map(|since| self.age(since)))
            .add_some("o-down-time", agreed_down.map(|since| self.age(since)))
            .add("down-after-milliseconds", self.settings().down_after);
        record
    }

    fn age(self, of: Time) -> Millis {
        self.cx.now.since(of)
    }
}

/// The nearest of Redis's failover states.
fn state_name(stage: &Stage) -> &'static str {
    match stage {
        Stage::Storing | Stage::Canvassing => "wait_start",
        Stage::Selecting => "select_slave",
        Stage::Approaching(_) | Stage::Draining { .. } | Stage::Fencing(_) => "send_slaveof_noone",
        Stage::Promoting { .. } => "wait_promotion",
        Stage::Repointing(_) => "reconf_slaves",
    }
}
