//! Sending one snapshot to all the replicas that are waiting for one.

use std::fs::File;
use std::io::{self, BufReader, Seek, Write};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use bytes::Bytes;
use picket_replication::Framing;

use super::ReplicaState;
use crate::client::Introduction;
use crate::engine::Engine;
use crate::net::Line;
use crate::persistence::Purpose;

/// How many pieces, of about 64 KiB, may wait for each replica. The slowest sets the pace.
const PIECES_IN_FLIGHT: usize = 16;

#[derive(Clone)]
pub(crate) enum Piece {
    Bytes(Bytes),
    /// All was sent. A channel that closes without this means that the snapshot failed.
    End {
        is_marked: bool,
    },
}

/// The replicas that share a snapshot. Writing fails once all of them are gone.
#[derive(Default)]
struct Audience(Vec<(SyncSender<Piece>, Arc<Line>)>);

impl Audience {
    fn send(&mut self, piece: &Piece) -> io::Result<()> {
        self.0
            .retain(|(pieces, line)| pieces.send(piece.clone()).inspect(|()| line.ring()).is_ok());
        if self.0.is_empty() { Err(io::Error::other("no replica is left")) } else { Ok(()) }
    }

    fn send_framed(
        &mut self,
        framing: Framing,
        body: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        self.write_all(&framing.opening())?;
        body(self)?;
        self.write_all(framing.closing())?;
        self.send(&Piece::End { is_marked: matches!(framing, Framing::Mark(_)) })
    }

    fn send_file(&mut self, mut file: File) -> io::Result<()> {
        file.rewind()?;
        self.send_framed(Framing::Length(file.metadata()?.len()), |audience| {
            io::copy(&mut BufReader::with_capacity(64 * 1024, file), audience).map(drop)
        })
    }
}

impl Write for Audience {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(&Piece::Bytes(Bytes::copy_from_slice(bytes))).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Audience {
    fn drop(&mut self) {
        for (pieces, line) in self.0.drain(..) {
            drop(pieces);
            line.ring();
        }
    }
}

/// What replicas must agree on to share a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    ThroughFile,
    Direct,
    DirectWithoutKeys,
}

impl Engine {
    fn route_for(&self, introduction: &Introduction) -> Route {
        match introduction {
            Introduction { functions_only: true, .. } => Route::DirectWithoutKeys,
            Introduction { reads_marked: true, .. } if self.config.repl_diskless_sync => {
                Route::Direct
            }
            _ => Route::ThroughFile,
        }
    }

    /// Starts a snapshot for the replica that has waited longest, and for all that can share it.
    /// Says whether it did.
    pub(crate) fn start_full_sync(&mut self) -> bool {
        let replicas = self.replication.replicas.iter().enumerate();
        let waiting: Vec<_> = replicas
            .filter(|(_, replica)| matches!(replica.state, ReplicaState::Waiting))
            .map(|(index, replica)| {
                (index, self.route_for(&self.clients[replica.client].introduction))
            })
            .collect();
        let Some(&(first, route)) = waiting.first() else { return false };
        let waited = self.clock.since(self.replication.replicas[first].last_heard);
        let expects_more = waited
            < Duration::from_secs(self.config.repl_diskless_sync_delay.into())
            && !(1..=waiting.len())
                .contains(&(self.config.repl_diskless_sync_max_replicas as usize));
        let may_vote = |&(index, _): &(usize, Route)| {
            let replica = &self.replication.replicas[index];
            let applicant = self.clients[replica.client].introduction.applicant;
            applicant.is_some_and(|applicant| applicant.may_vote) || self.is_voter(replica)
        };
        // Clients may be waiting for its vote, or for its promotion.
        let is_urgent = self.config.is_quorum && waiting.iter().any(may_vote);
        if route == Route::Direct && expects_more && !is_urgent {
            return false;
        }
        let mut audience = Audience::default();
        for (index, _) in waiting.into_iter().filter(|(_, other)| *other == route) {
            audience.0.push(self.seat_replica(index));
        }
        if route == Route::ThroughFile {
            tracing::info!("Starting BGSAVE for SYNC with target: disk");
            let (purpose, path) = (self.file_purpose(), self.config.rdb_path());
            self.begin_snapshot(purpose, move |snapshot| {
                let file = snapshot.write_file(&path);
                snapshot.finish(&file);
                // A failure reaches each replica as a closed channel.
                _ = file.and_then(|file| audience.send_file(file));
            });
        } else {
            tracing::info!("Starting BGSAVE for SYNC with target: replicas sockets");
            self.begin_snapshot(Purpose::Transfer, move |snapshot| {
                let write = |audience: &mut Audience| {
                    snapshot.write_to(audience, route == Route::Direct).map(drop)
                };
                let outcome = audience.send_framed(Framing::random_mark(&mut rand::rng()), write);
                drop(audience);
                snapshot.finish(&outcome);
            });
        }
        // The new replicas do not know which database the stream is in.
        if self.replication.role.is_master() {
            self.effects.selected = None;
        }
        true
    }

    /// Ties a waiting replica to the snapshot that is about to begin.
    fn seat_replica(&mut self, index: usize) -> (SyncSender<Piece>, Arc<Line>) {
        let (id, offset) = (self.replication.history.id, self.replication.offset());
        let (sender, pieces) = sync_channel(PIECES_IN_FLIGHT);
        let replica = &mut self.replication.replicas[index];
        (replica.state, replica.cursor) = (ReplicaState::Preparing(pieces), offset);
        replica.may_spill = self.config.repl_spill_limit > 0;
        let client = &mut self.clients[replica.client];
        if replica.uses_psync {
            client.outbox.status(format!("FULLRESYNC {id} {offset}"));
            client.wake();
        }
        (sender, client.socket.line.clone())
    }
}
