//! Why something could not be started, asked or awaited.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something could not be started, asked or awaited.
#[derive(thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("could not {action}: {source}")]
    Io { action: String, source: io::Error },
    #[error("port {} of {} is already in use", .0.port(), .0.ip())]
    PortInUse(SocketAddr),
    #[error("{node} exited ({status}). Its log ends:\n{log}")]
    Exited { node: String, status: ExitStatus, log: String },
    #[error("{0} is not running")]
    NotRunning(String),
    #[error("{addr} answered {request} with {reply}")]
    Unexpected { addr: SocketAddr, request: String, reply: String },
    #[error("waited {waited:.1?} in vain for {what}: {reason}")]
    Timeout { what: String, waited: Duration, reason: String },
    #[error("{0}")]
    Invalid(String),
    #[error("interrupted")]
    Interrupted,
    #[error("{cause}\nThe logs are in {}", logs.display())]
    Aborted { cause: Box<Error>, logs: PathBuf },
}

impl Error {
    /// Whether the other end closed the connection.
    pub fn is_disconnection(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        matches!(self, Self::Io { source, .. }
            if matches!(source.kind(), BrokenPipe | ConnectionReset | UnexpectedEof))
    }
}

/// `unwrap` and a `main` or test that returns an error all print this, so it is the message too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Says what was being done when the system refused.
pub(crate) trait Context<T> {
    /// `action` completes "could not ...".
    fn context(self, action: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: impl fmt::Display) -> Result<T> {
        self.map_err(|source| Error::Io { action: action.to_string(), source: source.into() })
    }
}
