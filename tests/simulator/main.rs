//! Runs the shipped sentinel core against simulated servers, networks, disks and clocks.
//!
//! A seed decides everything, so a failure replays exactly, with a transcript:
//!
//! ```text
//! PICKET_SIM_SEED=1234 cargo test --test simulator random_faults
//! PICKET_SIM_SEEDS=1000000 cargo test --release --test simulator random_faults
//! ```

#![allow(clippy::unwrap_used, reason = "a helper that panics fails its test, as it should")]

mod chaos;
mod checks;
mod host;
mod limits;
mod network;
mod quorum;
mod server;
mod stories;
mod world;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, panic, thread};

use picket_sentinel_core::Bug;

use crate::checks::Violation;

const DEFAULT_SEEDS: u64 = 300;
/// A run of many seeds stops once so many have failed.
const MAX_FAILURES: usize = 20;

fn number_from(variable: &str) -> Option<u64> {
    env::var(variable)
        .ok()
        .map(|text| text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

/// Runs the seeds that the environment names, or else the first `usual` of them. `run` takes a seed
/// and whether to keep a transcript, and `test` is the name under which to replay it.
fn for_each_seed(usual: u64, test: &str, run: fn(u64, bool) -> (Result<(), Violation>, String)) {
    if let Some(seed) = number_from("PICKET_SIM_SEED") {
        let (outcome, transcript) = run(seed, true);
        return outcome.unwrap_or_else(|violation| panic!("{transcript}\n{violation:?}"));
    }
    let (seeds, next) = (number_from("PICKET_SIM_SEEDS").unwrap_or(usual), AtomicU64::new(0));
    let failures = Mutex::new(Vec::new());
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds
            && failures.lock().unwrap().len() < MAX_FAILURES
        {
            let outcome = panic::catch_unwind(|| run(seed, false).0).map_err(|_| "a panic");
            if !matches!(outcome, Ok(Ok(()))) {
                failures.lock().unwrap().push(format!("seed {seed}: {outcome:?}\n"));
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failures = failures.into_inner().unwrap().concat();
    assert!(
        failures.is_empty(),
        "{failures}replay one with: PICKET_SIM_SEED=... cargo test --test simulator {test}"
    );
}

#[test]
fn random_faults_break_no_rule() {
    for_each_seed(DEFAULT_SEEDS, "random_faults", |seed, transcribe| {
        chaos::run(seed, None, transcribe)
    });
}

#[test]
fn a_seed_replays_exactly() {
    let (first, second) = (chaos::run(1, None, true).1, chaos::run(1, None, true).1);
    assert!(first.contains("+switch-master") && first == second);
}

#[test]
fn planted_bugs_are_caught() {
    type Symptom = fn(&Violation) -> bool;
    let bugs: [(Bug, Symptom); 5] = [
        (Bug::VoteNotStored, |found| matches!(found, Violation::VoteNotOnDisk { .. })),
        (Bug::MajorityOffByOne, |found| matches!(found, Violation::ElectedWithoutMajority { .. })),
        (Bug::QuorumOffByOne, |found| matches!(found, Violation::PromotedWithoutQuorum { .. })),
        (Bug::PromotesAnything, |found| matches!(found, Violation::PromotedBadData { .. })),
        (Bug::HandoverTooEager, |found| matches!(found, Violation::LostWrite { .. })),
    ];
    for (bug, is_symptom) in bugs {
        let found = (0..DEFAULT_SEEDS).find_map(|seed| chaos::run(seed, Some(bug), false).0.err());
        assert!(found.as_ref().is_some_and(is_symptom), "{bug:?} led to {found:?}");
    }
}
