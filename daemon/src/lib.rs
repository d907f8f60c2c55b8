//! What Picket's two daemons share.
//!
//! Internal to Picket: this API may change in any release.
