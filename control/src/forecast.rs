//! What the sentinels would do if the master failed, by the rules that they use.

use picket_sentinel_core::Objection;

use crate::survey::{Divergence, Durability, Group, Record, Sentinel, Server, View};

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

    /// Whether a sentinel's vote can be counted on.
    pub(crate) fn can_vote(&self, sentinel: &Sentinel) -> bool {
        // A full sentinel admits its peers only if it is Picket's. One that refuses us cannot say
        // what it is, and is taken to be like the others.
        match &sentinel.view {
            Ok(view) => view.can_store && !(sentinel.is_full() && view.has_stock_rules),
            Err(fault) => !(fault.is_full() && self.has_stock_rules()),
        }
    }

    /// How many votes the sentinel with this view could get, its own included.
    pub(crate) fn votes_for(&self, sentinel: &Sentinel, view: &View) -> usize {
        let votes = |peer: &&Record| {
            let mut known = self.sentinels.iter().filter(|it| it.id == peer.text("runid"));
            !peer.is_lost() && known.all(|it| self.can_vote(it))
        };
        usize::from(self.can_vote(sentinel)) + view.peers.iter().filter(votes).count()
    }

    /// The sentinels that could lead a failover. If none could, all that answered, so that whatever
    /// else is in the way still shows.
    pub(crate) fn leaders(&self) -> Vec<&View> {
        let could_lead = |&(sentinel, view): &(&Sentinel, &View)| {
            self.can_vote(sentinel)
                && !view.is_paused()
                && !view.is_tilted
                && self.votes_for(sentinel, view) >= view.votes_needed()
        };
        let is_any = self.views().any(|it| could_lead(&it));
        self.views().filter(|it| !is_any || could_lead(it)).map(|(_, view)| view).collect()
    }

    fn has_stock_rules(&self) -> bool {
        self.views().any(|(_, view)| view.has_stock_rules)
    }

    /// Whether every sentinel that could lead knows that this replica has diverged.
    fn is_known_to_diverge(&self, replica: &Server) -> bool {
        replica.divergence() == Some(Divergence::Certain)
            && (self.has_voters() || !self.has_stock_rules())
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
        let takes_any_data = !self.has_voters()
            && self.views().any(|(_, view)| view.master.text("promote-stale-replicas") == "yes");
        let lacks_vote = match self.durability() {
            Durability::Quorum(_) => !self.is_voter(replica),
            Durability::Founding => !replica.is_set_to_quorum(),
            Durability::Async | Durability::Unknown => false,
        };
        let has_no_report = |record: &Record| record.text("runid").is_empty();
        if self.is_foreign(replica) {
            Some("it belongs to another group".into())
        } else if replica.is_down() {
            Some(Objection::Unreachable.to_string())
        } else if replica.priority() == 0 {
            Some(Objection::ZeroPriority.to_string())
        } else if self.is_known_to_diverge(replica) && !takes_any_data {
            Some(Objection::Diverged.to_string())
        } else if lacks_vote {
            Some(Objection::NotVoter.to_string())
        } else if !replica.records.is_empty() && replica.records.iter().all(has_no_report) {
            Some("no sentinel has had its INFO".into())
        } else if replica.fault.is_none() && replica.is_linked() && self.is_following(replica) {
            // A sentinel's other objections are about its link, and a failover would ask it anew.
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

    /// The replicas that could be promoted, best first.
    pub(crate) fn candidates(&self) -> Vec<&Server> {
        let most = self.replicas.iter().filter_map(Server::offset).max().unwrap_or(0);
        let mut candidates: Vec<_> =
            self.replicas.iter().filter(|replica| self.objection(replica).is_none()).collect();
        candidates.sort_by_cached_key(|replica| {
            let lag = self.lag(replica).unwrap_or(most - replica.offset().unwrap_or(0));
            (
                self.is_known_to_diverge(replica),
                replica.priority(),
                if lag < NOISE { 0 } else { lag },
                replica.info["run_id"].to_owned(),
            )
        });
        candidates
    }

    pub(crate) fn successor(&self) -> Option<&Server> {
        self.candidates().first().copied()
    }

    /// The candidates that only their offsets set apart from the best, so that any of them may win.
    pub(crate) fn front_runners(&self) -> Vec<&Server> {
        let class = |replica: &Server| (self.is_known_to_diverge(replica), replica.priority());
        let mut candidates = self.candidates();
        let best = candidates.first().map(|best| class(best));
        candidates.retain(|replica| Some(class(replica)) == best);
        candidates
    }
}
