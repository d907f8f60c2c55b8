//! Outgoing connections.

use std::io;
use std::net::{IpAddr, SocketAddr};

use tokio::net::{TcpSocket, TcpStream, lookup_host};

/// Connects to the first of a host's addresses that answers, from `source` if one is given.
///
/// A name is looked up off the runtime's threads. The caller sets the time limit.
pub async fn connect(host: &str, port: u16, source: Option<IpAddr>) -> io::Result<TcpStream> {
    connect_to_any(lookup_host((host, port)).await?, source).await
}

/// As [`connect`], for addresses that are already known.
pub async fn connect_to_any(
    addresses: impl Iterator<Item = SocketAddr>,
    source: Option<IpAddr>,
) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the host has no address in the source address's family");
    for address in addresses {
        if source.is_none_or(|source| source.is_ipv4() == address.is_ipv4()) {
            match connect_to(address, source).await {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
    }
    Err(failure)
}

async fn connect_to(address: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    // Without this, the port that we happen to be given could not be listened on by a neighbour.
    socket.set_reuseaddr(true)?;
    if let Some(source) = source {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    let stream = socket.connect(address).await?;
    // TCP lets a socket connect to itself when its own port is the unused one that it dials.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(stream)
}
