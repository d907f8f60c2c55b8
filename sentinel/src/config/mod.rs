//! What each line of a sentinel.conf means.

mod group;
mod options;
mod state;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use picket_daemon::config::{ConfigError, Directive, value};
use picket_daemon::net::BindAddress;
use picket_daemon::syslog;
use picket_daemon::tls::TlsSettings;
use picket_sentinel_core::{Credentials, Secret, Settings};

pub(crate) use self::group::{GroupOption, check_group_name};
pub(crate) use self::options::Options;
pub(crate) use self::state::{
    Entry, is_sentinel_option, key_of, parse_state, render_group, render_own,
};

/// The directives of a data server. Redis accepts them in a sentinel.conf, and writes some there.
const SERVER_DIRECTIVES: &str = include_str!("server-directives.txt");

/// The directives that [`Config::apply`] knows, for spelling suggestions.
#[rustfmt::skip]
const DIRECTIVES: [&str; 27] = [
    "acl-pubsub-default", "aclfile", "acllog-max-len", "bind", "bind-source-addr", "daemonize",
    "dir", "include", "logfile", "loglevel", "maxclients", "pidfile", "port", "protected-mode",
    "rename-command", "requirepass", "sentinel", "supervised", "syslog-enabled", "syslog-facility",
    "syslog-ident", "tcp-backlog", "tcp-keepalive", "timeout", "unixsocket", "unixsocketperm", "user",
];

/// Everything but the groups and the sentinel's own state.
pub(crate) struct Config {
    pub(crate) options: Options,
    pub(crate) port: u16,
    pub(crate) bind: Vec<BindAddress>,
    pub(crate) bind_source: Option<IpAddr>,
    pub(crate) unix_socket: Option<PathBuf>,
    pub(crate) unix_socket_mode: u32,
    pub(crate) tcp_backlog: i32,
    pub(crate) tcp_keepalive: Duration,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) max_clients: usize,
    pub(crate) protected_mode: bool,
    pub(crate) daemonize: bool,
    /// Whether to tell systemd when we are ready.
    pub(crate) supervised: bool,
    pub(crate) pid_file: Option<PathBuf>,
    pub(crate) logfile: Option<PathBuf>,
    pub(crate) syslog: bool,
    pub(crate) syslog_ident: String,
    pub(crate) syslog_facility: u8,
    /// With the last line that set it. As in Redis, a relative `dir` starts from the one before.
    pub(crate) dir: Option<(PathBuf, Directive)>,
    pub(crate) state_file: Option<PathBuf>,
    pub(crate) deny_scripts_reconfig: bool,
    pub(crate) users: Vec<Directive>,
    pub(crate) acl_file: Option<PathBuf>,
    pub(crate) acl_log_max_len: usize,
    pub(crate) acl_all_channels: bool,
    /// Our own commands, with their new names. An empty one removes the command.
    pub(crate) renamed_commands: Vec<(String, String)>,
    without_effect: Vec<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            options: Options::default(),
            port: 26_379,
            bind: BindAddress::everywhere(),
            bind_source: None,
            unix_socket: None,
            unix_socket_mode: 0,
            tcp_backlog: 511,
            tcp_keepalive: Duration::from_secs(300),
            idle_timeout: None,
            max_clients: 10_000,
            protected_mode: false,
            daemonize: false,
            supervised: false,
            pid_file: None,
            logfile: None,
            syslog: false,
            syslog_ident: "redis".into(),
            syslog_facility: 16,
            dir: None,
            state_file: None,
            deny_scripts_reconfig: true,
            users: Vec::new(),
            acl_file: None,
            acl_log_max_len: 128,
            acl_all_channels: false,
            renamed_commands: Vec::new(),
            without_effect: Vec::new(),
        }
    }
}

impl Config {
    pub(crate) fn parse(directives: &[Directive]) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        for directive in directives {
            let name = directive.name.as_str();
            let ineffective =
                TlsSettings::WITHOUT_EFFECT.into_iter().chain(SERVER_DIRECTIVES.split_whitespace());
            let mut effective = DIRECTIVES.into_iter().chain(TlsSettings::DIRECTIVES);
            if effective.clone().any(|known| known == name) {
                config.apply(directive).map_err(|error| directive.error(error))?;
            } else if ineffective.clone().any(|known| known == name) {
                config.note_without_effect(name);
            } else if is_sentinel_option(name) {
                return Err(directive.error(format!("this is written 'sentinel {name} ...'")));
            } else {
                return Err(directive.unknown(effective.by_ref().chain(ineffective)));
            }
        }
        Ok(config)
    }

    fn apply(&mut self, directive: &Directive) -> Result<(), String> {
        let seconds = |word| value::integer(word, 0..=i32::MAX as u64).map(Duration::from_secs);
        match (directive.name.as_str(), &directive.args[..]) {
            ("sentinel", [option, rest @ ..]) => {
                self.apply_sentinel(&value::text(option)?.to_ascii_lowercase(), rest)?;
            }
            ("sentinel", []) => {}
            ("user", _) => self.users.push(directive.clone()),
            ("bind", words @ [_, ..]) => {
                let words = words.iter().filter(|word| !word.is_empty());
                self.bind = words
                    .map(|word| Ok(BindAddress::new(&value::text(word)?)))
                    .collect::<Result<_, String>>()?;
            }
            ("rename-command", [old, new]) => {
                let (old, new) = (
                    value::text(old)?.to_ascii_lowercase(),
                    value::text(new)?.to_ascii_lowercase(),
                );
                if !crate::commands::exists(&old) {
                    self.note_without_effect("rename-command of a command that a sentinel lacks");
                }
                self.renamed_commands.push((old, new));
            }
            ("port", [word]) => self.port = value::integer(word, 0..=u16::MAX)?,
            ("bind-source-addr", [word]) if word.is_empty() => self.bind_source = None,
            ("bind-source-addr", [word]) => {
                self.bind_source =
                    Some(value::text(word)?.parse().map_err(|_| "argument must be an IP address")?);
            }
            ("unixsocket", [word]) => self.unix_socket = path(word)?,
            ("unixsocketperm", [word]) => self.unix_socket_mode = value::permissions(word)?,
            ("tcp-backlog", [word]) => self.tcp_backlog = value::integer(word, 0..=i32::MAX)?,
            ("tcp-keepalive", [word]) => {
                self.tcp_keepalive = seconds(word)?.min(Duration::from_secs(32_767));
            }
            ("timeout", [word]) => {
                self.idle_timeout = Some(seconds(word)?).filter(|limit| !limit.is_zero());
            }
            ("maxclients", [word]) => {
                self.max_clients = value::integer(word, 1..=u32::MAX as usize)?;
            }
            ("protected-mode", [word]) => self.protected_mode = value::boolean(word)?,
            ("daemonize", [word]) => self.daemonize = value::boolean(word)?,
            ("supervised", [word]) if word.eq_ignore_ascii_case(b"upstart") => {
                self.note_without_effect("supervised upstart")
            }
            ("supervised", [word]) => {
                self.supervised =
                    value::choice(word, &[("no", false), ("systemd", true), ("auto", true)])?
            }
            ("pidfile", [word]) => self.pid_file = path(word)?,
            ("logfile", [word]) => self.logfile = path(word)?,
            ("syslog-enabled", [word]) => self.syslog = value::boolean(word)?,
            ("syslog-ident", [word]) => self.syslog_ident = value::text(word)?,
            ("syslog-facility", [word]) => {
                self.syslog_facility = value::choice(word, syslog::FACILITIES)?
            }
            ("dir", [word]) => {
                let before = self.dir.take().map(|(dir, _)| dir).unwrap_or_default();
                self.dir = Some((before.join(value::text(word)?), directive.clone()));
            }
            ("aclfile", [word]) => self.acl_file = path(word)?,
            ("acllog-max-len", [word]) => {
                self.acl_log_max_len = value::integer(word, 0..=usize::MAX)?;
            }
            ("acl-pubsub-default", [word]) => {
                self.acl_all_channels =
                    value::choice(word, &[("allchannels", true), ("resetchannels", false)])?;
            }
            (name, [word]) => self.options.set(name, word)?,
            _ => return Err("wrong number of arguments".into()),
        }
        Ok(())
    }

    /// The `sentinel` lines that are not state. [`parse_state`] reads the rest.
    fn apply_sentinel(&mut self, option: &str, args: &[Vec<u8>]) -> Result<(), String> {
        let outcome = match (option, args) {
            ("state-file", [word]) => path(word).map(|path| self.state_file = path),
            ("deny-scripts-reconfig", [word]) => {
                value::boolean(word).map(|deny| self.deny_scripts_reconfig = deny)
            }
            (_, [word]) if Options::SENTINEL.contains(&option) => self.options.set(option, word),
            _ if state::is_plain_setting(option) => Err("wrong number of arguments".into()),
            _ => Ok(()),
        };
        outcome.map_err(|error| format!("{option}: {error}"))
    }

    fn note_without_effect(&mut self, name: &str) {
        if !self.without_effect.iter().any(|noted| noted == name) {
            self.without_effect.push(name.to_owned());
        }
    }

    /// What the operator may believe that is not so.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if !self.without_effect.is_empty() {
            warnings.push(format!(
                "These directives have no effect on a sentinel: {}",
                self.without_effect.join(", ")
            ));
        }
        if self.acl_file.is_some() && !self.options.requirepass.is_empty() {
            warnings.push("With an aclfile, requirepass does not protect this sentinel: the file's default user decides".into());
        }
        warnings
    }

    pub(crate) fn core_settings(&self) -> Settings {
        let options = &self.options;
        let listening = if options.tls.replication && options.tls.port != 0 {
            options.tls.port
        } else {
            self.port
        };
        // Without credentials of their own for each other, sentinels are taken to share `requirepass`.
        let peer_credentials = match (&options.peer_password[..], &options.requirepass[..]) {
            ([], []) => Credentials::default(),
            ([], password) => Credentials { user: None, password: Some(Secret(password.to_vec())) },
            (password, _) => Credentials {
                user: Some(options.peer_user.clone()).filter(|user| !user.is_empty()),
                password: Some(Secret(password.to_vec())),
            },
        };
        Settings {
            announce_host: options.announce_host.clone(),
            announce_port: if options.announce_port == 0 {
                listening
            } else {
                options.announce_port
            },
            resolve_hostnames: options.resolve_hostnames,
            announce_hostnames: options.announce_hostnames,
            peer_credentials,
        }
    }
}

/// An empty path is none.
fn path(word: &[u8]) -> Result<Option<PathBuf>, String> {
    Ok(Some(value::text(word)?).filter(|path| !path.is_empty()).map(PathBuf::from))
}
