//! The rules. They are judged from what crosses the wire and reaches the disk, not from the core's
//! own reckoning.

use std::collections::{BTreeMap, BTreeSet};

use picket_sentinel_core::{
    Answer, Command, Effect, Epoch, EventKind, GroupView, Health, Millis, Reply, Sentinel,
    SentinelId, State, Ticket,
};

use crate::server::{Link, Server, Write};
use crate::world::{GROUP, Machine, World};

#[derive(Clone, Debug)]
#[expect(dead_code, reason = "the fields are for whoever reads a failure")]
pub(crate) enum Violation {
    VoteNotOnDisk { voter: usize, epoch: Epoch },
    VotedTwice { voter: usize, epoch: Epoch },
    TwoLeaders { epoch: Epoch },
    ElectedWithoutMajority { leader: usize, epoch: Epoch, votes: usize },
    PromotedWithoutElection { leader: usize },
    PromotedWithoutQuorum { leader: usize },
    PromotedBadData { leader: usize, server: usize, why: &'static str },
    EpochFell { sentinel: usize, which: &'static str },
    LostWrite { write: Write },
    Undone(&'static str),
    NoProgress { within: Millis, complaint: String },
}

/// What the checks have seen of one sentinel.
#[derive(Clone, Default)]
struct Record {
    announced_epoch: Epoch,
    /// In this run. A configuration is passed on before it is stored, since it is a fact, not a promise.
    announced_config_epoch: Epoch,
    /// The peers whose latest answer to it was that the master is down.
    told_down_by: BTreeSet<usize>,
    /// An operator's unanswered orders, each with whether it accepts any data.
    orders: BTreeMap<Ticket, bool>,
    attempt: Attempt,
    /// A restarted master stands by. Giving it its role back takes no election.
    may_confirm_master: bool,
}

/// A sentinel's latest failover.
#[derive(Clone, Copy, Default)]
struct Attempt {
    ordered: bool,
    any_data: bool,
    had_quorum: bool,
    elected: bool,
    paused_master: bool,
    /// The configuration that it set out to replace.
    replacing: Epoch,
    /// That configuration's master.
    master: Option<usize>,
}

fn master_of(group: GroupView<'_>) -> Option<usize> {
    let picket_sentinel_core::Host::Ip(ip) = group.master().host else { return None };
    match Machine::at(ip) {
        Machine::Server(index) => Some(index),
        _ => None,
    }
}

pub(crate) struct Checks {
    quorum: usize,
    records: Vec<Record>,
    /// Whom each sentinel has voted for, in each epoch.
    votes: BTreeMap<(Epoch, SentinelId), SentinelId>,
    /// A sentinel that loses its state votes again under a new id, so an epoch can have two leaders.
    has_lost_votes: bool,
    leaders: BTreeMap<Epoch, usize>,
    /// The servers that have no data of the group's.
    empty: BTreeSet<usize>,
    /// For each server that has been the master since it last synced, in which epoch that began.
    reigns: BTreeMap<usize, Epoch>,
    /// The last confirmed write of each history.
    confirmed: Vec<Write>,
    violation: Option<Violation>,
}

impl Checks {
    pub(crate) fn new(sentinels: usize, quorum: usize) -> Self {
        Self {
            quorum,
            records: vec![Record::default(); sentinels],
            votes: BTreeMap::new(),
            has_lost_votes: false,
            leaders: BTreeMap::new(),
            empty: BTreeSet::new(),
            reigns: [(0, Epoch::default())].into(),
            confirmed: Vec::new(),
            violation: None,
        }
    }

    pub(crate) fn verdict(&self) -> Result<(), Violation> {
        self.violation.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn require(&mut self, holds: bool, violation: Violation) {
        if !holds {
            self.violation.get_or_insert(violation);
        }
    }

    pub(crate) fn effect(
        &mut self,
        sentinel: usize,
        effect: &Effect,
        core: &Sentinel,
        disk: &State,
    ) {
        match effect {
            Effect::Answer(_, Answer::Opinion(opinion)) => {
                opinion
                    .leader
                    .into_iter()
                    .for_each(|leader| self.vote(sentinel, opinion.epoch, leader, disk));
            }
            Effect::Answer(ticket, _) => _ = self.records[sentinel].orders.remove(ticket),
            Effect::Send(_, command) => self.command(sentinel, command, disk),
            Effect::Publish(event) => self.event(sentinel, event.kind, core, disk),
            _ => {}
        }
    }

    fn vote(&mut self, voter: usize, epoch: Epoch, leader: SentinelId, disk: &State) {
        self.require(disk.groups[0].vote_epoch >= epoch, Violation::VoteNotOnDisk { voter, epoch });
        let first = *self.votes.entry((epoch, disk.id)).or_insert(leader);
        self.require(first == leader, Violation::VotedTwice { voter, epoch });
    }

    fn command(&mut self, sentinel: usize, command: &Command, disk: &State) {
        let record = &mut self.records[sentinel];
        match command {
            Command::Ask(question) => {
                question
                    .candidate
                    .into_iter()
                    .for_each(|candidate| self.vote(sentinel, question.epoch, candidate, disk));
            }
            Command::Publish(hello) => {
                let rose = hello.epoch >= record.announced_epoch
                    && hello.config_epoch >= record.announced_config_epoch;
                (record.announced_epoch, record.announced_config_epoch) =
                    (hello.epoch, hello.config_epoch);
                self.require(rose, Violation::EpochFell { sentinel, which: "announced" });
            }
            Command::PauseWrites(1..) => record.attempt.paused_master = true,
            Command::ReplicaOf(None) if record.may_confirm_master && !record.attempt.elected => {
                record.may_confirm_master = false;
            }
            Command::ReplicaOf(None) => {
                // Finishing a handover needs no quorum: it replaces a live master, and loses nothing.
                let Attempt { ordered, had_quorum, elected, paused_master, .. } = record.attempt;
                self.require(elected, Violation::PromotedWithoutElection { leader: sentinel });
                self.require(
                    had_quorum || ordered || paused_master,
                    Violation::PromotedWithoutQuorum { leader: sentinel },
                );
            }
            _ => {}
        }
    }

    fn event(&mut self, sentinel: usize, kind: EventKind, core: &Sentinel, disk: &State) {
        let (record, group) = (&mut self.records[sentinel], core.group(GROUP).unwrap());
        match kind {
            EventKind::TryFailover => {
                record.attempt = Attempt {
                    ordered: !record.orders.is_empty(),
                    any_data: record.orders.values().any(|&any_data| any_data),
                    had_quorum: group.health() != Health::Up
                        && 1 + record.told_down_by.len() >= self.quorum,
                    replacing: group.config_epoch(),
                    master: master_of(group),
                    ..Attempt::default()
                };
            }
            // An operator's word stands in for a majority, as in Redis.
            EventKind::Elected if record.attempt.ordered => record.attempt.elected = true,
            EventKind::Elected => {
                record.attempt.elected = true;
                let epoch = core.state().groups[0].vote_epoch;
                self.vote(sentinel, epoch, core.id(), disk);
                let votes = self
                    .votes
                    .iter()
                    .filter(|&(&(voted_in, _), &leader)| (voted_in, leader) == (epoch, core.id()))
                    .count();
                let needed = self.quorum.max(self.records.len() / 2 + 1);
                self.require(
                    votes >= needed,
                    Violation::ElectedWithoutMajority { leader: sentinel, epoch, votes },
                );
                let first = *self.leaders.entry(epoch).or_insert(sentinel);
                self.require(
                    first == sentinel || self.has_lost_votes,
                    Violation::TwoLeaders { epoch },
                );
            }
            EventKind::Promoted => {
                if let Some(master) = master_of(group) {
                    self.reigns.insert(master, group.config_epoch());
                }
            }
            _ => {}
        }
    }

    pub(crate) fn peer_replied(&mut self, sentinel: usize, peer: usize, reply: &Reply) {
        match reply {
            Reply::Array(words) if words[0] == Reply::Integer(1) => {
                _ = self.records[sentinel].told_down_by.insert(peer);
            }
            Reply::Array(words) if words[0] == Reply::Integer(0) => {
                _ = self.records[sentinel].told_down_by.remove(&peer)
            }
            _ => {}
        }
    }

    pub(crate) fn stored(&mut self, sentinel: usize, old: &State, new: &State) {
        let epochs =
            |state: &State| [state.epoch, state.groups[0].vote_epoch, state.groups[0].config_epoch];
        let rose = epochs(old).into_iter().zip(epochs(new)).all(|(old, new)| old <= new);
        self.require(rose, Violation::EpochFell { sentinel, which: "stored" });
    }

    pub(crate) fn restarted(&mut self, sentinel: usize) {
        let Record { announced_epoch, attempt, .. } = self.records[sentinel];
        // Its last promotion may still be on its way, and is judged by that attempt.
        self.records[sentinel] = Record {
            announced_epoch,
            attempt: Attempt { elected: false, ..attempt },
            ..Record::default()
        };
    }

    pub(crate) fn lost_state(&mut self, sentinel: usize) {
        (self.records[sentinel].announced_epoch, self.has_lost_votes) = (Epoch::default(), true);
    }

    pub(crate) fn ordered(&mut self, sentinel: usize, ticket: Ticket, any_data: bool) {
        self.records[sentinel].orders.insert(ticket, any_data);
    }

    /// A server is about to obey `SLAVEOF NO ONE`.
    pub(crate) fn promoted(&mut self, leader: usize, server: usize, servers: &[Server]) {
        let attempt = self.records[leader].attempt;
        if attempt.any_data {
            self.empty.remove(&server);
            self.reigns.remove(&server);
            return;
        }
        let bad = |why| Violation::PromotedBadData { leader, server, why };
        self.require(!self.empty.contains(&server), bad("it never synced"));
        self.require(servers[server].priority > 0, bad("its priority is 0"));
        let deposed = self.reigns.get(&server).is_some_and(|&since| since < attempt.replacing);
        let missed_writes =
            self.confirmed.last().is_some_and(|&write| !servers[server].data.has(write));
        let was_copied_by_successor = attempt.master.is_some_and(|successor| {
            servers[successor].master == Some(server)
                && servers[server].data.has(servers[successor].data.head())
        });
        self.require(
            !(deposed && missed_writes) || was_copied_by_successor,
            bad("it is a former master that missed writes"),
        );
    }

    pub(crate) fn master_stands_by(&mut self) {
        self.records.iter_mut().for_each(|record| record.may_confirm_master = true);
    }

    pub(crate) fn wiped(&mut self, server: usize) {
        self.empty.insert(server);
    }

    pub(crate) fn synced(&mut self, server: usize) {
        self.empty.remove(&server);
        self.reigns.remove(&server);
    }

    pub(crate) fn confirmed(&mut self, write: Write) {
        self.confirmed.retain(|&(history, _)| history != write.0);
        self.confirmed.push(write);
    }

    pub(crate) fn nothing_lost(&self, master: &Server) -> Result<(), Violation> {
        self.confirmed
            .iter()
            .find(|&&write| !master.data.has(write))
            .map_or(Ok(()), |&write| Err(Violation::LostWrite { write }))
    }
}

impl World {
    /// The master, if every sentinel that is awake names the same one and it takes writes.
    pub(crate) fn agreed_master(&self) -> Result<usize, String> {
        let awake = (0..self.hosts.len()).filter(|&it| !self.is_frozen(Machine::Sentinel(it)));
        let named: BTreeSet<usize> = awake.filter_map(|it| self.hosts[it].master()).collect();
        let (Some(&master), 1) = (named.first(), named.len()) else {
            return Err(format!("the sentinels name servers {named:?}"));
        };
        let is_serving = self.is_running(Machine::Server(master))
            && self.servers[master].is_master()
            && self.quorum.as_ref().is_none_or(|quorum| quorum.is_serving(master))
            && !self.is_paused(master);
        is_serving
            .then_some(master)
            .ok_or_else(|| format!("server {master} is named, but takes no writes"))
    }

    /// The master, if all else that runs follows it and every sentinel has stored the whole group.
    pub(crate) fn settled(&self) -> Result<usize, String> {
        let master = self.agreed_master()?;
        for (index, server) in self
            .servers
            .iter()
            .enumerate()
            .filter(|(index, server)| *index != master && server.run_id.is_some())
        {
            if (server.master, server.link) != (Some(master), Link::Up) {
                return Err(format!(
                    "server {index} follows {:?}, link {:?}",
                    server.master, server.link
                ));
            }
        }
        for (index, host) in self.hosts.iter().enumerate() {
            let Some(core) = &host.core else { continue };
            let (stored, group) = (&host.disk.groups[0], core.group(GROUP).unwrap());
            let knows_all = stored.peers.len() + 1 == self.hosts.len()
                && (0..self.servers.len()).all(|it| self.servers[it].is_vacant || host.knows(it));
            if !knows_all || core.tilted_for().is_some() || group.health() != Health::Up {
                return Err(format!("sentinel {index} is not ready: {}", group.explain().reason));
            }
        }
        Ok(master)
    }
}
