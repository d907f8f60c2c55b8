//! Launches a supervised group, injects faults and judges what clients saw.
//!
//! Internal to Picket: this API may change in any release.
