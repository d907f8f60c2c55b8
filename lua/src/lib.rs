//! Lua 5.1 as Redis offers it: [`Scripts`] for `EVAL`, [`Libraries`] for `FCALL`, and the sandbox
//! that both run in. This crate does no I/O, and knows the server only as a [`Host`].
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod context;
mod convert;
mod flags;
mod functions;
mod host;
mod interpreter;
mod libraries;
mod registration;
mod sandbox;
mod scripts;
#[cfg(test)]
mod tests;
mod vm;

pub use flags::Flags;
pub use functions::{Function, Libraries, Library, RestorePolicy};
pub use host::{Host, LogLevel, Outcome, Permission, Supervisor, Targets, Verdict};
pub use registration::library_name;
pub use scripts::{Retention, Script, Scripts, Sha};
pub use vm::{MAX_MEMORY_LIMIT, STACK_NEEDED};

/// Why a script or library was refused. It displays as a whole error reply, code included.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("ERR {0}")]
pub struct Error(String);

impl Error {
    fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }
}
