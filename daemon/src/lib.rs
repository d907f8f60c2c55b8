//! What Picket's two daemons share: sockets, TLS, files, logs and the process itself. The parts that
//! need none of those are in `picket_daemon_core`.
//!
//! Internal to Picket: this API may change in any release.

pub mod config;
pub mod files;
pub mod http;
pub mod log;
pub mod net;
pub mod process;
pub mod syslog;
pub mod systemd;
pub mod tls;

pub use picket_daemon_core::{acl, glob, pubsub, spelling, text};

/// Picket's own version.
pub const PICKET_VERSION: &str = env!("CARGO_PKG_VERSION");

/// The Redis release whose behaviour both daemons match. Clients choose commands by it.
pub const REDIS_VERSION: &str = "7.2.4";
