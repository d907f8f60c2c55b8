//! Launches a supervised group, injects faults and judges what clients saw.
//!
//! It knows servers and sentinels through the wire protocol alone, so it runs Redis and Valkey as
//! well as Picket.
//!
//! Internal to Picket: this API may change in any release.

pub mod client;
mod error;
pub mod launch;
pub mod wait;

pub use client::{Client, Event, Events, Info, Reply};
pub use error::{Error, Result};
pub use launch::{Group, Node, Port, Program};
