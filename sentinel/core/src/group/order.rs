//! An operator's requests to a group: `FAILOVER`, `FORGET`, `RESET` and `REMOVE`.

use super::candidates::{Terms, check_available};
use super::failover::{Mandate, answer, are_reports_overdue};
use super::{Campaign, Group};
use crate::context::Context;
use crate::ids::NodeKey;
use crate::node::{Node, Pause};
use crate::peer::Peers;
use crate::{
    Endpoint, EventKind, FailoverOrder, Member, Millis, Reason, Refusal, SentinelId, Ticket, Time,
};

/// Scripts check that a `RESET` worked by finding the lists empty, as Redis's are until its next tick.
const REDISCOVER_AFTER: Millis = 100;

/// A `SENTINEL FAILOVER` that waits for fresh reports, so that its reply can be trusted.
pub(super) struct Order {
    pub(super) ticket: Ticket,
    target: Option<Endpoint>,
    force: bool,
    received_at: Time,
    /// Whether we have tried out a pause of no length on the master.
    probed: bool,
}

impl Group {
    pub(crate) fn handle_order(
        &mut self,
        cx: &mut Context,
        peers: &Peers,
        ticket: Ticket,
        order: FailoverOrder,
    ) {
        // While there is nobody to promote the sentinels still stand, and must not keep FORCE out.
        let is_in_vain = self.failover.as_ref().is_some_and(|failover| {
            matches!(failover.mandate, Mandate::Quorum) && failover.is_undecided()
        });
        if order.force && order.target.is_some() && is_in_vain && self.check_candidate(cx).is_err()
        {
            self.withdraw(cx, Reason::Overruled);
        }
        let busy_elsewhere = !order.force && self.is_deferring(cx, peers);
        if self.order.is_some() || self.failover.is_some() || busy_elsewhere {
            return answer(cx, Some(ticket), Err(Refusal::InProgress));
        }
        for node in self.nodes_mut() {
            node.refresh(cx);
        }
        self.order = Some(Order {
            ticket,
            target: order.target,
            force: order.force,
            received_at: cx.now,
            probed: false,
        });
    }

    fn is_deferring(&self, cx: &Context, peers: &Peers) -> bool {
        self.deference(cx, peers).is_some_and(|(_, until)| cx.now < until)
    }

    pub(super) fn advance_order(&mut self, cx: &mut Context) {
        let Some(mut order) = self.order.take() else { return };
        let handover = !order.force && !self.is_master_gone();
        if handover && !order.probed && self.master.control.is_open() {
            self.master.pause_writes(cx, 0);
            order.probed = true;
        }
        let waiting = (handover || self.has_voters()) && self.master.is_about_to_report()
            || self.replicas.iter().any(Node::is_about_to_report);
        if waiting && !are_reports_overdue(cx, order.received_at) {
            self.order = Some(order);
            return;
        }
        match self.vet(cx, &order, handover) {
            Ok(terms) => self.begin_failover(cx, Mandate::Operator(terms), Some(order.ticket)),
            Err(refusal) => answer(cx, Some(order.ticket), Err(refusal)),
        }
    }

    fn vet(&self, cx: &Context, order: &Order, handover: bool) -> Result<Terms, Refusal> {
        if handover && self.has_master_stepped_down() {
            return Err(Refusal::Aborted(Reason::MasterSteppedDown));
        }
        // With voters, the old master may be the only one left to force.
        let is_fenced = !handover && self.has_voters();
        let find = |target| match self.replica_at(cx, target) {
            Some(node) => Ok(node.id),
            None if is_fenced && self.has_master(cx, target) => Ok(self.master.id),
            None => Err(Refusal::NoSuchTarget),
        };
        let target = order.target.as_ref().map(find).transpose()?;
        let terms = Terms { target, handover, force: order.force };
        if is_fenced {
            return self.vet_fenced(cx, terms).map(|()| terms);
        }
        // A silent master may yet turn out to be dead, and then its replicas need not be linked to it.
        let master_answers = self.master.fresh_report().is_some();
        self.choose(cx, Terms { handover: handover && master_answers, ..terms })
            .map_err(Refusal::NoCandidate)?;
        match &self.master.pause {
            Pause::Denied(error) if handover && order.probed => {
                Err(Refusal::CannotPause(error.clone()))
            }
            _ => Ok(terms),
        }
    }

    /// A fence stops the master, so an order that cannot end in a promotion must not get that far.
    fn vet_fenced(&self, cx: &Context, terms: Terms) -> Result<(), Refusal> {
        match terms.target.and_then(|target| self.node(target)).filter(|_| terms.force) {
            Some(node) => check_available(node).map(drop).map_err(|objection| {
                Refusal::NoCandidate(vec![(cx.shown(&node.endpoint), objection)])
            }),
            None => self.forecast(cx, self.nodes()).map(drop).map_err(Refusal::Aborted),
        }
    }

    pub(crate) fn forget(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        member: &Member,
    ) -> Result<(), Refusal> {
        let is_named = |id: SentinelId| match member {
            Member::Sentinel(named) => id == *named,
            Member::At(endpoint) => cx.names.same(&peers.get(id).endpoint, endpoint),
        };
        // A displaced sentinel shares its address with a live one, and is the one meant.
        let seat = self
            .seats
            .iter()
            .filter(|seat| is_named(seat.id))
            .max_by_key(|seat| seat.down_since.is_some());
        match (member, seat) {
            (_, Some(seat)) if seat.down_since.is_none() => Err(Refusal::StillAlive),
            (_, Some(seat)) => self.forget_peer(cx, peers, seat.id),
            (Member::At(endpoint), None) => {
                let node = self.replica_at(cx, endpoint).ok_or(Refusal::NoSuchMember)?;
                node.down.ok_or(Refusal::StillAlive)?;
                self.forget_replica(cx, node.id);
                Ok(())
            }
            (Member::Sentinel(_), None) => Err(Refusal::NoSuchMember),
        }
    }

    fn forget_replica(&mut self, cx: &mut Context, id: NodeKey) {
        self.emit_on(cx, EventKind::Forget, id);
        self.remove_replica(cx, id);
    }

    /// From inside a minority, the rest of the sentinels look dead. So it takes a majority in reach
    /// to lower the majority.
    fn forget_peer(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        id: SentinelId,
    ) -> Result<(), Refusal> {
        let reachable = self.reachable(peers);
        if reachable < self.majority() {
            return Err(Refusal::Minority { reachable, known: self.seats.len() + 1 });
        }
        self.emit(cx, EventKind::Forget, self.peer_label(cx, id, &peers.get(id).valid_endpoint()));
        self.unseat(cx, peers, id);
        Ok(())
    }

    pub(super) fn unseat(&mut self, cx: &mut Context, peers: &mut Peers, id: SentinelId) {
        self.seats.retain(|seat| seat.id != id);
        peers.release(cx, id);
        cx.store.touch();
    }

    /// Forgets all that was discovered. The master's address and the epochs stay.
    pub(crate) fn reset(&mut self, cx: &mut Context, peers: &mut Peers) {
        self.close(cx, peers);
        self.master = Node::new(cx, self.master.endpoint.clone());
        self.master.wait_until(cx.now + REDISCOVER_AFTER);
        (self.lineage, self.identity, self.mode, self.restart) = Default::default();
        self.campaign = Campaign::default();
        self.newcomers.clear();
        self.agreed_down = None;
        self.emit_on_master(cx, EventKind::Reset);
    }

    pub(crate) fn close(&mut self, cx: &mut Context, peers: &mut Peers) {
        self.withdraw(cx, Reason::Withdrawn);
        self.reconnect(cx);
        self.replicas.clear();
        for seat in self.seats.drain(..) {
            peers.release(cx, seat.id);
        }
        cx.store.touch();
    }
}
