//! `WATCH`: which clients' transactions a change of a key aborts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use picket_store::{DbIndex, Keyspace, View};

use super::Engine;
use crate::client::{ClientId, Transaction};

#[derive(Default)]
struct Watcher {
    /// Each key, and whether it was there when the watch began.
    keys: Vec<(DbIndex, Vec<u8>, bool)>,
    is_spoiled: bool,
}

#[derive(Default)]
pub(crate) struct Watches {
    by_key: BTreeMap<DbIndex, HashMap<Vec<u8>, BTreeSet<ClientId>>>,
    by_client: HashMap<ClientId, Watcher>,
}

impl Watches {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    pub(crate) fn has_any(&self, id: ClientId) -> bool {
        self.by_client.contains_key(&id)
    }

    pub(crate) fn is_spoiled(&self, id: ClientId) -> bool {
        self.by_client.get(&id).is_some_and(|watcher| watcher.is_spoiled)
    }

    pub(crate) fn forget(&mut self, id: ClientId) {
        for (db, key, _) in self.by_client.remove(&id).unwrap_or_default().keys {
            let keys = self.by_key.entry(db).or_default();
            if keys.get_mut(&key).is_some_and(|clients| clients.remove(&id) && clients.is_empty()) {
                keys.remove(&key);
            }
        }
    }

    pub(super) fn touch(&mut self, db: DbIndex, key: &[u8]) {
        let watchers = self.by_key.get(&db).and_then(|keys| keys.get(key));
        spoil(&mut self.by_client, watchers.into_iter().flatten());
    }

    pub(super) fn touch_present(&mut self, db: DbIndex, keyspace: &Keyspace, view: View) {
        let keys = self.by_key.get(&db).into_iter().flatten();
        let present = keys.filter(|(key, _)| {
            keyspace.stored(db, key).is_some_and(|entry| !view.is_past(entry.expiry()))
        });
        spoil(&mut self.by_client, present.flat_map(|(_, watchers)| watchers));
    }
}

fn spoil<'a>(watchers: &mut HashMap<ClientId, Watcher>, ids: impl Iterator<Item = &'a ClientId>) {
    ids.for_each(|id| _ = watchers.get_mut(id).map(|watcher| watcher.is_spoiled = true));
}

impl Engine {
    pub(crate) fn watch(&mut self, id: ClientId, key: &[u8]) {
        let db = self.clients[id].db;
        // Looking first lets a key that has already expired go without counting as a change.
        let exists = self.keyspace.db(db, self.reader_view()).key(key).exists();
        self.publish_changes(None);
        let watches = &mut self.watches;
        if watches.by_key.entry(db).or_default().entry(key.to_vec()).or_default().insert(id) {
            watches.by_client.entry(id).or_default().keys.push((db, key.to_vec(), exists));
        }
    }

    /// Whether a watched key has changed, or has expired with nobody noticing.
    pub(crate) fn watched_key_changed(&mut self, id: ClientId) -> bool {
        let view = self.reader_view();
        let Some(watcher) = self.watches.by_client.get(&id) else { return false };
        let mut were_there = watcher.keys.iter().filter(|(_, _, existed)| *existed);
        watcher.is_spoiled
            || were_there.any(|(db, key, _)| !self.keyspace.db(*db, view).key(key).exists())
    }

    pub(crate) fn end_transaction(&mut self, id: ClientId) -> Option<Transaction> {
        self.watches.forget(id);
        self.clients[id].transaction.take()
    }
}
