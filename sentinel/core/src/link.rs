//! One connection that is kept open, and the replies that are owed on it.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use crate::context::Context;
use crate::ids::GroupKey;
use crate::{
    Command, ConnectionId, Credentials, Effect, Endpoint, Millis, Renames, SentinelId, Time,
};

/// Whom a connection's inputs are for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Owner {
    Group(GroupKey),
    Peer(SentinelId),
}

/// What a reply will mean when it comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expect {
    Nothing,
    Pong,
    Info {
        serial: u64,
    },
    Subscribed,
    Paused,
    Unpaused,
    Identity,
    /// The reply to `SLAVEOF`.
    Assigned,
    /// A peer's record of the group's master.
    Description(GroupKey),
    Fenced(picket_replication::quorum::Epoch),
    Opinion {
        group: GroupKey,
        round: u64,
    },
}

/// How to keep a link open.
#[derive(Clone, Copy)]
pub(crate) struct Dial<'a> {
    pub(crate) owner: Owner,
    pub(crate) renames: &'a Renames,
    pub(crate) down_after: Millis,
    /// The longest wait between attempts.
    pub(crate) retry_period: Millis,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Closed { since: Time },
    Connecting { id: ConnectionId, since: Time, remote: IpAddr },
    Open { id: ConnectionId, since: Time, local: IpAddr },
}

pub(crate) struct Link {
    state: State,
    pending: VecDeque<(Expect, Time)>,
    /// Connections lost since one last proved useful.
    failures: u32,
    heard_at: Time,
}

impl Link {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            state: State::Closed { since: now },
            pending: VecDeque::new(),
            failures: 0,
            heard_at: now,
        }
    }

    /// Dials when it is time to, and gives up on a connection that has stopped moving.
    pub(crate) fn tend(&mut self, cx: &mut Context, endpoint: &Endpoint, dial: Dial<'_>) {
        let deadline = match self.state {
            State::Closed { .. } => Time::NEVER,
            State::Connecting { since, .. } => since + (dial.down_after / 2).clamp(1_000, 5_000),
            State::Open { since, .. } => self.stalled_since().map_or(Time::NEVER, |stalled| {
                let slow = (stalled + (dial.down_after / 2).max(1_000))
                    .max(since + cx.tuning.min_link_reconnect_period);
                slow.min(stalled + dial.down_after.saturating_mul(2).max(2_000))
            }),
        };
        if cx.reached(deadline.max(cx.blind_until)) {
            self.abandon(cx);
        }
        if let State::Closed { since } = self.state
            && cx.reached(since + self.backoff(dial))
        {
            self.dial(cx, endpoint, dial);
        }
    }

    /// A connection that worked is replaced at once: it may only have been closed by `CLIENT KILL`.
    fn backoff(&self, dial: Dial<'_>) -> Millis {
        match self.failures {
            0 | 1 => 0,
            failures => (1 << failures.min(16)).min(dial.retry_period),
        }
    }

    fn dial(&mut self, cx: &mut Context, endpoint: &Endpoint, dial: Dial<'_>) {
        let Some(remote) = cx.address_to_dial(&endpoint.host, self.failures.saturating_sub(1))
        else {
            self.failures = self.failures.saturating_add(1).max(2);
            self.state = State::Closed { since: cx.now };
            cx.reached(cx.now + self.backoff(dial));
            return;
        };
        let id = ConnectionId(cx.serial());
        cx.owners.insert(id, dial.owner);
        let address = SocketAddr::new(remote, endpoint.port);
        cx.effect(Effect::Connect { id, address, renames: dial.renames.clone() });
        self.state = State::Connecting { id, since: cx.now, remote };
    }

    /// Logs in and names the connection, as `CLIENT LIST` shows stock Sentinel's.
    pub(crate) fn handle_connected(
        &mut self,
        cx: &mut Context,
        endpoint: &Endpoint,
        local: IpAddr,
        credentials: &Credentials,
        purpose: &str,
    ) {
        let State::Connecting { id, remote, .. } = self.state else { return };
        cx.names.prefer(&endpoint.host, remote);
        self.state = State::Open { id, since: cx.now, local };
        self.heard_at = cx.now;
        if let Some(password) = &credentials.password {
            self.send(
                cx,
                Command::Auth(credentials.user.clone(), password.clone()),
                Expect::Nothing,
            );
        }
        let name = format!("sentinel-{}-{purpose}", &cx.id.as_str()[..8]);
        self.send(cx, Command::SetName(name), Expect::Nothing);
    }

    pub(crate) fn handle_disconnected(&mut self, cx: &mut Context) {
        if let Some(id) = self.id() {
            cx.owners.remove(&id);
            self.state = State::Closed { since: cx.now };
            self.pending.clear();
            self.failures = self.failures.saturating_add(1);
        }
    }

    /// What the reply that just came answers, and when that was sent. `None` for a pub/sub message.
    pub(crate) fn handle_reply(&mut self, now: Time) -> Option<(Expect, Time)> {
        self.heard_at = now;
        self.pending.pop_front()
    }

    /// Notes that the connection does its job, so that losing it starts the back-off afresh.
    pub(crate) fn mark_useful(&mut self) {
        self.failures = 0;
    }

    /// Does nothing unless the link is open.
    pub(crate) fn send(&mut self, cx: &mut Context, command: Command, expect: Expect) {
        if let Some(id) = self.open_id() {
            self.pending.push_back((expect, cx.now));
            cx.effect(Effect::Send(id, command));
        }
    }

    pub(crate) fn close(&mut self, cx: &mut Context) {
        cx.effects.extend(self.id().map(Effect::Close));
        self.handle_disconnected(cx);
    }

    pub(crate) fn abandon(&mut self, cx: &mut Context) {
        cx.effects.extend(self.id().map(Effect::Abandon));
        self.handle_disconnected(cx);
    }

    /// Closes a connection whose address or credentials changed, and redials without delay.
    pub(crate) fn restart(&mut self, cx: &mut Context) {
        self.close(cx);
        self.failures = 0;
    }

    pub(crate) fn id(&self) -> Option<ConnectionId> {
        match self.state {
            State::Closed { .. } => None,
            State::Connecting { id, .. } | State::Open { id, .. } => Some(id),
        }
    }

    pub(crate) fn open_id(&self) -> Option<ConnectionId> {
        self.id().filter(|_| self.is_open())
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    /// Whether dialling has been tried since the last good connection, and did not help.
    pub(crate) fn is_failing(&self) -> bool {
        !self.is_open() && self.failures > 1
    }

    pub(crate) fn opened_at(&self) -> Option<Time> {
        match self.state {
            State::Open { since, .. } => Some(since),
            _ => None,
        }
    }

    pub(crate) fn local_ip(&self) -> Option<IpAddr> {
        match self.state {
            State::Open { local, .. } => Some(local),
            _ => None,
        }
    }

    pub(crate) fn heard_at(&self) -> Time {
        self.heard_at
    }

    /// Since when a reply has been owed and none has come.
    pub(crate) fn stalled_since(&self) -> Option<Time> {
        self.pending.front().map(|&(_, sent)| sent.max(self.heard_at))
    }

    pub(crate) fn pending(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn awaits(&self, wanted: impl Fn(Expect) -> bool) -> bool {
        self.pending.iter().any(|&(expect, _)| wanted(expect))
    }
}
