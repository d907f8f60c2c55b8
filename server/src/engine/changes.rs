//! Telling those who care that keys changed: watchers, caches, blocked clients and subscribers.

use picket_daemon::pubsub::Message;
use picket_store::{Change, Class, DbIndex};

use super::Engine;
use crate::client::ClientId;

impl Engine {
    /// Has the keyspace record events only while somebody needs them.
    #[inline]
    pub(super) fn observe_keyspace(&mut self) {
        let is_notifying = !self.config.notifications.is_off() && !self.pubsub.is_empty();
        self.keyspace.journal().observed = is_notifying
            || !self.watches.is_empty()
            || !self.blocked.is_empty()
            || !self.tracking.is_empty();
    }

    /// Acts on the journal's events, which `writer`'s command caused, if any did.
    #[inline]
    pub(super) fn publish_changes(&mut self, writer: Option<ClientId>) {
        if !self.keyspace.journal().is_empty() {
            self.publish_journal(writer);
        }
    }

    #[inline(never)]
    fn publish_journal(&mut self, writer: Option<ClientId>) {
        let mut journal = std::mem::take(self.keyspace.journal());
        for change in journal.changes() {
            if change.event.is_change() {
                self.watches.touch(change.db, change.key);
                self.blocked.touch(change.db, change.key);
                let is_asked = !matches!(change.event.class, Class::Expired | Class::Evicted);
                self.invalidate(change.key, writer.filter(|_| is_asked));
            }
            self.notify(change);
        }
        journal.clear();
        *self.keyspace.journal() = journal;
    }

    /// Changes whole databases, whose keys get no events of their own.
    pub(crate) fn change_databases(
        &mut self,
        dbs: &[DbIndex],
        change: impl FnOnce(&mut picket_store::Keyspace),
    ) {
        let view = self.reader_view();
        // A watched key counts as changed if it is there either before or after.
        dbs.iter().for_each(|&db| self.watches.touch_present(db, &self.keyspace, view));
        change(&mut self.keyspace);
        for &db in dbs {
            self.watches.touch_present(db, &self.keyspace, view);
            self.blocked.touch_all(db);
        }
        self.invalidate_all();
    }

    pub(crate) fn flush_databases(&mut self, dbs: &[DbIndex]) {
        self.change_databases(dbs, |keyspace| dbs.iter().for_each(|&db| keyspace.flush(db)));
    }

    fn notify(&mut self, Change { db, key, event }: Change<'_>) {
        let wanted = self.config.notifications;
        if !wanted.covers(event.class) {
            return;
        }
        if wanted.by_key() {
            self.publish(
                &[format!("__keyspace@{db}__:").as_bytes(), key].concat(),
                event.name.as_bytes(),
            );
        }
        if wanted.by_event() {
            self.publish(format!("__keyevent@{db}__:{}", event.name).as_bytes(), key);
        }
    }

    /// Delivers a message to the subscribers of a channel and of its patterns, and counts them.
    pub(crate) fn publish(&mut self, channel: &[u8], payload: &[u8]) -> usize {
        self.deliver(channel != crate::dispatch::HELLO_CHANNEL, |hub, deliver| {
            hub.publish(channel, payload, deliver)
        })
    }

    pub(crate) fn publish_to_shard(&mut self, channel: &[u8], payload: &[u8]) -> usize {
        self.deliver(true, |hub, deliver| hub.publish_to_shard(channel, payload, deliver))
    }

    fn deliver(
        &mut self,
        is_data: bool,
        publish: impl FnOnce(
            &picket_daemon::pubsub::PubSub<ClientId>,
            &mut dyn FnMut(ClientId, Message<'_>),
        ) -> usize,
    ) -> usize {
        let limit = self.config.output_limits.pubsub;
        let threshold = [limit.hard, limit.soft].into_iter().filter(|&bytes| bytes > 0).min();
        let mut lagging = Vec::new();
        let count = publish(&self.pubsub, &mut |id, message| {
            let client = &mut self.clients[id];
            message.write(&mut client.outbox);
            client.has_seen_data |= is_data;
            client.wake();
            if threshold.is_some_and(|threshold| client.unsent() >= threshold) {
                lagging.push(id);
            }
        });
        lagging.into_iter().for_each(|id| self.check_output(id, self.clients[id].unsent()));
        count
    }
}
