//! Pauses, which hold commands back without refusing them.

use std::time::Instant;

use super::{Engine, Reason};

/// Each cause has a pause of its own, so that ending one leaves the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PauseCause {
    Client,
    Failover,
    Shutdown,
    /// A full sync is running out of room for the stream.
    Spill,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PauseScope {
    /// Whatever could add to the stream, expiry and eviction included.
    Writes,
    All,
}

struct Pause {
    cause: PauseCause,
    scope: PauseScope,
    /// `None` lasts until it is ended.
    until: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Pauses(Vec<Pause>);

impl Pauses {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// If a pause holds such a command back, when that pause ends.
    #[inline]
    pub(super) fn holding(&self, is_write: bool, now: Instant) -> Option<Option<Instant>> {
        let mut running = self.0.iter().filter(|pause| pause.until.is_none_or(|until| now < until));
        running.find(|pause| is_write || pause.scope == PauseScope::All).map(|pause| pause.until)
    }

    pub(super) fn forget_ended(&mut self, now: Instant) {
        self.0.retain(|pause| pause.until.is_none_or(|until| now < until));
    }
}

impl Engine {
    #[inline]
    pub(crate) fn is_paused(&self, scope: PauseScope) -> bool {
        self.pauses.holding(scope == PauseScope::Writes, self.clock.instant).is_some()
    }

    /// Starts a pause. One already running for the same cause gets neither shorter nor narrower.
    pub(crate) fn pause(&mut self, cause: PauseCause, scope: PauseScope, until: Option<Instant>) {
        self.pauses.forget_ended(self.clock.instant);
        match self.pauses.0.iter_mut().find(|pause| pause.cause == cause) {
            Some(pause) => {
                pause.scope = pause.scope.max(scope);
                pause.until = pause.until.zip(until).map(|(old, new)| old.max(new));
            }
            None => self.pauses.0.push(Pause { cause, scope, until }),
        }
    }

    pub(crate) fn unpause(&mut self, cause: PauseCause) {
        self.pauses.0.retain(|pause| pause.cause != cause);
        for id in self.waiting_for(|reason| matches!(reason, Reason::Paused)) {
            self.stop_waiting(id);
        }
        self.probe_if_wanted();
    }
}
