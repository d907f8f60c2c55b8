//! A copy of the log for the system logger: the `syslog-*` directives.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::OnceLock;

use crate::log::Level;

/// The values of `syslog-facility`, with their numbers.
pub const FACILITIES: &[(&str, u8)] = &[
    ("user", 1),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
];

static SYSLOG: OnceLock<Syslog> = OnceLock::new();

/// Sends every later log line to the system logger too.
pub fn enable(ident: &str, facility: u8) -> io::Result<()> {
    _ = SYSLOG.set(Syslog::new("/dev/log".into(), ident, facility)?);
    Ok(())
}

pub(crate) fn send(level: Level, message: &str) {
    if let Some(syslog) = SYSLOG.get() {
        syslog.send(level, message);
    }
}

struct Syslog {
    socket: UnixDatagram,
    path: PathBuf,
    ident: String,
    facility: u8,
}

impl Syslog {
    fn new(path: PathBuf, ident: &str, facility: u8) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, path, ident: ident.escape_debug().to_string(), facility })
    }

    /// A logger that is absent or behind loses the line. It must not hold the daemon up.
    fn send(&self, level: Level, message: &str) {
        let severity = match level {
            Level::Debug => 7,
            Level::Verbose => 6,
            Level::Notice => 5,
            Level::Warning | Level::Nothing => 4,
        };
        let line = format!(
            "<{}>{}[{}]: {message}",
            self.facility * 8 + severity,
            self.ident,
            std::process::id()
        );
        _ = self.socket.send_to(line.as_bytes(), &self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_carries_its_priority_and_sender() {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut line) = (dir.path().join("log"), [0; 64]);
        let logger = UnixDatagram::bind(&path).unwrap();
        Syslog::new(path, "sentinel", 16).unwrap().send(Level::Warning, "+tilt");
        let length = logger.recv(&mut line).unwrap();
        assert_eq!(
            line[..length],
            *format!("<132>sentinel[{}]: +tilt", std::process::id()).as_bytes()
        );
    }
}
