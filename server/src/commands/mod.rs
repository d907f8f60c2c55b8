//! The commands, a family to a file. Each file declares its commands above their handlers.

mod absent;
mod acl;
mod admin;
mod bitfield;
mod bitmaps;
mod caching;
mod client;
mod command;
mod config;
mod connection;
mod databases;
mod debug;
mod digest;
mod dump;
mod expire;
mod field_expiry;
mod geo;
mod geo_search;
mod hashes;
mod hyperloglog;
mod info;
mod keys;
mod lcs;
mod lists;
mod long_double;
mod memory;
mod migrate;
mod multi_pop;
mod observe;
mod picket;
mod pubsub;
mod replication;
mod sample;
mod scan;
mod script;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod sync;
mod transactions;
mod wait;

use picket_resp::Reply;

pub(crate) use self::client::describe as describe_client;
pub(crate) use self::info::full_info;
pub(crate) use self::sort::option_reading_any_key;
pub(crate) use self::streams::has_block_option;
pub(crate) use self::wait::NEEDS_LOG;
use crate::command::{Command, Family};

pub(crate) static FAMILIES: &[Family] = &[
    strings::FAMILY,
    bitmaps::FAMILY,
    lists::FAMILY,
    hashes::FAMILY,
    field_expiry::FAMILY,
    sets::FAMILY,
    sorted_sets::FAMILY,
    streams::FAMILY,
    hyperloglog::FAMILY,
    geo::FAMILY,
    keys::FAMILY,
    sort::FAMILY,
    expire::FAMILY,
    dump::FAMILY,
    databases::FAMILY,
    transactions::FAMILY,
    pubsub::FAMILY,
    connection::FAMILY,
    client::FAMILY,
    config::FAMILY,
    admin::FAMILY,
    acl::FAMILY,
    command::FAMILY,
    memory::FAMILY,
    observe::FAMILY,
    debug::FAMILY,
    absent::FAMILY,
    replication::FAMILY,
    wait::FAMILY,
    sync::FAMILY,
    script::FAMILY,
    picket::FAMILY,
];

/// The reply to a container's `HELP`.
pub(crate) fn write_help(container: &Command, reply: &mut Reply) {
    let mut lines = Vec::new();
    for child in container.children().iter().filter(|child| child.name != "help") {
        lines.push(format!("{} {}", child.name.to_uppercase(), child.syntax).trim_end().to_owned());
        lines.push(format!("    {}", child.summary));
    }
    reply.help(&container.name.to_uppercase(), &lines);
}
