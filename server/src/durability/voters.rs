//! A master's voters: who they are, founding and changing them, and letting one go that shuts down.

use picket_replication::quorum::{Announcement, Attendance, Follower, Membership, NodeId};

use crate::client::{ClientId, Closing};
use crate::config::Address;
use crate::engine::{Engine, PauseScope};
use crate::replication::Replica;

impl Engine {
    fn followers(&self) -> Vec<Follower> {
        let follower = |replica: &Replica| {
            let applicant = self.clients[replica.client].introduction.applicant?;
            Some(Follower {
                node: applicant.node,
                promise: applicant.promise,
                link: replica.client.serial,
                wants_seat: applicant.may_vote && !replica.is_leaving,
            })
        };
        self.replication
            .replicas
            .iter()
            .filter(|it| it.is_streaming())
            .filter_map(follower)
            .collect()
    }

    /// Has the sentinels look at once if a server that may become a voter connects from an address
    /// that is new to them. They would otherwise find it seconds later, and not at all if we failed.
    pub(crate) fn introduce_to_sentinels(&mut self, replica: ClientId, address: &Address) {
        let mut layout = self.durability.member.identity().layout.iter().flat_map(|it| &it.servers);
        let is_known = layout.any(|(host, port)| (host, *port) == (&address.host, address.port));
        let applicant = self.clients[replica].introduction.applicant;
        if self.config.is_quorum && !is_known && applicant.is_some_and(|it| it.may_vote) {
            self.alert_sentinels(None);
        }
    }

    /// The servers that follow us, may vote, and are not voters.
    pub(crate) fn unseated_replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replication.replicas.iter().filter(|replica| {
            let applicant = self.clients[replica.client].introduction.applicant;
            applicant.is_some_and(|it| it.may_vote) && !self.is_voter(replica)
        })
    }

    /// As a master: whether a spare could take our seat, if a sentinel replaced us first.
    pub(crate) fn has_spare_for_own_seat(&self) -> bool {
        self.durability.member.is_leading()
            && self.has_sentinel()
            && self.unseated_replicas().any(|replica| replica.is_streaming() && !replica.is_leaving)
    }

    /// Founds the voters or takes the next step in changing them, if either is due.
    pub(crate) fn review_voters(&mut self) {
        let may_append = self.is_confirming()
            && !self.is_paused(PauseScope::Writes)
            && self.persistence.loading.is_none();
        if may_append {
            match self.next_announcement() {
                Some(Announcement::Probe) => self.probe(None),
                Some(Announcement::Seats(report)) => self.probe(Some(report)),
                Some(Announcement::Membership(membership)) => self.change_voters(membership),
                None => {}
            }
        }
        if !may_append || self.is_stalled() || !self.durability.member.is_changing_voters() {
            self.release_leaving_replicas();
        }
    }

    fn next_announcement(&mut self) -> Option<Announcement> {
        let attendance = Attendance {
            followers: &self.followers(),
            size: self.config.quorum_size,
            offset: self.replication.offset(),
            now_ms: self.clock.since(self.started).as_millis() as u64,
        };
        let member = &mut self.durability.member;
        if member.has_voters() {
            return member.review(attendance);
        }
        let first = member.found(attendance.followers, attendance.size, &mut rand::rng())?;
        // A sentinel that still took the group for async could promote a server that does not vote.
        self.alert_sentinels(None);
        Some(Announcement::Membership(first))
    }

    fn change_voters(&mut self, membership: Membership) {
        let voters = membership.voter_set.iter().flat_map(|voter_set| &voter_set.voters);
        let voters: Vec<_> = voters.map(NodeId::to_string).collect();
        tracing::info!("The voters of epoch {} are now {}", membership.epoch, voters.join(", "));
        self.append_membership(membership);
    }

    /// A voter that is shutting down exits when its link closes. By now its seat has been passed on,
    /// or cannot be.
    fn release_leaving_replicas(&mut self) {
        while let Some(replica) = self.replication.replicas.iter().find(|it| it.is_leaving) {
            self.close_client(replica.client, Closing::Now);
        }
    }

    /// Whether the voters that are loading our data would complete a majority. A new epoch could
    /// only make them start again.
    pub(super) fn awaits_sync(&self) -> bool {
        let replicas = || self.replication.replicas.iter();
        replicas().any(|replica| self.is_voter(replica) && !replica.is_streaming())
            && self.has_majority_with(replicas())
    }

    fn voters(&self) -> &[NodeId] {
        self.durability.member.voter_set().map_or(&[], |voter_set| &voter_set.voters)
    }

    pub(crate) fn is_voter(&self, replica: &Replica) -> bool {
        let applicant = self.clients[replica.client].introduction.applicant;
        applicant.is_some_and(|applicant| self.voters().contains(&applicant.node))
    }

    /// Whether the voters among these replicas make a majority with this server.
    pub(crate) fn has_majority_with<'a>(
        &self,
        replicas: impl Iterator<Item = &'a Replica>,
    ) -> bool {
        replicas.filter(|replica| self.is_voter(replica)).count() >= self.voters().len() / 2
    }
}
