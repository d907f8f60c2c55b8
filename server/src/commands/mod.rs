//! The commands that concern the server itself. Those that touch only data are in [`picket_commands`].
//!
//! Each file declares its commands above their handlers.

mod admin;
mod connection;
mod databases;
mod info;
mod migrate;
mod pubsub;
mod replication;
mod scripting;
mod transactions;

use picket_resp::Reply;

pub(crate) use self::connection::client::describe as describe_client;
pub(crate) use self::info::full_info;
pub(crate) use self::replication::wait::NEEDS_LOG;
use crate::dispatch::{Command, Family};

/// In the order of the reference, which begins with the data commands.
pub(crate) static FAMILIES: &[Family] = &[
    migrate::FAMILY,
    databases::FAMILY,
    transactions::FAMILY,
    pubsub::FAMILY,
    connection::FAMILY,
    connection::client::FAMILY,
    admin::config::FAMILY,
    admin::lifecycle::FAMILY,
    admin::acl::FAMILY,
    admin::command::FAMILY,
    admin::memory::FAMILY,
    admin::observe::FAMILY,
    admin::debug::FAMILY,
    admin::absent::FAMILY,
    replication::role::FAMILY,
    replication::wait::FAMILY,
    replication::sync::FAMILY,
    scripting::FAMILY,
    replication::picket::FAMILY,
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
