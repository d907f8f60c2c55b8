//! The last stage of a failover: bringing the other servers under the new master.

use std::collections::BTreeMap;

use super::Group;
use super::failover::Step;
use crate::context::Context;
use crate::ids::NodeKey;
use crate::node::Node;
use crate::report::Report;
use crate::{ConnectionId, Endpoint, EventKind, Time};

pub(super) struct Repointing {
    old_master: NodeKey,
    /// This stage's events name the old master, as Redis's do.
    old_endpoint: Endpoint,
    /// Whether the old master is to be unpaused once it has been demoted.
    paused: bool,
    demoted_on: Option<ConnectionId>,
    pub(super) progress: BTreeMap<NodeKey, Progress>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Sent { on: ConnectionId, at: Time },
    Syncing,
    Done,
}

impl Repointing {
    pub(super) fn new(old_master: &Node, paused: bool) -> Self {
        let old_endpoint = old_master.endpoint.clone();
        Self {
            old_master: old_master.id,
            old_endpoint,
            paused,
            demoted_on: None,
            progress: BTreeMap::new(),
        }
    }
}

impl Group {
    pub(super) fn step_repointing(
        &mut self,
        cx: &mut Context,
        stage: &mut Repointing,
        since: Time,
    ) -> Step {
        self.demote_old_master(cx, stage);
        let timed_out = cx.reached(since + self.settings.failover_timeout);
        let old_master = stage.old_master;
        let (mut busy, mut unfinished, mut waiting) = (0, 0, Vec::new());
        for (at, node) in self.replicas.iter().enumerate().filter(|(_, node)| node.id != old_master)
        {
            let progress = self.track(cx, stage, node);
            // One that is down is left to be repaired when it returns.
            if progress == Some(Progress::Done) || node.down.is_some() || node.control.is_failing()
            {
                continue;
            }
            unfinished += 1;
            match (progress, node.control.open_id()) {
                (Some(_), _) => busy += 1,
                (None, Some(on)) if self.may_assign(node) => waiting.push((at, on)),
                (None, _) => {}
            }
        }
        let old_label = |cx: &Context| {
            format!("master {} {}", self.name, cx.shown(&stage.old_endpoint).words())
        };
        if timed_out && unfinished > 0 {
            self.emit(cx, EventKind::FailoverTimedOut, old_label(cx));
        }
        let done = timed_out || unfinished == 0;
        if done {
            self.emit(cx, EventKind::FailoverEnd, old_label(cx));
        }
        // A master with voters confirms nothing until they follow it.
        let is_urgent = timed_out || self.master.report.as_ref().is_some_and(Report::has_voters);
        let allowed =
            if is_urgent { usize::MAX } else { self.settings.parallel_syncs.saturating_sub(busy) };
        let master = cx.shown(&self.master.endpoint);
        for (at, on) in waiting.into_iter().take(allowed) {
            let node = &mut self.replicas[at];
            node.assign(cx, Some(master.clone()));
            stage.progress.insert(node.id, Progress::Sent { on, at: cx.now });
            let kind = if timed_out { EventKind::RepointSentLate } else { EventKind::RepointSent };
            self.emit(cx, kind, self.replica_label(cx, &self.replicas[at], &stage.old_endpoint));
        }
        if done { Step::Done } else { Step::Wait }
    }

    /// Ahead of `parallel-syncs`, and even if it does not answer: whatever it confirms from now on is
    /// lost, and an order that waits in its socket is the first thing it reads if it wakes.
    fn demote_old_master(&mut self, cx: &mut Context, stage: &mut Repointing) {
        let master = cx.shown(&self.master.endpoint);
        let may_assign = self.replica(stage.old_master).is_some_and(|node| self.may_assign(node));
        let Some(node) =
            self.replica_mut(stage.old_master).filter(|node| may_assign && node.deposed)
        else {
            return;
        };
        let connection = node.control.open_id();
        if connection.is_none() || connection == stage.demoted_on {
            return;
        }
        // On a later connection, look first: it may have been closed by another sentinel's demotion.
        if stage.demoted_on.is_some() && !node.fresh_report().is_some_and(Report::is_unattached) {
            return;
        }
        stage.demoted_on = connection;
        node.assign(cx, Some(master));
        if stage.paused {
            node.unpause(cx);
        }
        self.emit_on(cx, EventKind::ConvertToReplica, stage.old_master);
    }

    /// Brings a replica's progress up to date with its latest report.
    fn track(&self, cx: &mut Context, stage: &mut Repointing, node: &Node) -> Option<Progress> {
        let following = node.fresh_report().is_some() && self.is_following(cx, node);
        let linked = following && node.report.as_ref().is_some_and(Report::is_linked);
        loop {
            let progress = stage.progress.get(&node.id).copied();
            let (next, kind) = match progress? {
                Progress::Sent { .. } if following => {
                    (Progress::Syncing, EventKind::RepointAccepted)
                }
                Progress::Sent { on, .. } if node.control.open_id() != Some(on) => {
                    stage.progress.remove(&node.id);
                    return None;
                }
                Progress::Sent { at, .. } if cx.reached(at + cx.tuning.replica_reconf_timeout) => {
                    (Progress::Done, EventKind::RepointIgnored)
                }
                Progress::Syncing if linked => (Progress::Done, EventKind::RepointDone),
                _ => return progress,
            };
            stage.progress.insert(node.id, next);
            self.emit(cx, kind, self.replica_label(cx, node, &stage.old_endpoint));
        }
    }
}
