//! The network between a drill's hosts, and what is wrong with it.

mod proxy;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

pub use proxy::Proxy;

use crate::Result;
use crate::launch::{Placement, Port};
use crate::plan::Host;

/// What a drill has done to the network so far. Each link is a sender and a receiver.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    /// Links over which nothing passes.
    pub cut: BTreeSet<(Host, Host)>,
    /// Links over which everything is late.
    pub delayed: BTreeMap<(Host, Host), Duration>,
    /// Nodes with no process, to which connections are refused.
    pub down: BTreeSet<Host>,
}

/// Gives hosts their addresses, and makes traffic between them suffer the current [`Conditions`].
pub trait Network {
    /// Where a server or sentinel is to live.
    fn place(&mut self, node: Host) -> Result<Placement>;

    /// The address that a client is to connect from, if it matters.
    fn source(&self, client: Host) -> Option<IpAddr> {
        Some(address_of(client).into())
    }

    /// Brings the conditions into force.
    fn apply(&mut self, conditions: &Conditions) -> Result<()>;
}

/// A host's own loopback address, by which its traffic is told from that of others. Drills that run
/// at once share these addresses but never a port.
pub fn address_of(host: Host) -> Ipv4Addr {
    let (block, index) = match host {
        Host::App => (0, 0),
        Host::Server(index) => (1, index),
        Host::Sentinel(index) => (2, index),
        Host::Client(index) => (3, index),
    };
    Ipv4Addr::new(127, 0, block, index as u8 + 1)
}

fn host_at(address: IpAddr) -> Host {
    let IpAddr::V4(address) = address else { return Host::App };
    match address.octets() {
        [127, 0, 1, number @ 1..=255] => Host::Server(usize::from(number) - 1),
        [127, 0, 2, number @ 1..=255] => Host::Sentinel(usize::from(number) - 1),
        [127, 0, 3, number @ 1..=255] => Host::Client(usize::from(number) - 1),
        _ => Host::App,
    }
}

/// Plain 127.0.0.1, for drills with no partition or delay: nothing stands between the nodes to
/// distort their timing.
#[derive(Debug)]
pub struct Direct;

impl Network for Direct {
    fn place(&mut self, _: Host) -> Result<Placement> {
        Port::any().map(Placement::from)
    }

    fn source(&self, _: Host) -> Option<IpAddr> {
        None
    }

    fn apply(&mut self, conditions: &Conditions) -> Result<()> {
        if conditions.cut.is_empty() && conditions.delayed.is_empty() {
            return Ok(());
        }
        Err(crate::Error::Invalid("a direct network cannot be partitioned or delayed".into()))
    }
}
