//! A consumer's changes to its group, and how they are replicated.

use picket_store::{Consumer, Db, Edit, Group, Stream, StreamId};

use super::groups::NEW_CONSUMER;
use super::{id_text, no_key_or_group};
use crate::handler::Rewrite;
use crate::handler::prelude::*;

/// How often it is replicated that a consumer was seen, if nothing else happens. Replicating every
/// empty poll would make each a write.
const SEEN_PERIOD_MS: i64 = 1_000;

/// A consumer at work in a group. What it does depends on the time, so each step is replicated as
/// a command that states its result.
pub(super) struct Member<'a> {
    pub(super) stream: Edit<'a, Stream>,
    rewrite: &'a mut Rewrite,
    key: &'a [u8],
    group: &'a [u8],
    name: &'a [u8],
    pub(super) now: UnixMillis,
}

impl<'a> Member<'a> {
    pub(super) fn find(
        db: &'a mut Db<'_>,
        rewrite: &'a mut Rewrite,
        [key, group, name]: [&'a [u8]; 3],
    ) -> Outcome<Self> {
        let (now, stream) =
            (db.now(), db.edit::<Stream>(key)?.filter(|stream| stream.group(group).is_some()));
        Ok(Self {
            stream: stream.ok_or_else(|| no_key_or_group(key, group, ""))?,
            rewrite,
            key,
            group,
            name,
            now,
        })
    }

    pub(super) fn group(&self) -> &Group {
        self.stream.group(self.group).expect("it was there when the member was found")
    }

    fn group_mut(&mut self) -> &mut Group {
        self.stream.group_mut(self.group).expect("it was there when the member was found")
    }

    fn consumer_mut(&mut self) -> Option<&mut Consumer> {
        let name = self.name;
        self.group_mut().consumer_mut(name)
    }

    /// Notes that the consumer was seen, which creates it if need be.
    pub(super) fn arrive(&mut self) {
        let Self { key, group, name, now, .. } = *self;
        if self.group_mut().add_consumer(name, now) {
            self.stream.changed(NEW_CONSUMER);
            self.rewrite.replace(&[b"XGROUP", b"CREATECONSUMER", key, group, name]);
        }
        self.consumer_mut().into_iter().for_each(|consumer| consumer.seen = now);
    }

    /// Ends the consumer's command. Without this, a consumer that polls in vain would look idle
    /// after a failover, and could be deleted for it.
    pub(super) fn leave(mut self) {
        let Self { key, group, name, now, .. } = self;
        let Some(consumer) = self.consumer_mut() else { return };
        if now.since(consumer.seen_replicated) >= SEEN_PERIOD_MS {
            consumer.seen_replicated = now;
            // No entry has this id, so the claim changes nothing else.
            self.rewrite.replace(&[b"XCLAIM", key, group, name, b"0", b"0-0", b"JUSTID"]);
        }
    }

    /// Delivers one of the consumer's own entries again.
    pub(super) fn redeliver(&mut self, id: StreamId) {
        let count = self.group().pending().get(&id).map_or(0, |delivery| delivery.count);
        self.reassign(id, self.now, count.saturating_add(1).min(i64::MAX as u64));
    }

    /// Sets the time and count of a pending entry. Unlike [`take`](Self::take), that does not make
    /// the consumer active, and it is replicated without `FORCE`, by which a replica tells them apart.
    pub(super) fn reassign(&mut self, id: StreamId, at: UnixMillis, count: u64) {
        self.assign(id, at, count, &[b"JUSTID"]);
    }

    /// Makes an entry the consumer's.
    pub(super) fn take(&mut self, id: StreamId, at: UnixMillis, count: u64) {
        let (now, last) = (self.now, id_text(self.group().last_delivered));
        self.assign(id, at, count, &[b"FORCE", b"JUSTID", b"LASTID", &last]);
        self.consumer_mut().into_iter().for_each(|consumer| consumer.active = Some(now));
    }

    fn assign(&mut self, id: StreamId, at: UnixMillis, count: u64, options: Args<'_>) {
        let Self { key, group, name, now, .. } = *self;
        self.group_mut().assign(id, name, at, count);
        self.consumer_mut().into_iter().for_each(|consumer| consumer.seen_replicated = now);
        self.stream.changed_quietly();
        if self.rewrite.is_wanted {
            let (id, at, count) = (id_text(id), Digits::of(at.0), Digits::of(count));
            let claim: Args<'_> =
                &[b"XCLAIM", key, group, name, b"0", &id, b"TIME", &at, b"RETRYCOUNT", &count];
            self.rewrite.replace(&[claim, options].concat());
        }
    }

    /// Forgets a pending entry that the stream no longer has.
    pub(super) fn forget(&mut self, id: StreamId) {
        if self.group_mut().acknowledge(id) {
            self.stream.changed_quietly();
            self.rewrite.replace(&[b"XACK", self.key, self.group, &id_text(id)]);
        }
    }

    pub(super) fn advance(&mut self, last_delivered: StreamId, entries_read: Option<u64>) {
        let group = self.group_mut();
        (group.last_delivered, group.entries_read) = (last_delivered, entries_read);
        self.stream.changed_quietly();
        let read = Digits::of(entries_read.map_or(-1, |count| count.min(i64::MAX as u64) as i64));
        self.rewrite.replace(&[
            b"XGROUP",
            b"SETID",
            self.key,
            self.group,
            &id_text(last_delivered),
            b"ENTRIESREAD",
            &read,
        ]);
    }
}
