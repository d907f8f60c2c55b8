//! A safe interface to Lua's stack, and the only `unsafe` code of this crate.
//!
//! mlua's own interface makes a protected call for most operations once memory is limited, and
//! shows the errors of Rust functions to scripts as userdata, where Redis's scripts expect strings
//! and tables. Under callgrind, a script that makes 11 calls to a stub host and returns 10 strings
//! takes 42,000 instructions here, and 124,000 through mlua 0.12 (59,000 with no memory limit).
//! So we use its bindings and its build of Lua, under these rules:
//!
//! 1. **Lua never jumps over a Rust frame that owns anything.** [`Stack`] uses only raw operations,
//!    which run no metamethod, and checks their arguments. Scripts cannot make userdata, so there is
//!    no finalizer. The allocator refuses requests only while Lua's own code runs; Rust code looks at
//!    the limit after each allocation instead. That leaves these operations no way to raise an error.
//!    A [`Native`] returns its error, which is raised once its frames are gone.
//! 2. **A borrowed string stays on the stack.** It borrows the [`Stack`], or else is an argument,
//!    which a [`Native`] cannot pop.
//! 3. **No table changes during an iteration**, so Lua always finds the key to continue from.
//!
//! Code that would break a rule panics. What a script may pass to Lua's own library is not checked
//! here: that is the job of `sandbox`.
#![allow(unsafe_code)]

mod arguments;
mod callback;
mod stack;
mod state;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(crate) use callback::{Native, Position, Return};
pub(crate) use stack::{Ending, Kind, Ref, Slot, Stack};
pub(crate) use state::Vm;

/// The most memory that an interpreter can be given. Below this, no string's length overflows the
/// `int` in which Lua's libraries hold it, and no table reaches the size at which Lua raises an error.
pub const MAX_MEMORY_LIMIT: usize = (1 << 31) - 1;

/// The thread stack that must be free when a script starts.
pub const STACK_NEEDED: usize = STACK_BUDGET + 512 * 1024;

/// Recursion stops here. The rest is for Lua's parser and pattern matcher, and for the host.
const STACK_BUDGET: usize = 1024 * 1024;

/// An error, on its way to being raised in Lua.
#[derive(Debug)]
pub(crate) enum Fault {
    /// A message, to which Lua adds the script's position.
    Message(Cow<'static, str>),
    /// A complaint about the argument with this number.
    Argument(i32, Box<str>),
    /// The value on top of the stack.
    Thrown,
}

impl Fault {
    pub(crate) const MEMORY: Self = Self::Message(Cow::Borrowed("not enough memory"));

    pub(crate) fn new(message: impl Into<Cow<'static, str>>) -> Self {
        Self::Message(message.into())
    }

    pub(crate) fn argument(number: usize, complaint: impl Into<Box<str>>) -> Self {
        Self::Argument(number as i32, complaint.into())
    }

    pub(crate) fn text(&self) -> &str {
        match self {
            Self::Message(text) => text,
            Self::Argument(_, text) => text,
            Self::Thrown => "unknown error",
        }
    }
}

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;
