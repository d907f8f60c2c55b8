//! The operator's commands: `picket status`, `doctor`, `switchover` and the rest.
//!
//! Each begins with a [survey](survey::Group) of what the sentinels and servers say, over the wire
//! protocol alone, so they work with Redis and Valkey too. Judging a survey does no I/O.
//!
//! Internal to Picket: this API may change in any release.

mod access;
mod doctor;
mod events;
mod forecast;
mod forget;
mod init;
mod link;
mod output;
mod pause;
mod status;
mod survey;
mod switchover;
mod url;

use std::process::ExitCode;

use clap::Subcommand;

use crate::output::Output;

/// One of the commands, with its flags.
#[derive(Subcommand)]
pub enum Command {
    /// Show each group as a tree, and where its sentinels disagree
    #[command(after_help = status::AFTER_HELP)]
    Status(status::Options),
    /// Show past failovers, then follow what the sentinels announce
    #[command(after_help = events::AFTER_HELP)]
    Events(events::Options),
    /// Say whether a failover would succeed now, who would win, and what could be lost
    #[command(after_help = doctor::AFTER_HELP)]
    Doctor(doctor::Options),
    /// Hand the master's role to a replica
    #[command(after_help = switchover::AFTER_HELP)]
    Switchover(switchover::Options),
    /// Hold automatic failover, for maintenance
    #[command(after_help = pause::AFTER_HELP)]
    Pause(pause::Options),
    /// Allow automatic failover again
    #[command(after_help = pause::AFTER_HELP)]
    Resume(pause::Options),
    /// Remove a dead replica or sentinel from every sentinel
    #[command(after_help = forget::AFTER_HELP)]
    Forget(forget::Options),
    /// Write safe configs for a new group
    #[command(after_help = init::AFTER_HELP)]
    Init(init::Options),
}

/// How a command that could run has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Good,
    /// It found a problem, or did only part of its job.
    Bad,
}

impl Verdict {
    fn good_if(condition: bool) -> Self {
        if condition { Self::Good } else { Self::Bad }
    }
}

/// Why a command stopped short.
#[derive(Debug, thiserror::Error)]
enum Error {
    /// The group's state does not allow it. The exit status is 1.
    #[error("{0}")]
    Refused(String),
    /// The flags are wrong, or no sentinel answers. The exit status is 2.
    #[error("{0}")]
    CannotRun(String),
}

type Result<T, E = Error> = std::result::Result<T, E>;

impl Command {
    /// Runs it to its end.
    pub fn run(self) -> ExitCode {
        let output = Output::new(match &self {
            Self::Status(options) => options.target.json,
            Self::Events(options) => options.target.json,
            Self::Doctor(options) => options.target.json,
            Self::Switchover(options) => options.target.json,
            Self::Pause(options) | Self::Resume(options) => options.target.json,
            Self::Forget(options) => options.target.json,
            Self::Init(options) => options.json,
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let outcome =
            runtime.map_err(|error| Error::CannotRun(error.to_string())).and_then(|runtime| {
                let outcome = runtime.block_on(self.dispatch(output));
                // A name lookup cannot be cancelled, and is not worth waiting for.
                runtime.shutdown_background();
                outcome
            });
        match outcome.inspect_err(|error| output.error(error)) {
            Ok(Verdict::Good) => ExitCode::SUCCESS,
            Ok(Verdict::Bad) | Err(Error::Refused(_)) => ExitCode::FAILURE,
            Err(Error::CannotRun(_)) => ExitCode::from(2),
        }
    }

    async fn dispatch(self, output: Output) -> Result<Verdict> {
        match self {
            Self::Status(options) => status::run(options, output).await,
            Self::Events(options) => events::run(options, output).await,
            Self::Doctor(options) => doctor::run(options, output).await,
            Self::Switchover(options) => switchover::run(options, output).await,
            Self::Pause(options) => pause::run(options, pause::Order::Pause, output).await,
            Self::Resume(options) => pause::run(options, pause::Order::Resume, output).await,
            Self::Forget(options) => forget::run(options, output).await,
            Self::Init(options) => init::run(&options, output),
        }
    }
}
