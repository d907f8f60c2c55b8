//! Ten times the usual size: does the cost of an item stay level, and does anything stall clients?

use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use picket_drill::Node;

use crate::bench::Bench;
use crate::load::{Batch, VALUE, key, load, load_keys, longest_stall, poll, timed};
use crate::persistence::has_saved;
use crate::system::{cpu_seconds, resident};
use crate::table::{Goal, Line, Sample};
use crate::{Result, Row};

const KEYS: usize = 20_000_000;
const MEMBERS: usize = 10_000_000;

/// In milliseconds.
const SHORT_STALL: Goal = Goal::Under(10.0);

/// Allocators give memory back gradually; the peers' takes ten seconds.
const RELEASE_TIME: Duration = Duration::from_secs(12);
const PERIOD: Duration = Duration::from_millis(20);

type Add = fn(usize, &mut Batch);

pub(crate) const ROWS: &[Row] = &[
    ("large-idle", at_rest),
    ("large-keys", keyspace),
    ("large-expiry", expiry_wave),
    ("large-hash", |bench| {
        collection(bench, |n, batch| batch.add(&[b"HSET", b"large", &key(n), VALUE]))
    }),
    ("large-set", |bench| collection(bench, |n, batch| batch.add(&[b"SADD", b"large", &key(n)]))),
    ("large-zset", |bench| {
        collection(bench, |n, batch| {
            batch.add(&[b"ZADD", b"large", &key(n * 7919 % MEMBERS)[4..], &key(n)])
        })
    }),
    ("large-list", |bench| collection(bench, |n, batch| batch.add(&[b"RPUSH", b"large", &key(n)]))),
];

/// What the machine itself adds to every stall below.
fn at_rest(bench: &Bench) -> Result<Vec<Line>> {
    bench.once(|contender| {
        let stall = longest_stall(&contender.start("")?, || {
            await_release(bench);
            Ok(())
        })?;
        Ok(vec![Sample::time("Longest stall of an idle server", Goal::Lower, stall)])
    })
}

fn keyspace(bench: &Bench) -> Result<Vec<Line>> {
    let (count, add): (_, Add) =
        (bench.scaled(KEYS), |n, batch| batch.add(&[b"SET", &key(n), VALUE]));
    life_cycle(bench, count, add, |server| {
        load(server, 0..count, |n, batch| batch.add(&[b"DEL", &key(n)]))
    })
}

fn collection(bench: &Bench, add: Add) -> Result<Vec<Line>> {
    life_cycle(bench, bench.scaled(MEMBERS), add, |server| {
        Ok(server.client()?.require("DEL large").map(drop)?)
    })
}

/// Grows the data, saves it, and deletes it. The pings add a little to the CPU time.
fn life_cycle(
    bench: &Bench,
    count: usize,
    add: Add,
    delete: impl Fn(&Node) -> Result,
) -> Result<Vec<Line>> {
    bench.once(|contender| {
        let (server, mut samples) = (&contender.start("")?, Vec::new());
        let (empty, cpu) = (resident(server)?, cpu_seconds(server)?);
        let mut growth = Duration::ZERO;
        for items in [0..count / 10, count / 10..count] {
            let size = items.end;
            growth = growth.max(longest_stall(server, || load(server, items, add))?);
            let nanos = (cpu_seconds(server)? - cpu) * 1e9 / size as f64;
            let bytes = (resident(server)? - empty) / size as f64;
            samples.push(Sample::new(format!("CPU per item up to {size}, ns"), Goal::Lower, nanos));
            samples.push(Sample::new(
                format!("Resident bytes per item at {size}"),
                Goal::Lower,
                bytes,
            ));
        }
        let full = resident(server)? - empty;
        let snapshot = longest_stall(server, || {
            server.client()?.require("BGSAVE")?;
            poll("the save", PERIOD, || has_saved(server))
        })?;
        let deletion = longest_stall(server, || delete(server).map(|()| await_release(bench)))?;
        samples.extend([
            Sample::time("Longest stall in growth", SHORT_STALL, growth),
            Sample::time("Longest stall in a snapshot", SHORT_STALL, snapshot),
            Sample::time("Longest stall in deletion", SHORT_STALL, deletion),
            still_resident("deletion", (resident(server)? - empty) / full),
        ]);
        Ok(samples)
    })
}

/// Every key expires in the same millisecond.
fn expiry_wave(bench: &Bench) -> Result<Vec<Line>> {
    let count = bench.scaled(KEYS);
    bench.once(|contender| {
        let server = &contender.start("")?;
        let empty = resident(server)?;
        // Setting the deadlines takes about as long as setting the keys did.
        let deadline =
            timed(|| load_keys(server, count, VALUE)).map(|it| SystemTime::now() + it * 3)?;
        let millis = deadline.duration_since(UNIX_EPOCH)?.as_millis().to_string();
        load(server, 0..count, |n, batch| batch.add(&[b"PEXPIREAT", &key(n), millis.as_bytes()]))?;
        let full = resident(server)? - empty;
        let wait = deadline.duration_since(SystemTime::now());
        thread::sleep(
            wait.or(Err("the deadline came before every key had it"))?.saturating_sub(PERIOD),
        );

        let mut length = Duration::ZERO;
        let stall = longest_stall(server, || {
            length =
                timed(|| poll("the keys to expire", PERIOD, || Ok(server.call("DBSIZE")? == 0)))?;
            await_release(bench);
            Ok(())
        })?;
        Ok(vec![
            Sample::time(&format!("Longest stall while {count} keys expire"), SHORT_STALL, stall),
            Sample::time("Length of that wave", Goal::Lower, length),
            still_resident("that wave", (resident(server)? - empty) / full),
        ])
    })
}

fn await_release(bench: &Bench) {
    thread::sleep(RELEASE_TIME.mul_f64(bench.scale.min(1.0)));
}

fn still_resident(after: &str, share: f64) -> Sample {
    Sample::new(format!("Memory still resident after {after}, %"), Goal::Under(10.0), 100.0 * share)
}
