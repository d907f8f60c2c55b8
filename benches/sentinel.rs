//! Picket's sentinel beside Redis's, both over stock Redis servers.
//!
//!     cargo bench --bench sentinel [-- handover | crash | scale]
//!
//! It fails if Picket misses a goal: a handover that loses nothing and stops writes for under 100 ms,
//! a crash repaired in under 100 ms, and 100 masters of 1,000 replaced within `down-after` + 2 s.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use picket_drill::launch::Workdir;
use picket_drill::plan::Plan;
use picket_drill::report::{Percentiles, Report};
use picket_drill::run::Runner;
use picket_drill::time::show;
use picket_drill::{Error, Node, Port, Result, wait};
use vendor::Vendor::{self, Picket, Redis70, Redis80};

#[path = "../tests/programs/support/vendor.rs"]
pub mod vendor;

const RUNS: usize = 9;
const MAX_GAP: Duration = Duration::from_millis(100);

const GROUPS: usize = 1_000;
const DYING: usize = 100;
const DOWN_AFTER: Duration = Duration::from_secs(5);
const ALLOWANCE: Duration = Duration::from_secs(2);
const GIVE_UP_AFTER: Duration = Duration::from_secs(90);
const QUERIES: usize = 5_000;

fn main() -> Result<ExitCode> {
    type Benchmark = fn() -> Result<bool>;
    let all: [(&str, Benchmark); 3] = [("handover", handover), ("crash", crash), ("scale", scale)];
    let named: Vec<String> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let mut met = true;
    for (name, benchmark) in
        all.iter().filter(|(name, _)| named.is_empty() || named.iter().any(|named| named == name))
    {
        println!("\n{name}");
        met &= benchmark()?;
    }
    Ok(if met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn handover() -> Result<bool> {
    let steps = "[wait: 1s, switchover, await: +switch-master, await: settled]";
    let (gap, lost) = drill(Picket, "", steps)?;
    drill(Redis80, "", steps)?;
    Ok(gap < MAX_GAP && lost == 0)
}

fn crash() -> Result<bool> {
    let steps = "[wait: 1s, kill: master, await: settled]";
    let (gap, _) = drill(Picket, "sentinel down-after-refused-milliseconds mymaster 20", steps)?;
    drill(Redis80, "", steps)?;
    Ok(gap < MAX_GAP)
}

/// Prints and returns the median gap in writes, and the most confirmed writes lost in any run.
fn drill(sentinel: Vendor, config: &str, steps: &str) -> Result<(Duration, u64)> {
    let text = format!(
        "group: {{down_after: 1s, sentinel_config: [{config}]}}\nworkload: {{clients: 3, rate: 1000}}\n\
         steps: {steps}\nexpect: {{lost_writes: any, min_failovers: 1}}"
    );
    let (plan, runner) = (
        Plan::parse(&text, "benchmark")?,
        Runner::new(vec![Redis80.server()], vec![sentinel.sentinel()]),
    );
    let reports: Vec<Report> =
        (0..RUNS).map(|_| runner.run(&plan, None, &mut ())).collect::<Result<_>>()?;
    if let Some(failed) = reports.iter().find(|report| !report.passed()) {
        return Err(Error::Invalid(failed.to_string()));
    }
    let gaps = percentiles(reports.iter().map(Report::longest_outage))?;
    let lost = percentiles(reports.iter().filter_map(Report::lost_writes))?;
    println!(
        "  {sentinel:?}: gap in writes {} (worst {}), confirmed writes lost {} (worst {})",
        show(gaps.p50),
        show(gaps.max),
        lost.p50,
        lost.max
    );
    Ok((gaps.p50, lost.max))
}

fn percentiles<T: Copy + Ord>(samples: impl IntoIterator<Item = T>) -> Result<Percentiles<T>> {
    Percentiles::of(samples).ok_or_else(|| Error::Invalid("nothing was measured".into()))
}

/// One server process per group, and a replica for each master that is to die.
struct Fleet {
    masters: Vec<Node>,
    replicas: Vec<Node>,
}

fn scale() -> Result<bool> {
    // Each node holds its port open.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let workdir = Arc::new(Workdir::new()?);
    let server = |name: String| {
        Node::server(&Redis70.server())
            .name(name)
            .workdir(&workdir)
            .config("hz 1\nsave \"\"\nmaxclients 64\nrepl-diskless-sync-delay 0")
    };
    let mut masters: Vec<Node> = (0..GROUPS)
        .map(|number| server(format!("master-{number}")).start())
        .collect::<Result<_>>()?;
    let mut met = true;
    for vendor in [Picket, Redis80] {
        let replica = |(number, master): (usize, &Node)| {
            server(format!("{vendor:?}-replica-{number}")).replica_of(master.addr()).start()
        };
        let replicas =
            masters.iter().take(DYING).enumerate().map(replica).collect::<Result<_>>()?;
        let mut fleet = Fleet { masters, replicas };
        measure_queries(vendor, &fleet.supervise(vendor, 1)?, 1)?;
        let sentinels = fleet.supervise(vendor, GROUPS)?;
        measure_queries(vendor, &sentinels, GROUPS)?;
        let recoveries = fleet.kill_masters(&sentinels[0])?;
        let (count, times) = (recoveries.len(), Percentiles::of(recoveries));
        let spread = times
            .as_ref()
            .map(|times| format!("; median {}, last {}", show(times.p50), show(times.max)));
        println!("  {vendor:?}: {count} of {DYING} groups recovered{}", spread.unwrap_or_default());
        met &= vendor != Picket
            || count == DYING && times.is_some_and(|times| times.max <= DOWN_AFTER + ALLOWANCE);
        drop(sentinels);
        masters = fleet.masters;
        masters.iter_mut().take(DYING).try_for_each(Node::start)?;
    }
    Ok(met)
}

impl Fleet {
    /// Three sentinels that already know each other and the replicas, so that start-up is not measured.
    fn supervise(&self, vendor: Vendor, groups: usize) -> Result<Vec<Node>> {
        let ports = [Port::any()?, Port::any()?, Port::any()?];
        let identities: Vec<(u16, String)> = ports
            .iter()
            .zip(["a", "b", "c"])
            .map(|(port, id)| (port.number(), id.repeat(40)))
            .collect();
        let mut sentinels = Vec::new();
        for (port, (_, id)) in ports.into_iter().zip(&identities) {
            let mut lines = vec![format!("sentinel myid {id}")];
            for (number, master) in self.masters.iter().take(groups).enumerate() {
                lines.push(format!("sentinel monitor g{number} 127.0.0.1 {} 2", master.port()));
                lines.push(format!(
                    "sentinel down-after-milliseconds g{number} {}",
                    DOWN_AFTER.as_millis()
                ));
                lines.push(format!("sentinel failover-timeout g{number} 10000"));
                lines.extend(self.replicas.get(number).map(|replica| {
                    format!("sentinel known-replica g{number} 127.0.0.1 {}", replica.port())
                }));
                let peers = identities.iter().filter(|(_, peer)| peer != id);
                lines.extend(peers.map(|(port, peer)| {
                    format!("sentinel known-sentinel g{number} 127.0.0.1 {port} {peer}")
                }));
            }
            sentinels.push(
                Node::sentinel(&vendor.sentinel()).port(port).config(lines.join("\n")).start()?,
            );
        }
        // Long enough for polling to reach its steady rate.
        thread::sleep(if groups == 1 { Duration::from_secs(2) } else { Duration::from_secs(20) });
        for sentinel in &sentinels {
            wait::until("TILT to end", GIVE_UP_AFTER, || {
                sentinel.info().is_ok_and(|info| &info["sentinel_tilt"] == "0")
            })?;
        }
        Ok(sentinels)
    }

    /// For each group, the time until the sentinel names a server that takes a write.
    fn kill_masters(&mut self, sentinel: &Node) -> Result<Vec<Duration>> {
        let (mut client, started) = (sentinel.client()?, Instant::now());
        self.masters
            .iter_mut()
            .take(DYING)
            .try_for_each(|master| master.signal(Signal::SIGKILL))?;
        let (mut waiting, mut recoveries): (Vec<usize>, _) = ((0..DYING).collect(), Vec::new());
        while !waiting.is_empty() && started.elapsed() < GIVE_UP_AFTER {
            let queries =
                waiting.iter().map(|number| format!("SENTINEL GET-MASTER-ADDR-BY-NAME g{number}"));
            let mut replies = client.pipeline(queries)?.into_iter();
            waiting.retain(|&number| {
                let (replica, port) = (
                    &self.replicas[number],
                    replies.next().and_then(|reply| reply.items().get(1)?.as_int()),
                );
                let recovered = port == Some(replica.port().into())
                    && replica.call("SET key value").is_ok_and(|reply| reply == "OK");
                recoveries.extend(recovered.then(|| started.elapsed()));
                !recovered
            });
            thread::sleep(Duration::from_millis(10));
        }
        Ok(recoveries)
    }
}

/// One query a millisecond, so that the samples fall all over the sentinel's own rhythms.
fn measure_queries(vendor: Vendor, sentinels: &[Node], groups: usize) -> Result<()> {
    let mut client = sentinels[0].client()?;
    let cpu_seconds = || -> Result<f64> {
        let info = sentinels[1].info()?;
        Ok(["used_cpu_sys", "used_cpu_user"]
            .iter()
            .filter_map(|name| info.get(name)?.parse::<f64>().ok())
            .sum())
    };
    let (cpu_before, started, mut latencies) = (cpu_seconds()?, Instant::now(), Vec::new());
    for number in 0..QUERIES {
        let (group, asked) = (format!("g{}", number % groups), Instant::now());
        client.master_addr(&group)?;
        latencies.push(asked.elapsed());
        thread::sleep(Duration::from_millis(1));
    }
    let load = 100.0 * (cpu_seconds()? - cpu_before) / started.elapsed().as_secs_f64();
    latencies.sort();
    let (median, p99) =
        (latencies[QUERIES / 2].as_micros(), latencies[QUERIES * 99 / 100].as_micros());
    let peer_links = sentinels[1].info()?.int("connected_clients").unwrap_or(0) - 1;
    println!(
        "  {vendor:?}, {groups} groups: query {median} µs (p99 {p99} µs), {load:.1}% of a core, {peer_links} links from peers"
    );
    Ok(())
}
