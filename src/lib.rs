//! Failover drills from a Rust test.
//!
//! A [`Drill`] starts a real group of servers and sentinels, injects faults and judges what clients
//! saw, just as `picket drill` does. [`Drill::run_with`] also runs your own code against the group.
//!
//! ```no_run
//! # fn place_order(_: &[std::net::SocketAddr], _: &str) -> std::io::Result<()> { Ok(()) }
//! let report = picket::Drill::builtin("master-crash")?
//!     .server("redis-server")
//!     .sentinel("redis-sentinel")
//!     .expect("max_outage", "5s")
//!     .run_with(|group| -> std::io::Result<()> {
//!         while !group.is_over() {
//!             place_order(group.sentinels(), group.name())?;
//!         }
//!         Ok(())
//!     })?;
//! assert!(report.passed(), "{report}");
//! # Ok::<(), picket::Error>(())
//! ```
//!
//! Drills take free ports, so tests can run them in parallel, and no process outlives the test.
//! `docs/drills.md` describes drill files and verdicts.

#[doc(hidden)]
pub mod alias;
#[doc(hidden)]
pub mod builtin;
mod drill;

pub use drill::{Drill, Error, Group, Report};
