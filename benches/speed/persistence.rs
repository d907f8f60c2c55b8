//! Snapshots, full syncs and start-up. These have work to do beside the main thread, in a child or
//! on another thread, so the servers are not pinned.

use std::thread;
use std::time::{Duration, Instant};

use picket_drill::Node;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::bench::{Bench, Contender};
use crate::load::{Batch, VALUE, beside, key, load, load_keys, poll, timed};
use crate::system::footprint;
use crate::table::{Goal, Line, Sample};
use crate::{Result, Row};

const SNAPSHOT_KEYS: usize = 3_000_000;
const START_KEYS: usize = 1_000_000;

/// Every server gets the same load during a save, however fast it is.
const WRITES_PER_SECOND: u32 = 100_000;

/// Reading a process's share of memory walks its page tables, so it is not done more often.
const MEMORY_PERIOD: Duration = Duration::from_millis(100);
const READY_PERIOD: Duration = Duration::from_millis(2);

pub(crate) const ROWS: &[Row] = &[
    ("bgsave", save_under_writes),
    ("full-sync", full_sync),
    ("start-rdb", |bench| start_up(bench, "Start-up from an RDB of 1M keys", "save 86400 1")),
    ("start-aof", |bench| start_up(bench, "Start-up from an AOF of 1M commands", "appendonly yes")),
];

fn set_random(number: usize, random: &mut SmallRng, batch: &mut Batch) {
    batch.add(&[b"SET", &key(number), &random.random::<[u8; 100]>()]);
}

fn filled(contender: &Contender, keys: usize) -> Result<Node> {
    let (server, mut random) = (contender.start("")?, SmallRng::seed_from_u64(1));
    load(&server, 0..keys, |number, batch| set_random(number, &mut random, batch))?;
    Ok(server)
}

/// Whether the `BGSAVE` that was started has succeeded by now.
pub(crate) fn has_saved(server: &Node) -> Result<bool> {
    let info = server.info()?;
    match (&info["rdb_bgsave_in_progress"], &info["rdb_last_bgsave_status"]) {
        ("0", "ok") => Ok(true),
        ("0", _) => Err("the save failed".into()),
        _ => Ok(false),
    }
}

fn save_under_writes(bench: &Bench) -> Result<Vec<Line>> {
    let keys = bench.scaled(SNAPSHOT_KEYS);
    let round = |_: &Contender, server: &mut Node| {
        let server = &*server;
        let write = |is_done: &dyn Fn() -> bool| {
            let (started, mut random) = (Instant::now(), SmallRng::seed_from_u64(2));
            load(server, (0..).take_while(|_| !is_done()), |count, batch| {
                if count % 200 == 0 {
                    let due = Duration::from_secs(count as u64) / WRITES_PER_SECOND;
                    thread::sleep(due.saturating_sub(started.elapsed()));
                }
                set_random(random.random_range(0..keys), &mut random, batch);
            })
        };
        beside(write, || save(server)).map(|((), samples)| samples)
    };
    bench.in_rounds(|contender| filled(contender, keys), round)
}

fn save(server: &Node) -> Result<Vec<Sample>> {
    let (mut client, at_rest) = (server.client()?, footprint(server)?);
    thread::sleep(MEMORY_PERIOD);
    // The second request also catches work that is put off until after the reply.
    let pause =
        timed(|| Ok(client.require("BGSAVE").and_then(|_| client.require("PING")).map(drop)?))?;
    let mut peak = at_rest;
    let length = timed(|| {
        poll("the save", MEMORY_PERIOD, || {
            peak = peak.max(footprint(server)?);
            has_saved(server)
        })
    })?;
    Ok(vec![
        Sample::time("Pause when BGSAVE starts, 3M keys under writes", Goal::AtMost(0.25), pause),
        Sample::new(
            "Peak memory in that save, over memory at rest",
            Goal::Under(1.15),
            peak / at_rest,
        ),
        Sample::time("Length of that save", Goal::Lower, length),
    ])
}

fn full_sync(bench: &Bench) -> Result<Vec<Line>> {
    let keys = bench.scaled(SNAPSHOT_KEYS);
    let round = |contender: &Contender, master: &mut Node| {
        let mut replica = contender.start("")?;
        let time = timed(|| {
            replica.client()?.require(format!(
                "REPLICAOF {} {}",
                master.addr().ip(),
                master.port()
            ))?;
            await_keys(&mut replica, keys)
        })?;
        Ok(vec![Sample::time("Full sync of 3M keys", Goal::AtMost(0.5), time)])
    };
    bench.in_rounds(|contender| filled(contender, keys), round)
}

fn start_up(bench: &Bench, label: &str, config: &str) -> Result<Vec<Line>> {
    let keys = bench.scaled(START_KEYS);
    let prepare = |contender: &Contender| {
        let mut server = contender.start(config)?;
        load_keys(&server, keys, VALUE)?;
        server.terminate()?;
        Ok(server)
    };
    bench.in_rounds(prepare, |_, server| {
        let time = timed(|| {
            server.spawn()?;
            await_keys(server, keys)
        })?;
        server.kill();
        Ok(vec![Sample::time(label, Goal::AtMost(1.0), time)])
    })
}

/// Until a server has loaded, it refuses the connection or the command.
fn await_keys(server: &mut Node, keys: usize) -> Result {
    let mut client = None;
    poll("the keys to load", READY_PERIOD, || {
        server.check_alive()?;
        client = client.take().or_else(|| server.client().ok());
        let size = client.as_mut().map(|client| client.call("DBSIZE")).transpose()?;
        Ok(size.is_some_and(|size| size == keys as i64))
    })
}
