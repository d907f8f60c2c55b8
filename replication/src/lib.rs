//! Replication ids, offsets, the backlog and the PSYNC handshake.
//!
//! Internal to Picket: this API may change in any release.
