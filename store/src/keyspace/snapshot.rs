//! Snapshots without fork.
//!
//! Starting one flips each database's mark, which leaves every entry owed to the snapshot. An
//! entry is handed over once, by the walk or by the first writer to reach it, and then takes the
//! new mark, as new entries do. What is handed over is a clone, so a huge value costs a pointer per
//! segment or chunk, and is written out on another thread while writers copy only the parts they touch.

use super::database::Database;
use super::{DbIndex, Keyspace};
use crate::table::Slot;
use crate::{Cursor, Entry};

/// A step ends after this much copying, or after one segment.
const STEP_BYTES: usize = 256 * 1024;

/// An entry as it was when the snapshot began.
#[derive(Debug)]
pub struct Saved {
    /// Its database at that time.
    pub db: DbIndex,
    /// The entry.
    pub entry: Entry,
}

/// Whether a snapshot has more to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[expect(missing_docs, reason = "self-explanatory")]
pub enum Progress {
    More,
    Done,
}

/// How far the snapshot has come in one database. It travels with the database through `SWAPDB`.
#[derive(Clone, Copy)]
pub(super) struct Walk {
    saved_as: DbIndex,
    cursor: Cursor,
}

#[derive(Default)]
pub(super) enum State {
    #[default]
    Idle,
    Running {
        /// Saved by writers since the last step. At worst, one copy of what they changed.
        saved: Vec<Saved>,
        /// Databases that were flushed before the walk had finished them.
        flushed: Vec<Database>,
    },
    /// Nothing is saved any more, but the walk goes on, since the next snapshot needs all marks equal.
    Abandoned,
}

impl State {
    /// Saves an entry that is about to change, unless it was saved already or is newer.
    #[inline]
    pub(super) fn preserve(&mut self, database: &mut Database, slot: Slot) {
        if let Some(walk) = database.walk {
            self.save_if_owed(database, slot, walk);
        }
    }

    #[inline(never)]
    fn save_if_owed(&mut self, database: &mut Database, slot: Slot, walk: Walk) {
        let entry = database.table.at_mut(slot);
        if entry.mark() != database.mark {
            entry.set_mark(database.mark);
            if let Self::Running { saved, .. } = self {
                saved.push(Saved { db: walk.saved_as, entry: entry.clone() });
            }
        }
    }

    /// Keeps a flushed database if it is still needed, and otherwise gives it back.
    pub(super) fn adopt(&mut self, database: Database) -> Option<Database> {
        match self {
            Self::Running { flushed, .. } if database.walk.is_some() => flushed.push(database),
            _ => return Some(database),
        }
        None
    }
}

impl Keyspace {
    /// Fixes the present state as a snapshot, in time that does not depend on the number of keys.
    ///
    /// # Panics
    /// If the last snapshot has not yet reported [`Progress::Done`].
    pub fn begin_snapshot(&mut self) {
        assert!(matches!(self.snapshot, State::Idle), "one snapshot runs at a time");
        self.snapshot = State::Running { saved: Vec::new(), flushed: Vec::new() };
        for (index, database) in self.indexes().zip(&mut self.databases) {
            if database.table.len() > 0 {
                database.mark = !database.mark;
                database.walk = Some(Walk { saved_as: index, cursor: Cursor::START });
            }
        }
    }

    /// Appends the snapshot's next entries to `out`. Each call does a small, bounded piece of work.
    pub fn continue_snapshot(&mut self, out: &mut Vec<Saved>) -> Progress {
        let mut out = match &mut self.snapshot {
            State::Idle => return Progress::Done,
            State::Abandoned => None,
            State::Running { saved, flushed } => {
                out.append(saved);
                if let Some(database) = flushed.last_mut() {
                    walk(database, Some(out));
                    if let Some(finished) = flushed.pop_if(|database| database.walk.is_none()) {
                        self.discard_database(finished);
                    }
                    return Progress::More;
                }
                Some(out)
            }
        };
        match self.databases.iter_mut().find(|database| database.walk.is_some()) {
            Some(database) => walk(database, out.take()),
            None => self.snapshot = State::Idle,
        }
        if matches!(self.snapshot, State::Idle) { Progress::Done } else { Progress::More }
    }

    /// Stops saving entries. The snapshot must still be continued until it is done.
    pub fn abandon_snapshot(&mut self) {
        if let State::Running { flushed, .. } = &mut self.snapshot {
            std::mem::take(flushed)
                .into_iter()
                .for_each(|database| self.discard_database(database));
            self.snapshot = State::Abandoned;
        }
    }
}

fn walk(database: &mut Database, mut out: Option<&mut Vec<Saved>>) {
    let Some(walk) = database.walk else { return };
    let (entries, next) = database.table.segment_at(walk.cursor);
    let mut copied = 0;
    for entry in entries.filter(|entry| entry.mark() != database.mark) {
        // The marks make it safe to come back to this segment.
        if copied > STEP_BYTES {
            return;
        }
        entry.set_mark(database.mark);
        if let Some(out) = &mut out {
            copied += entry.memory_usage();
            out.push(Saved { db: walk.saved_as, entry: entry.clone() });
        }
    }
    database.walk = (next != Cursor::START).then_some(Walk { cursor: next, ..walk });
}
