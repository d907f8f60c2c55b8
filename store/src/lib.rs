//! Picket's keyspace, data types, snapshots and the RDB format.
//!
//! Internal to Picket: this API may change in any release.
