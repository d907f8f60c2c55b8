//! `picket switchover`.

use std::time::Duration;

use clap::Args;
use picket_resp::client::Reply;
use picket_sentinel_core::{Endpoint, Objection};
use serde::Serialize;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::access::{Access, Target, seconds};
use crate::link::{Fault, Link, as_event};
use crate::output::{Output, Page, Tone, list, size};
use crate::status::Status;
use crate::survey::{Divergence, Group, Sentinel, Server, View, is_named, survey_one};
use crate::{Error, Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
A Picket sentinel pauses writes until the replica has them all, so nothing is lost. One of Redis's
or Valkey's promotes at once, can lose the last writes, and chooses the replica itself. If the group
has both, a Picket sentinel is used. On a terminal you are asked first.

Exit status: 0 if the master has changed, or after --dry-run; 1 if it was refused, given up or not
seen to finish; 2 if no sentinel answers.";

/// How long the other nodes get to follow, before the result is shown anyway.
const SETTLING: Duration = Duration::from_secs(5);
/// A sentinel asks the servers and its peers before it answers.
const ORDER_TIME: Duration = Duration::from_secs(15);

/// The flags of `picket switchover`.
#[derive(Args)]
pub struct Options {
    /// The group, if the sentinel watches several
    group: Option<String>,
    /// The replica to promote, as HOST:PORT or HOST [default: the best]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// Promote at once, and lose whatever the replica lacks
    #[arg(long)]
    force: bool,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// How long to wait for the switch
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    wait: Duration,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Serialize)]
struct Plan {
    group: String,
    /// The sentinel that is asked.
    sentinel: String,
    from: String,
    to: String,
    lag_bytes: Option<u64>,
    /// Whether every confirmed write is kept.
    lossless: bool,
    method: &'static str,
    #[serde(skip)]
    order: Vec<String>,
}

pub(crate) async fn run(options: Options, output: Output) -> Result<Verdict> {
    let mut access = options.target.access(options.group)?;
    let group = survey_one(&access).await?;
    access.group = Some(group.name.clone());
    let (sentinel, plan) =
        plan(&group, options.to.as_deref(), options.force).map_err(Error::Refused)?;
    output.progress(|page| {
        Status::new(&group).describe(page);
        plan.describe(page.blank());
    });
    if options.dry_run {
        output.result(json!({ "plan": plan, "result": null }), |_| {});
        return Ok(Verdict::Good);
    }
    if !options.yes && !output.confirm("Go ahead?") {
        return Err(Error::Refused("nothing was changed".into()));
    }

    let started = Instant::now();
    let outcome = timeout(options.wait, carry_out(&access, &sentinel.dialled, &plan)).await;
    let unknown = |why: &dyn std::fmt::Display| {
        Error::Refused(format!("{why}. The switchover may yet finish: see picket status"))
    };
    let master = match outcome.map_err(|_| unknown(&"no switch was announced in time"))? {
        Ok(master) => master,
        Err(Fault::Refused(why)) => return Err(Error::Refused(why)),
        Err(lost) => return Err(unknown(&format!("the sentinel was lost: {lost}"))),
    };
    let elapsed_ms = started.elapsed().as_millis() as u64;
    let status = settled(&access).await;
    let result =
        json!({ "master": master.to_string(), "elapsed_ms": elapsed_ms, "status": status });
    output.result(json!({ "plan": plan, "result": result }), |page| {
        page.blank().say(Tone::Good, format!("The master is now {master}, after {elapsed_ms} ms."));
        status.iter().for_each(|status| status.describe(page.blank()));
    });
    Ok(Verdict::Good)
}

fn plan<'a>(
    group: &'a Group,
    to: Option<&str>,
    force: bool,
) -> Result<(&'a Sentinel, Plan), String> {
    if group.is_failing_over() {
        return Err("a failover is already in progress".into());
    }
    let current = group.views().filter(|(_, view)| view.master.address() == group.master.address);
    let (sentinel, view) = current
        .max_by_key(|(_, view)| (!view.is_tilted, view.can_store, view.is_picket, view.reachable()))
        .ok_or("no sentinel knows the current master")?;
    // A dead master's successor is left to the sentinel, which has the last word on the data.
    let names_target = view.is_picket && (to.is_some() || !force && !group.master.is_down());
    let whole = group.candidates().into_iter().find(|it| it.divergence().is_none());
    let target = match to {
        Some(node) => named(group, node, force)?,
        None => whole.filter(|_| names_target).or(group.successor()).ok_or_else(|| {
            let objection = |replica: &Server| {
                Some(format!("; {}: {}", replica.address, group.objection(replica)?))
            };
            format!(
                "no replica can be promoted{}",
                group.replicas.iter().filter_map(objection).collect::<String>()
            )
        })?,
    };
    if names_target && !force && target.divergence() == Some(Divergence::Certain) {
        return Err(format!("{} cannot be promoted: {}", target.address, Objection::Diverged));
    }
    let mut order = ["SENTINEL", "FAILOVER", &group.name].map(str::to_owned).to_vec();
    if view.is_picket {
        if names_target {
            order.extend([
                "TO".into(),
                target.address.host.to_string(),
                target.address.port.to_string(),
            ]);
        }
        order.extend(force.then(|| "FORCE".to_owned()));
    } else if to.is_some()
        && group
            .replicas
            .iter()
            .any(|other| other.address != target.address && group.could_beat(other, target))
    {
        return Err(format!(
            "a {} sentinel cannot be told which replica to promote. Give {} the lowest \
             replica-priority above 0, wait 10 s for the sentinels to read it, \
             and try again",
            view.software, target.address
        ));
    }
    let (lossless, method) = method(group, view, target, force);
    let plan = Plan {
        group: group.name.clone(),
        sentinel: sentinel.address.to_string(),
        from: group.master.address.to_string(),
        to: target.address.to_string(),
        lag_bytes: group.lag(target),
        lossless,
        method,
        order,
    };
    Ok((sentinel, plan))
}

/// Whether every confirmed write is kept, and how the switch is made.
fn method(group: &Group, view: &View, target: &Server, force: bool) -> (bool, &'static str) {
    let has_diverged_voter =
        group.replicas.iter().any(|it| group.is_voter(it) && it.divergence().is_some());
    match (view.is_picket, force, group.master.is_down()) {
        _ if target.divergence().is_some() => (
            false,
            "It has failed commands of its master's: the writes that it skipped are lost, \
             whatever its offset says.",
        ),
        (false, ..) => (
            false,
            "A stock sentinel promotes at once and does not pause writes: those that the old \
             master takes until it is demoted are lost.",
        ),
        (_, true, _) => (false, "It is promoted at once: whatever it lacks is lost."),
        _ if group.is_split() || group.has_master_stepped_down() && !group.has_voters() => (
            false,
            "Another server may be taking writes as a master, and those are lost. Run picket \
             doctor first.",
        ),
        _ if target.info.get("role").is_none() => {
            (false, "Neither we nor a sentinel have its INFO, so what it lacks is not known.")
        }
        (.., true) if group.has_voters() && has_diverged_voter => {
            (false, "The master is down, and a voter has skipped writes, which may be lost.")
        }
        (.., true) if group.has_voters() => (
            true,
            "The master is down. The voters are fenced, and one that has every confirmed \
             write is promoted.",
        ),
        (.., true) => {
            (false, "The master is down, so it is promoted at once: whatever it lacks is lost.")
        }
        _ => (
            true,
            "Writes pause until it has caught up, so nothing is lost. Clients are then \
             disconnected.",
        ),
    }
}

fn named<'a>(group: &'a Group, node: &str, force: bool) -> Result<&'a Server, String> {
    let found: Vec<&Server> =
        group.servers().filter(|server| is_named(&server.address, node)).collect();
    let replicas = || list(group.replicas.iter().map(|replica| &replica.address));
    let [server] = found[..] else {
        return Err(format!("--to must name one of the replicas: {}", replicas()));
    };
    // Under quorum durability the old master may be the only server left to force.
    if server.address == group.master.address && !(force && group.has_voters()) {
        return Err(format!("{} is already the master", server.address));
    }
    match group.objection(server).filter(|_| !force) {
        Some(objection) => Err(format!("{} cannot be promoted: {objection}", server.address)),
        None => Ok(server),
    }
}

impl Plan {
    fn describe(&self, page: &mut Page) {
        let lag = self
            .lag_bytes
            .map(|lag| format!(", which is {} behind", size(lag)))
            .unwrap_or_default();
        page.say(Tone::Strong, format!("Plan: demote {} and promote {}{lag}.", self.from, self.to));
        page.say(if self.lossless { Tone::Plain } else { Tone::Warn }, self.method);
    }
}

/// Gives the order, and returns the new master.
async fn carry_out(access: &Access, sentinel: &Endpoint, plan: &Plan) -> Result<Endpoint, Fault> {
    let mut events = access.sentinels.dial(sentinel).await?;
    events.require("PSUBSCRIBE *").await?;
    let mut orders = access.sentinels.dial(sentinel).await?;
    orders.timeout += ORDER_TIME;
    if let Reply::Error(refusal) = orders.call(&plan.order).await? {
        return Err(Fault::Refused(format!("the sentinel refused: {refusal}")));
    }
    let mut is_elected = false;
    loop {
        let Some((channel, payload)) = as_event(&events.receive().await?) else { continue };
        let ended = match payload.split(' ').collect::<Vec<_>>()[..] {
            [name, _, _, host, port] if channel == "+switch-master" && name == plan.group => {
                Endpoint::parse(host, port)
            }
            ["master", name, host, port, ..] if name == plan.group => {
                is_elected |= channel == "+elected-leader";
                if channel.starts_with("-failover-abort") && is_elected {
                    let why = explanation(&mut events).await.unwrap_or(channel);
                    return Err(Fault::Refused(format!("the sentinel gave up: {why}")));
                }
                // With voters, the old master may win the new epoch.
                Endpoint::parse(host, port)
                    .filter(|_| payload.contains("#the master goes on in epoch"))
            }
            _ => None,
        };
        if let Some(master) = ended {
            return Ok(master);
        }
    }
}

/// The sentence with which a Picket sentinel follows an abort.
async fn explanation(events: &mut Link) -> Option<String> {
    let reply = timeout(Duration::from_millis(200), events.receive()).await.ok()?.ok()?;
    let (_, payload) = as_event(&reply).filter(|(channel, _)| channel == "+explain")?;
    Some(payload.split_once(" #")?.1.to_owned())
}

/// The group once all follow the new master, or as it was when we stopped waiting.
async fn settled(access: &Access) -> Option<Status> {
    let (deadline, mut latest) = (Instant::now() + SETTLING, None);
    while let Ok(Ok(group)) = timeout_at(deadline, survey_one(access)).await {
        let follows = |replica: &Server| {
            replica.is_down() || replica.is_linked() && group.is_following(replica)
        };
        if latest.insert(Status::new(&group)).is_sound() && group.replicas.iter().all(follows) {
            break;
        }
        sleep(Duration::from_millis(100)).await;
    }
    latest
}
