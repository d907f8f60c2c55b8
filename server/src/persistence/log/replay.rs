//! Loading the log.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use picket_daemon::files;
use picket_replication::Backlog;
use picket_resp::Reply;

use super::manifest::Part;
use super::reader::Record;
use super::trailer::Trailer;
use super::{Bookmark, Ending, Folder, Manifest, Reader};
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

impl Folder {
    /// The manifest of the log that is here, if there is one. A single file from before Redis 7 is
    /// first moved in, as its base.
    pub(crate) fn find_log(&self) -> Result<Option<Manifest>, String> {
        let single = self.path.with_file_name(&self.prefix);
        let upgraded = Manifest {
            base: Some(Part { name: self.prefix.clone(), sequence: 1 }),
            ..Manifest::default()
        };
        let manifest = self.read_manifest()?;
        // The manifest is written first, so a move that was cut short is finished here.
        if single.is_file()
            && manifest.as_ref().is_none_or(|found| *found == upgraded)
            && !self.path.join(&self.prefix).exists()
        {
            let upgrade = || {
                self.create()?;
                self.replace_manifest(&Manifest::default(), &upgraded)?;
                fs::rename(&single, self.path.join(&self.prefix))?;
                files::sync_directory(&self.path)
            };
            upgrade().map_err(|error| {
                format!("Cannot move {} into {}: {error}", single.display(), self.path.display())
            })?;
            tracing::info!("Successfully migrated an old-style AOF into the AOF directory");
            return Ok(Some(upgraded));
        }
        let is_part = |entry: &fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            name.starts_with(&self.prefix)
                && [".base.rdb", ".base.aof", ".incr.aof"].iter().any(|end| name.ends_with(end))
        };
        let has_parts = || {
            fs::read_dir(&self.path).into_iter().flatten().flatten().any(|entry| is_part(&entry))
        };
        if manifest.is_none() && !self.unfinished_path().exists() && has_parts() {
            return Err(format!(
                "{} is missing, though the files of a log are there. Restore it, or move them away",
                self.manifest_path().display()
            ));
        }
        Ok(manifest)
    }
}

/// Follows the trailers, to learn where the data stands and what it can of the stream's recent bytes.
struct Tracker {
    /// The last trailer, unless it had moved.
    last: Option<Resumption>,
    /// The commands since then, while they would fit in the backlog.
    since: Vec<u8>,
    has_commands_since: bool,
    backlog_size: usize,
}

impl Tracker {
    fn note_command(&mut self, wire: &[u8], has_run: bool) {
        self.has_commands_since |= has_run;
        if self.last.is_some() && self.since.len() < self.backlog_size {
            self.since.extend_from_slice(wire);
        }
    }

    fn finish(self) -> Option<Resumption> {
        let mut last = self.last?;
        // The data has at least that much, which is enough to rank it but not to continue from.
        if self.has_commands_since {
            last.bookmark.position.id = crate::replication::new_id();
            last = Resumption::at(last.bookmark);
        }
        Some(last)
    }

    fn note_annotation(&mut self, record: &Record<'_>) {
        let previous = self.last.as_ref().map(|last| last.bookmark);
        let Some(trailer) = Trailer::parse(&record.request.args(), previous) else { return };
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
        self.has_commands_since = false;
    }
}

struct Replay<'a> {
    entrance: Entrance<'a>,
    client: ClientId,
    tracker: Tracker,
    /// The bytes of the files already loaded.
    done: u64,
}

/// Loads a log into an empty keyspace, and returns where that leaves the data in its stream.
pub(crate) fn replay(
    mut entrance: Entrance<'_>,
    folder: &Folder,
    manifest: &Manifest,
) -> Result<Option<Resumption>, String> {
    let mut sizes = Vec::new();
    for path in manifest.parts().map(|part| folder.file(part)) {
        let facts = fs::metadata(&path).map_err(|error| {
            format!("The AOF file {} doesn't exist or cannot be read: {error}", path.display())
        })?;
        sizes.push(facts.len());
    }
    let (client, backlog_size) = entrance.enter(|engine| {
        engine
            .persistence
            .loading
            .iter_mut()
            .for_each(|loading| loading.total_bytes = sizes.iter().sum());
        engine.persistence.is_replaying = true;
        let client = engine.clients.add(Socket::none(), engine.clock.instant);
        client.peer = Peer::Log;
        let id = client.id;
        engine.clients.unlist(id);
        (id, engine.config.repl_backlog_size)
    });
    let tracker =
        Tracker { last: None, since: Vec::new(), has_commands_since: false, backlog_size };
    let mut replay = Replay { entrance, client, tracker, done: 0 };
    let outcome = manifest.parts().enumerate().try_for_each(|(index, part)| {
        let is_last = sizes[index + 1..].iter().all(|&size| size == 0);
        replay.load_file(&folder.file(part), index == 0, is_last)?;
        replay.done += sizes[index];
        Ok(())
    });
    replay.entrance.enter(|engine| {
        engine.remove_client(client);
        engine.persistence.is_replaying = false;
    });
    outcome.map(|()| replay.tracker.finish())
}

impl Replay<'_> {
    fn load_file(&mut self, path: &Path, is_first: bool, is_last: bool) -> Result<(), String> {
        let name = path.display();
        let unreadable = |error: io::Error| {
            format!("Unrecoverable error reading the append only file {name}: {error}")
        };
        let mut file = File::open(path).map_err(unreadable)?;
        let mut magic = Vec::new();
        file.by_ref()
            .take(5)
            .read_to_end(&mut magic)
            .and_then(|_| file.rewind())
            .map_err(unreadable)?;
        let start = if is_first && magic == b"REDIS" {
            self.load_snapshot(&file).map_err(|error| format!("Cannot load {name}: {error}"))?
        } else {
            0
        };
        file.seek(SeekFrom::Start(start)).map_err(unreadable)?;
        let mut reader = Reader::new(file, start);
        self.entrance.enter(|engine| engine.clients[self.client].db = picket_store::DbIndex(0));
        let ending = loop {
            match reader.fill().map_err(unreadable)? {
                Some(ending) => break ending,
                None => self.apply_batch(&mut reader).map_err(|(problem, place)| {
                    format!("{problem} reading the append only file {name}, at offset {place}")
                })?,
            }
        };
        let advice = format!("'picket check --repair {name}' makes a copy that ends before it");
        match ending {
            Ending::Clean => Ok(()),
            Ending::Damaged { at, .. } => Err(format!(
                "Bad file format reading the append only file {name}, at offset {at}; {advice}"
            )),
            Ending::Torn { sound }
                if is_last && self.entrance.enter(|engine| engine.config.aof_load_truncated) =>
            {
                set_tail_aside(path, sound)
                    .map_err(|error| format!("Error truncating the AOF file {name}: {error}"))
            }
            Ending::Torn { sound } => {
                let why = if is_last {
                    "aof-load-truncated is no"
                } else {
                    "the truncated file is not the last file"
                };
                Err(format!(
                    "Unexpected end of file reading the append only file {name}, at offset {sound}, and {why}; {advice}"
                ))
            }
        }
    }

    /// Loads the RDB data that a file starts with, and returns its size.
    fn load_snapshot(&mut self, file: &File) -> Result<u64, String> {
        // The commands that follow may need keys that have expired since.
        let loaded = self.entrance.enter(|engine| engine.loader(false)).run(file)?;
        let size = loaded.rdb.size;
        self.entrance.enter(|engine| {
            self.tracker.last = Bookmark::of(&loaded.rdb).map(Resumption::at);
            engine.install(loaded);
        });
        Ok(size)
    }

    /// An error comes with its place in the file.
    fn apply_batch(&mut self, reader: &mut Reader<File>) -> Result<(), (String, u64)> {
        let mut reply = Reply::default();
        let delay = self.entrance.enter(|engine| {
            let delay = key_delay(engine.config.key_load_delay);
            while let Some(record) = reader.front() {
                match record.request.wire() {
                    None => self.tracker.note_annotation(&record),
                    Some(wire) => {
                        engine
                            .replay(self.client, &record.request.args(), &mut reply)
                            .map_err(|problem| (problem, record.place))?;
                        // A transaction that is never finished changes nothing.
                        self.tracker
                            .note_command(wire, engine.clients[self.client].transaction.is_none());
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
            Ok(delay)
        })?;
        delay.into_iter().for_each(std::thread::sleep);
        Ok(())
    }
}

/// Cuts a file at `sound`, once what follows is safe in a file of its own.
fn set_tail_aside(path: &Path, sound: u64) -> io::Result<()> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let millis = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let aside = path.with_added_extension(format!("tail-{millis}"));
    file.seek(SeekFrom::Start(sound))?;
    let copy = files::Replacement::create(&aside)?;
    let size = io::copy(&mut file, &mut copy.file())?;
    copy.commit()?;
    file.set_len(sound)?;
    file.sync_all()?;
    tracing::warn!(
        "The last {size} bytes of {} are an unfinished write. They were moved to {}.",
        path.display(),
        aside.display()
    );
    tracing::warn!("AOF loaded anyway because aof-load-truncated is enabled");
    Ok(())
}
