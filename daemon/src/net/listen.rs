//! Listening sockets.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, fs, io};

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UnixListener};

use super::Stream;

/// One word of the `bind` directive: an address, a name, `*` or `::*`, with `-` before it if it
/// may be missing from this machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    host: String,
    optional: bool,
}

impl BindAddress {
    /// Reads one word.
    pub fn new(word: &str) -> Self {
        let host = word.strip_prefix('-');
        Self { host: host.unwrap_or(word).to_owned(), optional: host.is_some() }
    }

    /// What a daemon binds when it has no `bind` line: `* -::*`.
    pub fn everywhere() -> Vec<Self> {
        vec![Self::new("*"), Self::new("-::*")]
    }

    fn resolve(&self, port: u16) -> io::Result<SocketAddr> {
        match self.host.as_str() {
            "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
            "::*" => Ok((Ipv6Addr::UNSPECIFIED, port).into()),
            // As in Redis, a name means its IPv4 address if it has one.
            host => (host, port)
                .to_socket_addrs()?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| Errno::EADDRNOTAVAIL.into()),
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

/// A socket that could not be opened.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum ListenError {
    // Test harnesses look for the words "Failed listening on port" to try another.
    #[error("Failed listening on port {port} of {host}: {source}")]
    Tcp { host: String, port: u16, source: io::Error },
    #[error("Failed opening Unix socket {}: {source}", path.display())]
    Unix { path: PathBuf, source: io::Error },
}

/// A listening socket. Opening one needs the runtime.
#[derive(Debug)]
pub struct Listener(Transport);

#[derive(Debug)]
enum Transport {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Listens on `port` of each address. Port 0 means no TCP at all.
    pub fn tcp(
        addresses: &[BindAddress],
        port: u16,
        backlog: i32,
    ) -> Result<Vec<Self>, ListenError> {
        let mut listeners = Vec::new();
        for address in addresses.iter().filter(|_| port != 0) {
            match address.resolve(port).and_then(|address| listen_tcp(address, backlog)) {
                Ok(listener) => listeners.push(listener.into()),
                Err(error) if address.optional && is_unavailable(&error) => {
                    tracing::debug!("Not listening on the optional address {address}: {error}");
                }
                Err(source) => {
                    return Err(ListenError::Tcp { host: address.host.clone(), port, source });
                }
            }
        }
        Ok(listeners)
    }

    /// Listens on a Unix socket, which is removed on drop. A `mode` of 0 leaves it to the umask.
    pub fn unix(path: &Path, mode: u32) -> Result<Self, ListenError> {
        let listen = || {
            // Only a socket is taken for a leftover: a mistyped path must not cost a file.
            if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
                fs::remove_file(path)?;
            }
            let listener =
                Self(Transport::Unix(UnixListener::bind(path)?, std::path::absolute(path)?));
            if mode != 0 {
                fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
            }
            Ok(listener)
        };
        listen().map_err(|source| ListenError::Unix { path: path.into(), source })
    }

    /// The next connection. A failure, such as running out of descriptors, is logged and waited out.
    pub async fn accept(&self) -> Stream {
        loop {
            match std::future::poll_fn(|cx| self.poll_accept(cx)).await {
                Ok(stream) => return stream,
                Err(error) => Self::recover_from(error).await,
            }
        }
    }

    /// Polls for the next connection. Pass a failure to [`recover_from`](Self::recover_from).
    pub fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        match &self.0 {
            Transport::Tcp(listener) => listener.poll_accept(cx).map_ok(|(stream, _)| {
                _ = stream.set_nodelay(true);
                Stream::Tcp(stream)
            }),
            Transport::Unix(listener, _) => {
                listener.poll_accept(cx).map_ok(|(stream, _)| Stream::Unix(stream))
            }
        }
    }

    /// Logs a failure to accept, and waits until another try is worthwhile.
    pub async fn recover_from(error: io::Error) {
        if error.kind() != io::ErrorKind::ConnectionAborted {
            tracing::warn!("Accepting client connection: {error}");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

impl From<TcpListener> for Listener {
    fn from(listener: TcpListener) -> Self {
        Self(Transport::Tcp(listener))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Transport::Unix(_, path) = &self.0 {
            _ = fs::remove_file(path);
        }
    }
}

fn listen_tcp(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    TcpListener::from_std(socket.into())
}

fn is_unavailable(error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EADDRNOTAVAIL | Errno::EAFNOSUPPORT | Errno::EPROTONOSUPPORT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_port_in_use_is_an_error_even_on_an_optional_address() {
        let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let port = taken.local_addr().unwrap().port();
        let error = Listener::tcp(&[BindAddress::new("-127.0.0.1")], port, 1).unwrap_err();
        assert!(error.to_string().starts_with(&format!("Failed listening on port {port}")));
    }

    #[tokio::test]
    async fn a_unix_socket_never_replaces_a_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(Listener::unix(file.path(), 0).is_err());
        assert!(file.path().is_file());
    }
}
