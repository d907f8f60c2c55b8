//! The subcommands, and what they share.

mod check;
mod drill;
mod programs;
mod screen;
mod up;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{Args, CommandFactory, Parser, Subcommand};
use picket::alias;
use picket_drill::report::text::printable;
use picket_drill::{Error, Result};
use signal_hook::consts::{SIGINT, SIGTERM};

/// The exit status of a command that could not do its job. It is also clap's for a bad flag.
const COULD_NOT_RUN: u8 = 2;

/// A Redis-compatible server and Sentinel, with failover drills.
#[derive(Parser)]
#[command(name = "picket", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a master, replicas and sentinels on this machine, until Ctrl-C
    Up(up::Options),
    /// Rehearse failures on a real group, and judge what its clients saw
    #[command(after_help = drill::AFTER_HELP)]
    Drill(drill::Options),
    #[command(flatten)]
    Control(picket_control::Command),
    /// Inspect an RDB or append-only file and, when asked, repair a copy
    #[command(after_help = check::AFTER_HELP)]
    Check(check::Options),
    /// Run a data server, as picket-server does
    #[command(disable_help_flag = true)]
    Server(Passthrough),
    /// Run a sentinel, as picket-sentinel does
    #[command(disable_help_flag = true)]
    Sentinel(Passthrough),
    /// Print a script that lets a shell complete these commands
    #[command(after_help = "For example: source <(picket completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
struct Passthrough {
    /// A config file, then any directives as `--name value`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

pub(crate) fn main() -> ExitCode {
    if alias::is_daemon() {
        return alias::run_daemon(std::env::args_os().skip(1).collect());
    }
    let outcome = match Cli::parse().command {
        Command::Up(options) => up::run(&options),
        Command::Drill(options) => drill::run(&options),
        Command::Check(options) => return check::run(&options),
        Command::Control(command) => return command.run(),
        Command::Completions { shell } => Ok(print_completions(shell)),
        Command::Server(daemon) => return alias::run_daemon(daemon.args),
        Command::Sentinel(daemon) => return picket_sentinel::main(daemon.args),
    };
    outcome.unwrap_or_else(|error| {
        screen::complain(&printable(&error.to_string()));
        ExitCode::from(COULD_NOT_RUN)
    })
}

fn print_completions(shell: clap_complete::Shell) -> ExitCode {
    // The generator panics if it cannot write, as when its reader has gone.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "picket", &mut script);
    std::io::stdout().write_all(&script).map_or(COULD_NOT_RUN.into(), |()| ExitCode::SUCCESS)
}

/// A flag that Ctrl-C or `SIGTERM` raises. A second one ends the process at once.
fn interrupt_flag() -> Result<Arc<AtomicBool>> {
    let flag = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        let status = COULD_NOT_RUN.into();
        signal_hook::flag::register_conditional_shutdown(signal, status, Arc::clone(&flag))
            .and_then(|_| signal_hook::flag::register(signal, Arc::clone(&flag)))
            .map_err(|source| Error::Io { action: "handle signals".into(), source })?;
    }
    Ok(flag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_collide() {
        Cli::command().debug_assert();
    }
}
