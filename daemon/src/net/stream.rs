//! A connection of any transport.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsStream;

/// One end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// An address and port.
    Tcp(SocketAddr),
    /// The path of the listening socket, which stands for both ends.
    Unix(PathBuf),
}

impl Endpoint {
    /// Whether this end is certainly on the same machine.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }
}

/// As `CLIENT LIST` shows it.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "{}:0", path.display()),
        }
    }
}

/// An open connection.
#[derive(Debug)]
#[expect(missing_docs, reason = "self-explanatory")]
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    /// Buffers what is written, so a write must be followed by a flush.
    Tls(Box<TlsStream<TcpStream>>),
}

/// Evaluates the same expression for whichever transport is inside.
macro_rules! with_transport {
    ($stream:expr, $inner:ident => $body:expr) => {
        match $stream {
            Stream::Tcp($inner) => $body,
            Stream::Unix($inner) => $body,
            Stream::Tls($inner) => $body,
        }
    };
}

impl Stream {
    /// The other end, then ours.
    pub fn endpoints(&self) -> io::Result<(Endpoint, Endpoint)> {
        let socket = SockRef::from(self);
        let (peer, local) = (socket.peer_addr()?, socket.local_addr()?);
        if let (Some(peer), Some(local)) = (peer.as_socket(), local.as_socket()) {
            return Ok((Endpoint::Tcp(peer), Endpoint::Tcp(local)));
        }
        let path = Endpoint::Unix(local.as_pathname().map(Into::into).unwrap_or_default());
        Ok((path.clone(), path))
    }

    /// Probes a silent TCP peer after `idle`, and gives it up after about twice that.
    pub fn keep_alive(&self, idle: Duration) -> io::Result<()> {
        if matches!(self, Self::Unix(_)) || idle.is_zero() {
            return Ok(());
        }
        let interval = (idle / 3).max(Duration::from_secs(1));
        let probes = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
        SockRef::from(self).set_tcp_keepalive(&probes)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(stream) => stream.as_fd(),
            Self::Unix(stream) => stream.as_fd(),
            Self::Tls(stream) => stream.get_ref().0.as_fd(),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        with_transport!(self.get_mut(), inner => Pin::new(inner).poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        with_transport!(self.get_mut(), inner => Pin::new(inner).poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        with_transport!(self.get_mut(), inner => Pin::new(inner).poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        with_transport!(self.get_mut(), inner => Pin::new(inner).poll_shutdown(cx))
    }
}
