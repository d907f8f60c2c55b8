//! Opening the log at start, and switching it on and off.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};

use picket_daemon::files;

use super::replay::Tail;
use super::{Entrance, Folder, Increment, Integrity, Log, Replayed, State, Watermark, replay};
use crate::engine::Engine;

impl Tail {
    /// Cuts the tail off. It is first copied to a file of its own, if the disk has room for that.
    fn cut(&self) -> io::Result<()> {
        let mut file = File::options().read(true).write(true).open(&self.path)?;
        let size = file.metadata()?.len().saturating_sub(self.start);
        let millis = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let aside = self.path.with_added_extension(format!("tail-{millis}"));
        let copied = files::Replacement::create(&aside).and_then(|copy| {
            file.seek(SeekFrom::Start(self.start))?;
            io::copy(&mut file, &mut copy.file())?;
            copy.commit()
        });
        file.set_len(self.start)?;
        let fate = match copied {
            Ok(()) => format!("moved to {}", aside.display()),
            Err(error) => format!("dropped, since no copy could be written: {error}"),
        };
        let name = self.path.display();
        tracing::warn!(
            "The last {size} bytes of {name} are an unfinished write. They were {fate}."
        );
        tracing::warn!("AOF loaded anyway because aof-load-truncated is enabled");
        file.sync_all()
    }
}

impl Log {
    /// Goes on appending to the files that were loaded, unless they are due to be replaced.
    fn resume(&mut self, replayed: &Replayed) -> io::Result<()> {
        replayed.tail.iter().try_for_each(Tail::cut)?;
        self.folder.move_in(&replayed.layout)?;
        if replayed.integrity >= Integrity::Repaired {
            return Err(io::Error::other("it lacks writes that it once had"));
        }
        if self.folder.unfinished_path().exists() {
            return Err(io::Error::other("the last process was about to replace it"));
        }
        match self.manifest.increments.last().cloned() {
            Some(last) => {
                // What was loaded may still be only in the kernel's cache, and so may the manifest.
                self.increment.insert(Increment::open(&self.folder, last)?).sync()?;
                files::sync_directory(&self.folder.path)?;
            }
            None => self.add_increment()?,
        }
        self.state = State::Healthy;
        self.measure();
        Ok(())
    }
}

/// Whether an error comes from how the server was set up, so that waiting would not mend it.
fn is_permanent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem)
}

impl Engine {
    /// A log that knows the files already in its folder, so that it overwrites none of them.
    pub(super) fn unopened_log(&self) -> io::Result<Log> {
        let folder = Folder::of(&self.config);
        let mut manifest = folder.read_manifest().map_err(io::Error::other)?.unwrap_or_default();
        if folder.unfinished_path().exists() {
            let leftovers = folder.unlisted(&manifest);
            manifest.history.extend(leftovers.into_iter().map(|(part, _)| part));
        }
        Ok(Log::new(folder, manifest, self.clock.instant))
    }

    /// Works out what the log that was just loaded has lost, and takes up its place in the stream
    /// if the data is really there.
    pub(crate) fn assess_log(&mut self, replayed: &mut Replayed) {
        let is_voter = self.durability.member.has_voters();
        if is_voter {
            let measured = Watermark::compare(&self.durability.watermark_path(), &replayed.layout);
            replayed.integrity = replayed.integrity.max(measured);
        }
        if replayed.integrity != Integrity::Whole {
            let why = match replayed.integrity {
                Integrity::Repaired => "was repaired, and lacks its last writes",
                Integrity::Holed => "lacks writes from before its end",
                _ => "may lack its last writes",
            };
            let outlook = if is_voter { ". This voter must catch up before it counts" } else { "" };
            tracing::warn!("The AOF {why}{outlook}.");
        }
        // As in the master's stream, a command that fails leaves a voter with other data.
        let has_diverged =
            replayed.integrity == Integrity::Holed || (is_voter && replayed.has_failed_commands);
        if let Some(resumption) = replayed.resumption.take().filter(|_| !has_diverged) {
            self.resume_history(resumption);
        }
    }

    /// At start: goes on with the log that was just loaded, or begins one with the data at hand.
    ///
    /// If a loaded log can be neither continued nor replaced, as on a full disk, it starts frozen:
    /// the server serves reads, and takes writes once a rewrite has worked.
    pub(crate) fn open_log(&mut self, replayed: Option<&Replayed>) -> Result<(), String> {
        let folder = Folder::of(&self.config);
        let failed = |error: io::Error| {
            format!("Can't open the append-only file in {}: {error}", folder.path.display())
        };
        let mut log = self.unopened_log().map_err(failed)?;
        match self.resume_or_replace(&mut log, replayed) {
            Ok(()) => {}
            Err(error) if replayed.is_none() || is_permanent(&error) => return Err(failed(error)),
            Err(error) => {
                log.freeze(error.to_string());
                log.measure();
                // What was loaded counts as a change that has yet to be synced.
                let progress = &mut self.persistence.progress;
                progress.noted.0 += 1;
                progress.changed = progress.noted;
                tracing::warn!(
                    "{}. Writes are refused until it has been rewritten.",
                    failed(error)
                );
            }
        }
        self.persistence.log = Some(log);
        Ok(())
    }

    fn resume_or_replace(&mut self, log: &mut Log, replayed: Option<&Replayed>) -> io::Result<()> {
        if let Some(replayed) = replayed {
            // A single file from before Redis 7 is in no manifest yet.
            log.manifest.base.clone_from(&replayed.layout.manifest.base);
            self.check_may_replace_log()?;
            match log.resume(replayed) {
                Err(error) if !is_permanent(&error) => {
                    tracing::warn!("The AOF cannot be continued, so it is rewritten: {error}")
                }
                outcome => return outcome,
            }
        }
        log.replace_with(|path| self.write_rdb(path, self.rdb_header()))
    }

    /// `DEBUG LOADAOF`: replaces the data with what the log holds.
    pub(crate) fn reload_log(&mut self) -> Result<(), String> {
        self.write_log();
        if self.persistence.log.as_ref().is_some_and(|log| log.state != State::Healthy) {
            return Err("the append-only file does not hold all the data yet".into());
        }
        let layout = Folder::of(&self.config).find_log()?.ok_or("there is no append-only file")?;
        self.flush_databases(&self.keyspace.indexes().collect::<Vec<_>>());
        self.install_libraries(None);
        replay(Entrance::Inside(self), layout).map(drop)
    }

    /// Switches the log on. It is established once a rewrite has given it a base.
    pub(crate) fn switch_log_on(&mut self) -> io::Result<()> {
        self.cancel_rewrite();
        self.persistence.log = Some(self.unopened_log()?);
        self.persistence.rewrites.failures = None;
        Ok(())
    }

    pub(crate) fn switch_log_off(&mut self) {
        self.commit(None);
        // A failure is logged, and there is no log left to refuse writes for.
        _ = self.sync_log_now();
        self.cancel_rewrite();
        self.persistence.log.take().iter_mut().for_each(Log::drop_draft);
        self.persistence.rewrites.is_scheduled = false;
        self.open_gate();
    }
}
