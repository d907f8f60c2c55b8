//! How many clients the limit on open files has room for.
//!
//! A sentinel that runs out of descriptors can neither reach its servers nor store a vote. So what
//! it needs itself is set aside first, and clients get the rest.

use std::collections::BTreeSet;

use picket_daemon::{http, process};
use picket_sentinel_core::State;

use crate::app::MAX_LOOKUPS;
use crate::config::Config;

/// For the standard streams, the log, the runtimes, a store, and certificates being read again.
const FOR_FILES: usize = 32;
/// For the most scripts that run at once, and for starting one.
const FOR_SCRIPTS: usize = 20;
/// The most for links that are closing while their successors open, and for their name lookups.
const MAX_LINK_MARGIN: usize = 64;
/// For connections that have yet to show whether they come from a sentinel.
const FOR_PENDING: usize = 16;
/// Places for sentinels that we do not know yet.
const FOR_NEW_PEERS: usize = 4;
/// However little is left, an operator must be able to get in and see why.
const MIN_CLIENTS: usize = 4;

/// What the sentinel needs for itself, which grows with what it monitors.
#[derive(Clone, Copy)]
pub(crate) struct Needs {
    files: usize,
    /// Its connections to servers and peers.
    pub(crate) links: usize,
    /// The connections that other sentinels may make even when `maxclients` is reached.
    peer_places: usize,
}

impl Needs {
    pub(crate) fn of(config: &Config, state: &State) -> Self {
        let groups = || state.groups.iter();
        let peers = groups().flat_map(|group| &group.peers).map(|(id, _)| id);
        let peers = peers.collect::<BTreeSet<_>>().len();
        let links = peers + groups().map(|group| 3 + 2 * group.replicas.len()).sum::<usize>();
        let has_scripts = groups().any(|group| {
            group.settings.notification_script.is_some()
                || group.settings.client_reconfig_script.is_some()
        });
        let ports =
            [config.port, config.options.tls.port].iter().filter(|&&port| port != 0).count();
        let listeners = (ports + config.forwards.len()) * config.bind.len()
            + usize::from(config.unix_socket.is_some());
        let http_bind = if config.http_bind.is_empty() { &config.bind } else { &config.http_bind };
        let files = FOR_FILES
            // Each listener may hold one connection that has no place yet.
            + 2 * listeners
            + http::descriptors_needed(http_bind, config.http_port)
            + if has_scripts { FOR_SCRIPTS } else { 0 }
            + if config.options.resolve_hostnames { MAX_LOOKUPS } else { 0 };
        // A peer's new connection may arrive before we have noticed that its old one is dead.
        Self { files, links, peer_places: 2 * peers + FOR_NEW_PEERS }
    }
}

/// The limits in force.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub(crate) open_files: usize,
    /// How many of those are not for clients.
    pub(crate) reserved_files: usize,
    /// `maxclients`, or as many as fit.
    pub(crate) clients: usize,
    /// `forward-maxclients`, or as many as fit.
    pub(crate) forwarded: usize,
    pub(crate) peer_places: usize,
}

impl Capacity {
    /// Raises the limit on open files as far as it should go and may, and shares it out.
    pub(crate) fn acquire(config: &Config, needs: Needs) -> Self {
        let for_links = needs.links + needs.links.min(MAX_LINK_MARGIN);
        let reserved_files = needs.files + for_links + needs.peer_places + FOR_PENDING;
        // A forwarded client takes two descriptors.
        let for_forwarding =
            if config.forwards.is_empty() { 0 } else { 2 * config.forward_max_clients };
        let wanted = reserved_files + config.max_clients + for_forwarding;
        let open_files =
            usize::try_from(process::raise_open_files(wanted as u64)).unwrap_or(usize::MAX);
        let spare = open_files.saturating_sub(reserved_files);
        // If both kinds of client want more than half of what is left, each gets half.
        let forwarded =
            for_forwarding.min((spare / 2).max(spare.saturating_sub(config.max_clients))) / 2;
        let clients = config.max_clients.min((spare - 2 * forwarded).max(MIN_CLIENTS));
        Self { open_files, reserved_files, clients, forwarded, peer_places: needs.peer_places }
    }

    /// How many connections the client ports may hold, whether admitted or not.
    pub(crate) fn connections(self) -> usize {
        self.clients + self.peer_places + FOR_PENDING
    }

    /// What to tell the operator, if the configured limits do not fit.
    pub(crate) fn shortage(self, config: &Config) -> Option<String> {
        let Self { open_files, reserved_files, clients, forwarded, .. } = self;
        let mut lowered = Vec::new();
        if clients < config.max_clients {
            lowered.push(format!("maxclients to {clients}"));
        }
        if !config.forwards.is_empty() && forwarded < config.forward_max_clients {
            lowered.push(format!("forward-maxclients to {forwarded}"));
        }
        (!lowered.is_empty()).then(|| {
            format!(
                "The limit of {open_files} open files, of which the sentinel itself needs \
                 {reserved_files}, lowers {}; see 'ulimit -n'",
                lowered.join(" and ")
            )
        })
    }
}
