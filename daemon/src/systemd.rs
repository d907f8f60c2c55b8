//! Telling systemd how the daemon is doing: the `supervised` directive.
//!
//! The `sd-notify` crate is not used: as of 0.5 it takes `NOTIFY_SOCKET` for a path, so it cannot
//! reach the abstract sockets (`@name`) that the protocol also allows.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::{env, io};

use socket2::{Domain, SockAddr, Socket, Type};

/// The values of `supervised`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "named as in the directive")]
pub enum Supervised {
    #[default]
    No,
    Systemd,
    Auto,
    /// It has no effect.
    Upstart,
}

impl Supervised {
    /// Each value with its word in the config.
    pub const NAMES: &[(&str, Self)] = &[
        ("no", Self::No),
        ("systemd", Self::Systemd),
        ("auto", Self::Auto),
        ("upstart", Self::Upstart),
    ];

    /// Whether systemd waits to hear from this very process, which must then not detach.
    pub fn is_awaited(self) -> bool {
        self.socket().is_some()
    }

    /// Sends a change such as `READY=1`, if systemd is listening.
    pub fn notify(self, state: &str) {
        let Some(socket) = self.socket() else { return };
        if let Err(error) = send(socket, state) {
            tracing::warn!("Cannot notify systemd: {error}");
        }
    }

    fn socket(self) -> Option<OsString> {
        env::var_os("NOTIFY_SOCKET").filter(|_| matches!(self, Self::Systemd | Self::Auto))
    }
}

fn send(socket: OsString, state: &str) -> io::Result<usize> {
    let mut address = socket.into_vec();
    // A leading `@` stands for the zero byte of an abstract address.
    if let Some(first @ b'@') = address.first_mut() {
        *first = 0;
    }
    let address = SockAddr::unix(OsString::from_vec(address))?;
    Socket::new(Domain::UNIX, Type::DGRAM, None)?.send_to(state.as_bytes(), &address)
}

#[cfg(test)]
mod tests {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    use super::*;

    #[test]
    fn an_abstract_socket_is_notified() {
        let name = format!("picket-test-notify-{}", std::process::id());
        let address = SocketAddr::from_abstract_name(&name).unwrap();
        let (systemd, mut message) = (UnixDatagram::bind_addr(&address).unwrap(), [0; 16]);
        send(format!("@{name}").into(), "READY=1").unwrap();
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(&message[..length], b"READY=1");
    }
}
