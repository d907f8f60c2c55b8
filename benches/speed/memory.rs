//! Resident memory per key, over that of an empty server.

use std::thread;
use std::time::Duration;

use crate::bench::Bench;
use crate::load::{Batch, VALUE, key, load};
use crate::system::resident;
use crate::table::{Goal, Line, Sample};
use crate::{Result, Row};

/// Time for a server to finish growing its table, and to free the old one.
const SETTLE: Duration = Duration::from_secs(1);

pub(crate) const ROWS: &[Row] = &[
    ("memory-keys", |bench| {
        per_key(bench, "key, of 2M", 2_000_000, 0.75, |n, batch| {
            batch.add(&[b"SET", &key(n), VALUE])
        })
    }),
    ("memory-expiring", |bench| {
        per_key(bench, "key with an expiry, of 2M", 2_000_000, 1.0, |n, batch| {
            batch.add(&[b"SET", &key(n), VALUE, b"EX", b"86400"]);
        })
    }),
    ("memory-hashes", |bench| {
        per_key(bench, "hash with 5 fields, of 500k", 500_000, 1.0, |n, batch| {
            let key = key(n);
            let fields =
                ["name", "email", "city", "plan", "token"].map(|it| [it.as_bytes(), VALUE]);
            batch.add(&[&[b"HSET", key.as_slice()], fields.as_flattened()].concat());
        })
    }),
];

fn per_key(
    bench: &Bench,
    what: &str,
    count: usize,
    goal: f64,
    command: fn(usize, &mut Batch),
) -> Result<Vec<Line>> {
    let count = bench.scaled(count);
    bench.once(|contender| {
        let server = contender.start("")?;
        let empty = resident(&server)?;
        load(&server, 0..count, command)?;
        thread::sleep(SETTLE);
        let each = (resident(&server)? - empty) / count as f64;
        Ok(vec![Sample::new(format!("Resident bytes per {what}"), Goal::AtMost(goal), each)])
    })
}
