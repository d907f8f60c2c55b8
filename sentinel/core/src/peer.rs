//! Other sentinels. Each has one connection, however many groups we share with it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::context::Context;
use crate::ids::GroupKey;
use crate::link::{Dial, Expect, Link};
use crate::mode::{MODE_FIELD, Mode, Voters};
use crate::pulse::Pulse;
use crate::{
    Command, Disconnection, Endpoint, Epoch, Millis, Opinion, Renames, Reply, SentinelId, Time,
};

pub(crate) struct Peer {
    pub(crate) endpoint: Endpoint,
    /// Another sentinel now answers at `endpoint`. This one still counts towards the majority, but
    /// is not dialled: two names for one process would give it two votes.
    pub(crate) displaced: bool,
    /// When it last announced `endpoint`.
    pub(crate) announced_at: Time,
    pub(crate) link: Link,
    /// When it last closed an open connection of ours.
    pub(crate) dropped_at: Option<Time>,
    pub(crate) pulse: Pulse,
    /// How long its latest answer about a master took, which includes any wait for its disk.
    pub(crate) answer_time: Millis,
    /// How many groups it is a member of.
    pub(crate) groups: usize,
}

/// A peer's answer about one group.
pub(crate) enum Response {
    Opinion {
        round: u64,
        opinion: Opinion,
    },
    /// What the peer knows of the group.
    Description {
        config_epoch: Option<Epoch>,
        voters: Option<Voters>,
    },
}

impl Peer {
    /// Any of the peer's groups may call this: whichever comes first does what is due.
    pub(crate) fn tend(&mut self, cx: &mut Context, dial: Dial<'_>, ping_period: Millis) {
        // Groups wake often enough by themselves, and a shared deadline would wake them all at once.
        let wake = cx.wake;
        if !self.displaced {
            self.link.tend(cx, &self.endpoint, dial);
        }
        self.pulse.tend(cx, &mut self.link, ping_period);
        cx.wake = wake;
    }

    pub(crate) fn handle_connected(&mut self, cx: &mut Context, local: IpAddr) {
        let credentials = cx.settings.peer_credentials.clone();
        self.link.handle_connected(cx, &self.endpoint, local, &credentials, "cmd");
        self.link.send(cx, Command::MyId, Expect::Identity);
    }

    pub(crate) fn handle_disconnected(&mut self, cx: &mut Context, cause: &Disconnection) {
        if self.link.is_open() {
            self.dropped_at = Some(cx.now);
        }
        self.pulse.handle_disconnected(cx.now, cause);
        self.link.handle_disconnected(cx);
    }

    pub(crate) fn handle_reply(
        &mut self,
        cx: &mut Context,
        id: SentinelId,
        reply: &Reply,
    ) -> Option<(GroupKey, Response)> {
        let (expected, asked_at) = self.link.handle_reply(cx.now)?;
        match (expected, reply) {
            (Expect::Pong, _) => {
                self.pulse.handle_reply(cx, &mut self.link, reply);
            }
            // A sentinel too old to know `MYID` answers with an error, and is taken on trust.
            (Expect::Identity, Reply::Text(actual)) if actual != id.as_str() => self.displace(cx),
            (Expect::Opinion { group, round }, _) => {
                self.answer_time = cx.now.since(asked_at);
                let opinion = Opinion::from_reply(reply).unwrap_or_default();
                return Some((group, Response::Opinion { round, opinion }));
            }
            (Expect::Description(group), Reply::Array(fields)) => {
                let field = |wanted: &str| {
                    fields.chunks_exact(2).find_map(|pair| match pair {
                        [Reply::Text(name), Reply::Text(value)] if name == wanted => Some(value),
                        _ => None,
                    })
                };
                let config_epoch = field("config-epoch").and_then(|epoch| Epoch::parse(epoch));
                let mode = field(MODE_FIELD).and_then(|mode| mode.parse::<Mode>().ok());
                let voters = mode.and_then(|mode| mode.voters().cloned());
                return Some((group, Response::Description { config_epoch, voters }));
            }
            _ => {}
        }
        None
    }

    pub(crate) fn displace(&mut self, cx: &mut Context) {
        self.displaced = true;
        self.link.close(cx);
        cx.store.touch();
    }

    /// The endpoint, with Redis's port 0 for one that is no longer valid.
    pub(crate) fn valid_endpoint(&self) -> Endpoint {
        Endpoint {
            host: self.endpoint.host.clone(),
            port: if self.displaced { 0 } else { self.endpoint.port },
        }
    }
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) by_id: BTreeMap<SentinelId, Peer>,
    /// Sentinels have no renamed commands.
    pub(crate) renames: Renames,
}

impl Peers {
    /// Adds a group's claim on a peer. A peer that is already known keeps its address.
    pub(crate) fn acquire(&mut self, cx: &Context, id: SentinelId, endpoint: &Endpoint) {
        let peer = self.by_id.entry(id).or_insert_with(|| Peer {
            endpoint: endpoint.clone(),
            displaced: endpoint.port == 0,
            announced_at: cx.now,
            link: Link::new(cx.now),
            dropped_at: None,
            pulse: Pulse::new(cx.now),
            answer_time: 0,
            groups: 0,
        });
        peer.groups += 1;
    }

    pub(crate) fn release(&mut self, cx: &mut Context, id: SentinelId) {
        let peer = self.get_mut(id);
        peer.groups -= 1;
        if peer.groups == 0 {
            peer.link.close(cx);
            self.by_id.remove(&id);
        }
    }

    pub(crate) fn get(&self, id: SentinelId) -> &Peer {
        self.by_id.get(&id).expect("a group holds a claim on each of its peers")
    }

    pub(crate) fn get_mut(&mut self, id: SentinelId) -> &mut Peer {
        self.by_id.get_mut(&id).expect("a group holds a claim on each of its peers")
    }
}
