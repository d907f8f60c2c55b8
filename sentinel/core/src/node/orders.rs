//! What a sentinel tells a server to do, and how those orders stand.

use picket_replication::quorum::{self, Answer, GroupId, GroupLayout};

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
    /// Redis sends these commands in a transaction, which fails as a whole if `CONFIG` or `CLIENT` has
    /// been removed from the server, or if the server is out of memory. Only the first is essential.
    pub(crate) fn assign(&mut self, cx: &mut Context, master: Option<Endpoint>) {
        self.control.send(cx, Command::ReplicaOf(master), Expect::Assigned);
        // A server that keeps refusing must not have its clients closed at every attempt.
        if !self.refuses_roles {
            self.settle_into_role(cx);
        }
        self.refresh(cx);
    }

    /// Makes a new role outlast a restart, and closes the clients' connections, which is what sends
    /// most of them back to ask a sentinel.
    pub(super) fn settle_into_role(&mut self, cx: &mut Context) {
        for command in
            [Command::RewriteConfig, Command::KillNormalClients, Command::KillSubscribers]
        {
            self.control.send(cx, command, Expect::Nothing);
        }
    }

    /// Whether it is a Picket server of the group that has yet to be sent this version of the layout.
    pub(crate) fn needs_layout(&self, version: u64) -> bool {
        let picket = self.fresh_report().and_then(|report| report.picket.as_ref());
        picket.is_some_and(|picket| picket.group.is_some())
            && self.layout_sent != self.control.open_id().map(|on| (on, version))
    }

    pub(crate) fn share_layout(&mut self, cx: &mut Context, version: u64, layout: &GroupLayout) {
        self.layout_sent = self.control.open_id().map(|on| (on, version));
        self.control.send(cx, Command::ShareLayout(layout.clone()), Expect::Nothing);
    }

    /// Tells a Picket server, once on each connection, that a sentinel of ours is on it.
    pub(crate) fn supervise(&mut self, cx: &mut Context) {
        let is_picket = self.report.as_ref().is_some_and(|report| report.picket.is_some());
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

    /// Fences the server if its durability is quorum. An unresponsive server is fenced too, so that
    /// it steps down when it resumes.
    pub(crate) fn fence(&mut self, cx: &mut Context, epoch: quorum::Epoch, group: Option<GroupId>) {
        let picket = self.report.as_ref().and_then(|report| report.picket.as_ref());
        (self.fence, self.fenced_in) = (Fence::None, epoch);
        if picket.is_some_and(|picket| picket.votes.is_some())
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
        self.control.send(cx, promote, Expect::Nothing);
        self.settle_into_role(cx);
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
