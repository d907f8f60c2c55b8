//! The daemon as a process: detaching, its pid file, signals and resources.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io};

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::{TimeVal, TimeValLike};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Holds the id of the process that started its own detached copy.
const DETACHED_BY: &str = "PICKET_DETACHED_BY";

/// Which of the two processes returned from [`daemonize`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Detached {
    /// The one that the user started, which should now exit with success.
    Parent,
    /// The one that goes on, in a session of its own.
    Daemon,
}

/// Runs the program again in the background, with the same arguments, which needs no `fork`.
///
/// The copy reads the config anew, so it starts where this process did. Call it once the config
/// and the log file are known to be good, so that the user sees what is wrong with them.
pub fn daemonize(started_in: &Path) -> io::Result<Detached> {
    if env::var_os(DETACHED_BY).is_some() {
        nix::unistd::setsid()?;
        return Ok(Detached::Daemon);
    }
    let mut args = env::args_os();
    let mut copy = Command::new(env::current_exe()?);
    copy.arg0(args.next().unwrap_or_default()).args(args).current_dir(started_in);
    if copy.get_args().any(|arg| arg == "-") {
        return Err(io::Error::other("a config from standard input cannot be read again"));
    }
    copy.env(DETACHED_BY, std::process::id().to_string());
    copy.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    Ok(Detached::Parent)
}

/// A file that holds this process's id until dropped.
#[derive(Debug)]
pub struct PidFile(PathBuf);

impl PidFile {
    /// Writes the file. As in Redis, failing to is worth a warning and no more.
    pub fn create(path: &Path) -> Option<Self> {
        let written = fs::write(path, format!("{}\n", std::process::id()));
        written
            .and_then(|()| std::path::absolute(path))
            .inspect_err(|error| tracing::warn!("Failed to write PID file: {error}"))
            .map(Self)
            .ok()
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// A signal that asks the daemon to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum StopSignal {
    #[error("SIGTERM")]
    Terminate,
    #[error("SIGINT")]
    Interrupt,
}

/// The signals that a daemon handles. SIGHUP is ignored, as in Redis.
#[derive(Debug)]
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    /// Starts handling them. Must be called inside the runtime.
    pub fn install() -> io::Result<Self> {
        // A handler stays installed after its stream is dropped.
        drop(signal(SignalKind::hangup())?);
        // A write beyond the limit on file size then fails, as on a full disk, instead of killing us.
        drop(signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Waits for the next request to stop.
    pub async fn next(&mut self) -> StopSignal {
        tokio::select! {
            _ = self.terminate.recv() => StopSignal::Terminate,
            _ = self.interrupt.recv() => StopSignal::Interrupt,
        }
    }
}

/// Starts a thread for tasks that must neither wait for the daemon's own work nor hold it up. It
/// lasts as long as the process.
pub fn side_thread(name: &str) -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name(name.to_owned()).spawn(run)?;
    Ok(handle)
}

/// Raises the limit on open files towards `wanted`, and returns the limit now in force.
pub fn raise_open_files(wanted: u64) -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let raised = wanted.min(hard);
    if raised > soft && setrlimit(Resource::RLIMIT_NOFILE, raised, hard).is_ok() {
        return raised;
    }
    soft
}

/// The processor time that this process has used.
#[derive(Clone, Copy, Debug, Default)]
pub struct CpuTime {
    /// In the kernel.
    pub system: Duration,
    /// In the program.
    pub user: Duration,
}

impl CpuTime {
    /// The time used so far.
    pub fn now() -> Self {
        let duration = |time: TimeVal| Duration::from_micros(time.num_microseconds() as u64);
        getrusage(UsageWho::RUSAGE_SELF).map_or_else(
            |_| Self::default(),
            |usage| Self {
                system: duration(usage.system_time()),
                user: duration(usage.user_time()),
            },
        )
    }
}
