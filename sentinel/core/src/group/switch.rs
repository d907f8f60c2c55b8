//! Taking a new master, whether this sentinel promoted it or heard of it from a peer.

use std::mem;

use super::election::Campaign;
use super::{Group, MAX_REPLICAS, Restart};
use crate::context::Context;
use crate::node::Node;
use crate::{Endpoint, Epoch, EventKind, Reason};

/// Our part in a failover.
#[derive(Clone, Copy)]
pub(super) enum Part {
    Leader,
    Observer,
}

impl Part {
    /// As the reconfiguration script is told it.
    fn word(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Observer => "observer",
        }
    }
}

impl Group {
    /// Makes `endpoint` the master.
    ///
    /// Redis's leader does this last, which keeps clients that use `SENTINEL MASTERS` on a dead
    /// master until every replica has resynchronised. We do it as soon as there is a new one.
    pub(super) fn switch_master(
        &mut self,
        cx: &mut Context,
        endpoint: &Endpoint,
        epoch: Epoch,
        part: Part,
    ) {
        let known = self.replicas.iter().position(|node| cx.names.same(&node.endpoint, endpoint));
        let successor =
            known.map_or_else(|| Node::new(cx, endpoint.clone()), |at| self.replicas.remove(at));
        let mut deposed = mem::replace(&mut self.master, successor);
        let (from, to) = (cx.shown(&deposed.endpoint), cx.shown(&self.master.endpoint));
        (deposed.deposed, deposed.down, deposed.rebooted_at) = (true, None, None);
        if self.replicas.len() < MAX_REPLICAS {
            self.replicas.push(deposed);
        } else {
            deposed.close(cx);
        }
        (self.config_epoch, self.switched_at) = (epoch, cx.now);
        self.layout_version += 1;
        cx.store.touch();

        self.lineage.replace_history(None, cx.now);
        (self.lineage.is_chosen, self.restart) = (true, Restart::Accepted);
        self.master.report =
            self.master.fresh_report().filter(|report| report.is_master()).cloned();
        (self.master.down, self.master.deposed, self.master.steady_since) = (None, false, cx.now);
        self.master.pulse.forgive(cx.now);
        self.note_master_report(cx, false);
        for node in self.nodes_mut() {
            (node.has_synced, node.promotion_failed, node.repaired_at) = (false, false, None);
            node.refresh(cx);
        }
        self.agreed_down = None;
        self.campaign = Campaign::default();
        self.forget_opinions();
        for seat in &mut self.seats {
            seat.agreed_at = None;
        }

        self.emit(
            cx,
            EventKind::SwitchMaster,
            format!("{} {} {}", self.name, from.words(), to.words()),
        );
        // Some clients miss `+switch-master`, and notice a switch only by these.
        for node in &self.replicas {
            self.emit(cx, EventKind::Replica, self.node_label(cx, node));
        }
        if let Some(script) = &self.settings.client_reconfig_script {
            let words = [script, &*self.name, part.word(), "start"].map(str::to_owned);
            let addresses =
                [&from, &to].into_iter().flat_map(|at| [at.host.to_string(), at.port.to_string()]);
            cx.scripts.enqueue(cx.now, words.into_iter().chain(addresses).collect());
        }
        self.explain(cx, Reason::Switched(to, epoch));
    }
}
