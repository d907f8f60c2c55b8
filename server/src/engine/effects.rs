//! What commands did, encoded once, in the form in which it is replayed.

use picket_resp::number::Digits;
use picket_resp::write_command;
use picket_store::DbIndex;

use super::Engine;
use crate::client::ClientId;
use crate::command::{Args, Rewrite, deletion};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
const KEPT_CAPACITY: usize = 64 * 1024;

/// The effects of the command, transaction or script now running.
#[derive(Default)]
pub(crate) struct Effects {
    bytes: Vec<u8>,
    commands: usize,
    /// Removals alone need no transaction around them: each stands for itself.
    has_writes: bool,
    /// The database that whoever replays the stream is in. `None` makes the next effect say it.
    pub(crate) selected: Option<DbIndex>,
    /// What that was before these effects.
    selected_before: Option<DbIndex>,
    /// How many of the commands are messages, which replicas need and the log does not.
    messages: usize,
}

impl Effects {
    /// Adds a command. Its original bytes, if it has any, save encoding it again.
    #[inline]
    pub(super) fn stage(&mut self, db: Option<DbIndex>, args: Args<'_>, wire: Option<&[u8]>) {
        self.begin(db, 1);
        self.has_writes = true;
        match wire {
            Some(wire) => self.bytes.extend_from_slice(wire),
            None => write_command(&mut self.bytes, args),
        }
    }

    pub(super) fn stage_rewrite(&mut self, db: DbIndex, rewrite: &mut Rewrite) {
        self.begin(Some(db), std::mem::take(&mut rewrite.commands));
        self.has_writes = true;
        self.bytes.append(&mut rewrite.bytes);
        rewrite.bytes.shrink_to(KEPT_CAPACITY);
    }

    #[inline]
    fn begin(&mut self, db: Option<DbIndex>, commands: usize) {
        if self.commands == 0 {
            // Effects that begin by selecting depend on nothing before them.
            self.selected_before = self.selected.filter(|_| db.is_none() || db == self.selected);
        }
        if let Some(db) = db.filter(|&db| self.selected != Some(db)) {
            write_command(&mut self.bytes, &[&b"SELECT"[..], &Digits::of(db.0)]);
            self.selected = Some(db);
        }
        self.commands += commands;
    }
}

impl Engine {
    /// Whether effects go into the stream. A replica passes on its master's bytes instead.
    #[inline]
    fn streams_effects(&self) -> bool {
        self.replication.is_recording && self.replication.upstream.is_none()
    }

    #[inline]
    pub(super) fn records_effects(&self) -> bool {
        (self.streams_effects() || self.is_logging()) && !self.persistence.is_replaying
    }

    /// Stages a command that changes no data.
    pub(crate) fn stage_message(&mut self, db: DbIndex, args: Args<'_>) {
        if self.streams_effects() && self.records_effects() {
            self.stage(Some(db), args);
            self.effects.messages += 1;
        }
    }

    /// Stages a command of the server's own, after the removals that precede it.
    pub(crate) fn stage(&mut self, db: Option<DbIndex>, args: Args<'_>) {
        self.stage_removals();
        if self.records_effects() {
            self.effects.stage(db, args, None);
        }
    }

    /// Stages what expiry and eviction removed.
    #[inline]
    pub(super) fn stage_removals(&mut self) {
        if self.keyspace.journal().removals.is_empty() {
            return;
        }
        let removals = std::mem::take(&mut self.keyspace.journal().removals);
        for removal in removals.iter().filter(|_| self.records_effects()).collect::<Vec<_>>() {
            let name: &[u8] =
                if removal.fields.is_empty() { deletion(self.config.lazy_expire) } else { b"HDEL" };
            let fields = removal.fields.iter().map(Vec::as_slice);
            let args: Vec<&[u8]> = [name, &removal.key].into_iter().chain(fields).collect();
            self.effects.begin(Some(removal.db), 1);
            write_command(&mut self.effects.bytes, &args);
        }
    }

    /// Makes all that is staged one atomic step of the stream.
    #[inline]
    pub(crate) fn commit(&mut self, writer: Option<ClientId>) {
        self.stage_removals();
        if self.effects.commands == 0 {
            return;
        }
        let Effects { mut bytes, commands, has_writes, selected, selected_before, messages } =
            std::mem::take(&mut self.effects);
        let parts: &[&[u8]] =
            if commands > 1 && has_writes { &[MULTI, &bytes, EXEC] } else { &[&bytes] };
        if self.streams_effects() {
            parts.iter().for_each(|part| self.replication.backlog.append(part));
        }
        if messages < commands {
            self.append_to_log(parts, selected_before, selected);
        }
        bytes.clear();
        bytes.shrink_to(KEPT_CAPACITY);
        (self.effects.bytes, self.effects.selected) = (bytes, selected);
        if let Some(id) = writer {
            let client = &mut self.clients[id];
            (client.wrote_up_to, client.logged_up_to) =
                (self.replication.offset(), self.persistence.progress.changed);
        }
    }
}
