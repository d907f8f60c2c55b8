//! How recently or how often a key was used, in 24 bits.

use rand::RngExt;

use crate::{Random, UnixMillis};

/// What [`Usage`] records. It follows `maxmemory-policy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UsagePolicy {
    /// The second of the last use.
    #[default]
    Recency,
    /// A logarithmic count of uses, with the minute when it last changed.
    Frequency {
        /// The higher, the more uses each step of the count takes.
        log_factor: u32,
        /// The idle minutes that lower the count by one, or 0 for no decay.
        decay_minutes: u32,
    },
}

/// One key's record of use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage(pub(crate) [u8; 3]);

/// A new key starts above zero, or it would be evicted before it could be used.
const INITIAL_FREQUENCY: u8 = 5;
const SECONDS_MASK: i64 = (1 << 24) - 1;

impl Usage {
    /// The record of a key created now.
    #[inline]
    pub fn new(policy: UsagePolicy, now: UnixMillis) -> Self {
        match policy {
            UsagePolicy::Recency => Self::idle_for(0, now),
            UsagePolicy::Frequency { .. } => Self::with_frequency(INITIAL_FREQUENCY, now),
        }
    }

    /// The record of a key last used `seconds` ago. The clock wraps after 194 days.
    #[inline]
    pub fn idle_for(seconds: i64, now: UnixMillis) -> Self {
        let [a, b, c, ..] = (now.seconds() - seconds.min(SECONDS_MASK)).to_le_bytes();
        Self([a, b, c])
    }

    /// The record of a key whose count is `frequency`.
    pub fn with_frequency(frequency: u8, now: UnixMillis) -> Self {
        let [a, b] = minute(now).to_le_bytes();
        Self([frequency, a, b])
    }

    /// The seconds since the last use, under [`UsagePolicy::Recency`].
    pub fn idle_seconds(self, now: UnixMillis) -> i64 {
        let [a, b, c] = self.0;
        (now.seconds() - i64::from(u32::from_le_bytes([a, b, c, 0]))) & SECONDS_MASK
    }

    /// The count after decay, under [`UsagePolicy::Frequency`].
    pub fn frequency(self, decay_minutes: u32, now: UnixMillis) -> u8 {
        let [count, a, b] = self.0;
        let idle = u32::from(minute(now).wrapping_sub(u16::from_le_bytes([a, b])));
        u32::from(count).saturating_sub(idle.checked_div(decay_minutes).unwrap_or(0)) as u8
    }

    #[inline]
    pub(crate) fn touched(self, policy: UsagePolicy, now: UnixMillis, random: &mut Random) -> Self {
        let UsagePolicy::Frequency { log_factor, decay_minutes } = policy else {
            return Self::idle_for(0, now);
        };
        let count = self.frequency(decay_minutes, now);
        let odds = u64::from(count.saturating_sub(INITIAL_FREQUENCY)) * u64::from(log_factor);
        Self::with_frequency(
            count.saturating_add(u8::from(random.random_range(0..=odds) == 0)),
            now,
        )
    }
}

fn minute(now: UnixMillis) -> u16 {
    (now.seconds() / 60) as u16
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;

    #[test]
    fn idle_time_survives_the_wrap_of_its_clock() {
        let now = UnixMillis(((1 << 24) + 3) * 1000);
        assert_eq!(Usage::idle_for(10, now).idle_seconds(now), 10);
    }

    #[test]
    fn frequency_grows_slowly_and_decays() {
        let policy = UsagePolicy::Frequency { log_factor: 10, decay_minutes: 1 };
        let (now, mut random) = (UnixMillis(0), Random::seed_from_u64(1));
        let usage =
            (0..1000).fold(Usage::new(policy, now), |u, _| u.touched(policy, now, &mut random));
        let count = usage.frequency(1, now);
        assert!((14..26).contains(&count), "{count}");
        assert_eq!(usage.frequency(1, UnixMillis(3 * 60_000)), count - 3);
    }
}
