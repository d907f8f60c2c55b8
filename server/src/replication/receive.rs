//! Receiving a snapshot from the master.
//!
//! It is parsed as it arrives, into a dataset of its own. The old data and its history stay until
//! the new is whole, so a sync that is cut short leaves a replica as fit for promotion as it was.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use bytes::{Buf, Bytes};
use picket_daemon::files::Replacement;
use picket_replication::{Framing, Offset, Position, Transfer};
use tokio::sync::mpsc;

use super::link::{Link, LinkError, Wire};
use super::{LinkState, stream_db_of};
use crate::client::Peer;
use crate::config::DisklessLoad;
use crate::engine::Engine;
use crate::memory;
use crate::persistence::{Image, LoadKind, Loader, SyncingFile};

const CHUNKS_IN_FLIGHT: usize = 16;

/// The snapshot's bytes as the loading thread reads them, copied to a file on their way.
struct Source<'a> {
    chunks: mpsc::Receiver<Bytes>,
    current: Bytes,
    copy: Option<SyncingFile<'a>>,
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() {
            let Some(chunk) = self.chunks.blocking_recv() else { return Ok(0) };
            self.copy.iter_mut().try_for_each(|copy| copy.write_all(&chunk))?;
            self.current = chunk;
        }
        (&mut self.current).reader().read(buffer)
    }
}

fn load(
    loader: Loader,
    chunks: mpsc::Receiver<Bytes>,
    file: Option<PathBuf>,
) -> Result<(Image, Option<Replacement>), String> {
    let disk = |error: io::Error| format!("cannot write the RDB file: {error}");
    let file = file.map(|path| Replacement::create(&path)).transpose().map_err(disk)?;
    let copy = file.as_ref().map(|file| SyncingFile::new(file.file()));
    let mut source = Source { chunks, current: Bytes::new(), copy };
    let loaded = loader.run(&mut source)?;
    io::copy(&mut source, &mut io::sink()).map_err(disk)?;
    source.copy.iter_mut().try_for_each(Write::flush).map_err(disk)?;
    Ok((loaded, file))
}

impl Link {
    /// Receives and installs a snapshot that stands at `position`, if the master knows positions.
    pub(super) async fn receive_snapshot(
        &self,
        wire: &mut Wire,
        position: Option<Position>,
    ) -> Result<(), LinkError> {
        self.engine()?.note_transfer(0, 0, 0);
        let framing = loop {
            let line = wire.line().await?;
            if !line.is_empty() {
                let unexpected =
                    || LinkError::Load(format!("the master sent '{}'", line.escape_ascii()));
                break Framing::parse(&line).ok_or_else(unexpected)?;
            }
        };
        let total = if let Framing::Length(total) = framing { total } else { 0 };
        tracing::info!("MASTER <-> REPLICA sync: Loading DB in memory");
        let (loader, file) = self.engine()?.prepare_for_snapshot(position, total)?;
        let is_base = file.as_ref().is_some_and(|(_, is_base)| *is_base);
        let file = file.map(|(path, _)| path);
        let (sender, chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let loading = tokio::task::spawn_blocking(|| load(loader, chunks, file));
        let (mut transfer, mut fresh) = (Transfer::new(framing), 0);
        loop {
            let chunk = transfer.take(&mut wire.input);
            self.engine()?.note_transfer(transfer.received(), total, fresh);
            // The loader hangs up only when it has failed, and its error says why.
            if keeping_alive(wire, sender.send(chunk.into())).await?.is_err()
                || transfer.is_complete()
            {
                break;
            }
            fresh = wire.read().await?;
        }
        drop(sender);
        let outcome = keeping_alive(wire, loading).await?.map_err(io::Error::other)?;
        let (loaded, file) = outcome.map_err(LinkError::Load)?;
        self.engine()?.adopt_snapshot(loaded, file.map(|file| (file, is_base)), position)?;
        tracing::info!("MASTER <-> REPLICA sync: Finished with success");
        Ok(())
    }
}

/// Awaits the loader, while empty lines tell the master that we are alive.
async fn keeping_alive<T>(wire: &mut Wire, work: impl Future<Output = T>) -> Result<T, LinkError> {
    let mut work = std::pin::pin!(work);
    loop {
        let due = wire.last_sent + Duration::from_millis(500);
        match tokio::time::timeout_at(due.into(), &mut work).await {
            Ok(done) => return Ok(done),
            Err(_) => wire.send(b"\n").await?,
        }
    }
}

impl Engine {
    fn note_transfer(&mut self, received: u64, total: u64, fresh: usize) {
        self.stats.count_traffic(Peer::Master, fresh, 0);
        self.set_link_state(LinkState::Transfer { received, total, last_read: self.clock.instant });
    }

    /// Returns the loader, and where to write the snapshot too, with whether that is as the log's base.
    fn prepare_for_snapshot(
        &mut self,
        position: Option<Position>,
        total: u64,
    ) -> io::Result<(Loader, Option<(PathBuf, bool)>)> {
        let is_empty = self.keyspace.key_count() == 0;
        let is_diskless = match self.config.repl_diskless_load {
            DisklessLoad::Disabled => false,
            DisklessLoad::OnEmptyDb => is_empty,
            DisklessLoad::SwapDb => true,
        };
        // The new data is taken to be about as large as the old.
        let must_discard = !is_empty && memory::used() > memory::headroom();
        if must_discard {
            tracing::warn!(
                "There is no memory for two datasets: discarding the old before loading the new"
            );
            self.cancel_snapshot();
            self.drop_replicas();
            self.flush_databases(&self.keyspace.indexes().collect::<Vec<_>>());
            self.replication.forget_history(Offset(0));
            self.forget_membership();
            self.stage(None, &[b"FLUSHALL"]);
            self.commit(None);
            self.end_batch();
        }
        // The old data is worth serving if it is an earlier state of the new.
        let is_same_history =
            position.is_some_and(|position| position.id == self.replication.history.id);
        let kind = if is_same_history && !must_discard { LoadKind::Behind } else { LoadKind::Sync };
        let file = match &self.persistence.log {
            Some(log) => Some((log.next_base_path()?, true)),
            None => (!is_diskless).then(|| (self.config.rdb_path(), false)),
        };
        Ok((self.begin_loading(kind, total), file))
    }

    fn adopt_snapshot(
        &mut self,
        loaded: Image,
        file: Option<(Replacement, bool)>,
        position: Option<Position>,
    ) -> io::Result<()> {
        self.cancel_snapshot();
        let (base, rdb) = match file {
            Some((file, true)) => (Some(file), None),
            other => (None, other.map(|(file, _)| file)),
        };
        let is_saved = rdb.map(Replacement::commit).transpose()?.is_some();
        self.restart_log_from(base)?;
        self.drop_replicas();
        match position {
            Some(position) => self.replication.adopt(position),
            None => self.replication.forget_history(Offset(0)),
        }
        self.replication.resume_db = stream_db_of(&loaded.rdb)
            .and_then(|db| self.keyspace.index(db.0.into()))
            .unwrap_or_default();
        let is_diverged_copy = self.master_offer().is_some_and(|offer| offer.has_diverged);
        self.durability.member.note_divergence(is_diverged_copy);
        self.adopt_membership(crate::durability::membership_of(&loaded.rdb));
        self.install(loaded);
        // Whatever was there before, the data now differs from the file by all or by nothing.
        self.keyspace.journal().count_writes(1);
        if is_saved {
            self.persistence.saved_writes = self.keyspace.journal().writes();
        }
        self.persistence.loading = None;
        self.serve_blocked();
        self.end_batch();
        Ok(())
    }
}
