//! A limit on accepted connections, which leaves a daemon the descriptors for its own files and links.
//!
//! A connection counts from the moment that it is accepted. Until the daemon has admitted it as a
//! client it is pending, and the oldest pending one must make way when there is no place for the
//! next. So connections that stay silent, as in an unfinished TLS handshake, keep nobody out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

/// The places for the connections of some listeners. Clones share them. At first there is no limit.
#[derive(Clone, Debug, Default)]
pub struct Places(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct State {
    limit: Option<usize>,
    taken: usize,
    last_serial: u64,
    /// What tells each pending connection to leave, oldest first.
    pending: BTreeMap<u64, Arc<Notify>>,
}

impl Places {
    /// Sets how many connections may be open. Lowering it closes none.
    pub fn set_limit(&self, limit: usize) {
        if self.state().limit.replace(limit) != Some(limit) {
            self.0.changed.notify_waiters();
        }
    }

    /// Waits for a place for a connection that was just accepted. Accept no other meanwhile.
    pub async fn take(&self) -> Place {
        loop {
            let changed = self.0.changed.notified();
            if let Some(place) = self.take_or_displace() {
                return place;
            }
            changed.await;
        }
    }

    fn take_or_displace(&self) -> Option<Place> {
        let mut state = self.state();
        if state.limit.is_some_and(|limit| state.taken >= limit) {
            state.pending.values().take(1).for_each(|oldest| oldest.notify_one());
            return None;
        }
        state.taken += 1;
        state.last_serial += 1;
        let serial = state.last_serial;
        state.pending.insert(serial, Arc::default());
        Some(Place { places: self.clone(), serial })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One connection's place, which is free again when this is dropped.
#[derive(Debug)]
pub struct Place {
    places: Places,
    serial: u64,
}

impl Place {
    /// Returns when a newer connection needs this place, which is never once it is admitted.
    pub async fn displaced(&self) {
        let displaced = self.places.state().pending.get(&self.serial).cloned();
        match displaced {
            Some(displaced) => displaced.notified().await,
            None => std::future::pending().await,
        }
    }

    /// Lets the connection keep its place.
    pub fn admit(&self) {
        self.places.state().pending.remove(&self.serial);
        self.places.0.changed.notify_waiters();
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut state = self.places.state();
        state.taken -= 1;
        state.pending.remove(&self.serial);
        drop(state);
        self.places.0.changed.notify_waiters();
    }
}
