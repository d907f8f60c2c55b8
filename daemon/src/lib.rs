//! What Picket's two daemons share.
//!
//! Internal to Picket: this API may change in any release.

pub mod acl;
pub mod config;
pub mod files;
pub mod glob;
pub mod http;
pub mod log;
pub mod net;
pub mod process;
pub mod pubsub;
pub mod spelling;
pub mod syslog;
pub mod systemd;
pub mod text;
pub mod tls;

/// Picket's own version.
pub const PICKET_VERSION: &str = env!("CARGO_PKG_VERSION");

/// The Redis release whose behaviour both daemons match. Clients choose commands by it.
pub const REDIS_VERSION: &str = "7.2.4";
