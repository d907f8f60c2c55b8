//! The commands of replication: those of operators and clients, of replicas, and of sentinels.

pub(super) mod picket;
pub(super) mod role;
pub(super) mod sync;
pub(super) mod wait;
