//! Requests per second of server CPU, under `redis-benchmark`.
//!
//! The load generator saturates before a server does, so the wall-clock rate says little by itself.
//! Each count of requests takes a peer about a second.

use std::process::Command;
use std::thread;

use picket_drill::{Client, Node};

use crate::bench::{Bench, Contender};
use crate::load::{VALUE, key, load, load_keys};
use crate::system::{Core, cpu_info, cpu_seconds, on_core};
use crate::table::{Goal, Line, Sample};
use crate::{Result, Row};

const SUBSCRIBERS: usize = 50;

/// What `redis-benchmark` is told to do, on 50 connections, and what the server holds before.
#[derive(Clone, Copy)]
struct Workload {
    label: &'static str,
    /// Its last arguments: a test's name, or a command.
    args: &'static str,
    depth: usize,
    requests: usize,
    keys: usize,
    value_size: usize,
    fill: fn(&Node, &Self) -> Result,
    config: &'static str,
    /// The least ratio to the best peer.
    goal: f64,
}

const GET: Workload = Workload {
    label: "GET",
    args: "-t get",
    depth: 32,
    requests: 500_000,
    keys: 1_000_000,
    value_size: 16,
    fill: |server, it| load_keys(server, it.keys, &vec![b'x'; it.value_size]),
    config: "",
    goal: 1.0,
};
const SET: Workload = Workload { label: "SET", args: "-t set", requests: 400_000, ..GET };
const GET_UNPIPELINED: Workload = Workload { depth: 1, requests: 50_000, ..GET };

// The large hash and sorted set start with every other member, so requests both add and update.
const HSET: Workload = Workload {
    label: "HSET to one large key",
    args: "HSET large key:__rand_int__ 0123456789abcdef",
    fill: |server, it| {
        load(server, (0..it.keys).step_by(2), |n, batch| {
            batch.add(&[b"HSET", b"large", &key(n), VALUE])
        })
    },
    goal: 1.5,
    ..SET
};
const ZADD: Workload = Workload {
    label: "ZADD to one large key",
    args: "ZADD large __rand_int__ key:__rand_int__",
    requests: 150_000,
    fill: |server, it| {
        load(server, (0..it.keys).step_by(2), |n, batch| {
            batch.add(&[b"ZADD", b"large", &key(n * 7919 % it.keys)[4..], &key(n)]);
        })
    },
    ..HSET
};
const LPUSH: Workload = Workload {
    label: "LPUSH to one large key",
    args: "LPUSH large 0123456789abcdef",
    requests: 700_000,
    fill: |server, it| load(server, 0..it.keys, |_, batch| batch.add(&[b"LPUSH", b"large", VALUE])),
    ..HSET
};
const LRANGE: Workload = Workload {
    label: "LRANGE of 100",
    args: "LRANGE large 0 99",
    depth: 8,
    requests: 40_000,
    fill: |server, _| load(server, 0..1000, |_, batch| batch.add(&[b"LPUSH", b"large", VALUE])),
    ..GET
};
const XADD: Workload = Workload {
    label: "XADD",
    args: "XADD events * field 0123456789abcdef",
    fill: |_, _| Ok(()),
    ..SET
};
const SCRIPT: Workload = Workload {
    label: "EVALSHA of a script that calls GET",
    args: "EVALSHA 4e6d8fc8bb01276962cce5371fa795a7763657ae 1 key:__rand_int__",
    requests: 200_000,
    fill: |server, it| {
        server.client()?.require(["SCRIPT", "LOAD", "return redis.call('get', KEYS[1])"])?;
        load_keys(server, it.keys, VALUE)
    },
    ..GET
};
const PUBLISH: Workload = Workload {
    label: "PUBLISH to 50 subscribers",
    args: "PUBLISH news 0123456789abcdef",
    requests: 60_000,
    ..XADD
};

const fn of_4_kb(label: &'static str, base: Workload) -> Workload {
    Workload { label, depth: 8, requests: 80_000, keys: 50_000, value_size: 4 << 10, ..base }
}

const fn of_1_mb(label: &'static str, base: Workload) -> Workload {
    Workload { label, depth: 1, requests: 800, keys: 100, value_size: 1 << 20, ..base }
}

const fn logged(label: &'static str, config: &'static str) -> Workload {
    Workload { label, config, requests: 250_000, ..SET }
}

const FSYNC_NO: Workload = logged("SET, appendfsync no", "appendonly yes\nappendfsync no");
const FSYNC_EVERYSEC: Workload = logged("SET, appendfsync everysec", "appendonly yes");
const FSYNC_ALWAYS: Workload =
    logged("SET, appendfsync always", "appendonly yes\nappendfsync always");

// What the sockets and the protocol cost, and so what no command can beat.
const PING: Workload = Workload { label: "PING", args: "PING", requests: 700_000, ..XADD };

pub(crate) const ROWS: &[Row] = &[
    ("ping", |bench| rate(bench, PING)),
    ("get", |bench| rate(bench, Workload { goal: 1.5, ..GET })),
    ("set", |bench| rate(bench, Workload { goal: 1.5, ..SET })),
    ("hset", |bench| rate(bench, HSET)),
    ("zadd", |bench| rate(bench, ZADD)),
    ("lpush", |bench| rate(bench, LPUSH)),
    ("unpipelined", |bench| rate(bench, GET_UNPIPELINED)),
    ("replicas", with_replicas),
    ("fsync-no", |bench| rate(bench, FSYNC_NO)),
    ("fsync-everysec", |bench| rate(bench, FSYNC_EVERYSEC)),
    ("fsync-always", |bench| rate(bench, FSYNC_ALWAYS)),
    ("4kb-get", |bench| rate(bench, of_4_kb("GET of 4 KB", GET))),
    ("4kb-set", |bench| rate(bench, of_4_kb("SET of 4 KB", SET))),
    ("1mb-get", |bench| rate(bench, of_1_mb("GET of 1 MB", GET))),
    ("1mb-set", |bench| rate(bench, of_1_mb("SET of 1 MB", SET))),
    ("lrange", |bench| rate(bench, LRANGE)),
    ("xadd", |bench| rate(bench, XADD)),
    ("publish", fan_out),
    ("script", |bench| rate(bench, SCRIPT)),
];

pub(crate) const SERIAL_ROWS: &[Row] = &[
    ("serial-unpipelined", |bench| serial_share(bench, GET_UNPIPELINED)),
    ("serial-get", |bench| serial_share(bench, GET)),
    ("serial-set", |bench| serial_share(bench, SET)),
];

impl Workload {
    fn scaled(self, bench: &Bench) -> Self {
        Self { requests: bench.scaled(self.requests), keys: bench.scaled(self.keys), ..self }
    }

    fn title(&self) -> String {
        format!("{}, depth {}", self.label, self.depth)
    }

    fn prepare(&self, contender: &Contender) -> Result<Node> {
        let server = on_core(Core::Server, || contender.start(self.config))?;
        (self.fill)(&server, self)?;
        Ok(server)
    }

    /// Runs `redis-benchmark`, and returns its rate and its p99.
    fn drive(&self, server: &Node) -> Result<(f64, f64)> {
        let Self { args, depth, requests, keys, value_size, .. } = self;
        let (host, port) = (server.addr().ip(), server.port());
        let args = format!(
            "-h {host} -p {port} --csv -c 50 -P {depth} -n {requests} -r {keys} -d {value_size} {args}"
        );
        let output = Command::new("redis-benchmark").args(args.split(' ')).output();
        let output = output.map_err(|error| format!("could not run redis-benchmark: {error}"))?;
        let printed = String::from_utf8_lossy(&output.stdout);
        // The columns are the test, the rate, and the latency's mean, min, p50, p95, p99 and max.
        let column =
            |index| printed.lines().last()?.split(',').nth(index)?.trim_matches('"').parse().ok();
        let figures = column(1).zip(column(6)).filter(|_| output.status.success());
        figures.ok_or_else(|| {
            format!("redis-benchmark: {}", String::from_utf8_lossy(&output.stderr)).into()
        })
    }

    /// `drain` waits for work that the server does after it has replied.
    fn measure(&self, server: &Node, drain: impl FnOnce() -> Result) -> Result<Vec<Sample>> {
        let before = cpu_seconds(server)?;
        let (wall_rate, p99) = self.drive(server)?;
        drain()?;
        let rate = self.requests as f64 / (cpu_seconds(server)? - before);
        let mut sample = Sample::new(self.title(), Goal::AtLeast(self.goal), rate);
        (sample.wall_rate, sample.p99_ms) = (Some(wall_rate), Some(p99));
        Ok(vec![sample])
    }
}

fn rate(bench: &Bench, workload: Workload) -> Result<Vec<Line>> {
    let workload = workload.scaled(bench);
    bench.in_rounds(
        |contender| workload.prepare(contender),
        |_, server| on_core(Core::Clients, || workload.measure(server, || Ok(()))),
    )
}

/// Only the master's CPU counts. The replicas share the clients' core.
fn with_replicas(bench: &Bench) -> Result<Vec<Line>> {
    let workload =
        Workload { label: "SET with two replicas", requests: 200_000, ..SET }.scaled(bench);
    let catch_up = |master: &Node| {
        let replies = master.client()?.pipeline(["SET last write", "WAIT 2 30000"])?;
        if replies[1] == 2 { Ok(()) } else { Err("the replicas did not catch up".into()) }
    };
    let prepare = |contender: &Contender| {
        let master = workload.prepare(contender)?;
        let config = format!("replicaof {} {}", master.addr().ip(), master.port());
        let replicas =
            on_core(Core::Clients, || Ok([contender.start(&config)?, contender.start(&config)?]))?;
        catch_up(&master)?;
        Ok((master, replicas))
    };
    bench.in_rounds(prepare, |_, (master, _)| {
        on_core(Core::Clients, || workload.measure(master, || catch_up(master)))
    })
}

fn fan_out(bench: &Bench) -> Result<Vec<Line>> {
    let workload = PUBLISH.scaled(bench);
    let round = |server: &Node| {
        let mut subscribers = Vec::new();
        for _ in 0..SUBSCRIBERS {
            let mut client = server.client()?;
            client.require("SUBSCRIBE news")?;
            subscribers.push(thread::spawn(move || listen(client)));
        }
        workload.measure(server, || {
            server.client()?.require("PUBLISH news ----------------")?;
            subscribers.into_iter().try_for_each(|it| it.join().or(Err("a subscriber panicked"))?)
        })
    };
    bench.in_rounds(|it| workload.prepare(it), |_, server| on_core(Core::Clients, || round(server)))
}

/// Discards messages, undecoded, up to the one made of dashes.
fn listen(mut subscriber: Client) -> Result {
    loop {
        let length = subscriber.buffered().len().max(1);
        if subscriber.receive_raw(length)?.contains(&b'-') {
            return Ok(());
        }
    }
}

/// With `io-threads`, only the time under the engine's lock cannot spread over more cores.
fn serial_share(bench: &Bench, workload: Workload) -> Result<Vec<Line>> {
    let workload = workload.scaled(bench);
    let prepare = |contender: &Contender| {
        let server = contender.start("io-threads 2")?;
        (workload.fill)(&server, &workload).map(|()| server)
    };
    bench.without_peers().in_rounds(prepare, |_, server| {
        let busy_seconds = || cpu_info(server, &["engine_busy_usec"]).map(|micros| micros / 1e6);
        let (busy, all) = (busy_seconds()?, cpu_seconds(server)?);
        workload.drive(server)?;
        let (busy, all) = (busy_seconds()? - busy, cpu_seconds(server)? - all);
        let title = workload.title();
        Ok(vec![
            Sample::new(
                format!("{title}: serial share of CPU, %"),
                Goal::Lower,
                100.0 * busy / all,
            ),
            Sample::new(
                format!("{title}: ceiling, per second"),
                Goal::Higher,
                workload.requests as f64 / busy,
            ),
        ])
    })
}
