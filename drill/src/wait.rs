//! Waiting for a condition, always with a deadline.

use std::fmt::Display;
use std::thread;
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// A deadline that only a fault can miss, even for a debug build on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(45);

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Repeats `probe` until it succeeds. The error of a timeout quotes the last failure.
///
/// `what` completes "waited in vain for ...".
pub fn until_ok<T, E: Display>(
    what: impl Display,
    timeout: Duration,
    mut probe: impl FnMut() -> Result<T, E>,
) -> Result<T> {
    let started = Instant::now();
    let mut pause = FIRST_PAUSE;
    loop {
        let reason = match probe() {
            Ok(value) => return Ok(value),
            Err(reason) => reason,
        };
        let waited = started.elapsed();
        if waited >= timeout {
            let (what, reason) = (what.to_string(), reason.to_string());
            return Err(Error::Timeout { what, waited, reason });
        }
        thread::sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Repeats `condition` until it holds.
pub fn until(
    what: impl Display,
    timeout: Duration,
    mut condition: impl FnMut() -> bool,
) -> Result<()> {
    until_ok(what, timeout, || if condition() { Ok(()) } else { Err("it did not happen") })
}
