//! The logic that Picket's two daemons share. It has no socket, file or clock.
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod acl;
pub mod config;
pub mod glob;
pub mod pubsub;
pub mod spelling;
pub mod text;
