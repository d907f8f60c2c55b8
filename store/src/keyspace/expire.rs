//! Active expiry: finding the keys that nobody looks up.
//!
//! There is no index of expiries. Each segment of a table knows a time before which nothing in it
//! expires, and a sweep reads only the segments whose time has come.

use super::{DbIndex, Expired, Keyspace, View};
use crate::{Cursor, UnixMillis};

/// Passing over a segment costs about as much as reading one entry.
const MAX_SKIPS: usize = 1024;

/// The most keys that one step removes, which takes under a millisecond.
const MAX_REMOVALS: usize = 512;

/// What one step of the sweep did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sweep {
    /// Entries read.
    pub read: usize,
    /// Entries that had expired, in whole or in part.
    pub expired: usize,
    /// Whether the sweep passed the end of the last database.
    pub wrapped: bool,
}

impl Keyspace {
    /// Moves on to the next segment that may hold something expired, and removes that.
    pub fn sweep(&mut self, now: UnixMillis) -> Sweep {
        let (mut sweep, mut due) = (Sweep::default(), Vec::new());
        for _ in 0..MAX_SKIPS {
            let index = DbIndex(self.sweeping as u32);
            let database = self.database_mut(index);
            let census = database.census();
            let (read, next) = if census.expiring + census.with_expiring_fields == 0 {
                (0, Some(Cursor::START))
            } else {
                database.table.sweep(database.sweep, now, MAX_REMOVALS, |entry| {
                    due.push(entry.key().to_vec())
                })
            };
            (sweep.read, database.sweep) = (read, next.unwrap_or(database.sweep));
            if next == Some(Cursor::START) {
                self.sweeping = (self.sweeping + 1) % self.databases.len();
                sweep.wrapped = self.sweeping == 0;
            }
            if sweep.read > 0 || sweep.wrapped {
                let mut db = self.db(index, View::internal(now, Expired::Remove));
                due.iter().for_each(|name| db.expire(name));
                break;
            }
        }
        Sweep { expired: due.len(), ..sweep }
    }
}
