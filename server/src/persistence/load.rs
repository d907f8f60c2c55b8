//! Loading RDB data. It is read on another thread into a dataset of its own, which then replaces
//! the keyspace in one step, so a load that fails changes nothing.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use picket_daemon::files;
use picket_lua::Libraries;
use picket_store::rdb::{self, LoadOptions, Loaded};
use picket_store::{Dataset, UnixMillis};

use super::log::{Bookmark, Entrance, Folder, Replayed, replay};
use super::snapshot::key_delay;
use crate::engine::{Engine, Shared};
use crate::replication::Resumption;
use crate::scripting::compile_libraries;

/// Redis first turns to its clients after loading this much.
const SHORT_LOAD: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoadKind {
    /// From disk, as the server starts.
    Start,
    /// From the master, while clients get `LOADING`.
    Sync,
    /// From the master, while clients go on reading the old data.
    Behind,
}

pub(crate) struct Loading {
    pub(crate) kind: LoadKind,
    pub(crate) started: Instant,
    pub(crate) started_at: UnixMillis,
    /// Zero if it is not known.
    pub(crate) total_bytes: u64,
    loaded_bytes: Arc<AtomicU64>,
}

impl Loading {
    pub(crate) fn loaded_bytes(&self) -> u64 {
        self.loaded_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn set_loaded_bytes(&self, bytes: u64) {
        self.loaded_bytes.store(bytes, Ordering::Relaxed);
    }
}

/// All that a load needs, so that it can run outside the engine.
pub(crate) struct Loader {
    dataset: Dataset,
    options: LoadOptions,
    key_delay: i32,
    loaded_bytes: Arc<AtomicU64>,
}

/// A snapshot that is ready to be installed.
pub(crate) struct Image {
    pub(crate) rdb: Loaded,
    libraries: Option<Box<Libraries>>,
}

impl Loader {
    pub(crate) fn run(self, source: impl Read) -> Result<Image, String> {
        self.load(source).map_err(|(problem, offset)| format!("{problem} (at offset {offset})"))
    }

    /// As `run`, with the offset apart from the error.
    pub(super) fn load(self, source: impl Read) -> Result<Image, (String, u64)> {
        let loaded = rdb::load(source, self.dataset, &self.options, |offset| {
            self.loaded_bytes.store(offset, Ordering::Relaxed);
            key_delay(self.key_delay).into_iter().for_each(std::thread::sleep);
        });
        Image::of(loaded.map_err(|error| (error.problem.to_string(), error.offset))?)
    }
}

impl Image {
    /// Compiles the libraries of RDB data. An error comes with the offset of the data's end.
    pub(super) fn of(rdb: Loaded) -> Result<Self, (String, u64)> {
        let libraries = compile_libraries(&rdb.libraries).map_err(|cause| (cause, rdb.size))?;
        Ok(Self { rdb, libraries })
    }
}

impl Engine {
    pub(crate) fn loader(&self, drop_expired: bool) -> Loader {
        let (tuning, usage_policy) = (self.config.tuning.clone(), self.config.usage_policy());
        Loader {
            dataset: self.keyspace.blank_dataset(),
            options: LoadOptions { tuning, usage_policy, now: self.clock.now, drop_expired },
            key_delay: self.config.key_load_delay,
            loaded_bytes: self
                .persistence
                .loading
                .as_ref()
                .map(|loading| loading.loaded_bytes.clone())
                .unwrap_or_default(),
        }
    }

    pub(crate) fn begin_loading(&mut self, kind: LoadKind, total_bytes: u64) -> Loader {
        // A replica keeps expired keys until its master deletes them.
        let loader = self.loader(self.starts_as_master());
        let (started, started_at) = (self.clock.instant, self.clock.now);
        let loaded_bytes = loader.loaded_bytes.clone();
        self.persistence.loading =
            Some(Loading { kind, started, started_at, total_bytes, loaded_bytes });
        loader
    }

    /// Whether new clients should wait for the start to end, rather than get `LOADING`. Scripts that
    /// take an open port for a ready server work with Redis as long as there is little to load.
    pub(crate) fn is_about_to_be_ready(&self) -> bool {
        let is_short = |it: &Loading| it.kind == LoadKind::Start && it.total_bytes < SHORT_LOAD;
        self.persistence.loading.as_ref().is_some_and(is_short)
            && self.config.key_load_delay == 0
            && self.scripting.running.is_none()
    }

    pub(crate) fn starts_as_master(&self) -> bool {
        self.config.replicaof.is_none() && !self.must_await_sentinel()
    }

    /// Adds to an image the keys and libraries that it lacks. Without `may_overlap` it must lack all.
    pub(crate) fn with_present_data(
        &self,
        mut image: Image,
        may_overlap: bool,
    ) -> Result<Image, String> {
        let (mut overlaps, mut sources) = (false, image.rdb.libraries.clone());
        for db in self.keyspace.indexes() {
            for entry in self.keyspace.entries(db) {
                overlaps |= !image.rdb.dataset.insert(db, entry.clone(), entry.usage());
            }
        }
        for source in &self.scripting.sources {
            let name = picket_lua::library_name(source).ok();
            let is_loaded =
                sources.iter().any(|other| picket_lua::library_name(other).ok() == name);
            overlaps |= is_loaded;
            sources.extend((!is_loaded).then(|| source.to_vec()));
        }
        if overlaps && !may_overlap {
            return Err("it has a key or a library that exists".into());
        }
        Ok(Image { libraries: compile_libraries(&sources)?, ..image })
    }

    /// Replaces all data with what was loaded.
    pub(crate) fn install(&mut self, Image { rdb: loaded, libraries }: Image) {
        self.install_libraries(libraries);
        if self.is_starting() {
            self.durability.member.replay(crate::durability::membership_of(&loaded));
        }
        self.persistence.last_load = (loaded.keys, loaded.expired);
        let all: Vec<_> = self.keyspace.indexes().collect();
        self.change_databases(&all, |keyspace| keyspace.replace(loaded.dataset));
    }
}

/// Loads what is on disk, then takes up the configured role. A file that cannot be loaded is an
/// error: starting empty would soon overwrite it.
pub(crate) async fn load_at_start(engine: &Shared) -> Result<(), String> {
    let loading = engine.clone();
    let replayed = tokio::task::spawn_blocking(move || load_from_disk(&loading))
        .await
        .map_err(|error| error.to_string())??;
    let mut engine = engine.lock();
    // Opening the log removes the evidence of a loss, so the state file must record it first.
    engine.restore_vote(replayed.as_ref().map(|log| log.integrity));
    if engine.config.appendonly {
        engine.open_log(replayed.as_ref())?;
    }
    if replayed.is_some() {
        engine.persistence.saved_writes = engine.keyspace.journal().writes();
    }
    engine.stats.commands.fill(Default::default());
    engine.take_up_role();
    engine.persistence.loading = None;
    engine.end_batch();
    Ok(())
}

/// Loads the log or the RDB file, whichever the config prefers, or else the other.
fn load_from_disk(engine: &Shared) -> Result<Option<Replayed>, String> {
    let (folder, rdb, prefers_log) = {
        let config = &engine.lock().config;
        (Folder::of(config), config.rdb_path(), config.appendonly)
    };
    let has_rdb =
        rdb.try_exists().map_err(|error| format!("Cannot load {}: {error}", rdb.display()))?;
    let started = Instant::now();
    let log = if prefers_log || !has_rdb { folder.find_log()? } else { None };
    let mut replayed = None;
    if let Some(layout) = log {
        if !prefers_log {
            tracing::warn!(
                "appendonly is off, but there is no RDB file: loading {} rather than starting empty",
                folder.path.display()
            );
        }
        let replayed = replayed.insert(replay(Entrance::Shared(engine), layout)?);
        engine.lock().assess_log(replayed);
        tracing::info!(
            "DB loaded from append only file: {:.3} seconds",
            started.elapsed().as_secs_f64()
        );
    } else if has_rdb {
        load_rdb(engine, &rdb)
            .map_err(|error| format!("Cannot load {}: {error}", rdb.display()))?;
        tracing::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
    }
    // Not before: after a load that fails, the operator should find all as it was.
    rdb.parent().into_iter().chain([&*folder.path]).for_each(files::remove_leftovers);
    Ok(replayed)
}

fn load_rdb(engine: &Shared, path: &Path) -> Result<(), String> {
    let file = File::open(path).map_err(|error| error.to_string())?;
    let loader = engine
        .lock()
        .begin_loading(LoadKind::Start, file.metadata().map_or(0, |facts| facts.len()));
    let mut image = loader.run(file)?;
    let loaded = &mut image.rdb;
    tracing::info!(
        "Done loading RDB, keys loaded: {}, keys expired: {}.",
        loaded.keys,
        loaded.expired
    );
    let mut engine = engine.lock();
    Bookmark::of(loaded)
        .into_iter()
        .for_each(|bookmark| engine.resume_history(Resumption::at(bookmark)));
    // Replicas that continue from the file still have the keys that it left out.
    for (db, key) in std::mem::take(&mut loaded.expired_keys) {
        engine.stage(Some(db), &[b"DEL", &key]);
        engine.commit(None);
    }
    engine.install(image);
    engine.persistence.saved_writes = engine.keyspace.journal().writes();
    Ok(())
}
