//! The settings of the whole sentinel that `SENTINEL CONFIG SET` can change.

use std::collections::BTreeSet;

use picket_daemon::config::value;
use picket_daemon::log::Level;
use picket_daemon::tls::TlsSettings;
use picket_sentinel_core::Host;

#[derive(Clone)]
pub(crate) struct Options {
    pub(crate) resolve_hostnames: bool,
    pub(crate) announce_hostnames: bool,
    pub(crate) announce_host: Option<Host>,
    pub(crate) announce_port: u16,
    pub(crate) peer_user: String,
    pub(crate) peer_password: Vec<u8>,
    pub(crate) loglevel: Level,
    pub(crate) requirepass: Vec<u8>,
    pub(crate) tls: TlsSettings,
    /// The top-level directives that were set at run time. Only these are written back, so that a
    /// password given on the command line stays out of the file.
    pub(crate) changed: BTreeSet<&'static str>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            resolve_hostnames: false,
            announce_hostnames: false,
            announce_host: None,
            announce_port: 0,
            peer_user: String::new(),
            peer_password: Vec::new(),
            loglevel: Level::Notice,
            requirepass: Vec::new(),
            tls: TlsSettings::default(),
            changed: BTreeSet::new(),
        }
    }
}

impl Options {
    /// Those written as `sentinel NAME VALUE`.
    pub(crate) const SENTINEL: [&str; 6] = [
        "resolve-hostnames",
        "announce-hostnames",
        "announce-ip",
        "announce-port",
        "sentinel-user",
        "sentinel-pass",
    ];

    /// Those written as `NAME VALUE`. Which ports are open, and whether links use TLS, is fixed at start.
    pub(crate) fn top_level() -> impl Iterator<Item = &'static str> {
        let tls = TlsSettings::DIRECTIVES
            .into_iter()
            .filter(|name| !matches!(*name, "tls-port" | "tls-replication"));
        ["loglevel", "requirepass"].into_iter().chain(tls)
    }

    pub(crate) fn set(&mut self, name: &str, word: &[u8]) -> Result<(), String> {
        match name {
            "resolve-hostnames" => self.resolve_hostnames = value::boolean(word)?,
            "announce-hostnames" => self.announce_hostnames = value::boolean(word)?,
            "announce-ip" if word.is_empty() => self.announce_host = None,
            "announce-ip" => {
                self.announce_host = Some(
                    Host::parse(&value::text(word)?)
                        .ok_or("argument must be an IP address or a host name")?,
                );
            }
            "announce-port" => self.announce_port = value::integer(word, 0..=u16::MAX)?,
            "sentinel-user" => self.peer_user = value::text(word)?,
            "sentinel-pass" => self.peer_password = word.to_vec(),
            "loglevel" => self.loglevel = value::choice(word, Level::NAMES)?,
            "requirepass" => self.requirepass = word.to_vec(),
            _ => self.tls.set(name, word)?,
        }
        Ok(())
    }

    pub(crate) fn get(&self, name: &str) -> Vec<u8> {
        let flag = |on: bool| if on { "yes" } else { "no" }.into();
        match name {
            "resolve-hostnames" => flag(self.resolve_hostnames),
            "announce-hostnames" => flag(self.announce_hostnames),
            "announce-ip" => {
                self.announce_host.as_ref().map(Host::to_string).unwrap_or_default().into()
            }
            "announce-port" => self.announce_port.to_string().into(),
            "sentinel-user" => self.peer_user.clone().into(),
            "sentinel-pass" => self.peer_password.clone(),
            "loglevel" => self.loglevel.name().into(),
            "requirepass" => self.requirepass.clone(),
            _ => self.tls.get(name).unwrap_or_default().into(),
        }
    }
}
