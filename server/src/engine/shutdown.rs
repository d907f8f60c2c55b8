//! Shutting down: let replicas catch up, save, exit.

use std::time::{Duration, Instant};

use picket_daemon::process::StopSignal;

use super::{Engine, PauseCause, PauseScope, Reason};
use crate::command::{Error, Outcome};
use crate::config::ShutdownOptions;
use crate::durability::Standby;
use crate::net::Listeners;
use crate::replication::{Failover, Replica};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

/// A shutdown that waits for replicas.
pub(crate) struct Pending {
    options: ShutdownOptions,
    is_handing_over: bool,
    pub(crate) deadline: Instant,
}

impl Engine {
    /// Exits, or fails, or returns to wait for replicas.
    pub(crate) fn shut_down(&mut self, mut options: ShutdownOptions) -> Outcome {
        tracing::warn!("User requested shutdown...");
        // Saving before the data is loaded would overwrite it with nothing.
        if self.persistence.is_unavailable() {
            options = ShutdownOptions { save: Some(false), now: true, ..options };
        }
        options.failover &= self.replication.upstream.is_none()
            && self.replication.replicas.iter().any(Replica::is_streaming);
        let has_nothing_to_await = !options.failover && self.replication.lagging().count() == 0;
        if options.now || self.config.shutdown_timeout == 0 || has_nothing_to_await {
            return self.finish_shutdown(options);
        }
        tracing::info!("Waiting for replicas before shutting down.");
        let deadline = self.clock.after(Duration::from_secs(self.config.shutdown_timeout.into()));
        self.shutdown = Some(Pending { options, deadline, is_handing_over: false });
        self.ask_for_acknowledgements();
        self.pause(PauseCause::Shutdown, PauseScope::Writes, None);
        Ok(())
    }

    pub(crate) fn shut_down_on_signal(&mut self, signal: StopSignal, options: ShutdownOptions) {
        if self.shutdown.is_some() && signal == StopSignal::Interrupt {
            tracing::warn!("A second interrupt: exiting without saving.");
            self.exit(1);
        }
        if self.shutdown.is_none() {
            // A failure is logged, and the server goes on.
            _ = self.shut_down(options);
            self.end_batch();
        }
    }

    /// Finishes a pending shutdown once the replicas have caught up, or time is up.
    pub(crate) fn review_shutdown(&mut self) {
        let Some(&Pending { options, is_handing_over, deadline }) = self.shutdown.as_ref() else {
            return;
        };
        let lagging = self.replication.lagging().count();
        let is_done = match (options.failover, is_handing_over) {
            (false, _) => lagging == 0,
            (true, true) => self.standby().is_none() && self.replication.failover.is_none(),
            (true, false) => {
                // One slow replica may hold the handover up for half the time, and no longer.
                let is_late =
                    self.clock.after(Duration::from_secs(self.config.shutdown_timeout.into()) / 2)
                        >= deadline;
                if lagging == 0 || (is_late && lagging < self.replication.replicas.len()) {
                    self.hand_over();
                }
                false
            }
        };
        if is_done || self.clock.instant >= deadline {
            _ = self.finish_shutdown(options);
        }
    }

    /// Has our sentinels choose a successor or, with none, promotes a replica ourselves.
    fn hand_over(&mut self) {
        self.shutdown.iter_mut().for_each(|pending| pending.is_handing_over = true);
        if self.has_sentinel() {
            self.stand_by(Standby::Leaving);
            self.alert_sentinels(None);
        } else if !self.durability.member.has_voters() && self.replication.failover.is_none() {
            self.begin_failover(Failover::WaitingForSync {
                target: None,
                deadline: None,
                force: false,
            });
        }
    }

    /// Ends a pending shutdown, and says whether there was one.
    pub(crate) fn cancel_shutdown(&mut self) -> bool {
        self.unpause(PauseCause::Shutdown);
        for id in self.waiting_for(|reason| matches!(reason, Reason::Shutdown)) {
            self.interrupt(id, &FAILED);
        }
        self.shutdown.take().is_some()
    }

    fn finish_shutdown(&mut self, options: ShutdownOptions) -> Outcome {
        for (replica, missing) in self.replication.lagging() {
            tracing::warn!(
                "Lagging replica {} is {missing} bytes behind as we shut down.",
                replica.address
            );
        }
        if let Err(problem) = self.secure_data(options) {
            tracing::warn!(
                "{problem}, {}.",
                if options.force { "exiting anyway" } else { "can't exit" }
            );
            if !options.force {
                tracing::warn!(
                    "Errors trying to shut down the server. Check the logs for more information."
                );
                self.cancel_shutdown();
                return Err(FAILED);
            }
        }
        self.config.supervised.notify("STOPPING=1");
        tracing::warn!("Picket is now ready to exit, bye bye...");
        self.exit(0)
    }

    /// Puts the data on disk in every way that is configured, and names the first that failed.
    fn secure_data(&mut self, options: ShutdownOptions) -> Result<(), &'static str> {
        let is_starting_log = self.persistence.log.is_some() && self.established_log().is_none();
        let logged = if is_starting_log {
            Err("Writing initial AOF")
        } else {
            self.sync_log_now().map_err(|_| "Error syncing the AOF")
        };
        if logged.is_err() && !options.force {
            return logged;
        }
        self.cancel_snapshot();
        if options.save.unwrap_or(!self.config.save.is_empty()) {
            tracing::info!("Saving the final RDB snapshot before exiting.");
            self.save().map_err(|_| "Error trying to save the DB")?;
        }
        if logged.is_ok() && !self.is_starting() {
            self.close_identity();
        }
        logged
    }

    /// Ends the process from inside the engine, so that no command runs after the last save.
    pub(crate) fn exit(&mut self, code: i32) -> ! {
        self.release_files();
        std::process::exit(code)
    }

    /// Removes the pid file, the Unix socket and any unfinished snapshot.
    pub(crate) fn release_files(&mut self) {
        self.cancel_snapshot();
        self.listeners = Listeners::default();
        self.pid_file = None;
    }
}
