//! From the command line to a running server.

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

use picket_daemon::config::Invocation;
use picket_daemon::process::{self, Detached, PidFile, Signals, StopSignal};
use picket_daemon::systemd::Supervised;
use picket_daemon::{PICKET_VERSION, REDIS_VERSION, log, syslog};

use crate::config::{Config, Source};
use crate::dispatch::Names;
use crate::engine::Shared;

const USAGE: &str = "\
Usage: picket-server [/path/to/redis.conf] [--directive value ...] [-]
       picket-server --version | --help

Directives are redis.conf's. Those on the command line come after the file's.
A lone - reads more of them from standard input.

Examples:
       picket-server
       picket-server /etc/redis/redis.conf --loglevel verbose
       picket-server --port 6380 --replicaof 127.0.0.1 6379";

type Failure = Box<dyn Error>;

/// Runs the server with these arguments, which do not include the program's name.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let args: Vec<OsString> = args.into_iter().collect();
    match args.first().and_then(|first| first.to_str()) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => {
            println!("Picket server v={PICKET_VERSION} redis={REDIS_VERSION}")
        }
        _ => {
            if let Err(error) = start(args) {
                eprintln!("picket-server: {error}");
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}

fn start(args: Vec<OsString>) -> Result<(), Failure> {
    if !crate::memory::is_counted() {
        return Err("this program lacks Picket's allocator, so it cannot enforce maxmemory".into());
    }
    let (mut config, source) = Config::load(Invocation::read(args)?)?;
    let names = Names::renamed(&source.renames)?;
    let started_in = std::env::current_dir();
    std::env::set_current_dir(&config.dir).map_err(|error| format!("dir: {error}"))?;
    let role = if config.replicaof.is_some() { log::Role::Replica } else { log::Role::Master };
    log::init(config.logfile.as_deref(), config.log_format, config.loglevel, role)
        .map_err(|error| format!("cannot open the log file: {error}"))?;
    if config.syslog_enabled {
        syslog::enable(config.syslog_ident.as_deref().unwrap_or_default(), config.syslog_facility)?;
    }
    let detaches = config.daemonize && !config.supervised.is_awaited();
    if detaches && process::daemonize(&started_in?)? == Detached::Parent {
        return Ok(());
    }
    abort_on_panic();
    let pid = std::process::id();
    tracing::info!("Picket {PICKET_VERSION} is starting. Port: {} PID: {pid}", config.port);
    report_inert(&source);
    if config.supervised == Supervised::Upstart {
        tracing::info!("No effect, since only systemd is supported: supervised");
    }
    if let Err(possible) = crate::net::reserve_descriptors(&config) {
        tracing::warn!("The limit on open files lowers maxclients to {possible}; see 'ulimit -n'");
        config.maxclients = possible;
    }
    if config.disable_thp
        && let Err(error) = crate::memory::refuse_huge_pages()
    {
        tracing::warn!("No effect, since the kernel refuses it ({error}): disable-thp");
    }
    let runtime = crate::net::runtime(config.io_threads)?;
    let Err(error) = runtime.block_on(serve(config, source, names));
    tracing::warn!("{error}. Exiting.");
    runtime.shutdown_background();
    Err(error)
}

/// Serves until a shutdown ends the process.
async fn serve(
    config: Config,
    source: Source,
    names: Names,
) -> Result<std::convert::Infallible, Failure> {
    let mut signals = Signals::install()?;
    let engine = Shared::new(config, source, names);
    let started = async {
        engine.lock().open()?;
        tracing::info!("Server initialized");
        tokio::spawn(engine.clone().keep_house());
        engine.start_log_tasks();
        crate::persistence::load_at_start(&engine).await?;
        for transport in engine.lock().listeners.transports() {
            tracing::info!("Ready to accept connections {transport}");
        }
        engine.lock().config.supervised.notify("READY=1\nSTATUS=Ready to accept connections");
        std::future::pending().await
    };
    let stopping = async {
        loop {
            let signal = signals.next().await;
            tracing::warn!("Received {signal} scheduling shutdown...");
            let mut engine = engine.lock();
            let options = match signal {
                StopSignal::Terminate => engine.config.shutdown_on_sigterm,
                StopSignal::Interrupt => engine.config.shutdown_on_sigint,
            };
            engine.shut_down_on_signal(signal, options);
        }
    };
    let failure = tokio::select! { failure = started => failure, never = stopping => never };
    engine.lock().release_files();
    failure
}

impl crate::engine::Engine {
    /// Starts listening, as loading.
    fn open(&mut self) -> Result<(), Failure> {
        let shared = self.shared();
        self.read_identity()?;
        self.begin_loading(crate::persistence::LoadKind::Start, 0);
        self.declare_users()?;
        self.tls = self.config.load_tls()?;
        self.listeners.open_tcp(&self.config, &shared)?;
        self.listeners.open_unix(&self.config, &shared)?;
        if let Some((path, group)) =
            self.config.unixsocket.as_ref().zip(self.config.unixsocketgroup.as_ref())
        {
            give_to_group(path, group).map_err(|error| format!("unixsocketgroup: {error}"))?;
        }
        if self.listeners.transports().is_empty() {
            return Err("Configured to not listen anywhere".into());
        }
        crate::http::open(&self.config, &shared)?;
        self.config.supervised.notify("STATUS=Loading the data");
        let default = self.config.daemonize.then(|| "/var/run/redis.pid".into());
        self.pid_file =
            self.config.pidfile.clone().or(default).and_then(|path| PidFile::create(&path));
        Ok(())
    }
}

fn give_to_group(path: &std::path::Path, name: &str) -> std::io::Result<()> {
    let group = nix::unistd::Group::from_name(name)?;
    let group = group.ok_or_else(|| std::io::Error::other("there is no such group"))?;
    std::os::unix::fs::chown(path, None, Some(group.gid.as_raw()))
}

fn report_inert(source: &Source) {
    let inert: Vec<_> = source.inert.iter().collect();
    for group in inert.chunk_by(|a, b| a.0 == b.0) {
        let names: Vec<_> = group.iter().map(|(_, name)| *name).collect();
        tracing::info!("No effect, since {}: {}", group[0].0, names.join(", "));
    }
}

/// A panic is a bug, and the data may be half changed. Ending the process lets a replica take over.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("This is a bug in Picket, which now exits: {panic}");
        report(panic);
        std::process::abort();
    }));
}
