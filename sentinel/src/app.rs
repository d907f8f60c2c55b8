//! The state that all tasks share, and the carrying out of the core's effects.
//!
//! A task borrows the [`App`], does something synchronous, and lets go before it next waits.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use picket_daemon::acl::Acl;
use picket_daemon::config::Directive;
use picket_daemon::net::Places;
use picket_daemon::pubsub::PubSub;
use picket_daemon::tls::Tls;
use picket_sentinel_core::{
    ConnectionId, Effect, Event, Input, RunId, ScriptId, Sentinel, Severity, State, Time,
};
use tokio::sync::{Notify, Semaphore};
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::Instant;

use crate::admission::{self, Admission};
use crate::capacity::{Capacity, Needs};
use crate::client::{ClientId, Clients};
use crate::commands::Commands;
use crate::config::Config;
use crate::forward::Forwarding;
use crate::http::RecentEvents;
use crate::link::{self, Ending, Link};
use crate::storage::{Snapshot, Storage, UserLines};
use crate::{Setup, script};

/// Redis's exit status for `SENTINEL SIMULATE-FAILURE`.
const SIMULATED_CRASH: i32 = 99;
/// Each lookup holds a thread, and a store must never wait for one.
pub(crate) const MAX_LOOKUPS: usize = 32;
static LOOKUPS: Semaphore = Semaphore::const_new(MAX_LOOKUPS);

pub(crate) type Shared = Rc<RefCell<App>>;

pub(crate) struct App {
    pub(crate) core: Sentinel,
    pub(crate) config: Config,
    pub(crate) acl: Acl,
    /// Until they are changed at run time, the config's `user` lines are left as they were written.
    pub(crate) users_changed: bool,
    included_users: Vec<Directive>,
    pub(crate) tls: Option<Tls>,
    pub(crate) commands: Commands,
    pub(crate) clients: Clients,
    pub(crate) places: Places,
    pub(crate) capacity: Capacity,
    needs: Needs,
    pub(crate) pubsub: PubSub<ClientId>,
    pub(crate) links: HashMap<ConnectionId, Rc<Link>>,
    /// Notifying one kills its script.
    pub(crate) scripts: HashMap<ScriptId, Rc<Notify>>,
    pub(crate) run_id: RunId,
    pub(crate) started_at: Instant,
    pub(crate) config_file: Option<std::path::PathBuf>,
    pub(crate) is_storing: bool,
    pub(crate) is_store_failing: bool,
    pub(crate) forwarding: Forwarding,
    pub(crate) recent_events: RecentEvents,
    pub(crate) stop: Rc<Notify>,
    /// Notified when the core wants waking before `armed_for`.
    pub(crate) rearm: Rc<Notify>,
    armed_for: Time,
    storage: Arc<Mutex<Storage>>,
    this: Weak<RefCell<Self>>,
}

impl App {
    /// Fails if the state cannot be stored anywhere: such a sentinel could never vote.
    pub(crate) fn start(setup: Setup, forwarding: Forwarding) -> io::Result<Shared> {
        let Setup { config, state, mut storage, acl, tls, .. } = setup;
        let (users_changed, included_users) =
            (storage.has_carried_users(), storage.included_users());
        storage.save(&Snapshot {
            state: state.clone(),
            options: config.options.clone(),
            users: users_changed.then(|| UserLines::new(&acl, &included_users)),
        })?;
        tracing::info!("Sentinel ID is {}", state.id);
        let app = Rc::new_cyclic(|this| {
            RefCell::new(Self {
                needs: Needs::of(&config, &state),
                core: Sentinel::new(state, config.core_settings(), rand::random(), Time(0)),
                commands: Commands::new(&config.renamed_commands),
                config,
                acl,
                users_changed,
                included_users,
                tls,
                clients: Clients::default(),
                places: Places::default(),
                capacity: Capacity::default(),
                pubsub: PubSub::default(),
                links: HashMap::new(),
                scripts: HashMap::new(),
                run_id: RunId::from_bytes(rand::random()),
                started_at: Instant::now(),
                config_file: storage.config_file().map(Into::into),
                is_storing: false,
                is_store_failing: false,
                forwarding,
                recent_events: RecentEvents::default(),
                stop: Rc::default(),
                rearm: Rc::default(),
                armed_for: Time(0),
                storage: Arc::new(Mutex::new(storage)),
                this: this.clone(),
            })
        });
        app.borrow_mut().review_capacity();
        app.borrow_mut().handle(Input::Tick);
        Ok(app)
    }

    pub(crate) fn now(&self) -> Time {
        Time(self.started_at.elapsed().as_millis() as u64)
    }

    /// When the next tick is due.
    pub(crate) fn arm(&mut self) -> Instant {
        self.armed_for = self.core.wake_at();
        self.started_at + Duration::from_millis(self.armed_for.0)
    }

    pub(crate) fn handle(&mut self, input: Input) {
        self.core.handle(self.now(), input);
        self.apply_effects();
    }

    pub(crate) fn shut_down(&mut self) {
        self.core.shut_down();
        self.apply_effects();
    }

    /// Carries out all that the core wants done. None of it waits.
    pub(crate) fn apply_effects(&mut self) {
        self.forwarding.follow(&self.core);
        while let Some(effect) = self.core.poll_effect() {
            match effect {
                Effect::Connect { id, address, renames } => {
                    let link = Rc::new(Link::new(id, renames));
                    self.links.insert(id, link.clone());
                    // A new server is dialled before it is stored.
                    if self.links.len() > self.needs.links {
                        self.needs.links = self.links.len();
                        self.review_capacity();
                    }
                    spawn_local(link::run(self.shared(), link, address));
                }
                Effect::Send(id, command) => {
                    self.links.get(&id).into_iter().for_each(|link| link.send(&command));
                }
                Effect::Close(id) => self.end_link(id, Ending::Close),
                Effect::Abandon(id) => self.end_link(id, Ending::Reset),
                Effect::Resolve(name) => {
                    let app = self.shared();
                    spawn_local(async move { resolve(&app, name).await });
                }
                Effect::Store(state) => self.store(state),
                Effect::Publish(event) => {
                    self.publish(&event);
                    self.recent_events.add(event);
                }
                Effect::Answer(ticket, answer) => self.clients.answer(ticket, &answer),
                Effect::RunScript(id, argv) => {
                    let kill = self.scripts.entry(id).or_default().clone();
                    spawn_local(script::run(self.shared(), id, argv, kill));
                }
                Effect::KillScript(id) => {
                    self.scripts.get(&id).into_iter().for_each(|kill| kill.notify_one());
                }
                Effect::Crash => {
                    tracing::warn!("Exiting, as SENTINEL SIMULATE-FAILURE asked");
                    std::process::exit(SIMULATED_CRASH);
                }
            }
        }
        if self.core.wake_at() < self.armed_for {
            self.rearm.notify_one();
        }
    }

    /// Fits the limits on clients to the descriptors that are left, and closes clients beyond them.
    pub(crate) fn review_capacity(&mut self) {
        let capacity = Capacity::acquire(&self.config, self.needs);
        let old = std::mem::replace(&mut self.capacity, capacity);
        if capacity == old {
            return;
        }
        // Each server that is found lowers the limits a little, which is not worth a warning each.
        match capacity.shortage(&self.config) {
            Some(shortage) if capacity.open_files != old.open_files => tracing::warn!("{shortage}"),
            Some(shortage) => tracing::debug!("{shortage}"),
            None => {}
        }
        self.places.set_limit(capacity.connections());
        self.forwarding.set_limit(capacity.forwarded);
        admission::close_excess(self, Admission::Client, capacity.clients);
        admission::close_excess(self, Admission::Peer, capacity.peer_places);
    }

    fn shared(&self) -> Shared {
        self.this.upgrade().expect("the app is borrowed through a strong reference")
    }

    fn end_link(&mut self, id: ConnectionId, ending: Ending) {
        if let Some(link) = self.links.remove(&id) {
            link.end(ending);
        }
    }

    fn store(&mut self, state: State) {
        // Every group, server and peer that is added is stored.
        self.needs = Needs::of(&self.config, &state);
        self.review_capacity();
        let users = self.users_changed.then(|| UserLines::new(&self.acl, &self.included_users));
        let snapshot = Snapshot { state, options: self.config.options.clone(), users };
        let (app, storage) = (self.shared(), self.storage.clone());
        self.is_storing = true;
        spawn_local(async move {
            let save =
                move || storage.lock().unwrap_or_else(PoisonError::into_inner).save(&snapshot);
            let stored = matches!(spawn_blocking(save).await, Ok(Ok(())));
            let mut app = app.borrow_mut();
            (app.is_storing, app.is_store_failing) = (false, !stored);
            app.handle(if stored { Input::Stored } else { Input::StoreFailed });
        });
    }

    fn publish(&mut self, event: &Event) {
        let (channel, payload) = (event.kind.channel(), &event.payload);
        match event.kind.severity() {
            // As in Redis, these are for the log alone.
            Severity::Debug => return tracing::trace!("{channel} {payload}"),
            Severity::Verbose => tracing::debug!("{channel} {payload}"),
            Severity::Notice => tracing::info!("{channel} {payload}"),
            Severity::Warning => tracing::warn!("{channel} {payload}"),
        }
        self.pubsub.publish(channel.as_bytes(), payload.as_bytes(), |id, message| {
            self.clients.deliver(id, message);
        });
    }
}

/// Looks a name up, tells the core, and says whether it has an address.
pub(crate) async fn resolve(app: &Shared, name: Arc<str>) -> bool {
    let (permit, host) = (LOOKUPS.acquire().await, name.clone());
    let look_up = move || {
        // The thread keeps the permit, since it goes on even if whoever asked has gone.
        let _permit = permit;
        (&*host, 0).to_socket_addrs()
    };
    let found = spawn_blocking(look_up).await.unwrap_or_else(|error| Err(error.into()));
    let found =
        found.inspect_err(|error| tracing::debug!("Failed to resolve hostname '{name}': {error}"));
    let addresses: Vec<IpAddr> = found.into_iter().flatten().map(|address| address.ip()).collect();
    let resolved = !addresses.is_empty();
    app.borrow_mut().handle(Input::Resolved(name, addresses));
    resolved
}
