//! Sockets: accepting them, and moving bytes between them and the engine.

mod connection;
mod listeners;

pub(crate) use self::connection::{Buffers, Connection, Line};
pub(crate) use self::listeners::Listeners;
