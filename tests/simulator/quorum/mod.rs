//! Groups under `durability quorum`.
//!
//! Every decision is the shipped code's: [`Member`] for the rules, [`History`] for resyncs, and the
//! sentinel core. The sockets, the disk and the data are modelled.
//!
//! ```text
//! PICKET_SIM_SEED=1234 cargo test --test simulator quorum::with_sentinels
//! ```

mod info;
mod ledger;
mod link;
mod majority;
mod operator;
mod rogue;
mod runs;
mod voter;

use std::collections::BTreeMap;

use picket_replication::quorum::{
    Consent, Identity, Member, Membership, NodeId, Objection, Rule, SeatReport,
};
use picket_replication::{History, Offset, Position, ReplicationId};
use picket_sentinel_core::Millis;

use self::ledger::{Ledger, Request};
pub(crate) use self::link::Message;
use self::link::{Phase, Session};
use crate::checks::Violation;
use crate::for_each_seed;
use crate::world::World;

/// What a crash leaves of a server's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Disk {
    Nothing,
    /// Some beginning of it, as under `appendfsync everysec`.
    Prefix,
    Everything,
}

/// The program that a server runs, and its durability.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Quorum,
    Async,
    Stock,
}

/// One step of the stream. Its offset is its place in the log, counted from 1.
#[derive(Clone, Debug)]
pub(crate) enum Entry {
    Write(u64),
    Probe,
    Seats(SeatReport),
    Membership(Membership),
    /// One that this server passed over. It is in its stream, and not in its data.
    Outdated(Membership),
}

/// Each entry, with the history under which a restart would find it.
type Log = Vec<(History, Entry)>;

/// A server's data and its part in replication. A stock server makes no use of `member`.
struct Voter {
    kind: Kind,
    member: Member,
    state_file: Identity,
    history: History,
    log: Log,
    /// Why it is not master, although it follows nobody.
    standby: Option<&'static str>,
    /// False until the scenario lets the group found its voters.
    may_vote: bool,
    /// It is shutting down, and asks for its seat to be passed on.
    is_leaving: bool,
    consent: Consent,
    /// When each server that is not its replica last began a handshake.
    would_be_replicas: BTreeMap<usize, Millis>,
    phase: Phase,
    objection: Option<Objection>,
    /// Counts its changes of role.
    term: u64,
    sessions: Vec<Session>,
    /// Replies, each with the offset that it waits for.
    waiting: Vec<(Offset, Request)>,
    /// When it last answered a client.
    replied_at: Millis,
    /// An offset that is not confirmed, and since when.
    overdue: Option<(Offset, Millis)>,
}

impl Voter {
    fn new(kind: Kind, random: &mut impl rand::Rng) -> Self {
        let identity = Identity::new(NodeId::random(random));
        Self {
            kind,
            member: Member::new(identity.clone()),
            state_file: identity,
            history: History::new(ReplicationId::random(random)),
            log: Log::new(),
            standby: None,
            may_vote: true,
            is_leaving: false,
            consent: Consent::None,
            would_be_replicas: BTreeMap::new(),
            phase: Phase::Idle,
            objection: None,
            term: 0,
            sessions: Vec::new(),
            waiting: Vec::new(),
            replied_at: 0,
            overdue: None,
        }
    }

    fn offset(&self) -> Offset {
        Offset(self.log.len() as u64)
    }

    fn position(&self) -> Position {
        Position { id: self.history.id, offset: self.offset() }
    }

    fn last_membership(&self) -> Option<Membership> {
        self.log.iter().rev().find_map(|(_, entry)| match entry {
            Entry::Membership(membership) => Some(self.without_voters_if_async(membership)),
            _ => None,
        })
    }

    /// Only a server whose durability is quorum is bound by the voters in a membership record.
    fn without_voters_if_async(&self, membership: &Membership) -> Membership {
        let voter_set = membership.voter_set.clone().filter(|_| self.kind == Kind::Quorum);
        Membership { voter_set, ..*membership }
    }

    fn store_identity(&mut self) {
        if let Some(identity) = self.member.unsaved() {
            self.state_file = identity.to_string().parse().unwrap();
            self.member.mark_saved();
        }
    }
}

/// All the servers of a world that runs Picket's.
pub(crate) struct Quorum {
    voters: Vec<Voter>,
    size: usize,
    disk: Disk,
    /// Whether a full sync begins by discarding the old data.
    flushes_first: bool,
    waived: Option<Rule>,
    ledger: Ledger,
}

impl Quorum {
    pub(crate) fn is_serving(&self, index: usize) -> bool {
        self.voters[index].standby.is_none()
    }
}

#[test]
fn with_sentinels_nothing_confirmed_is_lost_and_the_group_recovers() {
    for_each_seed(120, "quorum::with_sentinels", runs::with_sentinels);
}

#[test]
fn a_founding_that_is_cut_short_does_not_leave_the_group_without_a_master() {
    // These seeds give a spare, without which too few servers would be left to found voters again.
    for seed in [4, 5, 7, 12, 20] {
        World::with_voters(seed, 3, 1, None).cut_founding_short().unwrap();
    }
}

#[test]
fn rogue_leaders_cannot_undo_a_confirmed_write() {
    for_each_seed(300, "quorum::rogue_leaders", |seed, transcribe| {
        rogue::run(seed, None, transcribe)
    });
}

#[test]
fn every_rule_is_needed() {
    let rules = [
        Rule::Fence,
        Rule::StoredPromise,
        Rule::Rank,
        Rule::EpochInRank,
        Rule::Marker,
        Rule::Confirm,
        Rule::Recover,
        Rule::NeverResume,
        Rule::OneChange,
    ];
    for rule in rules {
        let found =
            (0..5_000).find_map(|seed| Some((seed, rogue::run(seed, Some(rule), false).0.err()?)));
        assert!(matches!(found, Some((_, Violation::Undone(_)))), "without {rule:?}: {found:?}");
    }
}
