//! Why the sentinel acts, and why it does not, in one sentence each.
//!
//! Scripts search replies for `s_down`, `o_down` and `disconnected`, so no sentence contains those.
#![allow(missing_docs, reason = "each variant's sentence is its documentation")]

use thiserror::Error;

use crate::{Endpoint, Epoch, Millis, SentinelId};

/// Why a node counts as down.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum DownCause {
    #[error("it gave no valid reply for {0} ms")]
    Silent(Millis),
    #[error("it refused connections for {0} ms")]
    Refusing(Millis),
    #[error("it restarted and was not ready within {0} ms")]
    Rebooting(Millis),
    #[error("it reports being a replica")]
    NotMaster,
    #[error("it restarted without writes that a replica holds")]
    Rewound,
    #[error("it restarted, and waits to be given a role")]
    Restarted,
    #[error("it is shutting down, and asks for a successor")]
    Leaving,
    #[error("a failover that did not finish has ended its epoch")]
    Fenced,
    #[error("it cannot reach a majority of its voters")]
    Stalled,
    #[error("it has come back without the group's voters")]
    Voterless,
    #[error(
        "its address now belongs to a server of another group; SENTINEL RESET would accept that"
    )]
    Stranger,
}

/// Why a replica cannot be promoted.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Objection {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("it did not answer INFO in time")]
    Unresponsive,
    #[error("its replica-priority is 0")]
    ZeroPriority,
    #[error("it is loading its data")]
    Loading,
    #[error("it has not synced with a master since it started")]
    NeverSynced,
    #[error("it is a former master that missed its successor's writes")]
    FormerMaster,
    #[error("it replicates from a former master that missed its successor's writes")]
    FollowsFormerMaster,
    #[error("it is a master whose data does not come from this group's master")]
    Unrelated,
    #[error("it missed the last {0} s in which the master was seen")]
    Stale(u64),
    #[error("it is not replicating from the master, so a handover cannot bring it up to date")]
    NotFollowing,
    #[error("it is not one of the group's voters")]
    NotVoter,
    #[error("it has skipped a write of the master's, and has not synced in full since")]
    Diverged,
    #[error("it cannot vote, and no master has yet said whether the group has voters")]
    UnknownMode,
}

impl Objection {
    /// Whether this is about the age of the data, which an operator or a cache may accept.
    pub(crate) fn can_be_waived(self) -> bool {
        !matches!(
            self,
            Self::Unreachable
                | Self::Unresponsive
                | Self::ZeroPriority
                | Self::Loading
                | Self::NotFollowing
        )
    }
}

/// Why the sentinel did something of its own accord, or is holding back.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Reason {
    #[error("the master is up")]
    MasterUp,
    #[error("the master looks down because {0}")]
    MasterDown(DownCause),
    #[error("this sentinel was stalled or its clock jumped, so it only watches for now")]
    Tilt,
    #[error("the master looks down, but an operator has paused automatic failover")]
    Paused,
    #[error("only {agreeing} of the {quorum} sentinels needed agree that the master is down")]
    NoQuorum { agreeing: usize, quorum: usize },
    #[error("only {reachable} of the {needed} sentinels needed for an election can be reached")]
    NoMajority { reachable: usize, needed: usize },
    #[error("sentinel {0} may be leading a failover, so this one waits")]
    Deferring(SentinelId),
    #[error("a quorum agrees that the master is down, so this sentinel stands in epoch {0}")]
    PicketInfo(Epoch),
    #[error("an operator asked for a failover, which takes epoch {0}")]
    Ordered(Epoch),
    #[error("sentinel {0} was lost in the middle of a handover, so this one finishes it")]
    Finishing(SentinelId),
    #[error("there is no epoch left to stand in")]
    EpochsExhausted,
    #[error("the vote could not be stored, so it was not cast")]
    VoteNotStored,
    #[error("this sentinel got {votes} of the {needed} votes it needed")]
    ElectionLost { votes: usize, needed: usize },
    #[error("another sentinel is leading a failover in epoch {0}")]
    Superseded(Epoch),
    #[error("another sentinel announced it, while the master looked up from here")]
    Announced,
    #[error("the master came back before a replica was promoted")]
    MasterReturned,
    #[error("the master reports being a replica, so another failover may have replaced it")]
    MasterSteppedDown,
    #[error(
        "no replica can be promoted, but the master still has its data, so it is made a master again"
    )]
    MasterRestored,
    #[error("an operator reset or removed the group")]
    Withdrawn,
    #[error("this sentinel is shutting down")]
    ShuttingDown,
    #[error("no replica can be promoted")]
    NoCandidate,
    #[error("{0} cannot be promoted because {1}")]
    Rejected(Endpoint, Objection),
    #[error("{0} ranks first by priority, offset and run id")]
    Best(Endpoint),
    #[error("{0} is the operator's choice")]
    Named(Endpoint),
    #[error("{0} was already promoted by a failover that did not finish")]
    Adopted(Endpoint),
    #[error("{0} is promoted for want of a better replica, although {1}")]
    LastResort(Endpoint, Objection),
    #[error("a majority of voters has answered the fence with no more data than {0} has")]
    Proven(Endpoint),
    #[error(
        "too many voters have restarted, and {0} has the most of them all; writes since the last sync to disk may be gone"
    )]
    BestOfAll(Endpoint),
    #[error("{0} is promoted by force; every confirmed write that it lacks is lost")]
    Unproven(Endpoint),
    #[error(
        "too few voters can answer to prove that any has every confirmed write; SENTINEL FAILOVER with TO and FORCE would accept losing some"
    )]
    TooFewVoters,
    #[error(
        "no voter that may be promoted can be shown to have every confirmed write; see their replica-priority"
    )]
    NoEligibleVoter,
    #[error("{0} is copying the data of {1}, which holds more and may not be promoted itself")]
    CatchingUp(Endpoint, Endpoint),
    #[error(
        "the voters have lost writes that {0} still holds, and it is no voter; SENTINEL FAILOVER with TO and FORCE chooses which data stays"
    )]
    LastCopy(Endpoint),
    #[error("the group has left quorum durability")]
    LeftQuorum,
    #[error(
        "the server that this sentinel was given does not act as the master, and the group points to {0}"
    )]
    Located(Endpoint),
    #[error("{0} refused its role: {1}")]
    RoleRefused(Endpoint, String),
    #[error("an operator has forced a failover in place of this one")]
    Overruled,
    #[error("{0} refused the fence: {1}")]
    NotFenced(Endpoint, String),
    #[error("the master goes on in epoch {0}")]
    Reinstated(Epoch),
    #[error("the master has restarted and no replica holds more, so it is made a master again")]
    MasterConfirmed,
    #[error("the master may have restarted with less data, and {0} has yet to say what it holds")]
    AwaitingComparison(Endpoint),
    #[error(
        "{0} holds writes that the master lacks, and will not follow it unless an operator sends it REPLICAOF"
    )]
    Protesting(Endpoint),
    #[error("{0} did not become a master")]
    NotPromoted(Endpoint),
    #[error("{0} did not catch up with the master in time")]
    NotCaughtUp(Endpoint),
    #[error("the master did not pause its writes: {0}")]
    NotPaused(String),
    #[error("the master failed during the handover, so the failover goes on without it")]
    HandoverForced,
    #[error("the master is now {0}, as of epoch {1}")]
    Switched(Endpoint, Epoch),
    #[error("{0} is a master that this group does not have, so it is made a replica")]
    StrayMaster(Endpoint),
    #[error("{0} replicates from the wrong master, so it is repointed")]
    Misdirected(Endpoint),
    #[error("{0} is another address of a server that is already known")]
    Duplicate(Endpoint),
    #[error(
        "a replica or sentinel gave a host name that does not resolve, or resolve-hostnames is off, so it is ignored"
    )]
    UnusableName,
    #[error("the group has its limit of {0} {1}, so further ones are ignored")]
    Full(usize, &'static str),
}

/// Why an operator's request was turned down. Each is a whole error reply, code first, and uses
/// Redis's words where Redis has the same refusal.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Refusal {
    #[error("ERR No such master with that name")]
    NoSuchGroup,
    #[error("ERR Duplicate master name.")]
    DuplicateGroup,
    #[error("INPROG Failover already in progress")]
    InProgress,
    #[error("NOGOODSLAVE No suitable replica to promote{}", list(.0))]
    NoCandidate(Vec<(Endpoint, Objection)>),
    #[error("ERR The master would not pause its writes, so only FORCE can fail it over: {0}")]
    CannotPause(String),
    #[error("ERR The failover did not start: {0}")]
    Aborted(Reason),
    #[error("ERR The target is not one of this master's replicas")]
    NoSuchTarget,
    #[error("ERR No such replica or sentinel in this group")]
    NoSuchMember,
    #[error("ERR Only a replica or sentinel that is down can be forgotten")]
    StillAlive,
    #[error(
        "NOQUORUM Only {reachable} of {known} sentinels can be reached, and forgetting one could let this minority elect"
    )]
    Minority { reachable: usize, known: usize },
}

fn list(objections: &[(Endpoint, Objection)]) -> String {
    objections.iter().map(|(replica, objection)| format!("; {replica}: {objection}")).collect()
}
