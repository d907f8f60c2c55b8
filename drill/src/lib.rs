//! Launches a supervised group, injects faults and judges what clients saw.
//!
//! It knows servers and sentinels through the wire protocol alone, so it runs Redis and Valkey as
//! well as Picket.
//!
//! [`launch`] starts processes and [`client`] talks to them; tests and benchmarks need no more. A drill
//! is a [`plan`], which is [`run`] over a [`network`] while [`watch`] records what happens. Then
//! [`judge`] reads the records and [`report`] tells the result.
//!
//! Internal to Picket: this API may change in any release.

pub mod client;
mod dataset;
mod error;
pub mod judge;
pub mod launch;
pub mod network;
pub mod plan;
pub mod report;
pub mod run;
pub mod time;
pub mod wait;
pub mod watch;

pub use client::{Client, Event, Events, Info, Reply};
pub use dataset::Dataset;
pub use error::{Error, Result};
pub use launch::{Group, Node, Port, Program};
