//! The task that keeps a replica connected to its master.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use picket_daemon::net::{self, Stream};
use picket_replication::{Handshake, HandshakeError, Outcome, Step};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::LinkState;
use crate::config::Address;
use crate::engine::{Engine, Shared};
use crate::net::Connection;

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// The longest line that a master may send before its stream.
const MAX_LINE: usize = 16 * 1024;

#[derive(Debug, thiserror::Error)]
pub(super) enum LinkError {
    #[error("Error condition on socket for SYNC: {0}")]
    Io(#[from] io::Error),
    #[error("Timeout connecting to the MASTER, or receiving from it; see repl-timeout")]
    Timeout,
    #[error(transparent)]
    Handshake(#[from] HandshakeError),
    #[error("Failed trying to load the MASTER synchronization DB: {0}")]
    Load(String),
    #[error("Not connecting to the MASTER until the AOF can be written")]
    LogOverfull,
    #[error("Not following the master, since {0}. Our data stays as it is.")]
    Objection(#[from] picket_replication::quorum::Objection),
    #[error("another master was chosen")]
    Superseded,
}

pub(super) struct Link {
    engine: Shared,
    address: Address,
}

/// A connection to the master, before it carries the stream.
pub(super) struct Wire {
    pub(super) stream: Stream,
    pub(super) input: Vec<u8>,
    pub(super) last_sent: Instant,
    engine: Shared,
}

impl Link {
    pub(super) fn new(engine: Shared, address: Address) -> Self {
        Self { engine, address }
    }

    /// Enters the engine, unless this link has been replaced and only awaits its abort.
    pub(super) fn engine(&self) -> Result<MutexGuard<'_, Engine>, LinkError> {
        let engine = self.engine.lock();
        let is_current = engine
            .replication
            .role
            .upstream()
            .and_then(|up| up.task.as_ref())
            .is_some_and(|task| task.id() == tokio::task::id());
        if is_current { Ok(engine) } else { Err(LinkError::Superseded) }
    }

    pub(super) async fn maintain(self) {
        let (mut delay, mut last_failure) = (FIRST_RETRY, String::new());
        loop {
            if last_failure.is_empty() {
                tracing::info!("Connecting to MASTER {}", self.address);
            }
            let started = Instant::now();
            let failure =
                self.attempt().await.err().map(|error| error.to_string()).unwrap_or_default();
            {
                let Ok(mut engine) = self.engine() else { return };
                engine.persistence.loading = None;
                engine.set_link_state(LinkState::Idle);
                // A master that stays away is worth one line, not one for each attempt.
                if !failure.is_empty() && failure != last_failure {
                    tracing::warn!("{failure}");
                }
                engine.fail_hand_over();
                engine.review_shutdown();
            }
            if failure.is_empty() && started.elapsed() > LAST_RETRY {
                delay = FIRST_RETRY;
            }
            tokio::time::sleep(delay).await;
            (delay, last_failure) = ((delay * 2).min(LAST_RETRY), failure);
        }
    }

    /// Connects, synchronises, and applies the stream until the link is lost.
    async fn attempt(&self) -> Result<(), LinkError> {
        let mut wire = self.connect().await?;
        let outcome = self.shake_hands(&mut wire).await?;
        self.engine()?.complete_hand_over();
        match outcome {
            Outcome::Continue(id) => {
                tracing::info!("Successful partial resynchronization with master.");
                self.engine()?.continue_under(id);
            }
            Outcome::FullSync(position) => {
                tracing::info!("Full resync from master: {}:{}", position.id, position.offset);
                self.receive_snapshot(&mut wire, Some(position)).await?;
            }
            Outcome::LegacySync => self.receive_snapshot(&mut wire, None).await?,
        }
        let (mut connection, socket) = Connection::new(wire.stream)?;
        connection.resume_input(&wire.input);
        let id = self.engine()?.attach_master(socket);
        connection.run(&self.engine, id).await;
        Ok(())
    }

    async fn connect(&self) -> Result<Wire, LinkError> {
        let (source, tls, keep_alive) = {
            let mut engine = self.engine()?;
            if engine.is_log_overfull() {
                return Err(LinkError::LogOverfull);
            }
            engine.set_link_state(LinkState::Connecting);
            let config = &engine.config;
            let tls = engine.tls.clone().filter(|_| config.tls.replication);
            (config.bind_source_addr, tls, Duration::from_secs(config.tcp_keepalive.into()))
        };
        let connecting = net::connect(&self.address.host, self.address.port, source);
        let stream = match (within(&self.engine, connecting).await?, tls) {
            (stream, Some(tls)) => within(&self.engine, tls.connect(stream)).await?,
            (stream, None) => Stream::Tcp(stream),
        };
        stream.keep_alive(keep_alive)?;
        Ok(Wire {
            stream,
            input: Vec::new(),
            last_sent: Instant::now(),
            engine: self.engine.clone(),
        })
    }

    async fn shake_hands(&self, wire: &mut Wire) -> Result<Outcome, LinkError> {
        let mut requests = Vec::new();
        let mut handshake = {
            let mut engine = self.engine()?;
            engine.set_link_state(LinkState::Handshake);
            Handshake::begin(&engine.greeting(), &mut requests)
        };
        let mut outcome = None;
        loop {
            wire.send(&std::mem::take(&mut requests)).await?;
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
            match handshake.handle_line(&wire.line().await?, &mut requests)? {
                Step::Wait => {}
                Step::Introduced(offer) => {
                    self.engine()?.consider(offer)?;
                    handshake.request_stream(&mut requests);
                }
                Step::Decided(decided) => outcome = Some(decided),
            }
        }
    }
}

impl Wire {
    pub(super) async fn send(&mut self, bytes: &[u8]) -> Result<(), LinkError> {
        self.last_sent = Instant::now();
        within(&self.engine, self.stream.write_all(bytes)).await?;
        within(&self.engine, self.stream.flush()).await
    }

    /// Appends to `input`, and returns by how much.
    pub(super) async fn read(&mut self) -> Result<usize, LinkError> {
        self.input.reserve(128 * 1024);
        match within(&self.engine, self.stream.read_buf(&mut self.input)).await? {
            0 => Err(io::Error::other("the master closed the connection").into()),
            count => Ok(count),
        }
    }

    pub(super) async fn line(&mut self) -> Result<Vec<u8>, LinkError> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.input) {
                let line = self.input[..end].trim_ascii_end().to_vec();
                self.input.drain(..=end);
                return Ok(line);
            }
            if self.input.len() > MAX_LINE {
                return Err(io::Error::other("the master sent a line with no end").into());
            }
            self.read().await?;
        }
    }
}

/// Awaits `io` for `repl-timeout`, which an operator may change meanwhile.
async fn within<T>(
    engine: &Shared,
    io: impl Future<Output = io::Result<T>>,
) -> Result<T, LinkError> {
    let (mut io, started) = (std::pin::pin!(io), Instant::now());
    loop {
        if let Ok(done) = tokio::time::timeout(Duration::from_secs(1), &mut io).await {
            return Ok(done?);
        }
        if started.elapsed().as_secs() >= engine.lock().config.repl_timeout.into() {
            return Err(LinkError::Timeout);
        }
    }
}
