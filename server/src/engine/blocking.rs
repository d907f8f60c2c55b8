//! Clients blocked on keys. When a key changes, their commands run again, oldest first.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use picket_commands::{Block, Flags};
use picket_daemon::acl::Context;
use picket_store::{DbIndex, Entry};

use super::{Engine, Nesting, Reason};
use crate::client::ClientId;
use crate::dispatch::Command;

/// A place in line. Lower tickets are served first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

#[derive(Clone)]
pub(crate) struct KeyWait {
    pub(super) command: &'static Command,
    block: Arc<Block>,
    db: DbIndex,
    ticket: Ticket,
}

#[derive(Default)]
struct Queue {
    clients: BTreeMap<Ticket, ClientId>,
    /// How many of them must hear that the key is gone.
    waking_on_loss: usize,
    is_ready: bool,
}

#[derive(Default)]
pub(crate) struct Blocked {
    queues: BTreeMap<DbIndex, HashMap<Vec<u8>, Queue>>,
    ready: VecDeque<(DbIndex, Vec<u8>)>,
    last_ticket: Ticket,
}

impl Blocked {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// How many keys have clients waiting, and how many of those have one that wakes on loss.
    pub(crate) fn key_counts(&self) -> (usize, usize) {
        let queues = || self.queues.values().flat_map(HashMap::values);
        (queues().count(), queues().filter(|queue| queue.waking_on_loss > 0).count())
    }

    fn queue(&mut self, db: DbIndex, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }

    pub(super) fn touch(&mut self, db: DbIndex, key: &[u8]) {
        if self.queue(db, key).is_some_and(|queue| !std::mem::replace(&mut queue.is_ready, true)) {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub(super) fn touch_all(&mut self, db: DbIndex) {
        let keys: Vec<_> =
            self.queues.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect();
        keys.iter().for_each(|key| self.touch(db, key));
    }

    pub(super) fn remove(&mut self, wait: &KeyWait) {
        let Some(queues) = self.queues.get_mut(&wait.db) else { return };
        for key in &wait.block.keys {
            if let Some(queue) = queues.get_mut(key)
                && queue.clients.remove(&wait.ticket).is_some()
            {
                queue.waking_on_loss -= usize::from(wait.block.wake_on_loss);
                if queue.clients.is_empty() {
                    queues.remove(key);
                }
            }
        }
        if queues.is_empty() {
            self.queues.remove(&wait.db);
        }
    }
}

impl Engine {
    pub(super) fn block_on_keys(
        &mut self,
        id: ClientId,
        command: &'static Command,
        block: Box<Block>,
    ) {
        self.blocked.last_ticket.0 += 1;
        let (db, ticket) = (self.clients[id].db, self.blocked.last_ticket);
        for key in &block.keys {
            let queue = self.blocked.queues.entry(db).or_default().entry(key.clone()).or_default();
            if queue.clients.insert(ticket, id).is_none() {
                queue.waking_on_loss += usize::from(block.wake_on_loss);
            }
        }
        let deadline = block.timeout.map(|timeout| self.clock.after(timeout));
        self.start_waiting(
            id,
            Reason::Keys(KeyWait { command, block: block.into(), db, ticket }),
            deadline,
        );
    }

    /// Serves the clients whose keys changed. It runs between commands, so they never see the
    /// inside of a transaction or script.
    #[inline]
    pub(crate) fn serve_blocked(&mut self) {
        if !self.blocked.ready.is_empty() {
            self.serve_ready_keys();
        }
    }

    #[inline(never)]
    fn serve_ready_keys(&mut self) {
        while let Some((db, key)) = self.blocked.ready.pop_front() {
            // The command that changed the key may have taken long enough for it to expire.
            self.clock.advance();
            self.serve_queue(db, &key);
        }
    }

    fn serve_queue(&mut self, db: DbIndex, key: &[u8]) {
        let mut next = Ticket::default();
        if let Some(queue) = self.blocked.queue(db, key) {
            queue.is_ready = false;
        }
        loop {
            // An expired key wakes nobody, and is left for expiry to remove.
            let (entry, view) = (self.keyspace.stored(db, key), self.reader_view());
            let kind = entry.filter(|entry| !view.is_past(entry.expiry())).map(Entry::kind);
            let queue = self
                .blocked
                .queue(db, key)
                .filter(|queue| kind.is_some() || queue.waking_on_loss > 0);
            let Some((&ticket, &id)) = queue.and_then(|queue| queue.clients.range(next..).next())
            else {
                return;
            };
            next = Ticket(ticket.0 + 1);
            if let Some(Reason::Keys(wait)) =
                self.clients[id].waiting.as_ref().map(|waiting| &waiting.reason)
                && (kind == Some(wait.block.kind) || wait.block.wake_on_loss)
            {
                self.retry(id, &wait.clone());
            }
        }
    }

    fn retry(&mut self, id: ClientId, wait: &KeyWait) {
        let args: Vec<&[u8]> = wait.block.args.iter().map(Vec::as_slice).collect();
        // It may have lost its permission, or writes may have become impossible, while it waited.
        let allowed = self.check_access(id, wait.command, &args, Context::TopLevel);
        let possible = if wait.command.has(Flags::WRITE) { self.check_writable() } else { Ok(()) };
        if let Err(error) = allowed.and(possible) {
            self.stats.commands[wait.command.id].rejected += 1;
            self.stop_waiting(id);
            return self.reply_later(id, |engine, reply| engine.write_error(&error, reply));
        }
        let is_still_blocked = self.reply_later(id, |engine, reply| {
            engine.execute(id, wait.command, &args, None, reply, Nesting::Retry)
        });
        self.commit(Some(id));
        if !is_still_blocked {
            self.stop_waiting(id);
        }
    }
}
