//! Learning that a group has voters, and believing only on proof that it no longer has.

use picket_replication::quorum::GenerationId;

use super::{Group, Restart};
use crate::context::Context;
use crate::ids::NodeKey;
use crate::mode::{Mode, Voters};
use crate::node::Node;
use crate::report::Report;
use crate::{Objection, Reason};

impl Group {
    /// Whether only a fence can make a master here.
    pub(super) fn has_voters(&self) -> bool {
        self.mode.voters().is_some_and(|voters| !self.was_founding_cut_short(voters))
    }

    /// Whether so many of the first voters say that they have never heard of the voters, that the
    /// rest can have confirmed nothing.
    fn was_founding_cut_short(&self, voters: &Voters) -> bool {
        let forecasts = self.nodes().filter_map(|node| node.fresh_report()?.forecast());
        // A server that does know them can be promoted by a fence, and by nothing else.
        let is_any_bound = self.master.down.is_none() && self.master_voters().is_some()
            || forecasts.clone().any(|it| it.voter_set.is_some());
        !is_any_bound && voters.are_blocked_by(forecasts)
    }

    /// Refuses a candidate that does not vote, if the group has voters or may have them.
    pub(super) fn check_may_lead(&self, report: &Report) -> Result<(), Objection> {
        let is_stock = report.picket.is_none();
        match self.mode {
            Mode::Founding | Mode::Quorum(_)
                if report.forecast().is_none() || self.has_voters() && !report.is_voter() =>
            {
                Err(Objection::NotVoter)
            }
            Mode::Founding | Mode::Quorum(_) | Mode::Async { ended: Some(_) } => Ok(()),
            _ if report.picket.as_ref().is_some_and(|it| it.follows_voters) => {
                Err(Objection::NotVoter)
            }
            Mode::Secondhand if is_stock => Err(Objection::UnknownMode),
            Mode::Unknown if is_stock && self.identity.is_some() => Err(Objection::UnknownMode),
            Mode::Secondhand | Mode::Unknown | Mode::Async { .. } => Ok(()),
        }
    }

    /// The voters that the master leads, by its last report.
    fn master_voters(&self) -> Option<Voters> {
        self.master.report.as_ref().filter(|report| report.is_master())?.voters()
    }

    /// Takes in what the latest report of server `id` says about the group's durability.
    pub(super) fn note_durability(&mut self, cx: &mut Context, id: NodeKey) {
        let Some(report) = self.node(id).and_then(Node::fresh_report) else {
            return;
        };
        let (is_master, generation) =
            (id == self.master.id, self.mode.voters().map(Voters::generation));
        let has_seen_end = generation.is_some() && report.ended_generation() == generation;
        match report.voters() {
            _ if report.loading => {}
            // The live master has the last word, unless we know of a later one.
            Some(voters) if is_master && report.is_master() && !self.knows_later(&voters) => {
                self.set_mode(cx, Mode::Quorum(voters));
            }
            Some(voters) => self.hear_of_voters(cx, voters),
            None if is_master
                && generation.is_none()
                && report.is_master()
                && report.forecast().is_some() =>
            {
                self.set_mode(cx, Mode::Founding);
            }
            None if matches!(self.mode, Mode::Async { .. }) => {}
            None if is_master && self.is_async_master(report) => {
                self.set_mode(cx, Mode::Async { ended: generation });
            }
            None if has_seen_end
                && (self.master.down.is_some() || self.master_voters().is_none()) =>
            {
                self.set_mode(cx, Mode::Async { ended: generation });
            }
            None => {}
        }
    }

    fn knows_later(&self, voters: &Voters) -> bool {
        let known = self.mode.voters().filter(|known| known.generation() == voters.generation());
        known.is_some_and(|known| known.epoch > voters.epoch)
    }

    /// Whether the report of our master, which has no voters, shows that the group has none.
    ///
    /// A server that lost its state and took the master's place has none either, so in a group that
    /// had voters the server must also carry the group's id, or have been chosen by a failover.
    fn is_async_master(&self, report: &Report) -> bool {
        let group = report.picket.as_ref().and_then(|picket| picket.group);
        let is_ours =
            group.is_some() || self.lineage.is_chosen && self.restart == Restart::Accepted;
        let has_proof = self.mode.voters().is_none() || is_ours;
        report.is_unattached() && report.forecast().is_none() && has_proof
    }

    /// Takes a list of voters from a replica or a peer, unless the list is known to be outdated.
    pub(super) fn hear_of_voters(&mut self, cx: &mut Context, voters: Voters) {
        let generation = voters.generation();
        let is_news = match &self.mode {
            Mode::Quorum(known) => known.generation() == generation && known.epoch < voters.epoch,
            Mode::Async { ended: Some(ended) } if *ended == generation => false,
            Mode::Async { .. } | Mode::Founding | Mode::Secondhand | Mode::Unknown => {
                !self.has_witness_of_end(generation)
            }
        };
        if !is_news {
            return;
        }
        if self.mode.voters().is_none() {
            // The master's last report may be from before it had voters.
            self.master.refresh(cx);
        }
        self.set_mode(cx, Mode::Quorum(voters));
    }

    fn has_witness_of_end(&self, generation: GenerationId) -> bool {
        self.nodes()
            .any(|node| node.report.as_ref().and_then(Report::ended_generation) == Some(generation))
    }

    pub(super) fn set_mode(&mut self, cx: &mut Context, mode: Mode) {
        if mode == self.mode {
            return;
        }
        let has_left_quorum = self.mode.voters().is_some() && mode.voters().is_none();
        self.mode = mode;
        cx.store.touch();
        if has_left_quorum {
            self.explain(cx, Reason::LeftQuorum);
        }
    }
}
