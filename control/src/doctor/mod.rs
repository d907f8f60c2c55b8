//! `picket doctor`.

mod commands;
mod inspect;
mod probe;
mod sentinels;
mod servers;
mod setup;
mod split;
mod voters;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::Duration;

use clap::Args;
use serde::Serialize;
use serde_json::json;

use self::commands::Commands;
use self::inspect::Inspections;
use crate::access::{Target, seconds};
use crate::output::{Output, Page, Tone, list, size};
use crate::survey::{Durability, Group, Server, survey};
use crate::{Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
It changes nothing. To check permissions, settings and the backlog it must log in to the servers, as
a user who may run INFO, CONFIG GET, CLIENT LIST and ACL DRYRUN; it says what it could not check.

Exit status: 0 if no finding is critical; 1 if one is, or with --strict if anything was found or left
unchecked; 2 if no sentinel answers.";

/// How long after `down-after` any sentinel has finished a failover that nothing hinders.
const OVERDUE_MILLIS: u64 = 10_000;

/// The flags of `picket doctor`.
#[derive(Args)]
pub struct Options {
    /// The group to check [default: all]
    group: Option<String>,
    /// Fail on any finding
    #[arg(long)]
    strict: bool,
    /// For how long to measure the write rate
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    sample: Duration,
    #[command(flatten)]
    pub(crate) target: Target,
}

/// Worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Severity {
    /// The master is down, or a failover would not succeed or could promote damaged data.
    Critical,
    Warning,
    Note,
}

#[derive(Serialize)]
struct Finding {
    id: &'static str,
    severity: Severity,
    problem: String,
    fix: String,
}

#[derive(Default, Serialize)]
struct Findings(Vec<Finding>);

impl Findings {
    fn critical(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().filter(|finding| finding.severity == Severity::Critical)
    }

    fn add(
        &mut self,
        severity: Severity,
        id: &'static str,
        problem: impl Display,
        fix: impl Display,
    ) {
        self.0.push(Finding { id, severity, problem: problem.to_string(), fix: fix.to_string() });
    }
}

#[derive(Serialize)]
struct Diagnosis {
    name: String,
    master: String,
    would_fail_over: bool,
    /// If not, `would_fail_over` says only that no obstacle was found.
    fully_checked: bool,
    /// The replica that stands first, even if something else is in the way.
    successor: Option<String>,
    can_lose_confirmed_writes: bool,
    /// What the successor lacks at this moment.
    lag_bytes: Option<u64>,
    loss: String,
    findings: Findings,
}

pub(crate) async fn run(options: Options, output: Output) -> Result<Verdict> {
    let access = options.target.access(options.group)?;
    let groups = survey(&access).await?;
    let inspections = inspect::inspect(&access, &groups, options.sample).await;
    let diagnoses: Vec<_> =
        groups.iter().map(|group| Diagnosis::new(group, &inspections)).collect();
    output.result(json!({ "groups": diagnoses }), |page| {
        for (at, diagnosis) in diagnoses.iter().enumerate() {
            diagnosis.describe(if at == 0 { page } else { page.blank() });
        }
    });
    let passes = |it: &Diagnosis| {
        if options.strict { it.findings.0.is_empty() } else { it.findings.critical().count() == 0 }
    };
    Ok(Verdict::good_if(diagnoses.iter().all(passes)))
}

impl Diagnosis {
    fn new(group: &Group, inspections: &Inspections) -> Self {
        let mut findings = Findings::default();
        let commands = Commands { group, inspections };
        split::check(group, &mut findings);
        sentinels::check(group, &mut findings);
        servers::check(group, &mut findings);
        voters::check(group, inspections, &mut findings);
        commands.check(&mut findings);
        setup::check(group, inspections, &mut findings);
        findings.0.sort_by_key(|finding| finding.severity);
        let obedient = group.candidates().into_iter().find(|it| commands.can_assign(it));
        let has_picket = group.leaders().iter().any(|view| view.is_picket);
        // Only Picket's sentinels go on to the next replica when one refuses its promotion.
        let successor = obedient.filter(|_| has_picket).or_else(|| group.successor());
        // A dead master is no obstacle, unless the wait shows that there is one which we cannot see.
        let is_overdue =
            group.views().any(|(_, view)| view.master.number("s-down-time") > OVERDUE_MILLIS);
        let would_fail_over = findings.critical().all(|finding| match finding.id {
            "master-down" => !is_overdue,
            // The failover succeeds, which is the harm.
            "diverged-replica" => true,
            _ => false,
        });
        let loss = loss(group, successor);
        Self {
            name: group.name.clone(),
            master: group.master.address.to_string(),
            would_fail_over,
            fully_checked: findings.0.iter().all(|finding| finding.id != "not-checked"),
            successor: successor.map(|replica| replica.address.to_string()),
            can_lose_confirmed_writes: loss.is_some(),
            lag_bytes: successor.and_then(|replica| group.lag(replica)),
            loss: loss.unwrap_or_else(|| "no confirmed write, under durability quorum".into()),
            findings,
        }
    }

    fn describe(&self, page: &mut Page) {
        let verdict = match (self.would_fail_over, self.fully_checked) {
            (true, true) => Tone::Good.of("yes"),
            (true, false) => Tone::Warn.of("yes, as far as could be checked"),
            (false, _) => Tone::Bad.of("no"),
        };
        page.line([Tone::Strong.of(&self.name), Tone::Quiet.of(format!("master {}", self.master))]);
        page.table(vec![
            vec![Tone::Plain.of("  Would a failover succeed?"), verdict],
            vec![
                Tone::Plain.of("  Who would win?"),
                Tone::Plain.of(self.successor.as_deref().unwrap_or("nobody")),
            ],
            vec![Tone::Plain.of("  What could be lost?"), Tone::Plain.of(&self.loss)],
        ]);
        if self.findings.0.is_empty() {
            page.blank().say(Tone::Good, "  Nothing to fix.");
        }
        for Finding { id, severity, problem, fix } in &self.findings.0 {
            let label = match severity {
                Severity::Critical => Tone::Bad.of("  critical"),
                Severity::Warning => Tone::Warn.of("  warning"),
                Severity::Note => Tone::Quiet.of("  note"),
            };
            page.blank().line([label, Tone::Strong.of(id)]);
            // A fix often ends in a command, which is copied as it stands.
            page.say(Tone::Plain, format!("    {problem}."))
                .say(Tone::Plain, format!("    Fix: {fix}"));
        }
    }
}

/// What a failover could lose, unless it is known to keep every confirmed write.
fn loss(group: &Group, successor: Option<&Server>) -> Option<String> {
    let mut losses = Vec::new();
    // A diverged voter may be the only replica that acknowledged a write.
    let exposed = group.replicas.iter().filter(|it| group.is_voter(it));
    let exposed = exposed.chain(group.front_runners()).chain(successor);
    let diverged: BTreeSet<_> =
        exposed.filter(|it| it.divergence().is_some()).map(|it| &it.address).collect();
    if !diverged.is_empty() {
        losses.push(format!("the writes that {} skipped", list(diverged)));
    }
    if group.is_split() {
        losses.push("whatever another master takes".into());
    }
    match group.durability() {
        Durability::Quorum(_) => {}
        Durability::Unknown => losses.push("any write: the durability is not known".into()),
        Durability::Async | Durability::Founding => losses.push(async_loss(group, successor)),
    }
    (!losses.is_empty()).then(|| losses.join("; "))
}

fn async_loss(group: &Group, successor: Option<&Server>) -> String {
    let Some(successor) = successor else { return "whatever the master has not saved".into() };
    let unreplicated = match group.lag(successor) {
        _ if successor.info.get("master_link_down_since_seconds") == Some("-1") => {
            return "everything: that replica has not synced since it started".into();
        }
        Some(lag) => format!("writes that it has yet to receive ({} now)", size(lag)),
        None => "writes that it has yet to receive".into(),
    };
    let cut_off = match group.master.info.get("min_slaves_good_slaves") {
        Some(_) => "until min-replicas-to-write stops it",
        None => "for as long as that lasts",
    };
    format!("{unreplicated}, and those that a master takes while cut off, {cut_off}")
}
