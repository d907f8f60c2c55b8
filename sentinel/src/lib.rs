//! Picket's Sentinel: its sockets, files, scripts and commands.
//!
//! Internal to Picket: this API may change in any release.
