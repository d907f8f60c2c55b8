//! What `durability quorum` costs, beside async durability and beside Redis with `WAIT`.
//!
//!     cargo bench --bench quorum
//!
//! It fails if pipelined writes reach less than 70% of the async rate or do not beat `WAIT`, or if a
//! failover takes more than 50 ms longer.

use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use picket_drill::plan::Plan;
use picket_drill::report::Percentiles;
use picket_drill::run::Runner;
use picket_drill::time::show;
use picket_drill::{Error, Group, Node, Result};
use vendor::Vendor::{Picket, Redis80};

#[path = "../tests/programs/support/vendor.rs"]
pub mod vendor;

const MODES: [&str; 2] = ["durability async", "durability quorum"];
const RUNS: u32 = 9;
const CLIENTS: usize = 16;
const PIPELINE: usize = 32;
const SPAN: Duration = Duration::from_secs(1);
const LEAST_SHARE: f64 = 0.7;
const ALLOWANCE: Duration = Duration::from_millis(50);

fn main() -> Result<ExitCode> {
    Ok(if throughput()? & failover()? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn throughput() -> Result<bool> {
    let setups = [(Picket, MODES[0], false), (Picket, MODES[1], false), (Redis80, "", true)];
    let start = |(vendor, mode, _): &(vendor::Vendor, &str, bool)| {
        Group::builder(&vendor.server(), &Picket.sentinel())
            .down_after(Duration::from_secs(30))
            .server_config(format!("save ''\n{mode}"))
            .start()
    };
    let groups = setups.iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut rates = setups.map(|_| Vec::new());
    for _ in 0..RUNS {
        for ((group, (.., waits)), rates) in groups.iter().zip(setups).zip(&mut rates) {
            rates.push(writes_per_second(&group.servers[0], waits)?);
        }
    }
    let [plain, quorum, waiting] =
        rates.map(|rates| Percentiles::of(rates).map_or(0.0, |rates| rates.p50 as f64));
    println!("Writes a second: async {plain}, quorum {quorum}, Redis with WAIT {waiting}");
    println!(
        "Quorum is {:.0}% of async, and {:.1} times Redis with WAIT",
        100.0 * quorum / plain,
        quorum / waiting
    );
    Ok(quorum >= LEAST_SHARE * plain && quorum > waiting)
}

fn writes_per_second(master: &Node, waits: bool) -> Result<u64> {
    let started = Instant::now();
    let write = |number: usize| -> Result<usize> {
        let (wait, waited) =
            if waits { ("*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n", 4) } else { ("", 0) };
        let set = |key| {
            format!(
                "*3\r\n$3\r\nSET\r\n$9\r\nkey:{number:02}:{key:02}\r\n$16\r\n0123456789abcdef\r\n{wait}"
            )
        };
        let (batch, mut client, mut writes) =
            ((0..PIPELINE).map(set).collect::<String>(), master.client()?, 0);
        while started.elapsed() < SPAN {
            client.send_raw(batch.as_bytes())?;
            let replies = client.receive_raw(PIPELINE * (5 + waited))?;
            if !replies.chunks(5 + waited).all(|reply| reply.starts_with(b"+OK\r\n")) {
                return Err(Error::Invalid(format!("a write failed: {}", replies.escape_ascii())));
            }
            writes += PIPELINE;
        }
        Ok(writes)
    };
    let writes = thread::scope(|scope| {
        let clients: Vec<_> =
            (0..CLIENTS).map(|number| scope.spawn(move || write(number))).collect();
        let join = |client: thread::ScopedJoinHandle<'_, _>| {
            client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        clients.into_iter().map(join).sum::<Result<usize>>()
    })?;
    Ok((writes as f64 / started.elapsed().as_secs_f64()) as u64)
}

fn failover() -> Result<bool> {
    let (runner, mut gaps) =
        (Runner::new(vec![Picket.server()], vec![Picket.sentinel()]), MODES.map(|_| Vec::new()));
    for run in 0..RUNS {
        for (mode, gaps) in MODES.iter().zip(&mut gaps) {
            let text = format!(
                "group: {{down_after: 1s, server_config: [{mode}]}}\nworkload: {{clients: 3, rate: 1000}}\n\
                 steps: [wait: {}ms, kill: master, await: settled]\nexpect: {{lost_writes: any, min_failovers: 1}}",
                500 + 1000 * run / RUNS
            );
            let report = runner.run(&Plan::parse(&text, "master crash")?, None, &mut ())?;
            if !report.passed() {
                return Err(Error::Invalid(report.to_string()));
            }
            gaps.push(report.longest_outage());
        }
    }
    let [plain, quorum] =
        gaps.map(|gaps| Percentiles::of(gaps).map_or(Duration::MAX, |gaps| gaps.p50));
    println!("Median gap in writes after SIGKILL: async {}, quorum {}", show(plain), show(quorum));
    Ok(quorum.saturating_sub(plain) <= ALLOWANCE)
}
