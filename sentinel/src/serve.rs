//! The life of the process: listening, keeping time, and stopping.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use picket_daemon::PICKET_VERSION;
use picket_daemon::http::Requests;
use picket_daemon::net::Listener;
use picket_daemon::process::{PidFile, Signals};
use picket_sentinel_core::Input;
use tokio::task::spawn_local;
use tokio::time::{sleep, sleep_until, timeout};

use crate::app::{App, Shared};
use crate::forward::Forwarding;
use crate::{Setup, client, http};

/// How long a shutdown waits for the last store.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) async fn serve(setup: Setup) -> Result<(), Box<dyn Error>> {
    let config = &setup.config;
    let mut signals = Signals::install()?;
    tracing::info!("Picket sentinel {PICKET_VERSION} is starting, PID: {}", std::process::id());
    for warning in &setup.warnings {
        tracing::warn!("{warning}");
    }

    let mut plain = Listener::tcp(&config.bind, config.port, config.tcp_backlog)?;
    plain.extend(
        config
            .unix_socket
            .as_deref()
            .map(|path| Listener::unix(path, config.unix_socket_mode))
            .transpose()?,
    );
    let secure = Listener::tcp(&config.bind, config.options.tls.port, config.tcp_backlog)?;
    if plain.is_empty() && secure.is_empty() {
        return Err("configured to listen nowhere: set port, tls-port or unixsocket".into());
    }
    let http_bind = if config.http_bind.is_empty() { &config.bind } else { &config.http_bind };
    let requests = Requests::open(http_bind, config.http_port)?;
    let forwarding = Forwarding::open(config, &setup.state)?;
    let default_pid_file = config.daemonize.then_some(Path::new("/var/run/redis.pid"));
    let _pid_file = config.pid_file.as_deref().or(default_pid_file).and_then(PidFile::create);

    let app = App::start(setup, forwarding)?;
    if let Some(requests) = requests {
        spawn_local(http::serve(app.clone(), requests));
    }
    let listeners = plain
        .into_iter()
        .map(|listener| (listener, false))
        .chain(secure.into_iter().map(|listener| (listener, true)));
    for (listener, is_tls) in listeners {
        spawn_local(accept(app.clone(), listener, is_tls));
    }
    tracing::info!("Ready to accept connections");
    let supervised = app.borrow().config.supervised;
    supervised.notify("READY=1");

    let stop = app.borrow().stop.clone();
    tokio::select! {
        () = keep_time(&app) => {}
        signal = signals.next() => tracing::warn!("Received {signal}, shutting down"),
        () = stop.notified() => tracing::warn!("User requested shutdown"),
    }
    supervised.notify("STOPPING=1");
    app.borrow_mut().shut_down();
    let settled = async {
        // At least once, so that an unpause reaches its socket.
        sleep(Duration::from_millis(5)).await;
        while app.borrow().is_storing {
            sleep(Duration::from_millis(1)).await;
        }
    };
    _ = timeout(SHUTDOWN_PATIENCE, settled).await;
    tracing::warn!("Sentinel is now ready to exit, bye bye...");
    Ok(())
}

async fn accept(app: Shared, listener: Listener, is_tls: bool) {
    let places = app.borrow().places.clone();
    loop {
        let stream = listener.accept().await;
        // An operator may have changed the limit on open files since.
        app.borrow_mut().review_capacity();
        let place = places.take().await;
        spawn_local(client::serve(app.clone(), stream, place, is_tls));
    }
}

/// Ticks the core whenever it asked to be woken.
async fn keep_time(app: &Shared) {
    let rearm = app.borrow().rearm.clone();
    loop {
        let deadline = app.borrow_mut().arm();
        tokio::select! {
            () = sleep_until(deadline) => app.borrow_mut().handle(Input::Tick),
            () = rearm.notified() => {}
        }
    }
}
