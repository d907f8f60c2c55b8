//! What the doctor asks of each server beyond `INFO`.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_sentinel_core::Endpoint;
use tokio::time::{Instant, sleep};

use super::probe::{self, Denials, Presence};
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

pub(super) type Inspections = BTreeMap<Endpoint, Inspection>;

pub(super) struct Inspection {
    pub(super) settings: Result<Settings, Fault>,
    pub(super) presence: Presence,
    pub(super) denials: Result<Denials, Fault>,
    /// For a master, the bytes that it adds to its stream each second.
    pub(super) write_rate: Option<u64>,
}

pub(super) struct Settings {
    pub(super) values: BTreeMap<&'static str, String>,
    /// Of the passwords, only whether they are set is kept.
    pub(super) has_requirepass: bool,
    pub(super) has_masterauth: bool,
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
    let job = |server: &Server| {
        let (dialer, address) = (access.servers.clone(), server.address.clone());
        async move {
            let (presence, settings, denials) = match dialer.dial(&address).await {
                Ok(mut link) => (
                    probe::presence(&mut link).await.unwrap_or_default(),
                    settings(&mut link).await,
                    probe::denials(&mut link).await,
                ),
                Err(fault) => (Presence::new(), Err(fault.clone()), Err(fault)),
            };
            (address, Inspection { settings, presence, denials, write_rate: None })
        }
    };
    let servers = groups.iter().flat_map(Group::servers).filter(|server| server.answers_us());
    let mut inspections: Inspections = all(servers.map(job)).await.into_iter().collect();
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
