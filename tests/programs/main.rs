//! Tests of whole programs, run as real processes. They share one binary, since each costs a link.

#![allow(clippy::unwrap_used, reason = "a helper that panics fails its test, as it should")]

mod access;
mod clients;
mod confirmation;
mod crashes;
mod differential;
mod drill_builtin;
mod drill_command;
mod drill_packet_loss;
mod drill_switchover;
mod eviction;
mod failover;
mod full_disk;
mod guards;
mod interop;
mod io_threads;
mod launcher;
mod log_faults;
mod migration;
mod open_files;
mod operating;
mod peer_files;
mod persistence;
mod promises;
mod quorum;
mod released;
mod replica_settings;
mod replicated_effects;
mod replication;
mod rewritten_configs;
mod scripts;
mod sentinel;
mod server;
pub mod support;
mod topology;
mod up;
