//! What an operator can configure.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::{Host, Millis};

/// A password. It prints as nothing but its type.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// What to send with `AUTH`. Without a password nothing is sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// The ACL user, or `None` for the default one.
    pub user: Option<String>,
    /// The user's password.
    pub password: Option<Secret>,
}

/// The names that a group's servers know commands by, keyed by the usual name in capitals.
pub type Renames = Arc<BTreeMap<String, String>>;

/// Settings of the whole sentinel.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// The host to give peers; by default, the local address of each connection.
    pub announce_host: Option<Host>,
    /// The port to give peers.
    pub announce_port: u16,
    /// Whether to accept host names from operators, servers and peers.
    pub resolve_hostnames: bool,
    /// Whether to show names, rather than the addresses they resolve to.
    pub announce_hostnames: bool,
    /// How to log in to other sentinels.
    pub peer_credentials: Credentials,
}

/// Settings of one group. A period of zero turns its feature off.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSettings {
    /// How many sentinels must agree that the master is down.
    pub quorum: usize,
    /// How long a node may go without a valid reply.
    pub down_after: Millis,
    /// How long a server may refuse connections.
    pub down_after_refused: Millis,
    /// How long a restarted master may go without being ready.
    pub down_after_reboot: Millis,
    /// The limit on each stage of a failover.
    pub failover_timeout: Millis,
    /// How many replicas may be resynchronising at once.
    pub parallel_syncs: usize,
    /// For caches: whether a master with old or no data is better than none.
    pub promote_stale_replicas: bool,
    /// Whether only an operator may start a failover.
    pub paused: bool,
    /// How to log in to the servers.
    pub credentials: Credentials,
    /// The servers' renamed commands.
    pub renames: Renames,
    /// Run for each warning.
    pub notification_script: Option<String>,
    /// Run when the master changes.
    pub client_reconfig_script: Option<String>,
}

impl GroupSettings {
    /// The defaults.
    pub fn new(quorum: usize, tuning: &Tuning) -> Self {
        Self {
            quorum,
            down_after: tuning.default_down_after,
            down_after_refused: 0,
            down_after_reboot: 0,
            failover_timeout: tuning.default_failover_timeout,
            parallel_syncs: 1,
            promote_stale_replicas: false,
            paused: false,
            credentials: Credentials::default(),
            renames: Renames::default(),
            notification_script: None,
            client_reconfig_script: None,
        }
    }
}

macro_rules! tuning {
    ($(#[$doc:meta] $field:ident = $default:expr, $name:literal;)*) => {
        /// The periods that `SENTINEL DEBUG` shows and changes, with Redis's defaults.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct Tuning {$(
            #[$doc]
            pub $field: Millis,
        )*}

        impl Default for Tuning {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Tuning {
            /// Each period with its name, in Redis's order.
            pub fn entries(&mut self) -> Vec<(&'static str, &mut Millis)> {
                vec![$(($name, &mut self.$field),)*]
            }
        }
    };
}

tuning! {
    /// The longest time between two `INFO`s to a server.
    info_period = 10_000, "INFO-PERIOD";
    /// The longest time between two `PING`s to a node.
    ping_period = 1_000, "PING-PERIOD";
    /// The longest time between two questions to a peer about a master that is down.
    ask_period = 1_000, "ASK-PERIOD";
    /// The time between hello messages.
    publish_period = 2_000, "PUBLISH-PERIOD";
    /// A new group's `down-after-milliseconds`.
    default_down_after = 30_000, "DEFAULT-DOWN-AFTER";
    /// A new group's `failover-timeout`.
    default_failover_timeout = 180_000, "DEFAULT-FAILOVER-TIMEOUT";
    /// The gap in our own running that starts TILT.
    tilt_trigger = 2_000, "TILT-TRIGGER";
    /// How long TILT lasts.
    tilt_period = 30_000, "TILT-PERIOD";
    /// How long a replica may take to accept its new master.
    replica_reconf_timeout = 10_000, "SLAVE-RECONF-TIMEOUT";
    /// The age below which a merely slow connection is left alone.
    min_link_reconnect_period = 15_000, "MIN-LINK-RECONNECT-PERIOD";
    /// The longest an election may take.
    election_timeout = 10_000, "ELECTION-TIMEOUT";
    /// When a script is killed.
    script_max_runtime = 60_000, "SCRIPT-MAX-RUNTIME";
    /// The wait before a script's first retry; it doubles with each.
    script_retry_delay = 30_000, "SCRIPT-RETRY-DELAY";
}
