//! `picket status`.

use std::time::Duration;

use clap::Args;
use serde::Serialize;
use serde_json::json;

use crate::access::{Target, seconds};
use crate::output::{Cell, Output, Page, Tone, size};
use crate::survey::{Durability, Group, Sentinel, Server, survey};
use crate::{Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
Exit status: 0 if every group has one master, which is up, and its sentinels agree; 1 if not; 2 if no
sentinel answers.";

/// The flags of `picket status`.
#[derive(Args)]
pub struct Options {
    /// The group to show [default: all]
    group: Option<String>,
    /// Show it again and again, until Ctrl-C
    #[arg(long, short)]
    watch: bool,
    /// How often
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds, requires = "watch")]
    interval: Duration,
    #[command(flatten)]
    pub(crate) target: Target,
}

pub(crate) async fn run(options: Options, output: Output) -> Result<Verdict> {
    let mut access = options.target.access(options.group)?;
    let mut groups = survey(&access).await?;
    if !options.watch {
        return Ok(show(&groups, output));
    }
    // The watch must outlive the sentinel that it began with.
    for (sentinel, _) in groups.iter().flat_map(Group::views) {
        if !access.seeds.contains(&sentinel.dialled) {
            access.seeds.push(sentinel.dialled.clone());
        }
    }
    loop {
        output.clear();
        output.progress(|page| _ = page.say(Tone::Quiet, chrono::Local::now().format("%F %T")));
        show(&groups, output);
        groups = loop {
            tokio::time::sleep(options.interval).await;
            match survey(&access).await {
                Ok(groups) => break groups,
                Err(error) => output.error(&error),
            }
        };
    }
}

fn show(groups: &[Group], output: Output) -> Verdict {
    let groups: Vec<Status> = groups.iter().map(Status::new).collect();
    output.result(json!({ "groups": groups }), |page| {
        for (at, group) in groups.iter().enumerate() {
            group.describe(if at == 0 { page } else { page.blank() });
        }
    });
    Verdict::good_if(groups.iter().all(Status::is_sound))
}

/// One group, as it is shown.
#[derive(Serialize)]
pub(crate) struct Status {
    name: String,
    epoch: u64,
    durability: &'static str,
    paused: bool,
    failing_over: bool,
    /// Whether clients may be writing to a server other than the master.
    split: bool,
    /// What a Picket sentinel is doing about a master that is down.
    reason: Option<String>,
    master: ServerStatus,
    replicas: Vec<ServerStatus>,
    votes_needed: usize,
    sentinels: Vec<SentinelStatus>,
    disagreements: Vec<String>,
}

#[derive(Serialize)]
struct ServerStatus {
    address: String,
    /// The role that it reports itself.
    role: Option<&'static str>,
    state: State,
    /// For a replica, the master that it names.
    follows: Option<String>,
    offset: Option<u64>,
    lag_bytes: Option<u64>,
    /// Whether it has skipped a write of its master's, or may have. It then has no lag to show.
    diverged: bool,
    /// Whether it belongs to another group.
    foreign: bool,
    voter: Option<bool>,
    waiting_for: Option<String>,
    software: Option<String>,
    /// Why it could not be asked. The other fields are then what a sentinel last heard.
    error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Up,
    Linked,
    Syncing,
    Unlinked,
    Loading,
    /// It has another role, or another master, than the sentinels give it.
    Astray,
    Down,
    Unknown,
}

#[derive(Serialize)]
struct SentinelStatus {
    address: String,
    id: String,
    up: bool,
    tilt: Option<bool>,
    paused: Option<bool>,
    can_store: Option<bool>,
    full: bool,
    master: Option<String>,
    epoch: Option<u64>,
    software: Option<String>,
    error: Option<String>,
}

impl Status {
    pub(crate) fn new(group: &Group) -> Self {
        let troubled =
            group.views().find(|(_, view)| view.master.has_flag("s_down") && view.is_picket);
        Self {
            name: group.name.clone(),
            epoch: group.epoch(),
            durability: match group.durability() {
                Durability::Quorum(_) | Durability::Founding => "quorum",
                Durability::Async => "async",
                Durability::Unknown => "unknown",
            },
            split: group.is_split(),
            paused: group.is_paused(),
            failing_over: group.is_failing_over(),
            reason: troubled.and_then(|(_, view)| view.reason.clone()),
            master: ServerStatus::new(group, &group.master),
            replicas: group
                .replicas
                .iter()
                .map(|replica| ServerStatus::new(group, replica))
                .collect(),
            votes_needed: group.views().map(|(_, view)| view.votes_needed()).min().unwrap_or(0),
            sentinels: group.sentinels.iter().map(SentinelStatus::new).collect(),
            disagreements: group.disagreements(),
        }
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.master.state == State::Up && !self.split && self.disagreements.is_empty()
    }

    pub(crate) fn describe(&self, page: &mut Page) {
        let notices = [
            (self.paused, "failover is paused"),
            (self.failing_over, "failing over"),
            (self.split, "split: run picket doctor"),
        ];
        let heading = [
            Tone::Strong.of(&self.name),
            Tone::Quiet.of(format!("epoch {}, durability {}", self.epoch, self.durability)),
        ];
        let notices =
            notices.into_iter().filter(|(is, _)| *is).map(|(_, text)| Tone::Warn.of(text));
        page.line(heading.into_iter().chain(notices));

        let branch =
            |at: usize, count: usize| if at + 1 == count { "  └─ " } else { "  ├─ " };
        let replicas = self
            .replicas
            .iter()
            .enumerate()
            .map(|(at, replica)| replica.row(branch(at, self.replicas.len())));
        page.table([self.master.row("  ")].into_iter().chain(replicas).collect());

        let (up, known) =
            (self.sentinels.iter().filter(|sentinel| sentinel.up).count(), self.sentinels.len());
        let tone = if up < self.votes_needed { Tone::Bad } else { Tone::Plain };
        page.say(tone, format!("  sentinels: {up} of {known} up, {} needed", self.votes_needed));
        page.table(
            self.sentinels
                .iter()
                .enumerate()
                .map(|(at, sentinel)| sentinel.row(branch(at, known)))
                .collect(),
        );
        for disagreement in &self.disagreements {
            page.say(Tone::Warn, format!("  The sentinels disagree: {disagreement}."));
        }
        if let Some(reason) = &self.reason {
            page.say(Tone::Warn, format!("  A sentinel says: {reason}."));
        }
    }
}

impl ServerStatus {
    fn new(group: &Group, server: &Server) -> Self {
        let is_the_master = server.address == group.master.address;
        let role =
            server.info.get("role").map(|role| if role == "master" { "master" } else { "replica" });
        let state = match role {
            _ if server.is_down() => State::Down,
            None if is_the_master => State::Up,
            None => State::Unknown,
            Some(_) if server.info.get("loading") == Some("1") => State::Loading,
            Some("master") if is_the_master => State::Up,
            Some(_) if is_the_master || !group.is_following(server) => State::Astray,
            Some(_) if server.is_linked() => State::Linked,
            Some(_) if server.info.get("master_sync_in_progress") == Some("1") => State::Syncing,
            Some(_) => State::Unlinked,
        };
        // What a dead server last said is no longer true of it.
        let is_current = server.fault.is_none() || state != State::Down;
        Self {
            address: server.address.to_string(),
            role: role.filter(|_| is_current),
            state,
            follows: server.upstream().filter(|_| is_current).map(|master| master.to_string()),
            offset: server.offset().filter(|_| is_current),
            lag_bytes: group.lag(server).filter(|_| is_current && !is_the_master),
            diverged: is_current && !is_the_master && server.divergence().is_some(),
            foreign: group.is_foreign(server),
            voter: (is_current && server.is_set_to_quorum()).then(|| group.is_voter(server)),
            waiting_for: server.waiting_for().filter(|_| is_current).map(str::to_owned),
            software: role.map(|_| server.info.software()),
            error: server.fault.as_ref().map(ToString::to_string),
        }
    }

    fn row(&self, branch: &str) -> Vec<Cell> {
        let state = match (self.state, &self.follows) {
            _ if self.foreign => Tone::Bad.of("in another group"),
            (State::Linked, _) if self.diverged => Tone::Warn.of("linked"),
            (State::Up, _) => Tone::Good.of("up"),
            (State::Linked, _) => Tone::Good.of("linked"),
            (State::Syncing, _) => Tone::Warn.of("syncing"),
            (State::Unlinked, _) => Tone::Warn.of("link down"),
            (State::Loading, _) => Tone::Warn.of("loading"),
            (State::Astray, Some(master)) => Tone::Bad.of(format!("follows {master}")),
            (State::Astray, None) => Tone::Bad.of("wrong role"),
            (State::Down, _) => Tone::Bad.of("down"),
            (State::Unknown, _) => Tone::Warn.of("unknown"),
        };
        let position = match (self.lag_bytes, self.offset) {
            _ if self.diverged => "skipped writes".to_owned(),
            (Some(lag), _) => format!("lag {}", size(lag)),
            (None, offset) => offset.map(|offset| format!("offset {offset}")).unwrap_or_default(),
        };
        let note = match (&self.waiting_for, &self.error) {
            (Some(awaited), _) => Tone::Warn.of(format!("waiting for {awaited}")),
            (None, Some(error)) if self.state == State::Down => Tone::Quiet.of(error),
            (None, Some(error)) => Tone::Quiet.of(format!("as a sentinel last saw it: {error}")),
            (None, None) => Tone::Plain.of(""),
        };
        vec![
            Tone::Plain.of(format!("{branch}{}", self.address)),
            Tone::Plain.of(self.role.unwrap_or_default()),
            state,
            Tone::Plain.of(position),
            Tone::Plain.of(self.voter.map_or("", |votes| if votes { "voter" } else { "no vote" })),
            Tone::Quiet.of(self.software.as_deref().unwrap_or_default()),
            note,
        ]
    }
}

impl SentinelStatus {
    fn new(sentinel: &Sentinel) -> Self {
        let view = sentinel.view.as_ref().ok();
        Self {
            address: sentinel.address.to_string(),
            id: sentinel.id.clone(),
            up: !sentinel.is_down(),
            tilt: view.map(|view| view.is_tilted),
            paused: view.map(|view| view.is_paused()),
            can_store: view.map(|view| view.can_store),
            full: sentinel.is_full(),
            master: view.map(|view| view.master.address().to_string()),
            epoch: view.map(|view| view.master.number("config-epoch")),
            software: view.map(|view| view.software.clone()),
            error: sentinel.view.as_ref().err().map(ToString::to_string),
        }
    }

    fn row(&self, branch: &str) -> Vec<Cell> {
        let state = match (self.up, self.tilt, self.paused) {
            (false, ..) => Tone::Bad.of("down"),
            (_, Some(true), _) => Tone::Warn.of("in TILT"),
            (_, _, Some(true)) => Tone::Warn.of("paused"),
            _ if self.can_store == Some(false) => Tone::Bad.of("cannot store"),
            _ if self.full => Tone::Warn.of("full"),
            _ => Tone::Good.of("up"),
        };
        let mut row = vec![
            Tone::Plain.of(format!("{branch}{}", self.address)),
            Tone::Quiet.of(format!("{:.8}", self.id)),
            state,
        ];
        row.extend(self.epoch.map(|epoch| Tone::Plain.of(format!("epoch {epoch}"))));
        row.extend(self.software.iter().chain(&self.error).map(|text| Tone::Quiet.of(text)));
        row
    }
}
