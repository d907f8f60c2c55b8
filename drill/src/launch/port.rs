//! Ports that stay free for the process they are meant for.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use crate::error::Context;
use crate::{Error, Result};

/// A TCP port, reserved until this is dropped.
///
/// The reservation is a socket that is bound with `SO_REUSEADDR` and never listens. Linux gives
/// its port to nobody who asks for a free one, yet lets a server that names the port listen on it,
/// and refuses connections while none does. So the port is safe from parallel tests before a node
/// starts and while it is down. Other systems do not share a port in this way, and there it is
/// only known to have been free.
#[derive(Debug)]
pub struct Port {
    addr: SocketAddr,
    _reservation: Option<Socket>,
}

impl Port {
    /// Any free port of 127.0.0.1.
    pub fn any() -> Result<Self> {
        Self::reserve((Ipv4Addr::LOCALHOST, 0))
    }

    /// The given port, or with port 0 any free one of that address.
    pub fn reserve(addr: impl Into<SocketAddr>) -> Result<Self> {
        let addr = addr.into();
        let bind = || -> io::Result<Self> {
            let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&addr.into())?;
            let addr = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
            Ok(Self { addr, _reservation: cfg!(target_os = "linux").then_some(socket) })
        };
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(Error::PortInUse(addr)),
            outcome => outcome.context(format_args!("bind to {addr}")),
        }
    }

    /// The address and port.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// The port alone.
    pub fn number(&self) -> u16 {
        self.addr.port()
    }
}
