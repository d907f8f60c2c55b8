//! From a request's first words to its command: the table of all commands, and their names.

#[cfg(test)]
mod key_tests;
mod names;
#[cfg(test)]
mod reference;
mod session;
mod table;

pub(crate) use self::names::Names;
pub(crate) use self::session::{Family, ServerHandler, Session, Spec};
pub(crate) use self::table::{Command, HELLO_CHANNEL, all};

/// What a file of server commands needs.
pub(crate) mod prelude {
    pub(crate) use picket_commands::prelude::*;

    pub(crate) use super::session::{Family, Session, server};
}
