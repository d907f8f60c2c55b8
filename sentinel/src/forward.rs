//! `forward-port`: a port that always leads to a group's master.
//!
//! Bytes pass as they are, on a thread of their own, so that traffic cannot delay a failover.

use std::error::Error;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use picket_daemon::net::{self, Listener, Stream};
use picket_daemon::process::side_thread;
use picket_sentinel_core::{Endpoint, GroupView, Sentinel, State};
use tokio::io::{self, AsyncWriteExt};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use crate::config::Config;

/// How long a new client waits for a master that takes connections, as during a failover.
const MASTER_WAIT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(100);

const FULL: &str = "ERR max number of clients reached";
const NO_GROUP: &str = "ERR No such master with that name";
const NO_MASTER: &str = "MASTERDOWN The sentinel cannot reach the master";
const WOULD_LOOK_LOCAL: &str = "DENIED The sentinel reaches the master over the loopback interface, \
    so it forwards only for clients on this machine. Monitor the master by its network address.";

/// Tells each port where its group's master is.
pub(crate) struct Forwarding {
    masters: Vec<(String, watch::Sender<Option<Endpoint>>)>,
    places: Arc<Semaphore>,
    max_clients: usize,
}

impl Forwarding {
    pub(crate) fn open(config: &Config, state: &State) -> Result<Self, Box<dyn Error>> {
        let max_clients = config.forward_max_clients;
        let places = Arc::new(Semaphore::new(max_clients));
        let mut forwarding = Self { masters: Vec::new(), places, max_clients };
        if config.forwards.is_empty() {
            return Ok(forwarding);
        }
        let thread = side_thread("forward")?;
        let _entered = thread.enter();
        for (port, group) in &config.forwards {
            let watched = state.groups.iter().find(|watched| *watched.name == **group);
            if watched.is_none() {
                tracing::warn!(
                    "Port {port} refuses clients until a master named {group} is monitored"
                );
            }
            let (sender, master) = watch::channel(watched.map(|watched| watched.master.clone()));
            let route =
                Route { master, source: config.bind_source, keepalive: config.tcp_keepalive };
            for listener in Listener::tcp(&config.bind, *port, config.tcp_backlog)? {
                thread.spawn(accept(listener, route.clone(), forwarding.places.clone()));
            }
            tracing::info!("Forwarding port {port} to the master of {group}");
            forwarding.masters.push((group.clone(), sender));
        }
        Ok(forwarding)
    }

    pub(crate) fn clients(&self) -> usize {
        self.max_clients - self.places.available_permits()
    }

    /// Drops the connections of each group whose master has changed.
    pub(crate) fn follow(&self, core: &Sentinel) {
        for (group, sender) in &self.masters {
            let master = core.group(group).map(GroupView::master);
            if *sender.borrow() != master {
                sender.send_replace(master);
            }
        }
    }
}

async fn accept(listener: Listener, route: Route, places: Arc<Semaphore>) {
    loop {
        let (mut client, mut route) = (listener.accept().await, route.clone());
        let place = places.clone().try_acquire_owned();
        tokio::spawn(async move {
            let outcome = if place.is_ok() { route.carry(&mut client).await } else { Err(FULL) };
            if let Err(refusal) = outcome {
                _ = client.write_all(format!("-{refusal}\r\n").as_bytes()).await;
            }
        });
    }
}

#[derive(Clone)]
struct Route {
    master: watch::Receiver<Option<Endpoint>>,
    source: Option<IpAddr>,
    keepalive: Duration,
}

impl Route {
    /// Returns when either end closes or the master changes. An error is the reply to a client that
    /// was never connected.
    async fn carry(&mut self, client: &mut Stream) -> Result<(), &'static str> {
        let mut server = timeout(MASTER_WAIT, self.connect()).await.map_err(|_| NO_MASTER)??;
        let (Ok((client_address, _)), Ok((_, our_address))) =
            (client.endpoints(), server.endpoints())
        else {
            return Err(NO_MASTER);
        };
        // Protected mode, and settings such as `enable-debug-command local`, go by the address.
        if our_address.is_local() && !client_address.is_local() {
            return Err(WOULD_LOOK_LOCAL);
        }
        _ = client.keep_alive(self.keepalive);
        _ = server.keep_alive(self.keepalive);
        tokio::select! {
            biased;
            _ = self.master.changed() => {}
            _ = io::copy_bidirectional(client, &mut server) => {}
        }
        Ok(())
    }

    async fn connect(&mut self) -> Result<Stream, &'static str> {
        loop {
            let master = self.master.borrow_and_update().clone().ok_or(NO_GROUP)?;
            let attempt = async {
                let stream = net::connect(&master.host.to_string(), master.port, self.source).await;
                if stream.is_err() {
                    sleep(RETRY_AFTER).await;
                }
                stream.ok()
            };
            tokio::select! {
                biased;
                changed = self.master.changed() => changed.map_err(|_| NO_MASTER)?,
                stream = attempt => if let Some(stream) = stream {
                    return Ok(Stream::Tcp(stream));
                },
            }
        }
    }
}
