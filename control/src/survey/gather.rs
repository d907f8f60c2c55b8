//! Asking the sentinels that the operator named, then their peers, then the servers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use picket_resp::client::Reply;
use picket_resp::info::Info;
use picket_sentinel_core::{Endpoint, MAX_PEERS, MAX_REPLICAS};
use tokio::time::{Instant, sleep};

use super::{Group, Record, Sentinel, Server, View, is_full};
use crate::access::Access;
use crate::link::{Dialer, Fault, all, text};
use crate::output::list;
use crate::{Error, Result};

/// How many times the peers of peers are followed.
const DISCOVERY_ROUNDS: usize = 3;
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(100);

/// All that one sentinel said.
struct Interview {
    id: String,
    dialled: Endpoint,
    /// Every group that it watches, wanted or not.
    names: Vec<String>,
    views: BTreeMap<String, View>,
}

/// The groups in question, in order of name. It is an error if there is none.
///
/// A sentinel is without a connection for a moment after either end starts, and after each change
/// of role. It gets as long to connect as a node gets to answer.
pub(crate) async fn survey(access: &Access) -> Result<Vec<Group>> {
    let started = Instant::now();
    loop {
        let groups = survey_once(access).await?;
        if !groups.iter().any(Group::is_connecting) || started.elapsed() >= access.sentinels.timeout
        {
            return Ok(groups);
        }
        sleep(ASK_AGAIN_AFTER).await;
    }
}

async fn survey_once(access: &Access) -> Result<Vec<Group>> {
    let mut groups = ask_sentinels(access).await?;
    ask_servers(access, &mut groups).await;
    // A master that hangs keeps us waiting, and meanwhile the sentinels may replace it.
    let masters = |groups: &[Group]| -> Vec<_> {
        groups.iter().map(|it| (it.master.address.clone(), it.master.is_down())).collect()
    };
    if groups.iter().any(|group| !group.master.answers_us())
        && let Ok(later) = ask_sentinels(access).await
        && masters(&later) != masters(&groups)
    {
        groups = later;
        ask_servers(access, &mut groups).await;
    }
    Ok(groups)
}

async fn ask_sentinels(access: &Access) -> Result<Vec<Group>> {
    let wanted = access.group.clone().map(|name| BTreeSet::from([name]));
    let (mut interviews, mut faults) = (Vec::new(), BTreeMap::new());
    interview_all(access, access.seeds.clone(), wanted, &mut interviews, &mut faults).await;
    if interviews.is_empty() {
        return Err(no_sentinel(&faults));
    }
    let names: BTreeSet<String> =
        interviews.iter().flat_map(|it| it.views.keys().cloned()).collect();
    if names.is_empty() {
        let known: BTreeSet<_> = interviews.iter().flat_map(|it| &it.names).collect();
        return Err(Error::CannotRun(match &access.group {
            Some(name) if !known.is_empty() => {
                format!("no group is named {name}; there is {}", list(known))
            }
            _ => "the sentinel watches no group".into(),
        }));
    }
    for _ in 0..DISCOVERY_ROUNDS {
        let peers = interviews.iter().flat_map(|it| it.views.values()).flat_map(|view| &view.peers);
        let is_new = |peer: &&Record| {
            let asked =
                |it: &Interview| it.id == peer.text("runid") || it.dialled == peer.address();
            !interviews.iter().any(asked) && !faults.contains_key(&peer.address())
        };
        let next: BTreeSet<_> =
            peers.filter(is_new).map(Record::address).filter(|at| at.port != 0).collect();
        interview_all(access, next, Some(names.clone()), &mut interviews, &mut faults).await;
    }
    let groups = names.into_iter().filter_map(|name| assemble(name, &mut interviews, &faults));
    Ok(groups.collect())
}

/// The one group that a command is to act on.
pub(crate) async fn survey_one(access: &Access) -> Result<Group> {
    match <[Group; 1]>::try_from(survey(access).await?) {
        Ok([group]) => Ok(group),
        Err(groups) => {
            let names = list(groups.iter().map(|group| &group.name));
            Err(Error::CannotRun(format!("name one of the groups: {names}")))
        }
    }
}

fn no_sentinel(faults: &BTreeMap<Endpoint, Fault>) -> Error {
    let hint = match faults.values().find(|fault| matches!(fault, Fault::Refused(_))) {
        Some(fault) if fault.to_string().starts_with("NOAUTH") => {
            "Set PICKET_PASSWORD, or give --password"
        }
        Some(fault) if fault.is_full() => "Name another sentinel, or close some of its clients",
        Some(_) => "Check --sentinel, --user and --password",
        None => "Give a sentinel's address with --sentinel, and --cacert if it uses TLS",
    };
    let faults = faults.iter().map(|(address, fault)| format!("{address}: {fault}"));
    Error::CannotRun(format!("no sentinel answers ({}). {hint}", list(faults)))
}

async fn interview_all(
    access: &Access,
    addresses: impl IntoIterator<Item = Endpoint>,
    wanted: Option<BTreeSet<String>>,
    interviews: &mut Vec<Interview>,
    faults: &mut BTreeMap<Endpoint, Fault>,
) {
    let wanted = Arc::new(wanted);
    let jobs = addresses.into_iter().map(|address| {
        let (dialer, wanted) = (access.sentinels.clone(), wanted.clone());
        async move { (interview(&dialer, &address, (*wanted).as_ref()).await, address) }
    });
    for (outcome, address) in all(jobs).await {
        match outcome {
            Ok(new) if interviews.iter().any(|earlier| earlier.id == new.id) => {}
            Ok(new) => interviews.push(new),
            Err(fault) => _ = faults.insert(address, fault),
        }
    }
}

async fn interview(
    dialer: &Dialer,
    address: &Endpoint,
    wanted: Option<&BTreeSet<String>>,
) -> Result<Interview, Fault> {
    let mut link = dialer.dial(address).await?;
    let info = link.info().await?;
    if info.get("sentinel_masters").is_none() {
        return Err(Fault::Refused("it is a data server, not a sentinel".into()));
    }
    let (id, is_picket) =
        (text(&link.require("SENTINEL MYID").await?), info.get("picket_version").is_some());
    let (mut names, mut views) = (Vec::new(), BTreeMap::new());
    for master in Record::list(&link.require("SENTINEL MASTERS").await?) {
        let name = master.text("name").to_owned();
        names.push(name.clone());
        if wanted.is_some_and(|wanted| !wanted.contains(&name)) {
            continue;
        }
        let mut replicas = Record::list(&link.require(["SENTINEL", "REPLICAS", &name]).await?);
        let mut peers = Record::list(&link.require(["SENTINEL", "SENTINELS", &name]).await?);
        replicas.truncate(MAX_REPLICAS);
        peers.truncate(MAX_PEERS);
        let cache = link.call(["SENTINEL", "INFO-CACHE", &name]).await?;
        let cached =
            cache.items().iter().flat_map(Reply::items).filter_map(|pair| pair.items().get(1));
        let explanation =
            if is_picket { link.call(["SENTINEL", "EXPLAIN", &name]).await? } else { Reply::Nil };
        let mut objections =
            explanation.get("replicas").map(Record::new).unwrap_or_default().into_map();
        objections.retain(|_, objection| objection != "ok");
        let view = View {
            software: info.software(),
            is_picket,
            // The first release of Picket had neither this field nor rules of its own.
            has_stock_rules: info.get("picket_reserved_files").is_none(),
            can_store: info.get("picket_sentinel_store_ok") != Some("0"),
            is_full: is_full(&info),
            is_tilted: info.get("sentinel_tilt") == Some("1"),
            master,
            replicas,
            peers,
            cached: cached.map(|info| Info::parse(&text(info))).collect(),
            reason: explanation.get("reason").map(text),
            objections,
        };
        views.insert(name, view);
    }
    Ok(Interview { id, dialled: address.clone(), names, views })
}

fn assemble(
    name: String,
    interviews: &mut [Interview],
    faults: &BTreeMap<Endpoint, Fault>,
) -> Option<Group> {
    let views = || interviews.iter().filter_map(|it| it.views.get(&name));
    let backers = |view: &View| {
        views().filter(|other| other.master.address() == view.master.address()).count()
    };
    let record = views()
        .max_by_key(|view| (view.master.number("config-epoch"), backers(view)))?
        .master
        .clone();

    let mut by_address: BTreeMap<Endpoint, Vec<Record>> = BTreeMap::new();
    for record in views().flat_map(|view| [&view.master].into_iter().chain(&view.replicas)) {
        by_address.entry(record.address()).or_default().push(record.clone());
    }
    let server = |(address, records): (Endpoint, Vec<Record>)| {
        let is_its =
            |info: &&Info| records.iter().any(|record| info.get("run_id") == record.get("runid"));
        let cached = views().flat_map(|view| &view.cached).filter(is_its);
        let cached = cached.chain(views().filter_map(|view| view.rejected_info(&address)));
        let info =
            cached.max_by_key(|info| info.int("server_time_usec")).cloned().unwrap_or_default();
        Server { address, records, info, fault: None }
    };
    let master = server(by_address.remove_entry(&record.address())?);
    let replicas = by_address.into_iter().map(server).collect();

    let mut by_id: BTreeMap<String, Vec<Record>> = BTreeMap::new();
    for interview in interviews.iter().filter(|it| it.views.contains_key(&name)) {
        by_id.entry(interview.id.clone()).or_default();
    }
    for peer in views().flat_map(|view| &view.peers) {
        by_id.entry(peer.text("runid").to_owned()).or_default().push(peer.clone());
    }
    let sentinel = |(id, records): (String, Vec<Record>)| {
        let announced = records.first().map(Record::address);
        let (dialled, view) = match interviews.iter_mut().find(|it| it.id == id) {
            Some(interview) => {
                let view = interview.views.remove(&name);
                (
                    interview.dialled.clone(),
                    view.ok_or_else(|| Fault::Refused("it no longer watches this group".into())),
                )
            }
            None => {
                let replaced =
                    || Fault::Unreachable("another sentinel has taken its address".into());
                let fault = faults.get(announced.as_ref()?).cloned().unwrap_or_else(replaced);
                (announced.clone()?, Err(fault))
            }
        };
        Some(Sentinel {
            id,
            address: announced.unwrap_or_else(|| dialled.clone()),
            dialled,
            records,
            view,
        })
    };
    let mut sentinels: Vec<Sentinel> = by_id.into_iter().filter_map(sentinel).collect();
    sentinels.sort_by(|a, b| a.address.cmp(&b.address));
    Some(Group { name, record, master, replicas, sentinels })
}

async fn ask_servers(access: &Access, groups: &mut [Group]) {
    let ask = |server: &Server| {
        let (dialer, address) = (access.servers.clone(), server.address.clone());
        async move { dialer.dial(&address).await?.info().await }
    };
    // Sentinels do not list a replica with `replica-announced no`, though they may promote it.
    for group in &mut *groups {
        let is_known =
            |address: &Endpoint| group.servers().any(|server| server.address == *address);
        let listed = group.master.listed_replicas().map(|(address, _)| address);
        let hidden: BTreeSet<_> =
            listed.filter(|address| !is_known(address)).take(MAX_REPLICAS).collect();
        let server =
            |address| Server { address, records: Vec::new(), info: Info::default(), fault: None };
        group.replicas.extend(hidden.into_iter().map(server));
    }
    let jobs: Vec<_> = groups.iter().flat_map(Group::servers).map(ask).collect();
    let mut answers = all(jobs).await.into_iter();
    for group in groups {
        for (server, answer) in
            [&mut group.master].into_iter().chain(&mut group.replicas).zip(&mut answers)
        {
            match answer {
                Ok(info) => server.info = info,
                Err(fault) => server.fault = Some(fault),
            }
        }
        // The rest of those are known servers under another name, or have gone.
        group.replicas.retain(|server| {
            !server.records.is_empty() || server.info.get("replica_announced") == Some("0")
        });
    }
}
