//! From the addresses in events back to the names of nodes.

use std::net::SocketAddr;

use super::SentinelEvent;
use crate::plan::Host;
use crate::{Event, Group};

/// Who is at which address.
#[derive(Clone, Debug)]
pub struct Names(pub Vec<(SocketAddr, Host)>);

impl Names {
    /// The addresses that a group's nodes announce.
    pub fn of(group: &Group) -> Self {
        Self(group.hosts().map(|(host, node)| (node.addr(), host)).collect())
    }

    /// Who is at `addr`.
    pub fn at(&self, addr: SocketAddr) -> Option<Host> {
        self.0.iter().find(|(known, _)| *known == addr).map(|(_, host)| *host)
    }

    /// Recognises the nodes in an event that `sentinel` published.
    pub(crate) fn interpret(&self, sentinel: Host, event: Event) -> SentinelEvent {
        let payload = event.payload.replace(char::is_control, " ");
        let words: Vec<&str> = payload.split(' ').collect();
        let host =
            |pair: &[&str]| self.at(SocketAddr::new(pair[0].parse().ok()?, pair[1].parse().ok()?));
        let about: Vec<Host> = words.windows(2).filter_map(host).collect();
        let summary = match (words.as_slice(), about.as_slice()) {
            (_, [old, new]) if event.channel == "+switch-master" => format!("{old} -> {new}"),
            (
                [_, _, _, _, "@", _, _, _, rest @ ..] | ["master", _, _, _, rest @ ..],
                [subject, ..],
            ) => match self.with_names(&rest.join(" ")).strip_prefix('#') {
                // Picket's reasons are whole sentences, which need no subject before them.
                Some(reason) if event.channel == "+explain" => reason.to_owned(),
                _ => format!("{subject} {}", rest.join(" ")).trim_end().to_owned(),
            },
            _ => payload.clone(),
        };
        let name = event.channel.replace(char::is_control, " ");
        SentinelEvent { sentinel, name, payload: event.payload, about, summary }
    }

    fn with_names(&self, sentence: &str) -> String {
        let name = |word: &str| {
            let addr = word.trim_matches(|c: char| !c.is_ascii_digit());
            let host = addr.parse().ok().and_then(|addr| self.at(addr));
            host.map_or(word.to_owned(), |host| word.replace(addr, &host.to_string()))
        };
        sentence.split(' ').map(name).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_told_by_name() {
        let addr = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let names = Names(vec![(addr(1), Host::Server(0)), (addr(2), Host::Server(1))]);
        for (channel, payload, summary) in [
            ("+odown", "master m 127.0.0.1 1 #quorum 2/2", "server-1 #quorum 2/2"),
            ("+sdown", "slave 127.0.0.1:2 127.0.0.1 2 @ m 127.0.0.1 1", "server-2"),
            ("+switch-master", "m 127.0.0.1 1 127.0.0.1 2", "server-1 -> server-2"),
            ("+explain", "master m 127.0.0.1 1 #to 127.0.0.1:2, as 1", "to server-2, as 1"),
            ("+tilt", "#tilt\x1b mode", "#tilt  mode"),
        ] {
            let event = Event { channel: channel.into(), payload: payload.into() };
            assert_eq!(names.interpret(Host::Sentinel(0), event).summary, summary);
        }
    }
}
