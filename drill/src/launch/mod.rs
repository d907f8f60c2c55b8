//! Starts servers and sentinels, Picket's or a peer's, for tests, benchmarks, drills and `picket up`.
//!
//! A [`Node`] owns a port, a directory and at most one process; a [`Group`] is a master, its
//! replicas and their sentinels. Dropping either ends its processes and removes its files, and the
//! processes end too if their owner is killed.

mod group;
mod node;
mod port;
mod process;
mod program;
mod settled;
mod workdir;

pub use group::{Group, GroupBuilder, Placement};
pub use node::{Dialer, Node, NodeBuilder, NodeKind, NodeState};
pub use port::Port;
pub use process::Process;
pub use program::Program;
pub use workdir::Workdir;

/// `word` as one word of a config file.
fn quote(word: &str) -> String {
    picket_resp::words::quote(word.as_bytes())
}
