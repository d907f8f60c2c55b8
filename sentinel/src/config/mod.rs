//! What each line of a sentinel.conf means.

mod group;
mod options;
mod state;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use picket_daemon::config::{ConfigError, Directive, value};
use picket_daemon::net::BindAddress;
use picket_daemon::systemd::Supervised;
use picket_daemon::tls::TlsSettings;
use picket_daemon::{log, syslog};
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
const DIRECTIVES: [&str; 32] = [
    "acl-pubsub-default", "aclfile", "acllog-max-len", "bind", "bind-source-addr", "daemonize",
    "dir", "forward-maxclients", "forward-port", "http-bind", "http-port", "include", "log-format",
    "logfile", "loglevel", "maxclients", "pidfile", "port", "protected-mode",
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
    pub(crate) http_port: u16,
    /// Empty for the addresses of `bind`.
    pub(crate) http_bind: Vec<BindAddress>,
    /// Each forwarding port, with its group.
    pub(crate) forwards: Vec<(u16, String)>,
    pub(crate) forward_max_clients: usize,
    pub(crate) daemonize: bool,
    pub(crate) supervised: Supervised,
    pub(crate) log_format: log::Format,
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
            http_port: 0,
            http_bind: Vec::new(),
            forwards: Vec::new(),
            forward_max_clients: 10_000,
            daemonize: false,
            supervised: Supervised::No,
            log_format: log::Format::Legacy,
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
        match (directive.name.as_str(), &directive.args[..]) {
            ("sentinel", [option, rest @ ..]) => {
                self.apply_sentinel(&value::text(option)?.to_ascii_lowercase(), rest)?;
            }
            ("sentinel", []) => {}
            ("user", _) => self.users.push(directive.clone()),
            ("bind", words @ [_, ..]) => self.bind = addresses(words)?,
            ("http-bind", words @ [_, ..]) => self.http_bind = addresses(words)?,
            ("forward-port", [port, group]) => {
                let port = value::integer(port, 1..=u16::MAX)?;
                self.forwards.retain(|(earlier, _)| *earlier != port);
                self.forwards.push((port, check_group_name(group)?.to_owned()));
            }
            ("forward-port", _) => return Err("expected a port and a master's name".into()),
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
            ("dir", [word]) => {
                let before = self.dir.take().map(|(dir, _)| dir).unwrap_or_default();
                self.dir = Some((before.join(value::text(word)?), directive.clone()));
            }
            (name, [word]) => self.set(name, word)?,
            _ => return Err("wrong number of arguments".into()),
        }
        Ok(())
    }

    /// The directives whose value is one word.
    fn set(&mut self, name: &str, word: &[u8]) -> Result<(), String> {
        let seconds = |word| value::integer(word, 0..=i32::MAX as u64).map(Duration::from_secs);
        match name {
            "port" => self.port = value::integer(word, 0..=u16::MAX)?,
            "http-port" => self.http_port = value::integer(word, 0..=u16::MAX)?,
            "forward-maxclients" => self.forward_max_clients = value::integer(word, 1..=1 << 24)?,
            "log-format" => self.log_format = value::choice(word, log::Format::NAMES)?,
            "bind-source-addr" if word.is_empty() => self.bind_source = None,
            "bind-source-addr" => {
                self.bind_source =
                    Some(value::text(word)?.parse().map_err(|_| "argument must be an IP address")?);
            }
            "unixsocket" => self.unix_socket = path(word)?,
            "unixsocketperm" => self.unix_socket_mode = value::permissions(word)?,
            "tcp-backlog" => self.tcp_backlog = value::integer(word, 0..=i32::MAX)?,
            "tcp-keepalive" => {
                self.tcp_keepalive = seconds(word)?.min(Duration::from_secs(32_767));
            }
            "timeout" => {
                self.idle_timeout = Some(seconds(word)?).filter(|limit| !limit.is_zero());
            }
            "maxclients" => {
                self.max_clients = value::integer(word, 1..=u32::MAX as usize)?;
            }
            "protected-mode" => self.protected_mode = value::boolean(word)?,
            "daemonize" => self.daemonize = value::boolean(word)?,
            "supervised" if word.eq_ignore_ascii_case(b"upstart") => {
                self.note_without_effect("supervised upstart")
            }
            "supervised" => self.supervised = value::choice(word, Supervised::NAMES)?,
            "pidfile" => self.pid_file = path(word)?,
            "logfile" => self.logfile = path(word)?,
            "syslog-enabled" => self.syslog = value::boolean(word)?,
            "syslog-ident" => self.syslog_ident = value::text(word)?,
            "syslog-facility" => self.syslog_facility = value::choice(word, syslog::FACILITIES)?,
            "aclfile" => self.acl_file = path(word)?,
            "acllog-max-len" => {
                self.acl_log_max_len = value::integer(word, 0..=usize::MAX)?;
            }
            "acl-pubsub-default" => {
                self.acl_all_channels =
                    value::choice(word, &[("allchannels", true), ("resetchannels", false)])?;
            }
            _ => self.options.set(name, word)?,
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

fn addresses(words: &[Vec<u8>]) -> Result<Vec<BindAddress>, String> {
    let words = words.iter().filter(|word| !word.is_empty());
    words.map(|word| Ok(BindAddress::new(&value::text(word)?))).collect()
}

/// An empty path is none.
fn path(word: &[u8]) -> Result<Option<PathBuf>, String> {
    Ok(Some(value::text(word)?).filter(|path| !path.is_empty()).map(PathBuf::from))
}
