//! One data server: our connections to it, and what we have learnt through them.

mod orders;

use std::net::IpAddr;

use picket_replication::quorum;

pub(crate) use self::orders::{Fence, Pause};
use crate::context::Context;
use crate::ids::NodeKey;
use crate::link::{Dial, Expect, Link};
use crate::pulse::{Beat, Pulse};
use crate::report::{DEFAULT_PRIORITY, LinkStatus, Report};
use crate::{
    Command, ConnectionId, Credentials, Disconnection, DownCause, Endpoint, EventKind, Hello,
    Millis, Reply, Time,
};

pub(crate) struct Node {
    pub(crate) id: NodeKey,
    pub(crate) endpoint: Endpoint,
    /// Carries pings, `INFO` and orders.
    pub(crate) control: Link,
    /// Subscribed to the hello channel.
    listener: Link,
    /// Publishes hello messages, to a master only. `CLIENT PAUSE WRITE` blocks `PUBLISH`, and on
    /// the control link that would block the pings behind it and make a paused master look dead.
    pub(crate) announcer: Link,
    subscribed: Option<ConnectionId>,
    pub(crate) pulse: Pulse,
    pub(crate) down: Option<(Time, DownCause)>,
    pub(crate) report: Option<Report>,
    pub(crate) info: Info,
    /// When the reported role last changed.
    pub(crate) role_since: Time,
    /// Since when we have seen, without a break, the same role, master and link status.
    pub(crate) steady_since: Time,
    /// Remembered, because a server stops reporting it once promoted.
    pub(crate) priority: u64,
    /// It was the master, and has not been seen in sync with a successor.
    pub(crate) deposed: bool,
    /// Under this master and in its present run, it was last seen as a replica that had synced.
    pub(crate) has_synced: bool,
    pub(crate) promotion_failed: bool,
    pub(crate) repaired_at: Option<Time>,
    /// When a restart was noticed, until the server is ready.
    pub(crate) rebooted_at: Option<Time>,
    pub(crate) script_kill_sent: bool,
    pub(crate) pause: Pause,
    pub(crate) fence: Fence,
    /// Its last report named another group, and was thrown away.
    pub(crate) is_stranger: bool,
    /// Since when it has refused to follow its master.
    pub(crate) protesting_since: Option<Time>,
    /// The connections on which it last reported, was told that we supervise it, and was given a group.
    reported_on: Option<ConnectionId>,
    supervised_on: Option<ConnectionId>,
    grouped_on: Option<ConnectionId>,
    fenced_in: quorum::Epoch,
    /// The connection on which it was last sent the group's layout, and which version of that.
    layout_sent: Option<(ConnectionId, u64)>,
    /// Whether it answered the last `SLAVEOF` with an error.
    refuses_roles: bool,
}

/// Our `INFO` requests, numbered so that a reply can be known to postdate an order.
#[derive(Default)]
pub(crate) struct Info {
    sent: u64,
    wanted: u64,
    answered: u64,
    sent_at: Time,
    /// When the request behind the report was sent, and when its reply came.
    pub(crate) asked_at: Time,
    pub(crate) received_at: Time,
    pub(crate) text: String,
}

/// What a reply told us that concerns the whole group.
pub(crate) enum News {
    Alive,
    /// `previous_role_was_master` is absent if this is the first report.
    Report {
        rebooted: bool,
        previous_role_was_master: Option<bool>,
    },
    Hello(Hello),
    /// It answered `SLAVEOF` with this error.
    RoleRefused(String),
}

impl Node {
    pub(crate) fn new(cx: &mut Context, endpoint: Endpoint) -> Self {
        Self {
            id: NodeKey(cx.serial()),
            endpoint,
            control: Link::new(cx.now),
            listener: Link::new(cx.now),
            announcer: Link::new(cx.now),
            subscribed: None,
            pulse: Pulse::new(cx.now),
            down: None,
            report: None,
            info: Info { wanted: 1, ..Info::default() },
            role_since: cx.now,
            steady_since: cx.now,
            priority: DEFAULT_PRIORITY,
            deposed: false,
            has_synced: false,
            promotion_failed: false,
            repaired_at: None,
            rebooted_at: None,
            script_kill_sent: false,
            pause: Pause::None,
            fence: Fence::None,
            is_stranger: false,
            protesting_since: None,
            reported_on: None,
            supervised_on: None,
            grouped_on: None,
            fenced_in: quorum::Epoch(0),
            layout_sent: None,
            refuses_roles: false,
        }
    }

    /// Puts off a new node's first connection, without counting the wait as its silence.
    pub(crate) fn wait_until(&mut self, start: Time) {
        (self.control, self.pulse) = (Link::new(start), Pulse::new(start));
    }

    /// Keeps the connections open and the pings going.
    pub(crate) fn tend(
        &mut self,
        cx: &mut Context,
        dial: Dial<'_>,
        ping_period: Millis,
        is_master: bool,
    ) {
        self.control.tend(cx, &self.endpoint, dial);
        self.pulse.tend(cx, &mut self.control, ping_period);
        // Hello messages never stop for long, so a quiet subscription may be a dead connection.
        if let Some(opened_at) = self.listener.opened_at() {
            let quiet = self.listener.heard_at() + cx.tuning.publish_period.saturating_mul(3);
            if cx.reached(quiet.max(opened_at + cx.tuning.min_link_reconnect_period)) {
                self.listener.abandon(cx);
            }
        }
        // While the server is away, one link is enough to find out when it is back.
        let reachable = self.control.is_open();
        if reachable || self.listener.id().is_some() {
            self.listener.tend(cx, &self.endpoint, dial);
        }
        if !is_master {
            self.announcer.restart(cx);
        } else if reachable || self.announcer.id().is_some() {
            self.announcer.tend(cx, &self.endpoint, dial);
        }
    }

    pub(crate) fn owns(&self, id: ConnectionId) -> bool {
        [&self.control, &self.listener, &self.announcer].iter().any(|link| link.id() == Some(id))
    }

    pub(crate) fn close(&mut self, cx: &mut Context) {
        for link in [&mut self.control, &mut self.listener, &mut self.announcer] {
            link.restart(cx);
        }
    }

    pub(crate) fn handle_connected(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        local: IpAddr,
        login: &Credentials,
    ) {
        if self.control.id() == Some(id) {
            self.control.handle_connected(cx, &self.endpoint, local, login, "cmd");
            self.steady_since = cx.now;
            self.fence = Fence::None;
            match self.pause {
                Pause::Lifting => self.unpause(cx),
                Pause::Asked => self.pause = Pause::Denied("the connection was lost".into()),
                _ => {}
            }
            self.refresh(cx);
        } else if self.listener.id() == Some(id) {
            self.listener.handle_connected(cx, &self.endpoint, local, login, "pubsub");
            self.listener.send(cx, Command::Subscribe, Expect::Subscribed);
        } else {
            self.announcer.handle_connected(cx, &self.endpoint, local, login, "hello");
        }
    }

    /// Returns the event for it, if it was an attempt that failed.
    pub(crate) fn handle_disconnected(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        cause: &Disconnection,
    ) -> Option<EventKind> {
        let (link, event) = if self.control.id() == Some(id) {
            self.pulse.handle_disconnected(cx.now, cause);
            (&mut self.control, Some(EventKind::CommandLinkFailed))
        } else if self.listener.id() == Some(id) {
            (&mut self.listener, Some(EventKind::PubsubLinkFailed))
        } else {
            (&mut self.announcer, None)
        };
        let event = event.filter(|_| !link.is_open());
        link.handle_disconnected(cx);
        event
    }

    pub(crate) fn handle_reply(
        &mut self,
        cx: &mut Context,
        id: ConnectionId,
        reply: Reply,
    ) -> Option<News> {
        if self.listener.id() == Some(id) {
            return self.handle_listener_reply(cx, &reply).map(News::Hello);
        }
        if self.announcer.id() == Some(id) {
            self.announcer.handle_reply(cx.now);
            match reply {
                Reply::Integer(_) => self.announcer.mark_useful(),
                Reply::Error(error) if error.starts_with("NOAUTH") => self.announcer.close(cx),
                _ => {}
            }
            return None;
        }
        match (self.control.handle_reply(cx.now)?, reply) {
            ((Expect::Pong, _), reply) => return self.handle_pong(cx, &reply),
            ((Expect::Info { serial }, asked_at), Reply::Text(text)) => {
                return self.handle_info(cx.now, serial, asked_at, text);
            }
            ((Expect::Paused, _), reply)
                if self.pause == Pause::Asked && !self.control.awaits(|e| e == Expect::Paused) =>
            {
                self.pause = match reply {
                    Reply::Error(error) => Pause::Denied(printable(&error)),
                    _ => Pause::Granted,
                };
            }
            ((Expect::Fenced(epoch), _), reply) if epoch == self.fenced_in => {
                self.fence = match reply {
                    Reply::Text(text) if let Ok(answer) = text.parse() => {
                        Fence::Answered(Box::new(answer))
                    }
                    Reply::Error(error) => Fence::Denied(printable(&error)),
                    _ => Fence::Denied("its answer made no sense".into()),
                };
            }
            ((Expect::Assigned, _), Reply::Error(error)) => {
                self.refuses_roles = true;
                return Some(News::RoleRefused(printable(&error)));
            }
            ((Expect::Assigned, _), _) if std::mem::take(&mut self.refuses_roles) => {
                self.settle_into_role(cx);
            }
            ((Expect::Unpaused, _), _) if self.pause == Pause::Lifting => self.pause = Pause::None,
            _ => {}
        }
        None
    }

    fn handle_listener_reply(&mut self, cx: &mut Context, reply: &Reply) -> Option<Hello> {
        match (self.listener.handle_reply(cx.now), reply) {
            (Some((Expect::Subscribed, _)), Reply::Array(_)) => {
                self.subscribed = self.listener.id();
                self.listener.mark_useful();
            }
            (Some((Expect::Subscribed, _)), _) => self.listener.close(cx),
            (None, Reply::Array(items)) => {
                if let [_, _, Reply::Text(message)] = &items[..] {
                    return Hello::parse(message);
                }
            }
            _ => {}
        }
        None
    }

    fn handle_pong(&mut self, cx: &mut Context, reply: &Reply) -> Option<News> {
        match self.pulse.handle_reply(cx, &mut self.control, reply) {
            Beat::Ready => {
                self.rebooted_at = None;
                return Some(News::Alive);
            }
            Beat::Busy if self.down.is_some() && !self.script_kill_sent => {
                self.control.send(cx, Command::KillScript, Expect::Nothing);
                self.script_kill_sent = true;
            }
            _ => {}
        }
        None
    }

    fn handle_info(
        &mut self,
        now: Time,
        serial: u64,
        asked_at: Time,
        text: String,
    ) -> Option<News> {
        let report = Report::parse(&text)?;
        self.info = Info { answered: serial, asked_at, received_at: now, text, ..self.info };
        let previous = self.report.take();
        let stance =
            |report: &Report| report.upstream().map(|up| (up.master.clone(), report.is_linked()));
        if previous.as_ref().map(stance) != Some(stance(&report)) {
            self.steady_since = now;
        }
        let previous_role_was_master = previous.as_ref().map(Report::is_master);
        if previous_role_was_master != Some(report.is_master()) {
            self.role_since = now;
        }
        let rebooted = previous.is_some_and(|previous| previous.run_id != report.run_id);
        self.has_synced &= !rebooted;
        if let Some(upstream) = report.upstream() {
            self.priority = upstream.priority;
            self.has_synced = upstream.link != LinkStatus::NeverUp;
        }
        self.protesting_since = report.protest().map(|_| self.protesting_since.unwrap_or(now));
        (self.report, self.reported_on) = (Some(report), self.control.open_id());
        Some(News::Report { rebooted, previous_role_was_master })
    }

    /// Asks for `INFO` at least once per `period`, one request at a time.
    pub(crate) fn poll(&mut self, cx: &mut Context, period: Millis) {
        if self.control.is_open()
            && !self.awaits_info()
            && cx.is_routine_due(self.info.sent_at, period)
        {
            self.send_info(cx);
            self.info.sent_at = cx.random_phase(period / 4);
        }
    }

    /// Disregards what the server has reported so far, and asks again.
    pub(crate) fn refresh(&mut self, cx: &mut Context) {
        self.info.wanted = self.info.sent + 1;
        if self.control.is_open() {
            self.send_info(cx);
        }
    }

    fn send_info(&mut self, cx: &mut Context) {
        self.info.sent += 1;
        self.info.sent_at = cx.now;
        self.control.send(cx, Command::Info, Expect::Info { serial: self.info.sent });
    }

    pub(crate) fn awaits_info(&self) -> bool {
        self.control.awaits(|expect| matches!(expect, Expect::Info { .. }))
    }

    /// The report, if it came on the present connection and postdates the last [`Node::refresh`].
    pub(crate) fn fresh_report(&self) -> Option<&Report> {
        self.report
            .as_ref()
            .filter(|_| self.control.is_open() && self.info.answered >= self.info.wanted)
    }

    /// Whether a fresh report can be expected shortly.
    pub(crate) fn is_about_to_report(&self) -> bool {
        let on_its_way =
            if self.control.is_open() { self.awaits_info() } else { !self.control.is_failing() };
        self.fresh_report().is_none() && self.is_answering() && on_its_way
    }

    /// Whether it is up, or is down only for what it says.
    pub(crate) fn is_answering(&self) -> bool {
        !matches!(self.down, Some((_, DownCause::Silent(_) | DownCause::Refusing(_))))
    }

    pub(crate) fn has_reported_on_this_connection(&self) -> bool {
        self.control.is_open() && self.reported_on == self.control.open_id()
    }

    /// For how long its reports have shown no change.
    pub(crate) fn steady_for(&self) -> Millis {
        self.info.received_at.since(self.steady_since)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.control.is_open() && self.subscribed.is_some() && self.subscribed == self.listener.id()
    }
}

/// A server's words, made fit for one line of a log or an error reply.
fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(200).collect()
}
