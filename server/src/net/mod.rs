//! Sockets: accepting them, and moving bytes between them and the engine.

mod buffers;
mod connection;
mod descriptors;
mod listeners;
mod runtime;

pub(crate) use self::buffers::Buffers;
pub(crate) use self::connection::{Connection, Line};
pub(crate) use self::descriptors::reserve_descriptors;
pub(crate) use self::listeners::Listeners;
pub(crate) use self::runtime::runtime;
