//! What a command is: its declaration, its arguments, and what its handler is given.

pub(crate) mod args;
mod call;
mod error;
pub(crate) mod grammar;
pub(crate) mod keys;
mod names;
#[cfg(test)]
mod reference;
mod spec;
mod table;

pub(crate) use self::call::{Block, Call, Rewrite, Session, deletion};
pub(crate) use self::error::{Error, Outcome};
pub(crate) use self::names::Names;
pub(crate) use self::spec::{Family, Flag, Flags, Handler, Spec};
pub(crate) use self::table::{Command, HELLO_CHANNEL, all};

/// A command's name, then its arguments. Their number was checked against its arity.
pub(crate) type Args<'a> = &'a [&'a [u8]];

/// What a file of commands needs.
pub(crate) mod prelude {
    pub(crate) use picket_daemon::acl::Categories;
    pub(crate) use picket_resp::Reply;
    pub(crate) use picket_resp::number::Digits;
    pub(crate) use picket_store::{Class, Event, UnixMillis};

    pub(crate) use super::Flag::*;
    pub(crate) use super::args::{self, Arg, Options};
    pub(crate) use super::keys::{self, Access};
    pub(crate) use super::spec::{container, data, help, server};
    pub(crate) use super::{Args, Call, Error, Family, Outcome, Session, deletion};
}
