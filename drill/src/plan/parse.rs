//! The sections of a drill file, with their defaults and limits.

use std::time::Duration;

use super::yaml::{Field, Parsed, choose, optional};
use super::{Expect, GroupPlan, Plan, Workload, WorkloadKind, step_syntax};

const MAX_REPLICAS: usize = 15;
const MAX_SENTINELS: usize = 15;
const MAX_CLIENTS: usize = 64;
const MAX_RATE: usize = 100_000;

const RESERVED_DIRECTIVES: [&str; 11] = [
    "bind",
    "bind-source-addr",
    "daemonize",
    "dir",
    "logfile",
    "port",
    "replica-announce-ip",
    "replica-announce-port",
    "replicaof",
    "requirepass",
    "slaveof",
];

pub(super) fn plan(root: &Field<'_>, default_name: &str) -> Parsed<Plan> {
    let [name, description, group, workload, steps, expect] =
        root.entries(["name", "description", "group", "workload", "steps", "expect"])?;
    let one_line = |field: &Field<'_>| {
        let words = field.text()?.replace(char::is_control, " ");
        Ok(words.split_whitespace().collect::<Vec<_>>().join(" "))
    };
    let mut plan = Plan {
        name: optional(name, one_line)?.unwrap_or_else(|| default_name.to_owned()),
        description: optional(description, one_line)?.unwrap_or_default(),
        group: group_plan(group.as_ref())?,
        workload: workload_plan(workload.as_ref())?,
        steps: Vec::new(),
        expect: Expect::default(),
    };
    plan.steps = step_syntax::steps(&root.required("steps", steps)?, &plan)?;
    for (key, value) in optional(expect, Field::pairs)?.unwrap_or_default() {
        let set = key.parse(Expect::setter)?;
        value.parse(|text| set(&mut plan.expect, text))?;
        plan.expect.check_against(plan.workload.kind).map_err(|message| key.mistake(message))?;
    }
    Ok(plan)
}

fn section<'a, const N: usize>(
    section: Option<&Field<'a>>,
    keys: [&str; N],
) -> Parsed<[Option<Field<'a>>; N]> {
    section.map_or(Ok([const { None }; N]), |section| section.entries(keys))
}

fn group_plan(group: Option<&Field<'_>>) -> Parsed<GroupPlan> {
    let keys = [
        "name",
        "replicas",
        "sentinels",
        "quorum",
        "down_after",
        "failover_timeout",
        "server_config",
        "sentinel_config",
    ];
    let [name, replicas, sentinels, quorum, down_after, timeout, server_lines, sentinel_lines] =
        section(group, keys)?;
    let sentinels = optional(sentinels, |field| field.count(1..=MAX_SENTINELS))?.unwrap_or(3);
    Ok(GroupPlan {
        name: optional(name, |field| field.parse(group_name))?.unwrap_or("mymaster".into()),
        replicas: optional(replicas, |field| field.count(1..=MAX_REPLICAS))?.unwrap_or(2),
        sentinels,
        quorum: optional(quorum, |field| field.count(1..=sentinels))?.unwrap_or(sentinels / 2 + 1),
        down_after: optional(down_after, period)?.unwrap_or(Duration::from_secs(1)),
        failover_timeout: optional(timeout, period)?.unwrap_or(Duration::from_secs(5)),
        server_config: optional(server_lines, config_lines)?.unwrap_or_default(),
        sentinel_config: optional(sentinel_lines, config_lines)?.unwrap_or_default(),
    })
}

fn workload_plan(workload: Option<&Field<'_>>) -> Parsed<Workload> {
    let [kind, clients, rate, timeout] = section(workload, ["kind", "clients", "rate", "timeout"])?;
    let kind = optional(kind, |field| field.parse(str::parse))?;
    Ok(Workload {
        kind: kind.unwrap_or(WorkloadKind::Set),
        clients: optional(clients, |field| field.count(1..=MAX_CLIENTS))?.unwrap_or(4),
        rate: optional(rate, |field| field.count(1..=MAX_RATE))?.unwrap_or(250) as u32,
        timeout: optional(timeout, period)?.unwrap_or(Duration::from_millis(500)),
    })
}

impl std::str::FromStr for WorkloadKind {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        choose("workload", word, &Self::ALL)
    }
}

/// Accepts the names that Sentinel does.
pub fn group_name(name: &str) -> Result<String, String> {
    if !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c)) {
        return Ok(name.to_owned());
    }
    Err("a group's name is made of letters, digits, `.`, `-` and `_`".into())
}

fn period(field: &Field<'_>) -> Parsed<Duration> {
    let period = field.duration()?;
    if period < Duration::from_millis(1) {
        return Err(field.mistake("this must be at least 1ms"));
    }
    Ok(period)
}

fn config_lines(field: &Field<'_>) -> Parsed<Vec<String>> {
    let line = |item: &Field<'_>| item.parse(|text| check_config(text).map(|()| text.to_owned()));
    field.items().iter().map(line).collect()
}

/// Refuses config that would take a node out of the launcher's hands.
pub fn check_config(lines: &str) -> Result<(), String> {
    let mut directives = lines.lines().filter_map(|line| line.split_whitespace().next());
    match directives.find(|word| RESERVED_DIRECTIVES.contains(&word.to_lowercase().as_str())) {
        Some(word) => {
            Err(format!("`{word}` cannot be set, as Picket must control it to run the group"))
        }
        None => Ok(()),
    }
}
