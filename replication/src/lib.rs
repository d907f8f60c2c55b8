//! Replication ids, offsets, the backlog and the PSYNC handshake.
//!
//! Nothing here has a socket, a file or a clock: bytes come in, and decisions and bytes come out.
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod backlog;
mod handshake;
mod history;
mod position;
pub mod quorum;
mod transfer;

pub use backlog::Backlog;
pub use handshake::{Credentials, Greeting, Handshake, HandshakeError, Outcome, Step};
pub use history::{History, Refusal};
pub use position::{Offset, Position, ReplicationId};
pub use transfer::{Framing, Transfer};
