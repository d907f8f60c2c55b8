//! Loading RDB data. It is read on another thread into a dataset of its own, which then replaces
//! the keyspace in one step, so a load that fails changes nothing.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use picket_store::rdb::{self, LoadOptions, Loaded};
use picket_store::{Dataset, UnixMillis};

use super::snapshot::key_delay;
use crate::engine::{Engine, Shared};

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
}

/// All that a load needs, so that it can run outside the engine.
pub(crate) struct Loader {
    dataset: Dataset,
    options: LoadOptions,
    key_delay: i32,
    loaded_bytes: Arc<AtomicU64>,
}

impl Loader {
    pub(crate) fn run(self, source: impl Read) -> Result<Loaded, String> {
        let loaded = rdb::load(source, self.dataset, &self.options, |offset| {
            self.loaded_bytes.store(offset, Ordering::Relaxed);
            key_delay(self.key_delay).into_iter().for_each(std::thread::sleep);
        });
        match loaded {
            Ok(loaded) if !loaded.libraries.is_empty() => {
                Err("it holds functions, which Picket cannot run".into())
            }
            outcome => outcome.map_err(|error| error.to_string()),
        }
    }
}

impl Engine {
    pub(crate) fn loader(&self, drop_expired: bool) -> Loader {
        let (tuning, usage_policy) = (self.config.tuning.clone(), self.config.usage_policy());
        Loader {
            dataset: self.keyspace.blank_dataset(),
            options: LoadOptions { tuning, usage_policy, now: self.clock.now, drop_expired },
            key_delay: self.config.key_load_delay,
            loaded_bytes: Arc::default(),
        }
    }

    pub(crate) fn begin_loading(&mut self, kind: LoadKind, total_bytes: u64) -> Loader {
        // A replica keeps expired keys until its master deletes them.
        let loader = self.loader(self.config.replicaof.is_none());
        let (started, started_at) = (self.clock.instant, self.clock.now);
        let loaded_bytes = loader.loaded_bytes.clone();
        self.persistence.loading =
            Some(Loading { kind, started, started_at, total_bytes, loaded_bytes });
        loader
    }

    /// Replaces all data with what was loaded.
    pub(crate) fn install(&mut self, loaded: Loaded) {
        self.persistence.last_load = (loaded.keys, loaded.expired);
        let all: Vec<_> = self.keyspace.indexes().collect();
        self.change_databases(&all, |keyspace| keyspace.replace(loaded.dataset));
    }
}

/// Loads what is on disk, then takes up the configured role. A file that cannot be loaded is an
/// error: starting empty would soon overwrite it.
pub(crate) async fn load_at_start(engine: &Shared) -> Result<(), String> {
    let path = engine.lock().config.rdb_path();
    let failed = |error: &dyn std::fmt::Display| format!("Cannot load {}: {error}", path.display());
    match File::open(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(failed(&error)),
        Ok(file) => {
            let (started, size) = (Instant::now(), file.metadata().map_or(0, |facts| facts.len()));
            let loader = engine.lock().begin_loading(LoadKind::Start, size);
            let loaded = tokio::task::spawn_blocking(|| loader.run(file)).await;
            let loaded = loaded.map_err(|error| failed(&error))?.map_err(|error| failed(&error))?;
            tracing::info!(
                "Done loading RDB, keys loaded: {}, keys expired: {}.",
                loaded.keys,
                loaded.expired
            );
            tracing::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
            let mut engine = engine.lock();
            engine.resume_history(&loaded);
            engine.install(loaded);
        }
    }
    let mut engine = engine.lock();
    engine.persistence.loading = None;
    if let Some(master) = engine.config.replicaof.clone() {
        engine.follow(master);
    }
    Ok(())
}
