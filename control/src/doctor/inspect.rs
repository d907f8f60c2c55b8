//! What the doctor asks of each server beyond `INFO`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use picket_drill::Reply;
use picket_sentinel_core::Endpoint;
use tokio::time::{Instant, sleep};

use crate::access::Access;
use crate::link::{Fault, Link, all, text};
use crate::survey::{Group, Server};

/// The settings that should be the same wherever the master is.
pub(super) const COMPARED: [&str; 10] = [
    "appendfsync",
    "appendonly",
    "databases",
    "durability",
    "maxmemory",
    "maxmemory-policy",
    "min-replicas-max-lag",
    "min-replicas-to-write",
    "quorum-size",
    "repl-backlog-size",
];

/// What a command is needed for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purpose {
    Failover,
    /// A Picket sentinel's lossless switchover.
    Handover,
    /// A Picket sentinel's guards and fences, on a Picket server.
    Guards,
}

/// Each command that sentinels send, with the ACL rule that allows it. A role changes in one
/// transaction, so a refusal of any command of that undoes them all.
const NEEDED: [(&str, &str, Purpose); 10] = [
    ("MULTI", "+multi", Purpose::Failover),
    ("SLAVEOF NO ONE", "+slaveof", Purpose::Failover),
    ("CONFIG REWRITE", "+config|rewrite", Purpose::Failover),
    ("CLIENT KILL TYPE normal", "+client|kill", Purpose::Failover),
    ("EXEC", "+exec", Purpose::Failover),
    ("INFO", "+info", Purpose::Failover),
    ("PUBLISH __sentinel__:hello x", "+publish &__sentinel__:hello", Purpose::Failover),
    ("CLIENT PAUSE 0 WRITE", "+client|pause", Purpose::Handover),
    ("CLIENT UNPAUSE", "+client|unpause", Purpose::Handover),
    ("PICKET FENCE 1", "+picket", Purpose::Guards),
];

pub(super) type Inspections = BTreeMap<Endpoint, Inspection>;

pub(super) struct Inspection {
    pub(super) settings: Result<Settings, Fault>,
    pub(super) permissions: Result<Permissions, Fault>,
    /// For a master, the bytes that it adds to its stream each second.
    pub(super) write_rate: Option<u64>,
}

pub(super) struct Settings {
    pub(super) values: BTreeMap<&'static str, String>,
    /// Of the passwords, only whether they are set is kept.
    pub(super) has_requirepass: bool,
    pub(super) has_masterauth: bool,
}

#[derive(Default)]
pub(super) struct Permissions {
    /// The rules that each of the sentinels' users lacks.
    pub(super) lacking: BTreeMap<(Purpose, String), Vec<&'static str>>,
    /// The commands of a failover that the server does not have under their usual names.
    pub(super) unknown: BTreeSet<&'static str>,
}

/// Inspects every server that answered the survey.
pub(super) async fn inspect(access: &Access, groups: &[Group], sample: Duration) -> Inspections {
    let read_offsets = || {
        let masters =
            groups.iter().map(|group| &group.master).filter(|master| master.fault.is_none());
        all(masters.map(|master| {
            let (dialer, address) = (access.servers.clone(), master.address.clone());
            async move {
                let offset = dialer
                    .dial(&address)
                    .await
                    .ok()?
                    .info()
                    .await
                    .ok()?
                    .int("master_repl_offset")?;
                Some((address, offset, Instant::now()))
            }
        }))
    };
    let (before, pause) = (read_offsets().await, sleep(sample));
    let errand = |server: &Server| {
        let (dialer, address) = (access.servers.clone(), server.address.clone());
        async move {
            let (settings, permissions) = match dialer.dial(&address).await {
                Ok(mut link) => (settings(&mut link).await, permissions(&mut link).await),
                Err(fault) => (Err(fault.clone()), Err(fault)),
            };
            (address, Inspection { settings, permissions, write_rate: None })
        }
    };
    let servers = groups.iter().flat_map(Group::servers).filter(|server| server.fault.is_none());
    let mut inspections: Inspections = all(servers.map(errand)).await.into_iter().collect();
    if !before.is_empty() {
        pause.await;
    }
    for (before, after) in before.into_iter().zip(read_offsets().await) {
        if let Some(((address, first, began), (_, last, ended))) = before.zip(after)
            && let Some(inspection) = inspections.get_mut(&address)
        {
            inspection.write_rate =
                Some((last.saturating_sub(first) as f64 / (ended - began).as_secs_f64()) as u64);
        }
    }
    inspections
}

async fn settings(link: &mut Link) -> Result<Settings, Fault> {
    let mut values = BTreeMap::new();
    for name in COMPARED.into_iter().chain(["requirepass", "masterauth"]) {
        values.extend(
            link.require(["CONFIG", "GET", name])
                .await?
                .items()
                .get(1)
                .map(|value| (name, text(value))),
        );
    }
    let mut is_set = |name| values.remove(name).is_some_and(|secret| !secret.is_empty());
    Ok(Settings {
        has_requirepass: is_set("requirepass"),
        has_masterauth: is_set("masterauth"),
        values,
    })
}

/// Finds out whom the sentinels are logged in as, and asks what those users would be refused.
async fn permissions(link: &mut Link) -> Result<Permissions, Fault> {
    let clients = text(&link.require("CLIENT LIST TYPE normal").await?);
    let user = |client: &str| {
        let field = |name| client.split(' ').find_map(|field: &str| field.strip_prefix(name));
        field("name=").filter(|name| name.starts_with("sentinel-") && name.ends_with("-cmd"))?;
        field("user=").map(str::to_owned)
    };
    let users: BTreeSet<String> = clients.lines().filter_map(user).collect();
    if users.is_empty() {
        return Err(Fault::Refused(
            "no connection is named as a sentinel's; their user may lack +client|setname".into(),
        ));
    }
    let mut permissions = Permissions::default();
    for user in &users {
        link.require(["ACL", "DRYRUN", user, "PING"]).await?;
        for (command, rule, purpose) in NEEDED {
            let words: Vec<&str> =
                ["ACL", "DRYRUN", user].into_iter().chain(command.split(' ')).collect();
            match link.call(&words).await? {
                Reply::Status(_) => {}
                Reply::Error(_) if purpose != Purpose::Failover => {}
                Reply::Error(_) => permissions.unknown.extend(command.split(' ').next()),
                _ => permissions.lacking.entry((purpose, user.clone())).or_default().push(rule),
            }
        }
    }
    Ok(permissions)
}
