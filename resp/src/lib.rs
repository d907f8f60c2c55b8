//! The Redis wire protocol.
//!
//! Internal to Picket: this API may change in any release.
