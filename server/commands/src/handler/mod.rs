//! What a command is: its declaration, its arguments, and what its handler is given.

pub mod args;
mod call;
mod error;
mod flags;
pub mod grammar;
pub mod keys;
mod spec;

pub use self::call::{Block, Call, Rewrite, Settings, deletion};
pub use self::error::{Error, Outcome};
pub use self::flags::Flags;
pub use self::spec::{Declaration, Family, Handler, Spec};

/// A command's name, then its arguments. Their number was checked against its arity.
pub type Args<'a> = &'a [&'a [u8]];

/// What a file of commands needs.
pub mod prelude {
    pub use picket_daemon_core::acl::Categories;
    pub use picket_resp::Reply;
    pub use picket_resp::number::Digits;
    pub use picket_store::{Class, Event, UnixMillis};

    pub use super::args::{self, Arg, Options};
    pub use super::keys::{self, Access};
    pub use super::spec::{container, data, help};
    pub use super::{Args, Call, Error, Family, Flags, Outcome, deletion};
}
