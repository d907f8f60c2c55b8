//! Whether an async master may have been replaced without being told.
//!
//! It cannot know, but it knows what that takes: most of its sentinels must have lost it, and one of
//! its replicas must have left. Either alone is no cause for doubt.

use std::time::{Duration, Instant};

/// Sentinels ping, and replicas acknowledge, at least once a second.
pub(super) const SILENCE: Duration = Duration::from_secs(3);
/// Sentinels that are in touch with a deposed master demote it within this time, stock ones too.
const TIME_TO_DEMOTE: Duration = Duration::from_secs(20);

/// How many have spoken within [`SILENCE`].
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) sentinels: usize,
    /// `None` unless the server is a master.
    pub(super) replicas: Option<usize>,
}

pub(super) struct Contact {
    /// The most that were ever heard at once.
    sentinels: usize,
    /// How many this master had when it was last sure of its role.
    replicas: usize,
    is_in_doubt: bool,
    /// Since when a replica has been missing while most sentinels were in touch.
    missing_since: Instant,
    reviewed_at: Instant,
}

impl Contact {
    pub(super) fn new(now: Instant) -> Self {
        Self { sentinels: 0, replicas: 0, is_in_doubt: false, missing_since: now, reviewed_at: now }
    }

    pub(super) fn may_be_deposed(&self) -> bool {
        self.is_in_doubt
    }

    pub(super) fn review(&mut self, now: Instant, heard: Heard) {
        // After a freeze, what has just been read may be old.
        let was_frozen = now - std::mem::replace(&mut self.reviewed_at, now) >= SILENCE;
        self.sentinels = self.sentinels.max(heard.sentinels);
        let Some(replicas) = heard.replicas.filter(|_| self.sentinels > 0) else {
            return self.settle(now, 0);
        };
        if replicas >= self.replicas && !was_frozen {
            self.settle(now, replicas);
        } else if was_frozen || heard.sentinels <= self.sentinels / 2 {
            (self.is_in_doubt, self.missing_since) = (self.replicas > 0, now);
        } else if now - self.missing_since >= TIME_TO_DEMOTE {
            self.settle(now, replicas);
        }
    }

    fn settle(&mut self, now: Instant, replicas: usize) {
        (self.replicas, self.is_in_doubt, self.missing_since) = (replicas, false, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether there is doubt after hearing so many sentinels and replicas, for so many seconds each.
    fn is_in_doubt_after(phases: &[(usize, usize, u32)]) -> bool {
        let mut now = Instant::now();
        let mut contact = Contact::new(now);
        for &(sentinels, replicas, seconds) in phases {
            for _ in 0..seconds {
                now += Duration::from_secs(1);
                contact.review(now, Heard { sentinels, replicas: Some(replicas) });
            }
        }
        contact.may_be_deposed()
    }

    #[test]
    fn doubt_takes_the_loss_of_most_sentinels_and_of_a_replica() {
        let whole = (3, 2, 1);
        assert!(!is_in_doubt_after(&[whole, (0, 2, 60)]));
        assert!(!is_in_doubt_after(&[whole, (2, 0, 5)]));
        assert!(!is_in_doubt_after(&[(0, 2, 1), (0, 0, 5)]));
        assert!(is_in_doubt_after(&[whole, (1, 1, 60)]));
        assert!(is_in_doubt_after(&[whole, (3, 1, 2), (1, 1, 1)]));
        assert!(!is_in_doubt_after(&[whole, (3, 1, 30), (1, 1, 1)]));
    }

    #[test]
    fn doubt_ends_when_the_replicas_return_or_the_sentinels_have_had_their_chance() {
        let (whole, cut_off) = ((3, 2, 1), (1, 0, 5));
        assert!(!is_in_doubt_after(&[whole, cut_off, (1, 2, 1)]));
        assert!(is_in_doubt_after(&[whole, cut_off, (3, 1, 19)]));
        assert!(!is_in_doubt_after(&[whole, cut_off, (3, 1, 20)]));
    }

    #[test]
    fn a_freeze_is_a_loss_of_touch() {
        let now = Instant::now();
        let mut contact = Contact::new(now);
        contact.review(now, Heard { sentinels: 3, replicas: Some(2) });
        contact.review(now + SILENCE, Heard { sentinels: 3, replicas: Some(1) });
        assert!(contact.may_be_deposed());
        contact.review(now + SILENCE, Heard { sentinels: 3, replicas: None });
        assert!(!contact.may_be_deposed());
    }
}
