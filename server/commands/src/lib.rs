//! The commands that touch only data, and what any command is made of.
//!
//! Each module is one of the groups of `COMMAND DOCS`, and declares its commands above their handlers.
//! A handler sees a [`Call`]: one database, the time and a reply. It knows nothing of clients, roles
//! or disks. The commands that do are the server's own, and are declared with the same [`Spec`].
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod bitmaps;
mod common;
mod digest;
mod generic;
mod geo;
mod handler;
mod hashes;
mod hyperloglog;
mod lists;
mod sets;
mod sorted_sets;
mod streams;
mod strings;

pub use digest::Digest;
pub use generic::parse_db;
pub use generic::sort::option_reading_any_key;
pub use handler::*;
pub use streams::has_block_option;

/// Every command that touches only data, in the order of the reference.
pub static FAMILIES: &[Family] = &[
    strings::FAMILY,
    bitmaps::FAMILY,
    lists::FAMILY,
    hashes::FAMILY,
    hashes::field_expiry::FAMILY,
    sets::FAMILY,
    sorted_sets::FAMILY,
    streams::FAMILY,
    hyperloglog::FAMILY,
    geo::FAMILY,
    generic::FAMILY,
    generic::sort::FAMILY,
    generic::expire::FAMILY,
    generic::dump::FAMILY,
];
