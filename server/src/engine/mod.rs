//! The engine: all of the server's state, and the order in which things happen to it.
//!
//! A request passes through `serve` (the batch), `admit` (the reasons to refuse it), `execute`
//! (its handler), `changes` (who must hear of what it did) and `effects` (how it is replicated).

mod access;
mod admit;
mod blocking;
mod changes;
mod clients;
mod clock;
mod effects;
mod eviction;
mod execute;
mod gate;
mod housekeeping;
mod pause;
mod prefetch;
mod reclaim;
mod reconfigure;
mod serve;
mod shared;
mod shutdown;
mod stats;
mod tracking;
mod waiting;
mod watch;

use std::time::Instant;

use picket_commands::Rewrite;
use picket_daemon::acl::Acl;
use picket_daemon::process::PidFile;
use picket_daemon::pubsub::PubSub;
use picket_daemon::tls::Tls;
use picket_replication::ReplicationId;
use picket_store::{HashKey, Keyspace};

pub(crate) use self::access::attempt;
pub(crate) use self::admit::Demands;
pub(crate) use self::clock::Nanos;
pub(crate) use self::eviction::Breakdown;
pub(crate) use self::execute::Nesting;
pub(crate) use self::gate::{OnDisk, Requirement, Stamp};
pub(crate) use self::pause::{PauseCause, PauseScope};
pub(crate) use self::serve::{Next, Turn};
pub(crate) use self::shared::Shared;
use self::shared::WeakShared;
pub(crate) use self::stats::Stats;
pub(crate) use self::tracking::{Interest, Tracker};
pub(crate) use self::waiting::{Reason, Waiting};
use crate::client::{ClientId, Clients};
use crate::config::{Config, Source};
use crate::dispatch::Names;
use crate::durability::Durability;
use crate::net::Listeners;
use crate::observe::Observers;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::scripting::Scripting;

pub(crate) struct Engine {
    pub(crate) keyspace: Keyspace,
    pub(crate) config: Config,
    pub(crate) config_source: Source,
    pub(crate) names: Names,
    pub(crate) acl: Acl,
    /// Present while any connection, in or out, uses TLS.
    pub(crate) tls: Option<Tls>,
    pub(crate) clock: clock::Clock,
    pub(crate) clients: Clients,
    pub(crate) pubsub: PubSub<ClientId>,
    pub(crate) watches: watch::Watches,
    pub(crate) tracking: tracking::Tracking,
    pub(crate) observers: Observers,
    pub(crate) scripting: Scripting,
    /// No room could be made when the running command was admitted.
    pub(crate) is_out_of_memory: bool,
    /// The bytes that wait in outboxes to tell clients of evictions.
    eviction_notices: usize,
    pub(crate) blocked: blocking::Blocked,
    pub(crate) pauses: pause::Pauses,
    pub(crate) effects: effects::Effects,
    pub(crate) replication: Replication,
    pub(crate) persistence: Persistence,
    pub(crate) durability: Durability,
    pub(crate) reclaimer: reclaim::Reclaimer,
    /// The sum of the clients' `counted_memory`.
    client_memory: usize,
    pub(crate) housekeeping: housekeeping::Schedule,
    pub(crate) shutdown: Option<shutdown::Pending>,
    pub(crate) stats: Stats,
    pub(crate) listeners: Listeners,
    pub(crate) pid_file: Option<PidFile>,
    /// Tells this process from any other that had its address.
    pub(crate) run_id: ReplicationId,
    pub(crate) started: Instant,
    gate: gate::Gate,
    rewrite: Rewrite,
    shared: WeakShared,
}

impl Engine {
    fn new(mut config: Config, config_source: Source, names: Names, shared: WeakShared) -> Self {
        config.tuning.hash_key = HashKey(rand::random());
        let mut keyspace = Keyspace::new(config.databases, HashKey(rand::random()), rand::random());
        keyspace.usage_policy = config.usage_policy();
        let clock = clock::Clock::new();
        Self {
            durability: Durability::new(&config, clock.instant),
            keyspace,
            config,
            config_source,
            names,
            acl: access::new_acl(),
            tls: None,
            clients: Clients::default(),
            pubsub: PubSub::default(),
            watches: watch::Watches::default(),
            tracking: tracking::Tracking::default(),
            observers: Observers::default(),
            scripting: Scripting::default(),
            is_out_of_memory: false,
            eviction_notices: 0,
            blocked: blocking::Blocked::default(),
            pauses: pause::Pauses::default(),
            effects: effects::Effects::new(),
            replication: Replication::new(clock.instant),
            persistence: Persistence::new(clock.now),
            reclaimer: reclaim::Reclaimer::start(),
            client_memory: 0,
            housekeeping: housekeeping::Schedule::new(clock.instant),
            shutdown: None,
            stats: Stats::new(),
            listeners: Listeners::default(),
            pid_file: None,
            run_id: ReplicationId::random(&mut rand::rng()),
            started: clock.instant,
            gate: gate::Gate::default(),
            rewrite: Rewrite::default(),
            shared,
            clock,
        }
    }

    /// A handle for a task or thread that will need the engine later.
    pub(crate) fn shared(&self) -> Shared {
        self.shared.upgrade()
    }
}
