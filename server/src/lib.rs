//! Picket's data server.
//!
//! The [engine](engine::Engine) is one synchronous value that runs one command at a time. Each
//! connection is a task that reads and parses, takes one turn in the engine for its whole batch,
//! and writes. Whatever is slow (snapshots, loading, freeing) runs on a thread of its own and
//! enters the engine only for short steps.
//!
//! Internal to Picket: this API may change in any release.

mod client;
mod commands;
mod config;
mod dispatch;
mod durability;
mod engine;
#[doc(hidden)]
pub mod fuzz;
mod http;
mod memory;
mod net;
mod observe;
mod persistence;
mod replication;
mod scripting;
mod startup;
#[cfg(test)]
mod testing;

pub use memory::Allocator;
pub use persistence::check::{Fault, Finding, Settings, check};
pub use persistence::repair::repair;
pub use startup::main;
