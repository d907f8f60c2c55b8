//! Putting changed settings into effect.

use super::Engine;
use crate::config::Config;
use crate::net::reserve_descriptors;

/// The directive that could not be applied, and why.
pub(crate) type Failure = (&'static str, String);

impl Engine {
    /// Switches to `new`, or leaves everything as it was.
    ///
    /// With `reloads_tls` the certificates are read again, even if their names are the same.
    pub(crate) fn reconfigure(&mut self, new: Config, reloads_tls: bool) -> Result<(), Failure> {
        let tls = if reloads_tls { new.load_tls() } else { Ok(self.tls.clone()) };
        let tls = tls.map_err(|error| {
            ("tls-cert-file", format!("Unable to update TLS configuration: {error}"))
        })?;
        let old = std::mem::replace(&mut self.config, new);
        if let Err(failure) = self.acquire(&old) {
            let failed = std::mem::replace(&mut self.config, old);
            if let Err((name, error)) = self.acquire(&failed) {
                tracing::warn!("Could not restore {name} after a failed CONFIG SET: {error}");
            }
            return Err(failure);
        }
        if old.appendonly && !self.config.appendonly {
            self.switch_log_off();
        }
        self.reconfigure_durability(&old);
        // The policy may now ask less of the replies that are waiting.
        self.open_gate();
        self.tls = tls;
        self.configure_acl(Some(&old));
        picket_daemon::log::set_level(self.config.loglevel);
        self.keyspace.usage_policy = self.config.usage_policy();
        Ok(())
    }

    /// Gets from the system whatever the settings need that `old` did not.
    fn acquire(&mut self, old: &Config) -> Result<(), Failure> {
        let (new, shared) = (&self.config, self.shared());
        if new.maxclients > old.maxclients {
            reserve_descriptors(new).map_err(|possible| {
                let limit =
                    "The operating system is not able to handle the specified number of clients";
                ("maxclients", format!("{limit}, try with {possible}"))
            })?;
            self.listeners.limit_connections(new);
        }
        if new.dir != old.dir {
            if old.appendonly && new.appendonly && self.persistence.log.is_some() {
                return Err((
                    "dir",
                    "the append-only file cannot move; switch it off first".into(),
                ));
            }
            std::env::set_current_dir(&new.dir).map_err(|error| ("dir", error.to_string()))?;
        }
        if (new.port, new.tls.port, &new.bind) != (old.port, old.tls.port, &old.bind) {
            self.listeners.open_tcp(new, &shared).map_err(|error| {
                tracing::warn!("{error}");
                if new.bind != old.bind {
                    ("bind", "Failed to bind to specified addresses.".into())
                } else {
                    ("port", "Unable to listen on this port. Check server logs.".into())
                }
            })?;
        }
        if new.appendonly
            && !old.appendonly
            && self.persistence.log.is_none()
            && !self.is_starting()
        {
            self.switch_log_on()
                .map_err(|error| ("appendonly", format!("Unable to turn on AOF: {error}")))?;
        }
        Ok(())
    }
}
