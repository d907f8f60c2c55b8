//! What operators can see of the commands that run: `MONITOR`, the slow log and latency.

mod latency;
mod monitor;
mod redact;
mod slow_log;

use std::time::Duration;

use picket_commands::{Args, Flags};

pub(crate) use self::latency::{Spike, Spikes};
pub(crate) use self::slow_log::SlowLog;
use crate::client::ClientId;
use crate::dispatch::Command;
use crate::engine::{Engine, Nanos};

#[derive(Default)]
pub(crate) struct Observers {
    pub(crate) monitors: Vec<ClientId>,
    pub(crate) slow_log: SlowLog,
    pub(crate) spikes: Spikes,
}

impl Engine {
    /// A quick test that spares nearly every command the exact one. A spike takes a millisecond.
    #[inline]
    pub(crate) fn may_be_slow(&self, elapsed: Nanos) -> bool {
        elapsed >= Nanos(1_000_000) || self.config.slowlog_threshold < 1000
    }

    /// Records a command that has finished, if it took long enough.
    #[cold]
    pub(crate) fn note_duration(
        &mut self,
        id: ClientId,
        command: &Command,
        args: Args<'_>,
        elapsed: Duration,
    ) {
        let threshold = u64::try_from(self.config.slowlog_threshold).map(Duration::from_micros);
        if threshold.is_ok_and(|threshold| elapsed >= threshold)
            && !command.has(Flags::SKIP_SLOWLOG)
        {
            self.log_slow(id, command, args, elapsed);
        }
        self.note_spike(if command.has(Flags::FAST) { "fast-command" } else { "command" }, elapsed);
    }
}
