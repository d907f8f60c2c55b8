//! Client-side caching: telling clients when keys that they may have cached change.
//!
//! As in Redis, a key is tracked by name alone, whatever its database.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use indexmap::IndexMap;
use picket_commands::{Args, Flags};
use picket_resp::Reply;

use super::Engine;
use crate::client::{ClientId, Peer};
use crate::dispatch::Command;

/// The channel on which a RESP2 connection hears the invalidations redirected to it.
const CHANNEL: &str = "__redis__:invalidate";

/// Which keys a client hears of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Interest {
    /// Those that it read.
    Read,
    /// Those that it read straight after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it read, except straight after `CLIENT CACHING NO`.
    OptOut,
    /// All that start with one of these, of which none starts with another.
    Prefixes(BTreeSet<Vec<u8>>),
}

/// A client's terms.
pub(crate) struct Tracker {
    pub(crate) interest: Interest,
    pub(crate) redirect: Option<ClientId>,
    pub(crate) is_redirect_broken: bool,
    /// It does not hear of its own changes.
    pub(crate) no_loop: bool,
    /// `CLIENT CACHING` came just before this command or transaction.
    pub(crate) has_opted: bool,
}

#[derive(Default)]
struct Broadcast {
    clients: BTreeSet<ClientId>,
    /// The keys changed in this batch, each with its writer if there was just one.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

#[derive(Default)]
pub(crate) struct Tracking {
    /// Who has read each key since it last changed, in order. Some may have left.
    readers: IndexMap<Vec<u8>, Vec<ClientId>>,
    prefixes: BTreeMap<Vec<u8>, Broadcast>,
    /// The prefixes whose `changed` is not empty.
    due: Vec<Vec<u8>>,
}

impl Tracking {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.readers.is_empty() && self.prefixes.is_empty()
    }

    /// How many keys, pairs of key and reader, and prefixes are tracked.
    pub(crate) fn counts(&self) -> [usize; 3] {
        [self.readers.len(), self.readers.values().map(Vec::len).sum(), self.prefixes.len()]
    }

    fn note_for_broadcast(&mut self, key: &[u8], writer: Option<ClientId>) {
        // Each step finds a prefix of the key, or cuts it to what a prefix could still be.
        let mut bound = Bound::Included(key);
        while let Some((prefix, broadcast)) =
            self.prefixes.range_mut::<[u8], _>((Bound::Unbounded, bound)).next_back()
        {
            let shared = prefix.iter().zip(key).take_while(|(a, b)| a == b).count();
            if shared < prefix.len() {
                bound = Bound::Included(&key[..shared]);
                continue;
            }
            if broadcast.changed.is_empty() {
                self.due.push(prefix.clone());
            }
            let known = broadcast.changed.entry(key.to_vec()).or_insert(writer);
            *known = known.filter(|&known| Some(known) == writer);
            bound = Bound::Excluded(&key[..shared]);
        }
    }
}

impl Engine {
    pub(crate) fn start_tracking(&mut self, id: ClientId, tracker: Tracker) {
        if let Interest::Prefixes(prefixes) = &tracker.interest {
            for prefix in prefixes {
                self.tracking.prefixes.entry(prefix.clone()).or_default().clients.insert(id);
            }
        }
        self.clients[id].tracker = Some(Box::new(tracker));
    }

    pub(crate) fn stop_tracking(&mut self, id: ClientId) {
        let interest = self.clients[id].tracker.take().map(|tracker| tracker.interest);
        let Some(Interest::Prefixes(prefixes)) = interest else { return };
        for prefix in prefixes {
            if let Some(broadcast) = self.tracking.prefixes.get_mut(&prefix)
                && broadcast.clients.remove(&id)
                && broadcast.clients.is_empty()
            {
                self.tracking.prefixes.remove(&prefix);
            }
        }
    }

    /// Notes the keys that a client has just read. A script's count as its commands read them.
    #[inline(never)]
    pub(super) fn remember_reads(&mut self, id: ClientId, command: &Command, args: Args<'_>) {
        let Some(tracker) = &self.clients[id].tracker else { return };
        let is_wanted = match tracker.interest {
            Interest::Read => true,
            Interest::OptIn => tracker.has_opted,
            Interest::OptOut => !tracker.has_opted,
            Interest::Prefixes(_) => false,
        };
        if !is_wanted || !command.has(Flags::READ_ONLY) || command.has(Flags::RUNS_SCRIPT) {
            return;
        }
        for (key, _) in command.keys_in(args).unwrap_or_default() {
            let readers = self.tracking.readers.entry(key.to_vec()).or_default();
            if readers.len() == readers.capacity() {
                readers.retain(|reader| self.clients.find(reader.serial).is_some());
            }
            if let Err(place) = readers.binary_search(&id) {
                readers.insert(place, id);
            }
        }
    }

    #[inline]
    pub(super) fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>) {
        if !self.tracking.is_empty() {
            self.tracking.note_for_broadcast(key, writer);
            let readers = self.tracking.readers.swap_remove(key).unwrap_or_default();
            self.tell_readers(key, &readers, writer);
        }
    }

    fn tell_readers(&mut self, key: &[u8], readers: &[ClientId], writer: Option<ClientId>) {
        for &id in readers {
            let tracker =
                self.clients.find(id.serial).and_then(|id| self.clients[id].tracker.as_ref());
            if tracker.is_some_and(|tracker| {
                let is_own_write = tracker.no_loop && writer == Some(id);
                !is_own_write && !matches!(tracker.interest, Interest::Prefixes(_))
            }) {
                self.send_invalidation(id, |reply| reply.bulks([key]));
            }
        }
    }

    /// Tells every tracking client to drop its whole cache.
    pub(super) fn invalidate_all(&mut self) {
        self.tracking.readers = IndexMap::new();
        for id in self.clients.select(|client| client.tracker.is_some()) {
            self.send_invalidation(id, Reply::null);
        }
    }

    /// Keeps to `tracking-table-max-keys` by invalidating keys at random.
    #[inline]
    pub(super) fn limit_tracking(&mut self) {
        let limit = self.config.tracking_max_keys;
        while limit > 0 && self.tracking.readers.len() > limit {
            let index = rand::random_range(0..self.tracking.readers.len());
            if let Some((key, readers)) = self.tracking.readers.swap_remove_index(index) {
                self.tell_readers(&key, &readers, None);
            }
        }
    }

    /// Sends one message for each prefix under which the batch changed keys.
    #[inline]
    pub(super) fn broadcast_invalidations(&mut self) {
        for prefix in std::mem::take(&mut self.tracking.due) {
            let Some(broadcast) = self.tracking.prefixes.get_mut(&prefix) else { continue };
            let changed = std::mem::take(&mut broadcast.changed);
            for id in broadcast.clients.clone() {
                let no_loop = self.clients[id].tracker.as_ref().is_some_and(|terms| terms.no_loop);
                let heard = changed.iter().filter(|(_, writer)| !no_loop || **writer != Some(id));
                let keys: Vec<_> = heard.map(|(key, _)| key).collect();
                if !keys.is_empty() {
                    self.send_invalidation(id, |reply| reply.bulks(keys));
                }
            }
        }
    }

    fn send_invalidation(&mut self, id: ClientId, write_keys: impl FnOnce(&mut Reply)) {
        let Some(redirect) = self.clients[id].tracker.as_ref().map(|terms| terms.redirect) else {
            return;
        };
        let target = redirect.unwrap_or(id);
        // A target that has since become a replica would get the message inside its stream.
        if self.clients.find(target.serial).is_none() || self.clients[target].peer != Peer::Normal {
            return self.report_broken_redirect(id, target);
        }
        let client = &mut self.clients[target];
        if client.outbox.is_resp3() {
            client.outbox.push(2);
            client.outbox.bulk("invalidate");
        } else if redirect.is_some() && client.is_subscriber {
            client.outbox.push(3);
            client.outbox.field("message").bulk(CHANNEL);
        } else {
            // In RESP2, only a subscriber can tell a message from a reply.
            return;
        }
        write_keys(&mut client.outbox);
        client.has_seen_data = true;
        client.wake();
        self.check_output(target, self.clients[target].unsent());
    }

    fn report_broken_redirect(&mut self, id: ClientId, target: ClientId) {
        let client = &mut self.clients[id];
        client.tracker.iter_mut().for_each(|tracker| tracker.is_redirect_broken = true);
        if client.outbox.is_resp3() {
            client.outbox.push(2);
            client.outbox.field("tracking-redir-broken").int(target.serial);
            client.wake();
            self.check_output(id, self.clients[id].unsent());
        }
    }
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn a_change_is_noted_under_exactly_its_prefixes(
        prefixes in proptest::collection::btree_set("[ab]{0,4}", 0..12),
        key in "[ab]{0,5}",
    ) {
        let mut tracking = Tracking::default();
        tracking.prefixes.extend(prefixes.iter().map(|prefix| (prefix.clone().into(), Broadcast::default())));
        tracking.note_for_broadcast(key.as_bytes(), None);
        let expected = prefixes.iter().rev().filter(|prefix| key.starts_with(*prefix));
        assert_eq!(tracking.due, expected.map(String::as_bytes).collect::<Vec<_>>());
    }
}

#[test]
fn no_invalidation_enters_the_stream_of_a_client_that_has_become_a_replica() {
    let mut rig = crate::testing::Rig::new();
    rig.send("target", b"HELLO 3\r\n");
    assert_eq!(rig.send("reader", b"CLIENT TRACKING ON REDIRECT 1\r\nGET k\r\n"), "OK nil");
    let target = rig.engine.lock().clients.find(1).unwrap();
    rig.engine.lock().clients[target].peer = Peer::Replica;
    assert_eq!(rig.send("reader", b"SET k 1\r\n"), "OK");
    assert!(rig.engine.lock().clients[target].outbox.is_empty());
}
