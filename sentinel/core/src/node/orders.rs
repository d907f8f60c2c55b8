//! What a sentinel tells a server to do, and how those orders stand.

use picket_replication::quorum::{self, Answer, GroupId};

use super::Node;
use crate::context::Context;
use crate::link::Expect;
use crate::{Command, Endpoint, Millis};

/// How our latest `CLIENT PAUSE` stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Pause {
    None,
    Asked,
    Granted,
    Denied(String),
    /// To be lifted, on this connection or the next.
    Lifting,
}

/// How our latest fence stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fence {
    None,
    Asked,
    Answered(Box<Answer>),
    Denied(String),
}

impl Fence {
    pub(crate) fn answer(&self) -> Option<&Answer> {
        match self {
            Self::Answered(answer) => Some(answer),
            _ => None,
        }
    }
}

impl Node {
    /// Makes the server a replica of `master`, or a master, and reads the result in the same round trip.
    ///
    /// Closing the clients' connections is what sends most of them back to ask a sentinel.
    pub(crate) fn assign(&mut self, cx: &mut Context, master: Option<Endpoint>) {
        let transaction = [
            Command::Multi,
            Command::ReplicaOf(master),
            Command::RewriteConfig,
            Command::KillNormalClients,
            Command::KillSubscribers,
            Command::Exec,
        ];
        for command in transaction {
            self.control.send(cx, command, Expect::Nothing);
        }
        self.refresh(cx);
    }

    /// Tells a Picket server, once on each connection, that a sentinel of ours is on it.
    pub(crate) fn supervise(&mut self, cx: &mut Context) {
        let is_picket = self.report.as_ref().is_some_and(|report| report.standing.is_some());
        if is_picket && self.supervised_on != self.control.open_id() {
            self.supervised_on = self.control.open_id();
            self.control.send(cx, Command::Supervise, Expect::Nothing);
        }
    }

    /// Tried once on each connection, since an ACL may forbid it.
    pub(crate) fn join_group(&mut self, cx: &mut Context, group: Option<GroupId>) {
        if self.grouped_on != self.control.open_id() {
            self.grouped_on = self.control.open_id();
            self.control.send(cx, Command::JoinGroup(group), Expect::Nothing);
            self.refresh(cx);
        }
    }

    /// Fences it if its durability is quorum, even if it is silent: that is then what it wakes to.
    pub(crate) fn fence(&mut self, cx: &mut Context, epoch: quorum::Epoch, group: Option<GroupId>) {
        let standing = self.report.as_ref().and_then(|report| report.standing.as_ref());
        (self.fence, self.fenced_in) = (Fence::None, epoch);
        if standing.is_some_and(|standing| standing.votes.is_some())
            && self.has_reported_on_this_connection()
        {
            self.fence = Fence::Asked;
            self.control.send(cx, Command::Fence(epoch, group), Expect::Fenced(epoch));
            self.refresh(cx);
        }
    }

    /// As [`Node::assign`] with no master, for a server that has answered our fence.
    pub(crate) fn promote_in(&mut self, cx: &mut Context, answers: Vec<Answer>, force: bool) {
        let promote = Command::Promote { epoch: self.fenced_in, answers, force };
        for command in
            [promote, Command::RewriteConfig, Command::KillNormalClients, Command::KillSubscribers]
        {
            self.control.send(cx, command, Expect::Nothing);
        }
        self.refresh(cx);
    }

    /// Pauses writes for `duration`, and reads the offset at which they stopped.
    pub(crate) fn pause_writes(&mut self, cx: &mut Context, duration: Millis) {
        self.pause = Pause::Asked;
        self.control.send(cx, Command::PauseWrites(duration), Expect::Paused);
        self.refresh(cx);
    }

    pub(crate) fn unpause(&mut self, cx: &mut Context) {
        self.pause = Pause::Lifting;
        self.control.send(cx, Command::Unpause, Expect::Unpaused);
    }
}
