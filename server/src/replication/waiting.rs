//! Servers that want to replicate from us and are not doing so: we turned them away, or they would
//! not follow us. A sentinel that knows only this server finds the rest of the group by them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::config::Address;

/// The most that are remembered.
const MAX_WAITING: usize = 32;
/// A replica tries again at least once a second, so after this long it has gone elsewhere.
const FORGET_AFTER: Duration = Duration::from_secs(5);

/// Each with when it last began a handshake, oldest first.
#[derive(Default)]
pub(crate) struct WaitingReplicas(VecDeque<(Address, Instant)>);

impl WaitingReplicas {
    pub(crate) fn note(&mut self, address: Address, now: Instant) {
        self.remove(&address);
        if self.0.len() == MAX_WAITING {
            self.0.pop_front();
        }
        self.0.push_back((address, now));
    }

    pub(super) fn remove(&mut self, address: &Address) {
        self.0.retain(|(known, _)| known != address);
    }

    pub(crate) fn list(&self, now: Instant) -> impl Iterator<Item = &Address> {
        let recent = self.0.iter().filter(move |&&(_, at)| now < at + FORGET_AFTER);
        recent.map(|(address, _)| address)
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
