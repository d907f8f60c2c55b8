//! The engine's view of time.

use std::time::{Duration, Instant, SystemTime};

use picket_store::UnixMillis;

/// How far `instant` may fall behind during a batch.
const MAX_LAG_NANOS: u64 = 100_000;

/// A reading of the processor's counter.
#[derive(Clone, Copy)]
pub(crate) struct Ticks(u64);

/// How long something took. Every command has one, and a `Duration` would cost it two conversions.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Nanos(pub(crate) u64);

impl From<Nanos> for Duration {
    fn from(Nanos(nanos): Nanos) -> Self {
        Self::from_nanos(nanos)
    }
}

/// The processor's counter times each command, which costs a third of asking the system. The
/// monotonic clock is read once per batch, and the wall clock once per millisecond.
pub(crate) struct Clock {
    /// Stands still through a command, a transaction or a script.
    pub(crate) now: UnixMillis,
    /// The last monotonic reading.
    pub(crate) instant: Instant,
    /// The last reading of the counter.
    pub(crate) ticks: Ticks,
    ticks_at_instant: Ticks,
    counter: quanta::Clock,
    next_millisecond: Instant,
    /// How far a test has moved time on.
    #[cfg(test)]
    pub(crate) skew: Duration,
}

impl Clock {
    pub(super) fn new() -> Self {
        let instant = Instant::now();
        let mut clock = Self {
            now: UnixMillis(0),
            instant,
            ticks: Ticks(0),
            ticks_at_instant: Ticks(0),
            counter: quanta::Clock::new(),
            next_millisecond: instant,
            #[cfg(test)]
            skew: Duration::ZERO,
        };
        clock.advance();
        clock
    }

    #[cfg(not(test))]
    fn skew(&self) -> Duration {
        Duration::ZERO
    }

    #[cfg(test)]
    fn skew(&self) -> Duration {
        self.skew
    }

    /// Takes a monotonic reading.
    #[inline]
    pub(crate) fn lap(&mut self) -> Instant {
        self.instant = Instant::now() + self.skew();
        self.ticks = Ticks(self.counter.raw());
        self.ticks_at_instant = self.ticks;
        self.instant
    }

    /// Reads the counter, and returns the time since an earlier reading.
    #[inline]
    pub(crate) fn split(&mut self, Ticks(earlier): Ticks) -> Nanos {
        let now = self.counter.raw();
        self.ticks = Ticks(now);
        if self.counter.delta_as_nanos(self.ticks_at_instant.0, now) > MAX_LAG_NANOS {
            self.lap();
        }
        Nanos(self.counter.delta_as_nanos(earlier, now))
    }

    /// Lets `now` catch up with the last reading.
    #[inline]
    pub(crate) fn advance(&mut self) {
        if self.instant >= self.next_millisecond {
            let wall = self.wall();
            self.now = UnixMillis(wall.as_millis() as i64);
            let left = 1_000_000 - wall.subsec_nanos() % 1_000_000;
            self.next_millisecond = self.instant + Duration::from_nanos(left.into());
        }
    }

    /// `now`, as a plain number.
    pub(crate) fn unix_ms(&self) -> u64 {
        self.now.0.unsigned_abs()
    }

    /// The time since 1970, read afresh.
    pub(crate) fn wall(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + self.skew()
    }

    pub(crate) fn since(&self, earlier: Instant) -> Duration {
        self.instant.saturating_duration_since(earlier)
    }

    /// Whether more than a directive's number of seconds have passed since `earlier`.
    pub(crate) fn exceeds(&self, earlier: Instant, seconds: impl Into<u64>) -> bool {
        self.since(earlier) > Duration::from_secs(seconds.into())
    }

    /// The instant after `delay`. One too distant to represent is cut to a century.
    pub(crate) fn after(&self, delay: Duration) -> Instant {
        self.instant + delay.min(Duration::from_hours(100 * 365 * 24))
    }
}
