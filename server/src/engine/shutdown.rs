//! Shutting down: pass on a voter's seat, let replicas catch up, save, exit.

use std::time::{Duration, Instant};

use picket_commands::{Error, Outcome};
use picket_daemon::process::StopSignal;

use super::{Engine, PauseCause, PauseScope, Reason};
use crate::client::ClientId;
use crate::config::ShutdownOptions;
use crate::net::Listeners;
use crate::replication::{Failover, Replica, Standby};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

/// A master passes a seat on within a few round trips, or a second if another voter has just gone.
const SEAT_PATIENCE: Duration = Duration::from_secs(2);

/// A shutdown that waits for other servers.
#[derive(Clone, Copy)]
pub(crate) struct Pending {
    options: ShutdownOptions,
    stage: Stage,
    pub(crate) deadline: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// We go on voting while the master gives our seat to a spare. It then closes this link.
    PassingSeat { link: Option<ClientId>, until: Instant },
    /// Writes are paused while the replicas catch up.
    Draining,
    /// A replica is being made master.
    HandingOver { until: Instant },
}

impl Engine {
    /// Exits, or fails, or returns to wait for replicas.
    pub(crate) fn shut_down(&mut self, mut options: ShutdownOptions) -> Outcome {
        tracing::warn!("User requested shutdown...");
        // Saving before the data is loaded would overwrite it with nothing.
        if self.persistence.is_unavailable() {
            options = ShutdownOptions { save: Some(false), now: true, ..options };
        }
        options.failover &= self.replication.role.is_master()
            && self.replication.replicas.iter().any(Replica::is_streaming);
        if options.now || self.config.shutdown_timeout == 0 {
            return self.finish_shutdown(options);
        }
        let deadline = self.clock.after(Duration::from_secs(self.config.shutdown_timeout.into()));
        let pending = Pending { options, deadline, stage: Stage::Draining };
        if self.durability.member.is_voter() && self.master_client().is_some() {
            self.pass_seat_on(pending);
            return Ok(());
        }
        self.drain(pending)
    }

    /// A master that just exited would leave the group a voter short, although it has a spare.
    fn must_hand_over(&self, options: ShutdownOptions) -> bool {
        options.failover || self.has_spare_for_own_seat()
    }

    fn drain(&mut self, pending: Pending) -> Outcome {
        if !self.must_hand_over(pending.options) && self.replication.lagging().count() == 0 {
            return self.finish_shutdown(pending.options);
        }
        tracing::info!("Waiting for replicas before shutting down.");
        self.shutdown = Some(Pending { stage: Stage::Draining, ..pending });
        self.ask_for_acknowledgements();
        self.pause(PauseCause::Shutdown, PauseScope::Writes, None);
        Ok(())
    }

    fn pass_seat_on(&mut self, mut pending: Pending) {
        tracing::info!("Asking the master to give this voter's seat to a spare, if it has one.");
        let until = self.clock.after(SEAT_PATIENCE);
        pending.stage = Stage::PassingSeat { link: self.master_client(), until };
        pending.options.failover = false;
        self.shutdown = Some(pending);
        self.unpause(PauseCause::Shutdown);
        self.send_acknowledgement();
    }

    /// Whether our acknowledgements should tell the master that we are leaving.
    #[inline]
    pub(crate) fn is_passing_seat_on(&self) -> bool {
        matches!(self.shutdown, Some(Pending { stage: Stage::PassingSeat { .. }, .. }))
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

    /// Moves a pending shutdown on once the other servers have done their part, or time is up.
    pub(crate) fn review_shutdown(&mut self) {
        let Some(pending @ Pending { options, stage, deadline }) = self.shutdown else { return };
        let lagging = self.replication.lagging().count();
        // A failure is logged, and the server goes on.
        match stage {
            _ if self.clock.instant >= deadline => _ = self.finish_shutdown(options),
            Stage::PassingSeat { link, until } => {
                let is_released = link.is_some() && link != self.master_client();
                let is_unheard = self.master_offer().is_some_and(|offer| !offer.reports_seats);
                if is_released || is_unheard || self.clock.instant >= until {
                    _ = self.drain(pending);
                } else {
                    let stage = Stage::PassingSeat { link: self.master_client(), until };
                    self.shutdown = Some(Pending { stage, ..pending });
                }
            }
            Stage::Draining if self.must_hand_over(options) => {
                // One slow replica may hold the handover up for half the time, and no longer.
                let is_late =
                    self.clock.after(Duration::from_secs(self.config.shutdown_timeout.into()) / 2)
                        >= deadline;
                if lagging == 0 || (is_late && lagging < self.replication.replicas.len()) {
                    self.hand_over(pending);
                }
            }
            Stage::Draining if lagging > 0 => {}
            Stage::HandingOver { until }
                if self.clock.instant < until
                    && (self.standby().is_some() || self.replication.failover.is_some()) => {}
            Stage::HandingOver { .. }
                if self.durability.member.is_voter()
                    && self.replication.role.upstream().is_some() =>
            {
                self.pass_seat_on(pending);
            }
            Stage::Draining | Stage::HandingOver { .. } => _ = self.finish_shutdown(options),
        }
    }

    /// Has our sentinels choose a successor or, with none, promotes a replica ourselves.
    fn hand_over(&mut self, pending: Pending) {
        // Unless a failover was asked for, the sentinels may well be shutting down too.
        let until = if pending.options.failover {
            pending.deadline
        } else {
            self.clock.after(SEAT_PATIENCE)
        };
        self.shutdown = Some(Pending { stage: Stage::HandingOver { until }, ..pending });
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
