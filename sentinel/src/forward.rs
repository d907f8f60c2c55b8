//! `forward-port`: a port that always leads to a group's master.
//!
//! Bytes pass as they are, on a thread of their own, so that traffic cannot delay a failover. That
//! thread looks up no names: it connects to the addresses that the sentinel itself uses.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use picket_daemon::net::{self, Listener, Stream};
use picket_daemon::process::side_thread;
use picket_sentinel_core::{Endpoint, Sentinel, State};
use tokio::io::{self, AsyncWriteExt};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::admission::FULL;
use crate::capacity::{Capacity, Needs};
use crate::config::Config;

/// How long a new client waits for a master that takes connections, as during a failover.
const MASTER_WAIT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(100);

const NO_GROUP: &str = "ERR No such master with that name";
const NO_MASTER: &str = "MASTERDOWN The sentinel cannot reach the master";
const WOULD_LOOK_LOCAL: &str = "DENIED The sentinel reaches the master over the loopback interface, \
    so it forwards only for clients on this machine. Monitor the master by its network address.";

#[derive(Clone)]
struct Master {
    endpoint: Endpoint,
    /// Empty until its name has been resolved.
    addresses: Vec<IpAddr>,
}

/// The connections of all forwarding ports.
#[derive(Default)]
struct Connections {
    limit: usize,
    /// By age. Dropping a sender ends its connection.
    open: BTreeMap<u64, oneshot::Sender<()>>,
    last_serial: u64,
    rejected: u64,
}

#[derive(Clone, Default)]
struct SharedConnections(Arc<Mutex<Connections>>);

impl SharedConnections {
    fn lock(&self) -> MutexGuard<'_, Connections> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// If there is room for another, its number and what tells it to end.
    fn add(&self) -> Option<(u64, oneshot::Receiver<()>)> {
        let connections = &mut *self.lock();
        if connections.open.len() >= connections.limit {
            connections.rejected += 1;
            return None;
        }
        let (sender, ended) = oneshot::channel();
        connections.last_serial += 1;
        connections.open.insert(connections.last_serial, sender);
        Some((connections.last_serial, ended))
    }
}

/// Tells each port where its group's master is.
#[derive(Default)]
pub(crate) struct Forwarding {
    masters: Vec<(String, watch::Sender<Option<Master>>)>,
    connections: SharedConnections,
}

impl Forwarding {
    pub(crate) fn open(config: &Config, state: &State) -> Result<Self, Box<dyn Error>> {
        let mut forwarding = Self::default();
        forwarding.set_limit(Capacity::acquire(config, Needs::of(config, state)).forwarded);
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
            let unresolved =
                watched.map(|it| Master { endpoint: it.master.clone(), addresses: Vec::new() });
            let (sender, master) = watch::channel(unresolved);
            let route =
                Route { master, source: config.bind_source, keepalive: config.tcp_keepalive };
            for listener in Listener::tcp(&config.bind, *port, config.tcp_backlog)? {
                thread.spawn(accept(listener, route.clone(), forwarding.connections.clone()));
            }
            tracing::info!("Forwarding port {port} to the master of {group}");
            forwarding.masters.push((group.clone(), sender));
        }
        Ok(forwarding)
    }

    pub(crate) fn clients(&self) -> usize {
        self.connections.lock().open.len()
    }

    pub(crate) fn rejected(&self) -> u64 {
        self.connections.lock().rejected
    }

    /// Sets how many clients there may be, and closes the newest of any more.
    pub(crate) fn set_limit(&self, limit: usize) {
        let mut connections = self.connections.lock();
        connections.limit = limit;
        while connections.open.len() > limit {
            connections.open.pop_last();
        }
    }

    /// Drops the connections of each group whose master has changed.
    pub(crate) fn follow(&self, core: &Sentinel) {
        for (group, sender) in &self.masters {
            let current = core.group(group).map(|it| (it.master(), it.master_addresses()));
            let is_known =
                sender.borrow().as_ref().map(|known| (&known.endpoint, &*known.addresses))
                    == current.as_ref().map(|(endpoint, addresses)| (endpoint, *addresses));
            if !is_known {
                sender.send_replace(current.map(|(endpoint, addresses)| Master {
                    endpoint,
                    addresses: addresses.to_vec(),
                }));
            }
        }
    }
}

async fn accept(listener: Listener, route: Route, connections: SharedConnections) {
    loop {
        let mut client = listener.accept().await;
        // Refusing here, and not in a task, keeps a burst from holding many descriptors.
        let Some((serial, ended)) = connections.add() else {
            refuse(&mut client, FULL).await;
            continue;
        };
        let (mut route, connections) = (route.clone(), connections.clone());
        tokio::spawn(async move {
            let outcome = tokio::select! {
                outcome = route.carry(&mut client) => outcome,
                _ = ended => Ok(()),
            };
            if let Err(refusal) = outcome {
                refuse(&mut client, refusal).await;
            }
            connections.lock().open.remove(&serial);
        });
    }
}

/// Nothing was sent on the connection before, so this never waits for the client to read.
async fn refuse(client: &mut Stream, reason: &str) {
    _ = client.write_all(format!("-{reason}\r\n").as_bytes()).await;
}

#[derive(Clone)]
struct Route {
    master: watch::Receiver<Option<Master>>,
    source: Option<IpAddr>,
    keepalive: Duration,
}

impl Route {
    /// Returns when either end closes or the master changes. An error is the reply to a client that
    /// was never connected.
    async fn carry(&mut self, client: &mut Stream) -> Result<(), &'static str> {
        let (mut server, endpoint) =
            timeout(MASTER_WAIT, self.connect()).await.map_err(|_| NO_MASTER)??;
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
        let is_replaced =
            |master: &Option<Master>| master.as_ref().is_none_or(|it| it.endpoint != endpoint);
        tokio::select! {
            biased;
            _ = self.master.wait_for(is_replaced) => {}
            _ = io::copy_bidirectional(client, &mut server) => {}
        }
        Ok(())
    }

    async fn connect(&mut self) -> Result<(Stream, Endpoint), &'static str> {
        loop {
            let master = self.master.borrow_and_update().clone().ok_or(NO_GROUP)?;
            let attempt = async {
                let addresses =
                    master.addresses.iter().map(|&ip| SocketAddr::new(ip, master.endpoint.port));
                let stream = net::connect_to_any(addresses, self.source).await;
                if stream.is_err() {
                    sleep(RETRY_AFTER).await;
                }
                stream.ok()
            };
            tokio::select! {
                biased;
                changed = self.master.changed() => changed.map_err(|_| NO_MASTER)?,
                stream = attempt => if let Some(stream) = stream {
                    return Ok((Stream::Tcp(stream), master.endpoint));
                },
            }
        }
    }
}
