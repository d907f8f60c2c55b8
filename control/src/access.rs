//! The flags that say which sentinels to ask, and how to be let in.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use picket_daemon::tls::Connector;
use picket_sentinel_core::{Credentials, Endpoint, Secret};

use crate::link::Dialer;
use crate::url::Url;
use crate::{Error, Result};

/// It has no `Debug`, since it holds passwords.
#[derive(Args)]
#[command(next_help_heading = "Reaching the group")]
pub(crate) struct Target {
    /// HOST:PORT, several with commas, or redis[s]://[[USER]:PASSWORD@]HOST:PORT[/GROUP]. The rest are discovered
    #[arg(
        long,
        short,
        value_name = "ADDRESS",
        env = "PICKET_SENTINEL",
        hide_env_values = true,
        default_value = "127.0.0.1:26379"
    )]
    sentinel: Vec<String>,
    /// The user to log in to sentinels as
    #[arg(long, env = "PICKET_USER")]
    user: Option<String>,
    /// The sentinels' password. Other users of this machine can see a flag, so prefer the variable
    #[arg(long, env = "PICKET_PASSWORD", hide_env_values = true, allow_hyphen_values = true)]
    password: Option<String>,
    /// The user to log in to servers as
    #[arg(long, value_name = "USER", env = "PICKET_SERVER_USER")]
    server_user: Option<String>,
    /// The servers' password. Without it, what the sentinels last heard from them is used
    #[arg(
        long,
        value_name = "PASSWORD",
        env = "PICKET_SERVER_PASSWORD",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    server_password: Option<String>,
    /// Connect with TLS, which --cacert and rediss:// imply
    #[arg(long)]
    tls: bool,
    /// The authority that signed the nodes' certificates
    #[arg(long, value_name = "FILE", env = "PICKET_CACERT")]
    cacert: Option<PathBuf>,
    /// A certificate to present
    #[arg(long, value_name = "FILE", env = "PICKET_CERT", requires_all = ["key", "cacert"])]
    cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", env = "PICKET_KEY", requires = "cert")]
    key: Option<PathBuf>,
    /// How long a node may take to answer
    #[arg(long, value_name = "SECONDS", env = "PICKET_TIMEOUT", default_value = "3", value_parser = seconds)]
    timeout: Duration,
    /// Print JSON
    #[arg(long, help_heading = None)]
    pub(crate) json: bool,
}

/// How to reach the groups in question.
#[derive(Clone)]
pub(crate) struct Access {
    /// The sentinels to start from.
    pub(crate) seeds: Vec<Endpoint>,
    /// `None` for all that those watch.
    pub(crate) group: Option<String>,
    pub(crate) sentinels: Arc<Dialer>,
    pub(crate) servers: Arc<Dialer>,
}

impl Target {
    pub(crate) fn access(self, mut group: Option<String>) -> Result<Access> {
        let (mut seeds, mut uses_tls) = (Vec::new(), self.tls);
        let mut login = credentials(self.user, self.password);
        for text in &self.sentinel {
            let url = Url::parse(text).map_err(|error| Error::CannotRun(error.into()))?;
            seeds.extend(url.addresses);
            uses_tls |= url.uses_tls;
            group = group.or(url.group);
            login.user = url.login.user.or(login.user);
            login.password = url.login.password.or(login.password);
        }
        // Nodes go by address, so names are not checked, and a public authority would prove nothing.
        if uses_tls && self.cacert.is_none() {
            return Err(Error::CannotRun("TLS needs --cacert FILE, the group's authority".into()));
        }
        let own = self.cert.as_deref().zip(self.key.as_deref());
        let tls = self.cacert.map(|file| Connector::new(&file, own)).transpose();
        let (tls, timeout) = (tls.map_err(Error::CannotRun)?, self.timeout);
        let dialer = |login| Arc::new(Dialer { login, tls: tls.clone(), timeout });
        let servers = dialer(credentials(self.server_user, self.server_password));
        Ok(Access { seeds, group, sentinels: dialer(login), servers })
    }
}

/// An empty variable is one that is not set.
fn credentials(user: Option<String>, password: Option<String>) -> Credentials {
    let given = |text: Option<String>| text.filter(|text| !text.is_empty());
    Credentials { user: given(user), password: given(password).map(|text| Secret(text.into())) }
}

/// Reads `2`, `0.5`, `2s` or `500ms`.
pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let (number, unit) = match text.strip_suffix("ms") {
        Some(number) => (number, 0.001),
        None => (text.strip_suffix('s').unwrap_or(text), 1.0),
    };
    let seconds = number.trim().parse::<f64>().ok().map(|number| number * unit);
    let seconds = seconds.filter(|seconds| (0.001..=86_400.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("expected a time such as 2, 0.5 or 500ms, up to a day")
}
