//! `picket events`.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Local, SecondsFormat};
use clap::Args;
use picket_sentinel_core::Endpoint;
use serde::Serialize;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::access::{Access, Target};
use crate::link::{Dialer, Fault, all, as_event};
use crate::output::{Output, Page, Tone, list};
use crate::survey::{Group, Record, survey};
use crate::{Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
Picket's sentinels remember each group's last 32 failovers while they run. Redis's and Valkey's
remember none, so only what happens from now on can be shown. With --json, each line is an object.

Exit status: 0 after --past; 2 if no sentinel answers.";

const RECONNECT_AFTER: Duration = Duration::from_millis(500);
/// A silent sentinel is pinged after this long.
const QUIET: Duration = Duration::from_secs(5);

/// The flags of `picket events`.
#[derive(Args)]
pub struct Options {
    /// The group to show [default: all]
    group: Option<String>,
    /// Show past failovers, and exit
    #[arg(long)]
    past: bool,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Serialize)]
struct Failover {
    #[serde(skip)]
    at: DateTime<Local>,
    time: String,
    group: String,
    epoch: u64,
    from: String,
    to: String,
    reason: String,
    /// This and the last three are known only while the leader runs.
    leader: Option<String>,
    detection_ms: Option<u64>,
    choice: Option<String>,
    election_ms: Option<u64>,
    promotion_ms: Option<u64>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum News {
    Failover(Failover),
    Event { time: String, sentinel: String, channel: String, payload: String },
    Connected { time: String, sentinel: String },
    Disconnected { time: String, sentinel: String, error: String },
}

pub(crate) async fn run(options: Options, output: Output) -> Result<Verdict> {
    let access = options.target.access(options.group)?;
    let groups = survey(&access).await?;
    let (failovers, without_history) = past_failovers(&access, &groups).await;
    output.progress(|page| {
        if !without_history.is_empty() {
            page.say(
                Tone::Warn,
                format!("No sentinel of {} answers SENTINEL HISTORY.", list(&without_history)),
            );
            page.say(
                Tone::Warn,
                "Redis's and Valkey's keep no record of past failovers: see their logs.",
            );
        } else if failovers.is_empty() {
            page.say(Tone::Quiet, "No failover since the sentinels started.");
        }
    });
    if options.past {
        let result = json!({ "failovers": failovers, "groups_without_history": without_history });
        output.result(result, |page| failovers.iter().for_each(|failover| failover.describe(page)));
        return Ok(Verdict::Good);
    }
    for news in failovers.into_iter().map(News::Failover) {
        output.result(&news, |page| news.describe(page));
    }

    let (sender, mut receiver) = mpsc::channel(256);
    let sentinels = groups.iter().flat_map(|group| &group.sentinels);
    let addresses: BTreeSet<_> = sentinels.map(|sentinel| sentinel.dialled.clone()).collect();
    for address in addresses.into_iter().filter(|address| address.port != 0) {
        tokio::spawn(follow(access.sentinels.clone(), address, sender.clone()));
    }
    while let Some(news) = receiver.recv().await {
        if access.group.as_ref().is_none_or(|group| news.concerns(group)) {
            output.result(&news, |page| news.describe(page));
        }
    }
    Ok(Verdict::Good)
}

/// What the sentinels remember, oldest first, and the groups of which none would tell. Of several
/// accounts of a failover, the leader's is kept.
async fn past_failovers(access: &Access, groups: &[Group]) -> (Vec<Failover>, BTreeSet<String>) {
    let witnesses =
        groups.iter().flat_map(|group| group.views().map(move |witness| (group, witness)));
    let jobs = witnesses.filter(|(_, (_, view))| view.is_picket).map(|(group, (sentinel, _))| {
        let (dialer, address, name) =
            (access.sentinels.clone(), sentinel.dialled.clone(), group.name.clone());
        async move { (dialer.ask(&address, ["SENTINEL", "HISTORY", &name]).await, name) }
    });
    let mut untold: BTreeSet<String> = groups.iter().map(|group| group.name.clone()).collect();
    let mut accounts = Vec::new();
    for (reply, name) in all(jobs).await {
        if let Ok(reply) = reply {
            untold.remove(&name);
            accounts.extend(Record::list(&reply).iter().map(|record| Failover::new(&name, record)));
        }
    }
    accounts.sort_by_key(|account| (account.leader.is_some(), account.detection_ms.is_some()));
    let best: BTreeMap<_, _> =
        accounts.into_iter().map(|it| ((it.group.clone(), it.epoch), it)).collect();
    let mut failovers: Vec<Failover> = best.into_values().collect();
    failovers.sort_by_key(|failover| failover.at);
    (failovers, untold)
}

impl Failover {
    fn new(group: &str, record: &Record) -> Self {
        let at =
            DateTime::from_timestamp_millis(record.number("unix-time-milliseconds").cast_signed());
        let at = at.unwrap_or_default().with_timezone(&Local);
        let millis = |field| record.get(field)?.parse().ok();
        Self {
            at,
            time: timestamp(at),
            group: group.to_owned(),
            epoch: record.number("epoch"),
            from: record.text("from").to_owned(),
            to: record.text("to").to_owned(),
            reason: record.text("reason").to_owned(),
            leader: record.get("leader").map(str::to_owned),
            detection_ms: millis("detection-milliseconds"),
            choice: record.get("choice").map(str::to_owned),
            election_ms: millis("election-milliseconds"),
            promotion_ms: millis("promotion-milliseconds"),
        }
    }

    fn describe(&self, page: &mut Page) {
        page.line([
            Tone::Quiet.of(&self.time),
            Tone::Strong.of(&self.group),
            Tone::Plain.of(format!("epoch {}", self.epoch)),
            Tone::Strong.of(format!("{} → {}", self.from, self.to)),
        ]);
        let stages = [
            (self.detection_ms, "detect"),
            (self.election_ms, "elect"),
            (self.promotion_ms, "promote"),
        ];
        let times = list(
            stages.iter().filter_map(|(time, stage)| Some(format!("{} ms to {stage}", (*time)?))),
        );
        let details =
            [("why", Some(&self.reason)), ("choice", self.choice.as_ref()), ("took", Some(&times))];
        let row = |(label, text): (&str, Option<&String>)| {
            Some(vec![
                Tone::Quiet.of(format!("  {label}")),
                Tone::Plain.of(text.filter(|text| !text.is_empty())?),
            ])
        };
        page.table(details.into_iter().filter_map(row).collect());
    }
}

impl News {
    /// Whether it is about this group, or about no group.
    fn concerns(&self, group: &str) -> bool {
        let Self::Event { channel, payload, .. } = self else { return true };
        let words: Vec<&str> = payload.split(' ').collect();
        match words[..] {
            [name, ..] if channel == "+switch-master" => name == group,
            ["master", name, ..] | [_, _, _, _, "@", name, ..] => name == group,
            _ => true,
        }
    }

    fn describe(&self, page: &mut Page) {
        let (time, sentinel, cells) = match self {
            Self::Failover(failover) => return failover.describe(page),
            Self::Event { time, sentinel, channel, payload } => {
                let tone = match &**channel {
                    "+switch-master" | "-sdown" | "-odown" => Tone::Good,
                    "+sdown" | "+tilt" => Tone::Warn,
                    "+odown" | "+writes-at-risk" => Tone::Bad,
                    other if other.starts_with("-failover-abort") => Tone::Bad,
                    _ => Tone::Strong,
                };
                (time, sentinel, [tone.of(channel), Tone::Plain.of(payload)])
            }
            Self::Connected { time, sentinel } => {
                (time, sentinel, [Tone::Quiet.of("following"), Tone::Plain.of("")])
            }
            Self::Disconnected { time, sentinel, error } => {
                (time, sentinel, [Tone::Warn.of("not following"), Tone::Plain.of(error)])
            }
        };
        page.line([Tone::Quiet.of(time), Tone::Quiet.of(sentinel)].into_iter().chain(cells));
    }
}

fn timestamp(at: DateTime<Local>) -> String {
    at.to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// Relays one sentinel's events, and comes back to it whenever it is lost.
async fn follow(dialer: Arc<Dialer>, address: Endpoint, news: mpsc::Sender<News>) {
    let mut is_reported = false;
    loop {
        let Err(fault) = listen(&dialer, &address, &news, &mut is_reported).await;
        if !std::mem::replace(&mut is_reported, true) {
            let (time, sentinel) = (timestamp(Local::now()), address.to_string());
            _ = news.send(News::Disconnected { time, sentinel, error: fault.to_string() }).await;
        }
        sleep(RECONNECT_AFTER).await;
    }
}

async fn listen(
    dialer: &Dialer,
    address: &Endpoint,
    news: &mpsc::Sender<News>,
    is_loss_reported: &mut bool,
) -> Result<Infallible, Fault> {
    let mut link = dialer.dial(address).await?;
    link.require("PSUBSCRIBE *").await?;
    *is_loss_reported = false;
    _ = news
        .send(News::Connected { time: timestamp(Local::now()), sentinel: address.to_string() })
        .await;
    loop {
        let reply = match timeout(QUIET, link.receive()).await {
            Ok(reply) => reply?,
            Err(_) => link.call("PING").await?,
        };
        if let Some((channel, payload)) = as_event(&reply) {
            let (time, sentinel) = (timestamp(Local::now()), address.to_string());
            _ = news.send(News::Event { time, sentinel, channel, payload }).await;
        }
    }
}
