//! The work that no request asks for. It is done in slices short enough to go unnoticed.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use picket_commands::Args;
use picket_store::{DbIndex, Entry, Expired, UnixMillis, View};

use super::eviction::Room;
use super::{Engine, Shared};
use crate::dispatch::Command;

/// How long expiry works at a time, at the least effort.
const EXPIRY_SLICE: Duration = Duration::from_micros(1000);
/// The rest between slices while work is pressing, which leaves clients most of the time.
const REST: Duration = Duration::from_millis(2);

pub(crate) struct Schedule {
    last_tick: Instant,
    last_second: Instant,
    /// `DEBUG SET-ACTIVE-EXPIRE`.
    pub(crate) expires_actively: bool,
    /// `DEBUG PAUSE-CRON`.
    pub(crate) is_paused: bool,
    /// The keys that clients of a writable replica gave an expiry. Its master will never delete them.
    pub(crate) local_expiries: BTreeSet<(UnixMillis, DbIndex, Vec<u8>)>,
}

impl Schedule {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            last_tick: now,
            last_second: now,
            expires_actively: true,
            is_paused: false,
            local_expiries: BTreeSet::new(),
        }
    }
}

impl Shared {
    pub(crate) async fn keep_house(self) {
        loop {
            let rest = self.lock().keep_house();
            tokio::time::sleep(rest).await;
        }
    }
}

impl Engine {
    /// Does what is due, and returns how long to wait before the next call.
    pub(crate) fn keep_house(&mut self) -> Duration {
        let (now, period) =
            (self.clock.instant, Duration::from_secs(1) / self.config.hz.clamp(1, 500));
        if self.housekeeping.is_paused {
            return period;
        }
        if self.clock.since(self.housekeeping.last_tick) >= period {
            self.housekeeping.last_tick = now;
            self.pauses.forget_ended(now);
            self.stats.sample(now);
            self.review_log();
            self.expire_local_writes();
            self.review_durability();
            self.review_failover();
            self.review_shutdown();
            self.start_due_snapshot();
        }
        if self.clock.since(self.housekeeping.last_second) >= Duration::from_secs(1) {
            self.housekeeping.last_second = now;
            // Some may have been for clients that have closed.
            self.eviction_notices = 0;
            self.review_clients();
            self.review_master();
            self.review_replicas();
        }
        let is_pressing = self.expire_actively() | (self.evict() == Room::Coming);
        self.serve_blocked();
        self.end_batch();
        if is_pressing { REST } else { period }
    }

    #[cold]
    pub(super) fn note_local_write(&mut self, db: DbIndex, command: &Command, args: Args<'_>) {
        for (key, _) in command.keys_in(args).unwrap_or_default() {
            let expiry = self.keyspace.stored(db, key).and_then(Entry::expiry);
            self.housekeeping.local_expiries.extend(expiry.map(|at| (at, db, key.to_vec())));
        }
    }

    fn expire_local_writes(&mut self) {
        let now = self.clock.now;
        self.observe_keyspace();
        let due =
            self.housekeeping.local_expiries.extract_if(..(now, DbIndex(0), Vec::new()), |_| true);
        for (at, db, key) in due.take(10_000).collect::<Vec<_>>() {
            if self.keyspace.stored(db, &key).and_then(Entry::expiry) == Some(at) {
                self.keyspace.db(db, View::internal(now, Expired::Remove)).key(&key);
            }
        }
        self.publish_changes(None);
        self.commit(None);
    }

    /// Removes expired keys for one slice, and says whether enough remain to hurry.
    fn expire_actively(&mut self) -> bool {
        if !self.housekeeping.expires_actively
            || !self.may_remove_keys()
            || self.persistence.loading.is_some()
        {
            return false;
        }
        let (effort, started) = (self.config.active_expire_effort, self.clock.instant);
        let (mut read, mut expired) = (0, 0);
        self.observe_keyspace();
        let has_time_run_out = loop {
            let sweep = self.keyspace.sweep(self.clock.now);
            (read, expired) = (read + sweep.read, expired + sweep.expired);
            self.publish_changes(None);
            self.commit(None);
            let is_late = self.clock.lap() - started > EXPIRY_SLICE * (3 + effort) / 4;
            if sweep.wrapped || is_late {
                break !sweep.wrapped;
            }
        };
        self.note_spike("expire-cycle", self.clock.since(started));
        self.stats.expiry_time += self.clock.since(started);
        self.stats.expiry_slices_exhausted += u64::from(has_time_run_out);
        self.stats.stale_share +=
            (expired as f64 / read.max(1) as f64 - self.stats.stale_share) / 20.0;
        // As in Redis, up to a tenth of the keys may linger, and fewer with more effort.
        has_time_run_out && expired * 100 > read * (11 - effort as usize)
    }
}
