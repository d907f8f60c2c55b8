//! The promise, judged from outside: what was once confirmed is the beginning of all that follows.

use picket_replication::Offset;

use super::{Entry, Log};

/// A command that has run, and whose reply waits.
#[derive(Clone, Copy, Debug)]
pub(super) enum Request {
    Write,
    /// It saw this many writes, when `settled` of them were already confirmed somewhere.
    Read {
        seen: usize,
        settled: usize,
    },
}

#[derive(Default)]
pub(super) struct Ledger {
    confirmed: Vec<u64>,
    pub(super) replies: u64,
}

pub(super) fn writes(log: &[(picket_replication::History, Entry)]) -> impl Iterator<Item = u64> {
    log.iter().filter_map(|(_, entry)| match entry {
        Entry::Write(id) => Some(*id),
        _ => None,
    })
}

impl Ledger {
    pub(super) fn begin_read(&self, log: &Log) -> Request {
        Request::Read { seen: writes(log).count(), settled: self.confirmed.len() }
    }

    fn shared_with(&self, log: &[(picket_replication::History, Entry)]) -> usize {
        writes(log).zip(&self.confirmed).take_while(|(held, confirmed)| held == *confirmed).count()
    }

    /// A master counts its log as confirmed up to `offset`.
    pub(super) fn confirm(&mut self, log: &Log, offset: Offset) -> Result<(), &'static str> {
        let log = &log[..log.len().min(offset.0 as usize)];
        let shared = self.shared_with(log);
        if shared < self.confirmed.len() && writes(log).nth(shared).is_some() {
            return Err("two masters confirmed different writes");
        }
        self.confirmed.extend(writes(log).skip(self.confirmed.len()));
        Ok(())
    }

    pub(super) fn reply(&mut self, request: Request) -> Result<(), &'static str> {
        self.replies += 1;
        match request {
            Request::Read { seen, settled } if seen < settled => {
                Err("a read missed a confirmed write")
            }
            Request::Read { seen, .. } if seen > self.confirmed.len() => {
                Err("a read showed an unconfirmed write")
            }
            _ => Ok(()),
        }
    }

    pub(super) fn check_holds_all(&self, log: &Log) -> Result<(), &'static str> {
        (self.shared_with(log) == self.confirmed.len())
            .then_some(())
            .ok_or("a master lacks a confirmed write")
    }

    /// A promotion has announced that writes may be gone.
    pub(super) fn write_off(&mut self, log: &Log) {
        self.confirmed.truncate(self.shared_with(log));
    }
}
