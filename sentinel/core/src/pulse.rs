//! Pinging a server or peer, and knowing for how long it has not answered.

use crate::context::Context;
use crate::link::{Expect, Link};
use crate::{Command, ConnectionId, Disconnection, Millis, Reply, Time};

pub(crate) struct Pulse {
    /// Since the first ping that has had no valid reply, or since the connection was lost. Counting
    /// from the last reply instead would charge the node for the time in which we did not ask.
    pub(crate) silent_since: Option<Time>,
    /// Since the first of an unbroken run of refused connections.
    pub(crate) refusing_since: Option<Time>,
    pub(crate) replied_at: Time,
    pub(crate) valid_reply_at: Time,
    pinged: Option<(ConnectionId, Time)>,
    in_flight: bool,
}

/// What a reply to `PING` says of the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Beat {
    Ready,
    /// Alive, but loading or cut off from its master.
    NotReady,
    /// Stuck in a script.
    Busy,
    Broken,
}

impl Pulse {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            silent_since: Some(now),
            refusing_since: None,
            replied_at: now,
            valid_reply_at: now,
            pinged: None,
            in_flight: false,
        }
    }

    /// Pings a new connection at once, and after that once per `period`, one ping at a time.
    pub(crate) fn tend(&mut self, cx: &mut Context, link: &mut Link, period: Millis) {
        let Some(id) = link.open_id() else {
            self.silent_since.get_or_insert(cx.now);
            return;
        };
        self.refusing_since = None;
        let pinged_at = match self.pinged.filter(|&(connection, _)| connection == id) {
            Some((_, at)) if self.in_flight || !cx.is_routine_due(at, period) => return,
            Some(_) => cx.now,
            None => cx.random_phase(period),
        };
        link.send(cx, Command::Ping, Expect::Pong);
        (self.pinged, self.in_flight) = (Some((id, pinged_at)), true);
        self.silent_since.get_or_insert(cx.now);
    }

    pub(crate) fn handle_reply(
        &mut self,
        cx: &mut Context,
        link: &mut Link,
        reply: &Reply,
    ) -> Beat {
        (self.replied_at, self.in_flight) = (cx.now, false);
        let beat = match reply {
            Reply::Text(text) if text.starts_with("PONG") => Beat::Ready,
            Reply::Error(text) if text.starts_with("LOADING") || text.starts_with("MASTERDOWN") => {
                Beat::NotReady
            }
            Reply::Error(text) if text.starts_with("BUSY") => Beat::Busy,
            Reply::Error(text) if text.starts_with("NOAUTH") => {
                // The other end may come to accept our password, and only a new connection offers it.
                link.close(cx);
                Beat::Broken
            }
            _ => Beat::Broken,
        };
        if matches!(beat, Beat::Ready | Beat::NotReady) {
            (self.silent_since, self.valid_reply_at) = (None, cx.now);
            link.mark_useful();
        }
        beat
    }

    /// Starts the count afresh. A new master gets its full `down-after`, even if we could not reach
    /// it before: it was chosen by a sentinel that could.
    pub(crate) fn forgive(&mut self, now: Time) {
        self.silent_since = self.silent_since.and(Some(now));
        self.refusing_since = None;
    }

    pub(crate) fn handle_disconnected(&mut self, now: Time, cause: &Disconnection) {
        self.silent_since.get_or_insert(now);
        self.refusing_since = match cause {
            Disconnection::Refused => self.refusing_since.or(Some(now)),
            Disconnection::Failed(_) => None,
        };
    }
}
