//! The status page. It has no script: the browser reloads it.

use std::collections::VecDeque;
use std::time::Duration;

use askama::Template;
use picket_daemon::PICKET_VERSION;
use picket_daemon::http::{Request, Response, Status};
use picket_daemon::text::rough_duration;
use picket_sentinel_core::{
    Condition, Endpoint, Event, EventKind, GroupView, Health, Millis, PastFailover, PeerView,
    Reason, ServerView, Severity,
};
use tokio::time::Instant;

use super::check_ready;
use super::obstacle::{self, obstacle};
use crate::app::App;

/// The page is made on the thread that fails groups over, so it stays small.
const GROUPS_SHOWN: usize = 20;
const FAILOVERS_SHOWN: usize = 5;
const EVENTS_SHOWN: usize = 30;

/// The latest events, newest first.
#[derive(Default)]
pub(crate) struct RecentEvents(VecDeque<(Instant, Event)>);

impl RecentEvents {
    pub(crate) fn add(&mut self, event: Event) {
        // The page needs no password, and settings name users and scripts.
        if event.kind.severity() >= Severity::Notice && event.kind != EventKind::Set {
            self.0.truncate(EVENTS_SHOWN - 1);
            self.0.push_front((Instant::now(), event));
        }
    }
}

/// Worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tone {
    Bad,
    Warn,
    Good,
}

impl Tone {
    fn class(self) -> &'static str {
        match self {
            Self::Bad => "bad",
            Self::Warn => "warn",
            Self::Good => "good",
        }
    }
}

#[derive(Template)]
#[template(path = "status.html")]
struct Page<'a> {
    app: &'a App,
    version: &'static str,
    is_live: bool,
    /// The `group` parameter, which links carry on.
    only: Option<String>,
    trouble: Option<&'static str>,
    cards: Vec<Card<'a>>,
    left_out: usize,
}

struct Card<'a> {
    group: GroupView<'a>,
    verdict: (Tone, &'static str),
    /// Why the sentinel is acting or waiting, unless all is well.
    reason: Option<Reason>,
    master: ServerView,
    replicas: Vec<ServerView>,
    peers: Vec<PeerView>,
    successor: Option<Endpoint>,
    failovers: Vec<(Millis, &'a PastFailover)>,
}

pub(super) fn render(app: &App, request: &Request) -> Response {
    let only = request.parameter("group");
    let wanted =
        app.core.groups().filter(|group| only.as_ref().is_none_or(|it| it == group.name()));
    let mut groups: Vec<_> = wanted.map(|group| (verdict(app, group), group)).collect();
    groups.sort_by_key(|&((tone, _), group)| (tone, group.name()));
    let page = Page {
        app,
        version: PICKET_VERSION,
        is_live: request.parameter("still").is_none(),
        only,
        trouble: check_ready(app).err(),
        left_out: groups.len().saturating_sub(GROUPS_SHOWN),
        cards: groups.into_iter().take(GROUPS_SHOWN).map(Card::new).collect(),
    };
    page.render().map_or_else(|error| Response::text(Status::Unavailable, error), Response::html)
}

fn verdict(app: &App, group: GroupView<'_>) -> (Tone, &'static str) {
    let is_whole = || {
        group.reachable() > group.peer_count()
            && group.master_view().condition == Condition::Serving
            && obstacle::replicas(group).all(|(replica, report)| {
                let is_unpromotable_voter = replica.is_voter && replica.priority == 0;
                let is_at_risk =
                    is_unpromotable_voter || report.may_have_diverged() || report.is_full();
                replica.condition == Condition::Serving && !is_at_risk
            })
            && !obstacle::master(group).is_full()
            && app.clients.connected() < app.capacity.clients
    };
    match obstacle(app, group) {
        _ if group.health() != Health::Up => (Tone::Bad, "The master is down"),
        Some(obstacle) => (if group.settings().paused { Tone::Warn } else { Tone::Bad }, obstacle),
        None if is_whole() => (Tone::Good, "Healthy"),
        None => (Tone::Warn, "Degraded, but can fail over"),
    }
}

impl<'a> Card<'a> {
    fn new((verdict, group): ((Tone, &'static str), GroupView<'a>)) -> Self {
        let explanation = group.explain();
        let mut replicas: Vec<_> = group.replica_views().collect();
        replicas.sort_by(|a, b| a.endpoint.cmp(&b.endpoint));
        let mut peers: Vec<_> = group.peer_views().collect();
        peers.sort_by(|a, b| a.endpoint.cmp(&b.endpoint));
        Self {
            group,
            verdict,
            reason: Some(explanation.reason).filter(|reason| *reason != Reason::MasterUp),
            master: group.master_view(),
            replicas,
            peers,
            successor: explanation.successor.filter(|_| group.has_enough_voters()),
            failovers: group.history().rev().take(FAILOVERS_SHOWN).collect(),
        }
    }

    fn servers(&self) -> impl Iterator<Item = (&'static str, &ServerView)> {
        let replicas = self.replicas.iter().map(|replica| ("replica", replica));
        [("master", &self.master)].into_iter().chain(replicas)
    }

    fn durability(&self) -> &'static str {
        let master = obstacle::master(self.group);
        match master.field("durability") {
            _ if self.group.has_voters() => "quorum",
            Some("quorum") => "quorum, without voters",
            _ if master.field("role").is_some() => "async",
            _ => "unknown",
        }
    }

    fn state(&self, server: &ServerView) -> (Tone, &'static str) {
        let has_skipped = obstacle::replicas(self.group)
            .any(|(it, report)| it.endpoint == server.endpoint && report.may_have_diverged());
        match server.condition {
            Condition::Serving if has_skipped => (Tone::Warn, "linked, but skipped writes"),
            Condition::Serving if *server == self.master => (Tone::Good, "up"),
            Condition::Serving => (Tone::Good, "linked"),
            Condition::Down => (Tone::Bad, "down"),
            Condition::Unknown => (Tone::Warn, "not answering"),
            Condition::Loading => (Tone::Warn, "loading"),
            Condition::Unlinked => (Tone::Warn, "link down"),
            Condition::Astray => (Tone::Warn, "wrong role or master"),
        }
    }

    fn is_successor(&self, server: &ServerView) -> bool {
        self.successor.as_ref() == Some(&server.endpoint)
    }
}

impl Page<'_> {
    fn title(&self) -> String {
        match &self.cards[..] {
            [card] => {
                format!("{} at {}: {}", card.group.name(), card.master.endpoint, card.verdict.1)
            }
            [worst, ..] if worst.verdict.0 != Tone::Good => {
                format!("{}: {}", worst.group.name(), worst.verdict.1)
            }
            _ => "Groups".to_owned(),
        }
    }

    fn uptime(&self) -> String {
        rough_duration(self.app.started_at.elapsed())
    }

    fn events(&self) -> impl Iterator<Item = (String, &Event)> {
        self.app.recent_events.0.iter().map(|(at, event)| (rough_duration(at.elapsed()), event))
    }

    fn period(millis: &Millis) -> String {
        rough_duration(Duration::from_millis(*millis))
    }
}
