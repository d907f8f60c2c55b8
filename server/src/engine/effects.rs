//! What commands did, encoded once, in the form in which it is replayed.

use std::borrow::Cow;
use std::ops::Range;

use picket_commands::{Args, Rewrite, deletion};
use picket_lua::Targets;
use picket_resp::number::Digits;
use picket_resp::write_command;
use picket_store::{Cause, DbIndex};

use super::Engine;
use crate::client::ClientId;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
const KEPT_CAPACITY: usize = 64 * 1024;

/// The effects of the command, transaction or script now running.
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
    /// Who must not get the command that a script is calling.
    pub(crate) withheld_from: Targets,
    /// The parts of `bytes` that somebody must not get.
    withheld: Vec<(Range<usize>, Targets)>,
}

impl Effects {
    pub(super) fn new() -> Self {
        Self {
            bytes: Vec::new(),
            commands: 0,
            has_writes: false,
            selected: None,
            selected_before: None,
            messages: 0,
            withheld_from: Targets::empty(),
            withheld: Vec::new(),
        }
    }

    /// Adds a command. Its original bytes, if it has any, save encoding it again.
    #[inline]
    pub(super) fn stage(&mut self, db: Option<DbIndex>, args: Args<'_>, wire: Option<&[u8]>) {
        self.stage_writes(db, 1, |bytes| match wire {
            Some(wire) => bytes.extend_from_slice(wire),
            None => write_command(bytes, args),
        });
    }

    pub(super) fn stage_rewrite(&mut self, db: DbIndex, rewrite: &mut Rewrite) {
        let commands = std::mem::take(&mut rewrite.commands);
        self.stage_writes(Some(db), commands, |bytes| bytes.extend_from_slice(&rewrite.bytes));
        rewrite.bytes.clear();
        rewrite.bytes.shrink_to(KEPT_CAPACITY);
    }

    #[inline]
    fn stage_writes(
        &mut self,
        db: Option<DbIndex>,
        count: usize,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.withheld_from.is_all() {
            return;
        }
        self.begin(db, count);
        self.has_writes = true;
        let start = self.bytes.len();
        write(&mut self.bytes);
        if !self.withheld_from.is_empty() {
            self.withheld.push((start..self.bytes.len(), self.withheld_from));
        }
    }

    /// What is staged, without the parts that are withheld from `target`.
    #[inline]
    fn for_target(&self, target: Targets) -> Cow<'_, [u8]> {
        if self.withheld.is_empty() {
            return Cow::Borrowed(&self.bytes);
        }
        let (mut kept, mut next) = (Vec::new(), 0);
        for (part, _) in self.withheld.iter().filter(|(_, from)| from.contains(target)) {
            kept.extend_from_slice(&self.bytes[next..part.start]);
            next = part.end;
        }
        kept.extend_from_slice(&self.bytes[next..]);
        kept.into()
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
        self.replication.is_recording && self.replication.role.is_master()
    }

    #[inline]
    pub(super) fn records_effects(&self) -> bool {
        (self.streams_effects() || self.is_logging()) && !self.persistence.is_replaying
    }

    /// Stages a command that changes no data.
    pub(crate) fn stage_message(&mut self, db: DbIndex, args: Args<'_>) {
        // Until it has a role, the history from its disk is not its own to continue: replicas may
        // hold other bytes at the next offsets.
        if self.is_starting() {
            return;
        }
        if self.streams_effects() && self.records_effects() && !self.effects.withheld_from.is_all()
        {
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
        if !self.keyspace.journal().removals.is_empty() {
            self.stage_each_removal();
        }
    }

    #[inline(never)]
    fn stage_each_removal(&mut self) {
        let removals = std::mem::take(&mut self.keyspace.journal().removals);
        if !self.records_effects() {
            return;
        }
        for removal in &removals {
            let (name, fields): (&[u8], &[_]) = match &removal.cause {
                Cause::Expired => (deletion(self.config.lazy_expire), &[]),
                Cause::Evicted => (deletion(self.config.lazy_eviction), &[]),
                Cause::FieldsExpired(fields) => (b"HDEL", fields),
            };
            let fields = fields.iter().map(Vec::as_slice);
            let args: Vec<&[u8]> = [name, &removal.key].into_iter().chain(fields).collect();
            self.effects.begin(Some(removal.db), 1);
            write_command(&mut self.effects.bytes, &args);
        }
    }

    /// Makes all that is staged one atomic step of the stream.
    #[inline]
    pub(crate) fn commit(&mut self, writer: Option<ClientId>) {
        self.stage_removals();
        if self.effects.commands > 0 {
            self.commit_staged(writer);
        }
    }

    #[inline(never)]
    fn commit_staged(&mut self, writer: Option<ClientId>) {
        let effects = std::mem::replace(&mut self.effects, Effects::new());
        let is_transaction = effects.commands > 1 && effects.has_writes;
        let [open, close] = if is_transaction { [MULTI, EXEC] } else { [&[][..]; 2] };
        if self.streams_effects() {
            let parts = [open, &effects.for_target(Targets::REPLICAS), close];
            let parts = parts.iter().filter(|part| !part.is_empty());
            parts.for_each(|part| self.replication.backlog.append(part));
        }
        if effects.messages < effects.commands && self.is_logging() {
            let parts = [open, &effects.for_target(Targets::AOF), close];
            let selection = (effects.selected_before, effects.selected);
            self.append_to_log(&parts, selection, effects.withheld.is_empty());
        }
        let Effects { mut bytes, selected, .. } = effects;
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
