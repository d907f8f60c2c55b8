//! Sharing the limit on open files between the server's own needs and its clients.

use picket_daemon::http;
use picket_daemon::process::raise_open_files;

use crate::config::Config;

/// For the standard streams, the runtime, the logs, snapshots, the state file and outgoing links.
const FOR_FILES: usize = 40;
/// For connections beyond `maxclients`, which must be accepted to be told so.
const FOR_REFUSALS: usize = 16;

fn own_needs(config: &Config) -> usize {
    let ports = [config.port, config.tls.port].iter().filter(|&&port| port != 0).count();
    let listeners = ports * config.bind.len() + usize::from(config.unixsocket.is_some());
    let http_bind = if config.http_bind.is_empty() { &config.bind } else { &config.http_bind };
    // Each listener may hold one connection that has no place yet.
    FOR_FILES + 2 * listeners + http::descriptors_needed(http_bind, config.http_port)
}

/// Raises the limit on open files to fit `maxclients`, and returns how many connections fit.
pub(super) fn max_connections(config: &Config) -> usize {
    let own = own_needs(config);
    let limit = raise_open_files(u64::from(config.maxclients) + (own + FOR_REFUSALS) as u64);
    usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(own).max(FOR_REFUSALS + 1)
}

/// Raises the limit on open files to fit `maxclients`, or returns how many clients do fit.
pub(crate) fn reserve_descriptors(config: &Config) -> Result<(), u32> {
    match u32::try_from(max_connections(config) - FOR_REFUSALS) {
        Ok(possible) if possible < config.maxclients => Err(possible),
        _ => Ok(()),
    }
}
