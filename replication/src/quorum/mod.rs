//! Who may be master, whom a replica may follow, and when a write is confirmed.
//!
//! Sentinels decide when to fail over and whom to try. Safety rests on the servers alone, by these
//! rules, and depends on no clock:
//!
//! 1. **Fence.** A server that is given an epoch above its promise stores it, stops leading and
//!    following, and only then answers with its rank.
//! 2. **Rank.** A voter is promoted once a majority of its own voters, itself among them, has
//!    answered that epoch with a rank no higher than its own.
//! 3. **Marker.** A new master first appends its membership record. Nothing is confirmed until a
//!    majority has it.
//! 4. **Confirm.** An offset is confirmed when a majority of voters acknowledges it.
//! 5. **Recover.** A server that restarts without a log known to be complete does not count in a
//!    fence until it has caught up with a master.
//! 6. **Never resume.** A master that restarts is not master.
//! 7. **One change at a time.** Voters change by one, and only once the last membership record is
//!    confirmed.
//!
//! A [`Member`] is one server's part in this. Its host does the I/O, and must store
//! [`Member::unsaved`] before it sends anything that came after.

mod answer;
mod identity;
mod ids;
mod leadership;
mod member;
mod membership;
mod offer;
mod seating;
#[cfg(test)]
mod tests;

pub use self::answer::{Answer, Rank, Verdict, judge};
pub use self::identity::{GroupLayout, Identity, LogState};
pub use self::ids::{Epoch, GenerationId, GroupId, NodeId};
pub use self::member::{Adoption, Announcement, Holdings, Member, NotPromoted, Promotion, Wait};
pub use self::membership::{Membership, VoterSet};
pub use self::offer::{Applicant, Consent, Objection, Offer, QuorumRole};
pub use self::seating::{Attendance, Follower, SeatReport};

/// A rule that a simulation switches off, to show that its checks notice.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Fence,
    StoredPromise,
    Rank,
    EpochInRank,
    Marker,
    Confirm,
    Recover,
    NeverResume,
    OneChange,
}

fn majority(voters: usize) -> usize {
    voters / 2 + 1
}
