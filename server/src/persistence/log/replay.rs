//! Loading the log. It changes no file.

use std::fs::File;
use std::path::{Path, PathBuf};

use picket_commands::args::Arg;
use picket_replication::Backlog;
use picket_resp::Reply;

use super::reader::Record;
use super::scan::Fault;
use super::trailer::{Trailer, is_repair_line};
use super::{Bookmark, Consumer, Layout, LogFile, Problem, REPAIR_AUX, Reader, scan};
use crate::client::{ClientId, Peer, Socket};
use crate::engine::{Engine, Shared};
use crate::persistence::snapshot::key_delay;
use crate::replication::Resumption;

/// A way into the engine: by its lock, between clients' turns, or from inside a command.
pub(crate) enum Entrance<'a> {
    Shared(&'a Shared),
    Inside(&'a mut Engine),
}

impl Entrance<'_> {
    fn enter<R>(&mut self, work: impl FnOnce(&mut Engine) -> R) -> R {
        match self {
            Self::Shared(shared) => work(&mut shared.lock()),
            Self::Inside(engine) => work(engine),
        }
    }
}

/// What a log may have lost of the writes that it once held, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Integrity {
    /// Nothing shows a loss. A write that was cut short is none, since it was never synced.
    Whole,
    /// It may have lost its last writes.
    Shortened,
    /// A repair has cut off its last writes, and left a mark.
    Repaired,
    /// It has lost writes and kept later ones, so its data stands at no offset of any stream.
    Holed,
}

/// The end of a file, which a crash left unfinished, and which was not loaded.
pub(crate) struct Tail {
    pub(super) path: PathBuf,
    pub(super) start: u64,
}

/// What loading a log has found.
pub(crate) struct Replayed {
    /// Its files, each with the size that was loaded.
    pub(super) layout: Layout,
    pub(crate) integrity: Integrity,
    pub(super) tail: Option<Tail>,
    /// Where the data stands in its stream, by the trailers.
    pub(super) resumption: Option<Resumption>,
    pub(super) has_failed_commands: bool,
}

/// Follows the trailers, to learn where the data stands and what it can of the stream's recent bytes.
struct Tracker {
    /// The last trailer, unless it had moved.
    last: Option<Resumption>,
    /// The commands since then, while they would fit in the backlog.
    since: Vec<u8>,
    has_commands_since: bool,
    /// A replica that discards its data for a full sync logs a flush, with no trailer after it.
    has_flush_since: bool,
    backlog_size: usize,
    integrity: Integrity,
}

impl Tracker {
    fn new(backlog_size: usize) -> Self {
        Self {
            last: None,
            since: Vec::new(),
            has_commands_since: false,
            has_flush_since: false,
            backlog_size,
            integrity: Integrity::Whole,
        }
    }

    fn note_repair(&mut self) {
        self.integrity = self.integrity.max(Integrity::Repaired);
    }

    /// A server never appends to a repaired log, so whatever follows the mark follows a hole.
    fn note_record(&mut self) {
        if self.integrity == Integrity::Repaired {
            self.integrity = Integrity::Holed;
        }
    }

    fn note_command(&mut self, name: &[u8], wire: &[u8], has_run: bool) {
        self.note_record();
        self.has_commands_since |= has_run;
        self.has_flush_since |= name.is("flushall");
        if self.last.is_some() && self.since.len() < self.backlog_size {
            self.since.extend_from_slice(wire);
        }
    }

    fn finish(self) -> Option<Resumption> {
        let mut last = self.last.filter(|_| !(self.has_flush_since && self.has_commands_since))?;
        // The data has at least that much, which is enough to rank it but not to continue from.
        if self.has_commands_since {
            last.bookmark.position.id = crate::replication::new_id();
            last = Resumption::at(last.bookmark);
        }
        Some(last)
    }

    fn note_annotation(&mut self, record: &Record<'_>) {
        let (words, previous) =
            (record.request.args(), self.last.as_ref().map(|last| last.bookmark));
        if is_repair_line(&words) {
            return self.note_repair();
        }
        let Some(trailer) = Trailer::parse(&words, previous) else { return };
        self.note_record();
        let (bookmark, offset) = (trailer.bookmark, trailer.bookmark.position.offset);
        let continued =
            self.last.take().map(|last| last.backlog).filter(|backlog| {
                trailer.is_verbatim && backlog.end() + self.since.len() == offset
            });
        let backlog = continued.map_or(Backlog::new(offset), |mut backlog| {
            backlog.append(&self.since);
            while backlog.trim(self.backlog_size as u64, offset) {}
            backlog
        });
        self.last = (trailer.place == record.place).then_some(Resumption { bookmark, backlog });
        self.since.clear();
        (self.has_commands_since, self.has_flush_since) = (false, false);
    }
}

struct Replay<'a> {
    entrance: Entrance<'a>,
    client: ClientId,
    tracker: Tracker,
    /// The bytes of the files already loaded.
    done: u64,
}

/// Loads a log into an empty keyspace.
pub(crate) fn replay(mut entrance: Entrance<'_>, mut layout: Layout) -> Result<Replayed, String> {
    let total_bytes = layout.files.iter().map(|file| file.size).sum();
    let (client, backlog_size, errors_before) = entrance.enter(|engine| {
        engine.persistence.loading.iter_mut().for_each(|loading| loading.total_bytes = total_bytes);
        engine.persistence.is_replaying = true;
        let client = engine.clients.add(Socket::none(), engine.clock.instant);
        client.peer = Peer::Log;
        let id = client.id;
        engine.clients.unlist(id);
        (id, engine.config.repl_backlog_size, engine.stats.unexpected_errors)
    });
    let (mut replay, mut tail) =
        (Replay { entrance, client, tracker: Tracker::new(backlog_size), done: 0 }, None);
    let outcome = layout.files.iter_mut().try_for_each(|file| {
        if let Some(start) = replay.load_file(file, &layout.name)? {
            (tail, file.size) = (Some(Tail { path: file.path.clone(), start }), start);
        }
        replay.done += file.size;
        Ok(())
    });
    let has_failed_commands = replay.entrance.enter(|engine| {
        engine.remove_client(client);
        engine.persistence.is_replaying = false;
        engine.stats.unexpected_errors > errors_before
    });
    let (integrity, resumption) = (replay.tracker.integrity, replay.tracker.finish());
    outcome.map(|()| Replayed { layout, integrity, tail, resumption, has_failed_commands })
}

impl Replay<'_> {
    /// Returns where an unfinished tail starts, if the file has one. `log` names the whole log.
    fn load_file(&mut self, file: &LogFile, log: &Path) -> Result<Option<u64>, String> {
        let may_cut = self.entrance.enter(|engine| {
            engine.clients[self.client].db = picket_store::DbIndex(0);
            engine.config.aof_load_truncated
        });
        let name = file.path.display();
        let scanned = scan(file, may_cut, self).map_err(|error| {
            format!("Unrecoverable error reading the append only file {name}: {error}")
        })?;
        let Some(Fault { problem, offset, .. }) = scanned.fault else { return Ok(None) };
        let place = format!("reading the append only file {name}, at offset {offset}");
        let advice =
            format!("'picket check --repair {}' makes a copy that ends before it", log.display());
        match problem {
            Problem::Tail { is_garbled } => {
                let integrity = if is_garbled { Integrity::Shortened } else { Integrity::Whole };
                self.tracker.integrity = self.tracker.integrity.max(integrity);
                Ok(Some(offset))
            }
            Problem::Snapshot(cause) => {
                Err(format!("Cannot load {name}: {cause} (at offset {offset})"))
            }
            Problem::Command(cause) => Err(format!("{cause} {place}")),
            Problem::Damaged(_) => Err(format!("Bad file format {place}; {advice}")),
            Problem::Unfinished(why) => {
                Err(format!("Unexpected end of file {place}, and {why}; {advice}"))
            }
        }
    }
}

impl Consumer for Replay<'_> {
    fn snapshot(&mut self, file: &File) -> Result<u64, (String, u64)> {
        // The commands that follow may need keys that have expired since.
        let loaded = self.entrance.enter(|engine| engine.loader(false)).load(file)?;
        let size = loaded.rdb.size;
        if loaded.rdb.aux(REPAIR_AUX.0).is_some() {
            self.tracker.note_repair();
        }
        self.tracker.last = Bookmark::of(&loaded.rdb).map(Resumption::at);
        self.entrance.enter(|engine| engine.install(loaded));
        Ok(size)
    }

    fn records(&mut self, reader: &mut Reader<File>) -> Result<(), String> {
        let mut reply = Reply::default();
        let delay = self.entrance.enter(|engine| {
            let delay = key_delay(engine.config.key_load_delay);
            while let Some(record) = reader.front() {
                match record.request.wire() {
                    None => self.tracker.note_annotation(&record),
                    Some(wire) => {
                        let args = record.request.args();
                        engine.replay(self.client, &args, &mut reply)?;
                        // A transaction that is never finished changes nothing.
                        let has_run = engine.clients[self.client].transaction.is_none();
                        self.tracker.note_command(args[0], wire, has_run);
                    }
                }
                engine
                    .persistence
                    .loading
                    .iter()
                    .for_each(|loading| loading.set_loaded_bytes(self.done + record.place));
                reader.pop();
                if delay.is_some() {
                    break;
                }
            }
            engine.end_batch();
            Ok::<_, String>(delay)
        })?;
        delay.into_iter().for_each(std::thread::sleep);
        Ok(())
    }
}
