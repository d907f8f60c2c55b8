//! `picket forget`.

use std::time::Duration;

use clap::Args;
use picket_sentinel_core::Endpoint;
use serde::Serialize;
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::access::{Access, Target};
use crate::link::Fault;
use crate::output::{Cell, Output, Tone, list};
use crate::survey::{Group, Record, Sentinel, View, is_named, survey};
use crate::{Error, Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
Only a node that has been down for down-after can be forgotten, and one that comes back is found
again. Redis's and Valkey's sentinels cannot forget one node: they are reset, one at a time, and so
forget every dead node of the group.

Exit status: 0 if every sentinel that is up has forgotten it; 1 if not; 2 if no sentinel answers.";

/// How long a stock sentinel gets to find the live nodes again.
const REDISCOVERY: Duration = Duration::from_secs(30);
/// The shortest start of an id that names a sentinel. It is what `picket status` shows.
const SHORT_ID: usize = 8;

/// The flags of `picket forget`.
#[derive(Args)]
pub struct Options {
    /// The dead replica or sentinel, as HOST:PORT, or a sentinel's id
    node: String,
    /// The group [default: all that have the node]
    group: Option<String>,
    #[command(flatten)]
    pub(crate) target: Target,
}

enum Member<'a> {
    Replica(&'a Endpoint),
    Sentinel(&'a Sentinel),
}

#[derive(Serialize)]
struct Step {
    group: String,
    sentinel: String,
    action: Action,
    error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Forgot,
    Reset,
    DidNotKnow,
    /// It is down itself, and will still know the node if it returns.
    Skipped,
    Failed,
}

pub(crate) async fn run(options: Options, output: Output) -> Result<Verdict> {
    let (access, node) = (options.target.access(options.group)?, &options.node);
    let groups = survey(&access).await?;
    let mut members = Vec::new();
    for group in &groups {
        members.extend(find(group, node).map_err(Error::Refused)?.map(|member| (group, member)));
    }
    if members.is_empty() {
        return Err(Error::Refused(format!("no sentinel knows a replica or sentinel {node}")));
    }
    let mut steps = Vec::new();
    for (group, member) in members {
        let mut is_safe_to_reset = true;
        for sentinel in group
            .sentinels
            .iter()
            .filter(|it| !matches!(member, Member::Sentinel(dead) if dead.id == it.id))
        {
            let (action, error) = match &sentinel.view {
                Err(fault) if sentinel.is_down() => (Action::Skipped, Some(fault.to_string())),
                Err(fault) => (Action::Failed, Some(fault.to_string())),
                Ok(view) if member.record_in(view).is_none() => (Action::DidNotKnow, None),
                Ok(view) if !view.is_picket && !is_safe_to_reset => {
                    (Action::Failed, Some("not reset, since another has yet to recover".into()))
                }
                Ok(view) => match remove(&access, group, sentinel, view, &member).await {
                    Ok(action) => (action, None),
                    Err(fault) => {
                        is_safe_to_reset &= view.is_picket;
                        (Action::Failed, Some(fault.to_string()))
                    }
                },
            };
            let step = Step {
                group: group.name.clone(),
                sentinel: sentinel.address.to_string(),
                action,
                error,
            };
            output.progress(|page| {
                _ = page.line([
                    Tone::Strong.of(&step.group),
                    Tone::Plain.of(&step.sentinel),
                    step.describe(),
                ])
            });
            steps.push(step);
        }
    }
    let done = steps.iter().all(|step| step.action != Action::Failed);
    output.result(json!({ "node": node, "done": done, "steps": steps }), |page| {
        if done {
            page.say(Tone::Good, format!("{node} is forgotten."))
        } else {
            page.say(Tone::Bad, format!("Some sentinels may still know {node}."))
        };
    });
    Ok(Verdict::good_if(done))
}

/// The member that `node` names, if the group has it. It is an error if that must not be forgotten.
fn find<'a>(group: &'a Group, node: &str) -> Result<Option<Member<'a>>, String> {
    if group.master.address.to_string() == node {
        return Err(format!("{node} is the master of {}: fail over first", group.name));
    }
    let is_its_id = |sentinel: &Sentinel| node.len() >= SHORT_ID && sentinel.id.starts_with(node);
    let sentinels =
        group.sentinels.iter().filter(|it| is_its_id(it) || is_named(&it.address, node));
    let replicas = group.replicas.iter().filter(|replica| is_named(&replica.address, node));
    let named: Vec<Member<'_>> = sentinels
        .map(Member::Sentinel)
        .chain(replicas.map(|it| Member::Replica(&it.address)))
        .collect();
    if named.is_empty() {
        return Ok(None);
    }
    let is_dead = |member: &Member<'_>| {
        let mut records = group.views().filter_map(|(_, view)| member.record_in(view)).peekable();
        records.peek().is_some() && records.all(|record| record.has_flag("s_down"))
    };
    let mut dead: Vec<_> = named.into_iter().filter(is_dead).collect();
    if dead.len() > 1 {
        return Err(format!("{node} could mean any of {}", list(dead.iter().map(Member::word))));
    }
    let member = dead.pop().ok_or_else(|| {
        format!("{node} does not count as down on every sentinel. Stop it, and wait for down-after")
    })?;
    let is_trusted = |(_, view): (_, &View)| view.reachable() >= view.majority();
    if matches!(member, Member::Sentinel(_)) && !group.views().any(is_trusted) {
        return Err("most sentinels cannot be reached, and forgetting one could let this \
            minority elect. If they are gone for good, send SENTINEL RESET to the rest"
            .into());
    }
    Ok(Some(member))
}

impl Member<'_> {
    fn record_in<'v>(&self, view: &'v View) -> Option<&'v Record> {
        match self {
            Self::Replica(address) => view.replicas.iter().find(|it| it.address() == **address),
            Self::Sentinel(sentinel) => {
                view.peers.iter().find(|it| it.text("runid") == sentinel.id)
            }
        }
    }

    /// As `SENTINEL FORGET` takes it.
    fn word(&self) -> String {
        match self {
            Self::Replica(address) => address.to_string(),
            Self::Sentinel(sentinel) => sentinel.id.clone(),
        }
    }
}

async fn remove(
    access: &Access,
    group: &Group,
    sentinel: &Sentinel,
    view: &View,
    member: &Member<'_>,
) -> Result<Action, Fault> {
    let (mut link, name) = (access.sentinels.dial(&sentinel.dialled).await?, &*group.name);
    if view.is_picket {
        return link
            .require(["SENTINEL", "FORGET", name, &member.word()])
            .await
            .map(|_| Action::Forgot);
    }
    if view.master.is_lost() || group.is_failing_over() {
        return Err(Fault::Refused(
            "a stock sentinel can only be reset, and without its master \
             would not find the replicas again"
                .into(),
        ));
    }
    let pattern: String = name.chars().flat_map(|character| ['\\', character]).collect();
    link.require(["SENTINEL", "RESET", &pattern]).await?;
    let live = |records: &[Record]| records.iter().filter(|record| !record.is_lost()).count();
    let rediscovered = async {
        loop {
            sleep(Duration::from_millis(100)).await;
            let peers = Record::list(&link.require(["SENTINEL", "SENTINELS", name]).await?);
            let replicas = Record::list(&link.require(["SENTINEL", "REPLICAS", name]).await?);
            if live(&peers) >= live(&view.peers) && live(&replicas) >= live(&view.replicas) {
                return Ok(Action::Reset);
            }
        }
    };
    let late = |_| Fault::Refused("it was reset, and has not found every live node again".into());
    timeout(REDISCOVERY, rediscovered).await.map_err(late)?
}

impl Step {
    fn describe(&self) -> Cell {
        let error = self.error.as_deref().unwrap_or_default();
        match self.action {
            Action::Forgot => Tone::Plain.of("forgot it"),
            Action::Reset => Tone::Plain.of("was reset, as a stock sentinel cannot forget one \
                node, and found the live ones again"),
            Action::DidNotKnow => Tone::Quiet.of("did not know it"),
            Action::Skipped => {
                Tone::Warn.of(format!("is down itself; repeat this if it returns: {error}"))
            }
            Action::Failed => Tone::Bad.of(error),
        }
    }
}
