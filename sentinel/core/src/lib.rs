//! The decisions of Picket's Sentinel: detection, election and failover.
//!
//! Internal to Picket: this API may change in any release.
