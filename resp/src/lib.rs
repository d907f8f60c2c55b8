//! The Redis wire protocol.
//!
//! Where we are the server, [`Requests`] lends arguments out of the read buffer and [`Reply`]
//! writes straight into the send buffer. Where we are the client, [`link`] gives typed frames,
//! [`client`] gives values that are easier to handle, and [`info`] reads the text of `INFO`.
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod client;
pub mod info;
pub mod link;
pub mod number;
mod reply;
mod request;
pub mod words;

pub use reply::{Mark, Protocol, Reply, write_command};
pub use request::{Args, Limits, ProtocolError, Request, Requests};
