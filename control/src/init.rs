//! `picket init`.

use std::fs::{DirBuilder, File};
use std::io::{self, Write as _};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum, value_parser};
use picket_daemon::config::format_line;
use picket_sentinel_core::{Endpoint, Host};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;

use crate::output::{Output, Tone, list};
use crate::{Error, Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
Each host gets a folder with a server.conf and a sentinel.conf, and the first host starts as master.
Passwords are made up and written to the files only. picket.env holds what the other commands need.
No file is ever overwritten.

Exit status: 0 if the files were written; 2 if not.";

const PASSWORD_LENGTH: usize = 32;
const SENTINEL_RULES: &str = "&__sentinel__:hello +ping +info +subscribe +publish +multi +exec +slaveof \
    +config|rewrite +client|setname +client|kill +client|pause +client|unpause";

/// The flags of `picket init`.
#[derive(Args)]
pub struct Options {
    /// The address or name of each machine: at least three, each to run a server and a sentinel
    #[arg(required = true, value_name = "HOST", value_delimiter = ',', value_parser = host)]
    hosts: Vec<Host>,
    /// The name that clients ask the sentinels for
    #[arg(long, default_value = "mymaster", value_parser = group_name)]
    name: String,
    /// Where to write
    #[arg(long, short, value_name = "DIR", default_value = "picket-config")]
    out: PathBuf,
    /// The programs that will read the files
    #[arg(long = "for", value_name = "SOFTWARE", default_value = "picket")]
    software: Software,
    /// Whether a write waits for a majority [default: quorum for Picket]
    #[arg(long)]
    durability: Option<Durability>,
    /// The servers' port
    #[arg(long, default_value_t = 6379, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// The sentinels' port
    #[arg(long, value_name = "PORT", default_value_t = 26_379, value_parser = value_parser!(u16).range(1..))]
    sentinel_port: u16,
    /// The folder for data on each machine
    #[arg(long, value_name = "DIR", default_value = "/var/lib/picket")]
    data_dir: String,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Software {
    Picket,
    /// Redis 7 or later, or Valkey
    #[value(alias = "valkey")]
    Redis,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Durability {
    Quorum,
    Async,
}

fn host(text: &str) -> Result<Host, &'static str> {
    let is_usable = |host: &Host| match host {
        Host::Ip(ip) => !ip.is_unspecified(),
        Host::Name(name) => name.starts_with(|first: char| first.is_ascii_alphanumeric()),
    };
    Host::parse(&text.trim().to_ascii_lowercase())
        .filter(is_usable)
        .ok_or("expected an address or a name, without a port")
}

fn group_name(text: &str) -> Result<String, &'static str> {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || ".-_".contains(character);
    let is_usable = (1..=512).contains(&text.len()) && text.chars().all(is_plain);
    is_usable
        .then(|| text.to_owned())
        .ok_or("expected letters, digits, dots, hyphens and underscores")
}

struct Blueprint<'a> {
    options: &'a Options,
    is_quorum: bool,
    /// For applications and replicas.
    server_password: String,
    /// With which the sentinels log in to the servers.
    watch_password: String,
    sentinel_password: String,
}

pub(crate) fn run(options: &Options, output: Output) -> Result<Verdict> {
    let Options { hosts, out, software, durability, .. } = options;
    let refuse = |why: &str| Err(Error::CannotRun(why.into()));
    if hosts.len() < 3 {
        return refuse("give at least three hosts: with fewer, losing one leaves no majority");
    } else if (1..hosts.len()).any(|at| hosts[..at].contains(&hosts[at])) {
        return refuse("a host is given twice");
    } else if options.port == options.sentinel_port {
        return refuse("--port and --sentinel-port must differ");
    } else if (*software, *durability) == (Software::Redis, Some(Durability::Quorum)) {
        return refuse("Redis and Valkey have no quorum durability");
    }
    let password = || Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_LENGTH);
    let blueprint = Blueprint {
        options,
        is_quorum: *software == Software::Picket && *durability != Some(Durability::Async),
        server_password: password(),
        watch_password: password(),
        sentinel_password: password(),
    };
    let mut files = vec![(out.join("picket.env"), blueprint.environment())];
    for host in hosts {
        let folder = out.join(host.to_string());
        files.push((folder.join("server.conf"), blueprint.server(host)));
        files.push((folder.join("sentinel.conf"), blueprint.sentinel(host)));
    }
    if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
        return refuse(&format!("{} exists: give another --out", path.display()));
    }
    for (path, text) in &files {
        write_private(path, text)
            .map_err(|error| Error::CannotRun(format!("{}: {error}", path.display())))?;
    }
    let paths: Vec<_> = files.iter().map(|(path, _)| path.display().to_string()).collect();
    let master = blueprint.master().to_string();
    output.result(json!({ "group": options.name, "master": master, "files": paths }), |page| {
        paths.iter().for_each(|path| _ = page.say(Tone::Quiet, path));
        let dir = &options.data_dir;
        page.blank().say(
            Tone::Plain,
            "Copy each folder's files to its host, and let the daemons rewrite them.",
        );
        page.say(
            Tone::Plain,
            format!("Create {dir} there, start the daemons, and then check them:"),
        );
        page.blank().say(Tone::Strong, format!("  . {} && picket doctor", shell_word(&paths[0])));
    });
    Ok(Verdict::Good)
}

/// A path as a shell must be given it.
fn shell_word(path: &str) -> String {
    let is_plain = |character: char| character.is_alphanumeric() || "./-_".contains(character);
    if path.chars().all(is_plain) {
        path.into()
    } else {
        format!("'{}'", path.replace('\'', r"'\''"))
    }
}

fn write_private(path: &Path, text: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    File::options().write(true).create_new(true).mode(0o600).open(path)?.write_all(text.as_bytes())
}

impl Blueprint<'_> {
    fn master(&self) -> Endpoint {
        Endpoint { host: self.options.hosts[0].clone(), port: self.options.port }
    }

    /// The lines that both daemons begin with.
    fn place(&self, what: &str, host: &Host, port: u16) -> String {
        // On its own machine a name often means a loopback address, which no peer could reach.
        let bind = if let Host::Ip(ip) = host { ip.to_string() } else { "* -::*".into() };
        let (name, dir) = (&self.options.name, format_line("dir", &[&self.options.data_dir]));
        format!(
            "# The {what} of {name} on {host}. It rewrites this file.\n\nbind {bind}\nport {port}\n{dir}\n"
        )
    }

    fn server(&self, host: &Host) -> String {
        let Self { options, server_password, watch_password, .. } = self;
        let Endpoint { host: master, port } = self.master();
        let picket = if options.software == Software::Picket { " +picket" } else { "" };
        let role =
            if *host == master { String::new() } else { format!("replicaof {master} {port}\n") };
        let safety = if self.is_quorum {
            // The largest odd number of voters, up to five: more would only slow writes down.
            let voters = if options.hosts.len() < 5 { 3 } else { 5 };
            format!(
                "# A write is confirmed once a majority has it, so no failover loses one.\n\
                 durability quorum\nquorum-size {voters}"
            )
        } else {
            "# A master that is cut off stops taking writes, which bounds what a failover loses.\n\
             min-replicas-to-write 1\nmin-replicas-max-lag 5"
                .into()
        };
        let handover = if options.software == Software::Picket {
            "\n# Stopping the master hands its role over first.\nshutdown-on-sigterm failover\n"
        } else {
            ""
        };
        format!(
            "{}replica-announce-ip {host}\n{role}\n\
             # Any server may become a replica, so each has masterauth.\n\
             requirepass {server_password}\nmasterauth {server_password}\n\
             user sentinel on >{watch_password} {SENTINEL_RULES} +script|kill{picket}\n\n\
             {safety}\n\n\
             appendonly yes\n\n\
             # A replica that is away for less than this much writing needs no full sync.\n\
             repl-backlog-size 64mb\n{handover}",
            self.place("server", host, port)
        )
    }

    fn sentinel(&self, host: &Host) -> String {
        let Self { options, watch_password, sentinel_password, .. } = self;
        let (Endpoint { host: master, port }, name) = (self.master(), &options.name);
        let has_names = options.hosts.iter().any(|host| matches!(host, Host::Name(_)));
        let names = if has_names {
            "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n"
        } else {
            ""
        };
        format!(
            "{}sentinel announce-ip {host}\n{names}\n\
             # Clients need this too, and the sentinels use it with each other.\n\
             requirepass {sentinel_password}\n\n\
             sentinel monitor {name} {master} {port} {}\n\
             sentinel auth-user {name} sentinel\nsentinel auth-pass {name} {watch_password}\n\n\
             # Set this above the longest stall that you would rather sit out than fail over.\n\
             sentinel down-after-milliseconds {name} 5000\n\
             sentinel failover-timeout {name} 60000\n",
            self.place("sentinel", host, options.sentinel_port),
            options.hosts.len() / 2 + 1
        )
    }

    fn environment(&self) -> String {
        let port = self.options.sentinel_port;
        let sentinels = self.options.hosts.iter().map(|host| Endpoint { host: host.clone(), port });
        format!(
            "export PICKET_SENTINEL='{}'\nexport PICKET_PASSWORD={}\nexport PICKET_SERVER_PASSWORD={}\n",
            list(sentinels).replace(' ', ""),
            self.sentinel_password,
            self.server_password
        )
    }
}
