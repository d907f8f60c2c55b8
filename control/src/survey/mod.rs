//! What the sentinels and servers of a group say, at one moment.

mod durability;
mod gather;
mod record;
mod split;

use std::collections::BTreeMap;

use picket_resp::info::Info;
use picket_sentinel_core::Endpoint;

pub(crate) use self::durability::Durability;
pub(crate) use self::gather::{survey, survey_one};
pub(crate) use self::record::Record;
use crate::link::Fault;
use crate::output::list;

pub(crate) struct Group {
    pub(crate) name: String,
    /// The master's record, from the sentinel with the highest epoch.
    pub(crate) record: Record,
    pub(crate) master: Server,
    pub(crate) replicas: Vec<Server>,
    pub(crate) sentinels: Vec<Sentinel>,
}

pub(crate) struct Server {
    pub(crate) address: Endpoint,
    /// What each sentinel that knows it says of it.
    pub(crate) records: Vec<Record>,
    /// Its own `INFO` or, if there is a fault, the last that a sentinel had. It may be empty.
    pub(crate) info: Info,
    pub(crate) fault: Option<Fault>,
}

pub(crate) struct Sentinel {
    pub(crate) id: String,
    /// Where its peers know it.
    pub(crate) address: Endpoint,
    /// Where we reached it, which differs if the operator gave another address.
    pub(crate) dialled: Endpoint,
    /// What each of its peers says of it.
    pub(crate) records: Vec<Record>,
    pub(crate) view: Result<View, Fault>,
}

/// Whether a replica has skipped a write, which its offset does not show.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Divergence {
    /// It says so, until its next full sync.
    Certain,
    /// It has failed so many commands of a master's. A full sync does not reset the count.
    Possible(u64),
}

/// What one sentinel says of the group.
pub(crate) struct View {
    pub(crate) software: String,
    pub(crate) is_picket: bool,
    /// It changes a role in one transaction, and takes no notice of `picket_diverged`.
    pub(crate) has_stock_rules: bool,
    /// A Picket sentinel that cannot store a vote casts none.
    pub(crate) can_store: bool,
    /// Our own connection took its last place.
    is_full: bool,
    pub(crate) is_tilted: bool,
    pub(crate) master: Record,
    pub(crate) replicas: Vec<Record>,
    pub(crate) peers: Vec<Record>,
    /// The last `INFO` of each server.
    cached: Vec<Info>,
    /// What it is doing and why. Only Picket says.
    pub(crate) reason: Option<String>,
    /// What stands against promoting each replica, by address. Only Picket says.
    pub(crate) objections: BTreeMap<String, String>,
}

impl Group {
    pub(crate) fn epoch(&self) -> u64 {
        self.record.number("config-epoch")
    }

    pub(crate) fn servers(&self) -> impl Iterator<Item = &Server> {
        [&self.master].into_iter().chain(&self.replicas)
    }

    /// The sentinels that answered.
    pub(crate) fn views(&self) -> impl Iterator<Item = (&Sentinel, &View)> {
        self.sentinels.iter().filter_map(|sentinel| Some((sentinel, sentinel.view.as_ref().ok()?)))
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.views().any(|(_, view)| view.is_paused())
    }

    pub(crate) fn is_failing_over(&self) -> bool {
        self.views().any(|(_, view)| view.master.has_flag("failover_in_progress"))
    }

    /// Whether a node that answers us looks lost only because a sentinel has yet to connect to it.
    fn is_connecting(&self) -> bool {
        let is_awaited = |records: &[Record]| records.iter().any(Record::is_connecting);
        self.servers().any(|it| it.answers_us() && it.is_down() && is_awaited(&it.records))
            || self.views().any(|(sentinel, _)| is_awaited(&sentinel.records))
    }

    /// Whether `replica` names the master as its own, linked or not.
    pub(crate) fn is_following(&self, replica: &Server) -> bool {
        let Some(upstream) = replica.upstream() else { return false };
        // It may know the master by another name than the sentinels do.
        upstream == self.master.address
            || upstream.port == self.master.address.port
                && replica.info.get("master_replid") == self.master.info.get("master_replid")
    }

    /// How many bytes of the master's stream a replica lacks, if that can be told.
    pub(crate) fn lag(&self, replica: &Server) -> Option<u64> {
        if replica.divergence().is_some() {
            return None;
        }
        let master = &self.master;
        // Offsets compare only if they were read at the same time.
        let offset = if master.fault.is_none() && replica.fault.is_none() {
            replica
                .offset()
                .filter(|_| replica.info.get("master_replid") == master.info.get("master_replid"))
        } else {
            master
                .listed_replicas()
                .find(|(address, _)| *address == replica.address)
                .map(|(_, offset)| offset)
        };
        Some(master.offset()?.saturating_sub(offset?))
    }

    /// Where the sentinels differ on who is master, or on who is in the group.
    pub(crate) fn disagreements(&self) -> Vec<String> {
        let by = |describe: &dyn Fn(&View) -> String| {
            differences(self.views().map(|(sentinel, view)| (&sentinel.address, describe(view))))
        };
        let master = |view: &View| {
            format!("{} in epoch {}", view.master.address(), view.master.number("config-epoch"))
        };
        let word = |is: bool, yes: &str, no: &str| if is { yes } else { no }.to_owned();
        let subjects = [
            ("the master is", by(&master)),
            ("the master is", by(&|view| word(view.master.has_flag("s_down"), "down", "up"))),
            ("the replicas number", by(&|view| view.master.number("num-slaves").to_string())),
            ("the sentinels number", by(&|view| (view.peers.len() + 1).to_string())),
        ];
        subjects
            .into_iter()
            .filter_map(|(subject, split)| Some(format!("{subject} {}", split?)))
            .collect()
    }
}

/// Whether an operator's `HOST:PORT` or `HOST` means this address.
pub(crate) fn is_named(address: &Endpoint, node: &str) -> bool {
    address.to_string().eq_ignore_ascii_case(node)
        || address.host.to_string().eq_ignore_ascii_case(node)
}

/// If nodes give different values, says which gives which: `1 for a, b; 2 for c`.
pub(crate) fn differences<'a>(
    values: impl Iterator<Item = (&'a Endpoint, String)>,
) -> Option<String> {
    let mut holders: BTreeMap<String, Vec<&Endpoint>> = BTreeMap::new();
    for (node, value) in values {
        holders.entry(value).or_default().push(node);
    }
    let camps: Vec<_> =
        holders.iter().map(|(value, nodes)| format!("{value} for {}", list(nodes))).collect();
    (camps.len() > 1).then(|| camps.join("; "))
}

/// Whether a node's `INFO` shows no place left. Replicas take places too, and are counted apart.
fn is_full(info: &Info) -> bool {
    let count = |field| info.int(field).unwrap_or(0);
    let taken = count("connected_clients").saturating_add(count("connected_slaves"));
    info.int("maxclients").is_some_and(|limit| taken >= limit)
}

impl Server {
    /// Whether every sentinel that knows it has lost it.
    pub(crate) fn is_down(&self) -> bool {
        !self.records.is_empty() && self.records.iter().all(Record::is_lost)
    }

    pub(crate) fn answers_us(&self) -> bool {
        !matches!(self.fault, Some(Fault::Unreachable(_)))
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.info.get("master_link_status") == Some("up")
    }

    pub(crate) fn is_master(&self) -> bool {
        self.info.get("role") == Some("master")
    }

    pub(crate) fn is_picket(&self) -> bool {
        self.info.get("picket_node").is_some()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.fault.as_ref().is_some_and(Fault::is_full) || !self.is_down() && is_full(&self.info)
    }

    pub(crate) fn priority(&self) -> u64 {
        let recorded = || self.records.first()?.get("slave-priority")?.parse().ok();
        self.number("slave_priority").or_else(recorded).unwrap_or(100)
    }

    pub(crate) fn divergence(&self) -> Option<Divergence> {
        match self.info.get("picket_diverged") {
            Some(flag) => (flag == "1").then_some(Divergence::Certain),
            None => self
                .number("unexpected_error_replies")
                .filter(|&it| it > 0)
                .map(Divergence::Possible),
        }
    }

    /// What a Picket server is waiting for, if anything.
    pub(crate) fn waiting_for(&self) -> Option<&str> {
        self.info.get("picket_waiting_for").filter(|awaited| *awaited != "nothing")
    }

    pub(crate) fn offset(&self) -> Option<u64> {
        self.number("slave_repl_offset").or_else(|| self.number("master_repl_offset"))
    }

    pub(crate) fn number(&self, field: &str) -> Option<u64> {
        self.info.get(field)?.parse().ok()
    }

    pub(crate) fn upstream(&self) -> Option<Endpoint> {
        Endpoint::parse(self.info.get("master_host")?, self.info.get("master_port")?)
    }

    /// The address that each connected replica announces, with the offset that it has acknowledged.
    pub(crate) fn listed_replicas(&self) -> impl Iterator<Item = (Endpoint, u64)> {
        self.info.names().filter(|name| name.starts_with("slave")).filter_map(|name| {
            let part = |part| self.info.part(name, part);
            Some((Endpoint::parse(part("ip")?, part("port")?)?, part("offset")?.parse().ok()?))
        })
    }
}

impl Sentinel {
    pub(crate) fn is_full(&self) -> bool {
        self.view.as_ref().map_or_else(Fault::is_full, |view| view.is_full)
    }

    /// Whether neither we nor any of its peers can reach it.
    pub(crate) fn is_down(&self) -> bool {
        matches!(self.view, Err(Fault::Unreachable(_))) && self.records.iter().all(Record::is_lost)
    }
}

impl View {
    /// The `INFO` of a server for which a Picket sentinel shows no run id, as it does if the server
    /// belongs to another group. It is found by its place, unless a hidden replica shifts the places.
    fn rejected_info(&self, address: &Endpoint) -> Option<&Info> {
        let is_aligned = self.is_picket && self.cached.len() == self.replicas.len() + 1;
        let mut servers = [&self.master].into_iter().chain(&self.replicas).zip(&self.cached);
        let (record, info) = servers.find(|(record, _)| record.address() == *address)?;
        (is_aligned && record.text("runid").is_empty()).then_some(info)
    }

    /// Whether it says that it sends this command under another name. Only Picket says.
    pub(crate) fn renames(&self, command: &str) -> bool {
        self.master.text("renamed-commands").split(',').any(|it| it.eq_ignore_ascii_case(command))
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.master.text("paused") == "yes"
    }

    pub(crate) fn quorum(&self) -> usize {
        self.master.number("quorum") as usize
    }

    pub(crate) fn majority(&self) -> usize {
        let known = self.peers.len() + 1;
        known / 2 + 1
    }

    /// How many sentinels must take part for this one to be elected.
    pub(crate) fn votes_needed(&self) -> usize {
        self.majority().max(self.quorum())
    }

    /// How many it can reach, itself included.
    pub(crate) fn reachable(&self) -> usize {
        1 + self.peers.iter().filter(|peer| !peer.is_lost()).count()
    }
}
