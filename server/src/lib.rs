//! Picket's data server.
//!
//! Internal to Picket: this API may change in any release.
