//! The listening sockets, which `CONFIG SET` can replace.

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use picket_daemon::net::{ListenError, Listener, Place, Places, Stream};
use tokio::io::AsyncWriteExt;
use tokio::task::AbortHandle;

use super::Connection;
use super::descriptors::max_connections;
use crate::config::Config;
use crate::engine::Shared;

/// A socket and the task that accepts on it. The task holds the socket only while polling it, so
/// dropping this frees the port at once.
struct Open {
    _listener: Arc<Listener>,
    task: AbortHandle,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Default)]
pub(crate) struct Listeners {
    tcp: Vec<Open>,
    tls: Vec<Open>,
    unix: Option<Open>,
    places: Places,
}

impl Listeners {
    /// Keeps connections from taking the descriptors that the server needs for itself.
    pub(crate) fn limit_connections(&self, config: &Config) {
        self.places.set_limit(max_connections(config));
    }

    /// Replaces the TCP sockets with those of `config`, with and without TLS.
    pub(crate) fn open_tcp(&mut self, config: &Config, engine: &Shared) -> Result<(), ListenError> {
        self.limit_connections(config);
        let open_all = |port, security| {
            let listeners = Listener::tcp(&config.bind, port, config.tcp_backlog)?;
            Ok(listeners
                .into_iter()
                .map(|listener| open(listener, security, &self.places, engine))
                .collect())
        };
        self.tcp.clear();
        self.tls.clear();
        self.tcp = open_all(config.port, Security::Plain)?;
        self.tls = open_all(config.tls.port, Security::Tls)?;
        Ok(())
    }

    pub(crate) fn open_unix(
        &mut self,
        config: &Config,
        engine: &Shared,
    ) -> Result<(), ListenError> {
        if let Some(path) = &config.unixsocket {
            self.unix = Some(open(
                Listener::unix(path, config.unixsocketperm)?,
                Security::Plain,
                &self.places,
                engine,
            ));
        }
        Ok(())
    }

    /// The word for each transport in use.
    pub(crate) fn transports(&self) -> Vec<&'static str> {
        let all = [
            ("tcp", !self.tcp.is_empty()),
            ("tls", !self.tls.is_empty()),
            ("unix", self.unix.is_some()),
        ];
        all.into_iter().filter(|(_, is_open)| *is_open).map(|(name, _)| name).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Security {
    Plain,
    Tls,
}

fn open(listener: Listener, security: Security, places: &Places, engine: &Shared) -> Open {
    let listener = Arc::new(listener);
    let task =
        tokio::spawn(accept(Arc::downgrade(&listener), security, places.clone(), engine.clone()))
            .abort_handle();
    Open { _listener: listener, task }
}

async fn accept(listener: Weak<Listener>, security: Security, places: Places, engine: Shared) {
    while engine.visit(|engine| engine.is_about_to_be_ready()).await {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    loop {
        let next =
            poll_fn(|cx| listener.upgrade().map_or(Poll::Pending, |open| open.poll_accept(cx)));
        match next.await {
            Ok(stream) => {
                let place = places.take().await;
                tokio::spawn(welcome(stream, place, security, engine.clone()));
            }
            Err(error) => Listener::recover_from(error).await,
        }
    }
}

async fn welcome(mut stream: Stream, place: Place, security: Security, engine: Shared) {
    let (keep_alive, tls) =
        engine.visit(|engine| (engine.config.tcp_keepalive, engine.tls.clone())).await;
    _ = stream.keep_alive(Duration::from_secs(keep_alive.into()));
    if security == Security::Tls {
        let Some(tls) = tls else { return };
        // Boxed, so that the handshake adds nothing to the size of every connection's task.
        stream = match Box::pin(tls.accept_unless_displaced(stream, &place)).await {
            Ok(stream) => stream,
            Err(error) => return tracing::debug!("Error accepting a TLS connection: {error}"),
        };
    }
    let Ok((connection, socket)) = Connection::new(stream) else { return };
    match engine.visit(|engine| engine.add_client(socket)).await {
        Ok(id) => {
            place.admit();
            connection.run(&engine, id).await;
        }
        Err(refusal) => {
            let mut stream = connection.into_stream();
            _ = stream.write_all(format!("-{refusal}\r\n").as_bytes()).await;
            _ = stream.flush().await;
        }
    }
}
