//! The commands with which an operator inspects and manages one server.

pub(super) mod absent;
pub(super) mod acl;
pub(super) mod command;
pub(super) mod config;
pub(super) mod debug;
pub(super) mod lifecycle;
pub(super) mod memory;
pub(super) mod observe;
