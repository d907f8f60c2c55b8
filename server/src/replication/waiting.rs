//! Servers that want to replicate from us and are not doing so: we turned them away, or they would
//! not follow us. A sentinel that knows only this server finds the rest of the group by them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::config::Address;

/// The most that are remembered.
const MAX_WAITING: usize = 32;
/// A replica tries again at least once a second, so after this long it has gone elsewhere.
const FORGET_AFTER: Duration = Duration::from_secs(5);

struct Waiting {
    address: Address,
    /// When it last began a handshake.
    at: Instant,
    /// It had begun one before, and did not go on to replicate.
    has_broken_off: bool,
}

/// Oldest first.
#[derive(Default)]
pub(crate) struct WaitingReplicas(VecDeque<Waiting>);

impl WaitingReplicas {
    pub(crate) fn note(&mut self, address: Address, now: Instant) {
        let has_broken_off = self.list(now).any(|known| *known == address);
        self.remove(&address);
        if self.0.len() == MAX_WAITING {
            self.0.pop_front();
        }
        self.0.push_back(Waiting { address, at: now, has_broken_off });
    }

    pub(super) fn remove(&mut self, address: &Address) {
        self.0.retain(|known| known.address != *address);
    }

    pub(crate) fn list(&self, now: Instant) -> impl Iterator<Item = &Address> {
        self.recent(now).map(|waiting| &waiting.address)
    }

    /// Whether a server keeps coming, and keeps leaving before it asks for the data.
    pub(crate) fn has_refusal(&self, now: Instant) -> bool {
        self.recent(now).any(|waiting| waiting.has_broken_off)
    }

    fn recent(&self, now: Instant) -> impl Iterator<Item = &Waiting> {
        self.0.iter().filter(move |waiting| now < waiting.at + FORGET_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_are_listed_and_each_once() {
        let (mut waiting, now) = (WaitingReplicas::default(), Instant::now());
        for port in (1..=100).chain([100]) {
            waiting.note(Address { host: "10.0.0.1".into(), port }, now);
        }
        assert!(waiting.list(now).map(|address| address.port).eq(69..=100));
        assert_eq!(waiting.list(now + FORGET_AFTER).count(), 0);
    }
}
