//! Addresses as they were configured or announced.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use picket_resp::info;

/// An IP address, or a name that keeps the spelling it was announced with.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    /// A literal address.
    Ip(IpAddr),
    /// A name to look up.
    Name(Arc<str>),
}

impl Host {
    /// Accepts only what is safe to repeat in a hello message, an event and a config file.
    pub fn parse(text: &str) -> Option<Self> {
        if let Ok(ip) = text.parse() {
            return Some(Self::Ip(ip));
        }
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        ((1..=255).contains(&text.len()) && text.bytes().all(allowed))
            .then(|| Self::Name(text.into()))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// Where a server or sentinel listens. Displayed as `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    /// The machine.
    pub host: Host,
    /// The TCP port.
    pub port: u16,
}

impl Endpoint {
    /// Reads a host and a port other than zero.
    pub fn parse(host: &str, port: &str) -> Option<Self> {
        Some(Self { host: Host::parse(host)?, port: port.parse().ok().filter(|&port| port != 0)? })
    }

    /// Reads the displayed form: `host:port`, or `[host]:port` for IPv6.
    pub fn parse_joined(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Self::parse(host.trim_start_matches('[').trim_end_matches(']'), port)
    }

    /// Reads a line of `INFO` such as `slave0:ip=10.0.0.2,port=6379,state=online`, given the start
    /// that its name must have.
    pub(crate) fn listed(prefix: &str, name: &str, value: &str) -> Option<Self> {
        name.strip_prefix(prefix)?.parse::<u32>().ok()?;
        Self::parse(info::part(value, "ip")?, info::part(value, "port")?)
    }

    /// `host port`, as events spell an address.
    pub(crate) fn words(&self) -> String {
        format!("{} {}", self.host, self.port)
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Ip(address.ip()), port: address.port() }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_displayed_form_reads_back() {
        for text in ["10.0.0.1:6379", "[::1]:26379", "Redis-0.cache_svc:1"] {
            assert_eq!(Endpoint::parse_joined(text).unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_host_cannot_smuggle_a_separator() {
        for text in ["", "a b", "a,b", "a\nsentinel", "\"a\"", &"a".repeat(256)] {
            assert_eq!(Host::parse(text), None, "{text:?}");
        }
    }
}
