//! Hello messages: announcing ourselves and our configuration, and learning of others'.

use std::net::IpAddr;

use super::switch::Part;
use super::{Group, MAX_PEERS, Restart, Seat};
use crate::context::Context;
use crate::link::{Expect, Link};
use crate::peer::Peers;
use crate::{Command, ConnectionId, Endpoint, Epoch, EventKind, Hello, Host, Reason, Time};

/// The last hello sent down one path.
#[derive(Default)]
pub(super) struct Beacon(Option<(ConnectionId, Epoch, Time)>);

impl Beacon {
    /// A new connection or a new configuration is worth a hello at once. The periodic ones are
    /// skipped while the other end is behind, so that they cannot pile up.
    fn is_due(&mut self, cx: &mut Context, link: &Link, config_epoch: Epoch) -> bool {
        let Some(id) = link.open_id() else { return false };
        let period = cx.tuning.publish_period;
        let sent_at = match self.0.filter(|&(on, epoch, _)| on == id && epoch == config_epoch) {
            Some((.., at)) if !cx.is_routine_due(at, period) => return false,
            Some(_) if link.stalled_since().is_some_and(|since| cx.now.since(since) >= period) => {
                return false;
            }
            Some(_) => cx.now,
            None => cx.random_phase(period),
        };
        self.0 = Some((id, config_epoch, sent_at));
        true
    }
}

impl Group {
    /// Greets the peers directly, and strangers through the master, which passes the message on to
    /// its replicas. Without a master, the replicas are told directly.
    pub(super) fn announce(&mut self, cx: &mut Context, peers: &mut Peers) {
        let master_is_ours = self.is_ours(&self.master);
        let (name, master, config_epoch) =
            (&self.name, self.master.endpoint.clone(), self.config_epoch);
        let greet = |cx: &mut Context, link: &mut Link| {
            let Some(local) = link.local_ip() else { return };
            let hello = Hello {
                sender: own_address(cx, local),
                id: cx.id,
                epoch: cx.store.stored_epoch(),
                group: name.to_string(),
                master: cx.shown(&master),
                config_epoch,
            };
            link.send(cx, Command::Publish(Box::new(hello)), Expect::Nothing);
        };
        for seat in &mut self.seats {
            let link = &mut peers.get_mut(seat.id).link;
            if seat.beacon.is_due(cx, link, config_epoch) {
                greet(cx, link);
            }
        }
        let [via_master, via_replicas] = &mut self.beacons;
        // A master that is down only for what it says may be all that a new sentinel knows.
        if master_is_ours
            && self.master.is_answering()
            && via_master.is_due(cx, &self.master.announcer, config_epoch)
        {
            greet(cx, &mut self.master.announcer);
        }
        if self.master.down.is_none() {
            return;
        }
        // One that claims to be a master may be paused, and `PUBLISH` would block its control link.
        let mut listeners = self
            .replicas
            .iter_mut()
            .filter(|node| {
                node.fresh_report().is_some_and(|report| !report.is_master()) && !node.deposed
            })
            .peekable();
        if listeners
            .peek()
            .is_some_and(|first| via_replicas.is_due(cx, &first.control, config_epoch))
        {
            listeners.for_each(|node| greet(cx, &mut node.control));
        }
    }

    /// Whether we announce this address ourselves. A hello from it under another id is a late one of
    /// our own, from before we lost our state.
    pub(crate) fn is_own_address(&self, cx: &Context, peers: &Peers, address: &Endpoint) -> bool {
        let links = self.nodes().map(|node| &node.control);
        let links = links.chain(self.seats.iter().map(|seat| &peers.get(seat.id).link));
        address.port == cx.settings.announce_port
            && links.filter_map(Link::local_ip).any(|local| own_address(cx, local) == *address)
    }

    /// Takes in a hello, after the caller has brought the address of a known sender up to date.
    pub(crate) fn handle_hello(&mut self, cx: &mut Context, peers: &mut Peers, hello: &Hello) {
        if !self.has_peer(hello.id) {
            self.seat_newcomer(cx, peers, hello);
        }
        self.observe_epoch(cx, hello.epoch.max(hello.config_epoch));
        let same_master = self.has_master(cx, &hello.master);
        // Two operators can force failovers in one epoch on the two sides of a partition. Any fixed
        // choice between their results is better than a disagreement that never ends.
        let wins_tie = hello.config_epoch == self.config_epoch
            && self.config_epoch > Epoch::default()
            && !same_master
            && hello.master < cx.shown(&self.master.endpoint);
        if hello.config_epoch > self.config_epoch || wins_tie {
            self.adopt_configuration(cx, hello, same_master);
        }
        if self.is_locating_master() && !same_master {
            self.take_peers_lead(cx, &hello.master);
        }
        let agrees = hello.config_epoch == self.config_epoch && self.has_master(cx, &hello.master);
        if let Some(seat) = self.seats.iter_mut().find(|seat| seat.id == hello.id) {
            seat.hello_at = cx.now;
            seat.agreed_at = agrees.then_some(cx.now);
        }
    }

    fn adopt_configuration(&mut self, cx: &mut Context, hello: &Hello, same_master: bool) {
        if same_master {
            if self.failover.as_ref().is_some_and(|failover| failover.epoch <= hello.config_epoch) {
                self.withdraw(cx, Reason::Superseded(hello.config_epoch));
            }
            if !self.has_voters() {
                // The master was chosen again, perhaps after others. What it wrote in its earlier
                // term is no longer the measure of what it must hold.
                (self.lineage.history, self.lineage.offset) = (None, None);
                (self.lineage.is_chosen, self.restart) = (true, Restart::Accepted);
                self.master.refresh(cx);
            }
            return self.renew_master(cx, hello.config_epoch);
        }
        // The paused master is no longer the master, so there is nothing to go back to.
        if let Some(failover) = &mut self.failover {
            failover.paused_at = None;
        }
        self.withdraw(cx, Reason::Superseded(hello.config_epoch));
        self.emit(cx, EventKind::ConfigUpdate, self.peer_label(cx, hello.id, &hello.sender));
        self.remember_failover(cx, &hello.master, hello.config_epoch, None);
        self.switch_master(cx, &hello.master, hello.config_epoch, Part::Observer);
    }

    fn seat_newcomer(&mut self, cx: &mut Context, peers: &mut Peers, hello: &Hello) {
        // A new id at a known address is that sentinel without its state, and takes over its seat.
        // If we saw that before a restart of our own, only the host is left of the old one's address.
        let is_at = |seat: &&Seat, port| {
            let address = Endpoint { port, ..hello.sender.clone() };
            cx.names.same(&peers.get(seat.id).endpoint, &address)
        };
        let predecessor = [hello.sender.port, 0]
            .into_iter()
            .find_map(|port| self.seats.iter().find(|seat| is_at(seat, port)));
        if let Some(id) = predecessor.map(|seat| seat.id) {
            self.unseat(cx, peers, id);
        }
        if self.seats.len() >= MAX_PEERS {
            return self.explain(cx, Reason::Full(MAX_PEERS, "other sentinels"));
        }
        peers.acquire(cx, hello.id, &hello.sender);
        self.seats.push(Seat::new(hello.id, cx.now));
        cx.store.touch();
        self.emit(cx, EventKind::Peer, self.peer_label(cx, hello.id, &hello.sender));
        // It may be new to the channel, and this saves it waiting for our next hello.
        self.beacons = Default::default();
    }

    /// Reports that the sender of `hello`, a member of `groups` groups, has a new address.
    pub(crate) fn report_move(&self, cx: &mut Context, hello: &Hello, groups: usize) {
        let Endpoint { host, port } = &hello.sender;
        self.emit(
            cx,
            EventKind::PeerMoved,
            format!("{} ip {host} port {port} for {}", self.label(cx), hello.id),
        );
        if groups > 1 {
            let label = self.peer_label(cx, hello.id, &hello.sender);
            self.emit(
                cx,
                EventKind::PeerMovedEverywhere,
                format!("{label} {} additional matching instances", groups - 1),
            );
        }
    }
}

/// The address that we announce on a connection from `local`.
fn own_address(cx: &Context, local: IpAddr) -> Endpoint {
    let host = cx.settings.announce_host.clone().unwrap_or(Host::Ip(local));
    Endpoint { host, port: cx.settings.announce_port }
}
