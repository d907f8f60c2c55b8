//! What the sentinels would do if the master failed, by the rules that they use.

use crate::survey::{Group, Sentinel, Server, View};

/// A stock sentinel passes over a replica whose link has been down for this many `down-after`s.
const STALE_AFTER_DOWN_AFTERS: u64 = 10;
/// Lag this small is a hello message in flight, and will be gone by the time of a failover.
const NOISE: u64 = 1 << 10;

impl Group {
    /// Whether the sentinels that have not paused are too few to agree that the master is down.
    pub(crate) fn is_held_by(&self, has_paused: impl Fn(&Sentinel) -> bool) -> bool {
        let free: Vec<_> = self.sentinels.iter().filter(|sentinel| !has_paused(sentinel)).collect();
        let quorum = |sentinel: &Sentinel| {
            sentinel
                .view
                .as_ref()
                .map_or(self.record.number("quorum") as usize, |view| view.quorum())
        };
        free.len() < self.sentinels.len()
            && free.iter().all(|sentinel| free.len() < quorum(sentinel))
    }

    /// What stands against promoting a replica.
    pub(crate) fn objection(&self, replica: &Server) -> Option<String> {
        let address = replica.address.to_string();
        let picket_says = || {
            self.views()
                .filter(|(_, view)| view.is_picket)
                .map(|(_, view)| view.objections.get(&address))
        };
        let stale_after =
            self.record.number("down-after-milliseconds").saturating_mul(STALE_AFTER_DOWN_AFTERS)
                / 1_000;
        let unlinked_for = replica.number("master_link_down_since_seconds").unwrap_or(0);
        if replica.is_down() {
            Some("it cannot be reached".into())
        } else if priority(replica) == 0 {
            Some("its replica-priority is 0".into())
        } else if replica.is_voter() == Some(false) && self.has_quorum_durability() {
            Some("it is not one of the group's voters".into())
        } else if replica.fault.is_none() && replica.is_linked() && self.is_following(replica) {
            // Whatever a sentinel held against it is out of date, and a failover would ask it anew.
            None
        } else if picket_says().next().is_some() {
            picket_says().collect::<Option<Vec<_>>>()?.pop().cloned()
        } else if unlinked_for > stale_after && !self.master.is_down() {
            Some(format!("its link has been down for {unlinked_for} s"))
        } else {
            None
        }
    }

    /// Whether a stock sentinel might promote `rival` rather than `replica`.
    pub(crate) fn could_beat(&self, rival: &Server, replica: &Server) -> bool {
        let is_clear = |view: &View| {
            let of = |server: &Server| {
                view.replicas
                    .iter()
                    .find(|it| it.address() == server.address)
                    .map(|it| it.number("slave-priority"))
            };
            let priorities = of(rival).zip(of(replica));
            priorities.is_some_and(|(rival, ours)| ours != 0 && (rival == 0 || rival > ours))
        };
        !rival.is_down() && !self.views().all(|(_, view)| is_clear(view))
    }

    pub(crate) fn successor(&self) -> Option<&Server> {
        let most = self.replicas.iter().filter_map(Server::offset).max().unwrap_or(0);
        let rank = |replica: &&Server| {
            let lag = self.lag(replica).unwrap_or(most - replica.offset().unwrap_or(0));
            (
                priority(replica),
                if lag < NOISE { 0 } else { lag },
                replica.info["run_id"].to_owned(),
            )
        };
        self.replicas.iter().filter(|replica| self.objection(replica).is_none()).min_by_key(rank)
    }
}

fn priority(replica: &Server) -> u64 {
    let recorded = || replica.records.first()?.get("slave-priority")?.parse().ok();
    replica.number("slave_priority").or_else(recorded).unwrap_or(100)
}
