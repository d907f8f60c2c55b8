//! Shutting down: let replicas catch up, save, exit.

use std::time::{Duration, Instant};

use picket_daemon::process::StopSignal;

use super::{Engine, PauseCause, PauseScope, Reason};
use crate::command::{Error, Outcome};
use crate::config::ShutdownOptions;
use crate::net::Listeners;

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

/// A shutdown that waits for replicas.
pub(crate) struct Pending {
    options: ShutdownOptions,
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
        if options.now
            || self.config.shutdown_timeout == 0
            || self.replication.lagging().count() == 0
        {
            return self.finish_shutdown(options);
        }
        tracing::info!("Waiting for replicas before shutting down.");
        let deadline = self.clock.after(Duration::from_secs(self.config.shutdown_timeout.into()));
        self.shutdown = Some(Pending { options, deadline });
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
        if let Some(pending) = &self.shutdown
            && (self.clock.instant >= pending.deadline || self.replication.lagging().count() == 0)
        {
            _ = self.finish_shutdown(pending.options);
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
