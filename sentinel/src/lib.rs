//! Picket's Sentinel: its sockets, files, scripts and commands.
//!
//! Every decision is `picket_sentinel_core`'s. This crate turns what happens into the core's inputs
//! and carries out its effects, on one thread. Only stores and name lookups run on others.
//!
//! Internal to Picket: this API may change in any release.

mod admission;
mod app;
mod capacity;
mod client;
mod commands;
mod config;
mod forward;
mod http;
mod link;
mod script;
mod serve;
mod storage;

use std::env;
use std::error::Error;
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

use picket_daemon::acl::Acl;
use picket_daemon::config::Invocation;
use picket_daemon::process::{self, Detached};
use picket_daemon::tls::Tls;
use picket_daemon::{PICKET_VERSION, REDIS_VERSION, log, syslog};
use picket_sentinel_core::State;

use crate::config::Config;
use crate::storage::Storage;

const USAGE: &str = "\
Usage: picket-sentinel [FILE] [--directive value ...]

Supervises Redis, Valkey or Picket servers, and fails them over.
FILE is a sentinel.conf; `-` reads one from standard input.

  picket-sentinel /etc/redis/sentinel.conf
  picket-sentinel --port 26379 --sentinel monitor mymaster 127.0.0.1 6379 2";

/// Runs a sentinel until it is told to stop. `args` do not include the program's name.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let args: Vec<OsString> = args.into_iter().collect();
    match args.first().map(|first| first.to_str().unwrap_or_default()) {
        None => {
            eprintln!("{USAGE}");
            return ExitCode::FAILURE;
        }
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => {
            println!("Picket sentinel v={PICKET_VERSION} redis_version={REDIS_VERSION}");
        }
        Some(_) => {
            return run(without_mode_flag(args)).unwrap_or_else(|error| {
                eprintln!("picket-sentinel: {error}");
                ExitCode::FAILURE
            });
        }
    }
    ExitCode::SUCCESS
}

/// Drops a `--sentinel` with no value, which is how `redis-server` is told to be a sentinel.
fn without_mode_flag(args: Vec<OsString>) -> Vec<OsString> {
    let is_value = |arg: &OsString| arg.to_str().is_some_and(config::is_sentinel_option);
    let is_mode_flag =
        |at: usize| args[at] == "--sentinel" && !args.get(at + 1).is_some_and(is_value);
    (0..args.len()).filter(|&at| !is_mode_flag(at)).map(|at| args[at].clone()).collect()
}

/// All that was read from files, checked and ready to run.
struct Setup {
    config: Config,
    state: State,
    storage: Storage,
    acl: Acl,
    tls: Option<Tls>,
    /// What the operator may believe that is not so.
    warnings: Vec<String>,
}

/// Returns the errors that the log does not show the user.
fn run(args: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    let started_in = env::current_dir();
    let setup = load(Invocation::read(args)?)?;
    let config = &setup.config;
    let (format, level) = (config.log_format, config.options.loglevel);
    log::init(config.logfile.as_deref(), format, level, log::Role::Sentinel)
        .map_err(|error| format!("cannot open the logfile: {error}"))?;
    if config.syslog {
        syslog::enable(&config.syslog_ident, config.syslog_facility)?;
    }
    let detaches = config.daemonize && !config.supervised.is_awaited();
    if detaches && process::daemonize(&started_in?)? == Detached::Parent {
        return Ok(ExitCode::SUCCESS);
    }
    let is_log_out_of_sight = config.logfile.is_some() && io::stderr().is_terminal();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, serve::serve(setup));
    // A name lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    let Err(error) = outcome else { return Ok(ExitCode::SUCCESS) };
    tracing::warn!("{error}");
    if is_log_out_of_sight { Err(error) } else { Ok(ExitCode::FAILURE) }
}

/// Enters the working directory, which is where the state file and relative paths are.
fn load(invocation: Invocation) -> Result<Setup, Box<dyn Error>> {
    let Invocation { file, directives } = invocation;
    let first_look = Config::parse(&directives)?;
    if let Some((dir, directive)) = &first_look.dir {
        env::set_current_dir(dir)
            .map_err(|error| directive.error(format!("{}: {error}", dir.display())))?;
    }
    let (mut storage, directives) = Storage::open(file, &first_look, directives)?;
    let config = Config::parse(&directives)?;
    let mut state = config::parse_state(&directives)?;
    storage.restore_histories(&mut state);

    let mut acl = Acl::new(commands::catalogue());
    acl.set_pubsub_default(config.acl_all_channels);
    acl.set_log_max_len(config.acl_log_max_len);
    acl.set_requirepass(&config.options.requirepass);
    acl.declare(&directives, config.acl_file.as_deref().map(picket_daemon::files::acl_file))?;
    let mut warnings = config.warnings();
    warnings.append(&mut storage.warnings);
    warnings.extend(acl.requirepass_warning(&directives));
    let tls = config.options.tls.is_used().then(|| Tls::new(&config.options.tls)).transpose()?;
    Ok(Setup { config, state, storage, acl, tls, warnings })
}
