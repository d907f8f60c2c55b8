//! Who listens to what, and the messages that tell them.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use picket_resp::Reply;

use crate::glob;

/// The three separate kinds of subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `SUBSCRIBE`.
    Channel,
    /// `PSUBSCRIBE`.
    Pattern,
    /// `SSUBSCRIBE`.
    Shard,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    fn word(self, [channel, pattern, shard]: [&'static str; 3]) -> &'static str {
        match self {
            Self::Channel => channel,
            Self::Pattern => pattern,
            Self::Shard => shard,
        }
    }
}

/// A published message, as one subscription sees it.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    kind: Kind,
    subscription: &'a [u8],
    channel: &'a [u8],
    payload: &'a [u8],
}

impl Message<'_> {
    /// Writes the message for a subscriber.
    pub fn write(&self, out: &mut Reply) {
        out.push(if self.kind == Kind::Pattern { 4 } else { 3 });
        out.bulk(self.kind.word(["message", "pmessage", "smessage"]));
        if self.kind == Kind::Pattern {
            out.bulk(self.subscription);
        }
        out.bulk(self.channel);
        out.bulk(self.payload);
    }
}

/// Every subscription of a daemon's clients, which it knows by `Id`.
#[derive(Debug)]
pub struct PubSub<Id> {
    by_name: [HashMap<Vec<u8>, BTreeSet<Id>>; 3],
    by_client: HashMap<Id, [BTreeSet<Vec<u8>>; 3]>,
}

impl<Id> Default for PubSub<Id> {
    fn default() -> Self {
        Self { by_name: Default::default(), by_client: HashMap::new() }
    }
}

impl<Id: Copy + Ord + Hash> PubSub<Id> {
    /// Subscribes to each name, and confirms each in `reply`.
    pub fn subscribe(&mut self, client: Id, kind: Kind, names: &[&[u8]], reply: &mut Reply) {
        for name in names {
            self.by_client.entry(client).or_default()[kind as usize].insert(name.to_vec());
            self.by_name[kind as usize].entry(name.to_vec()).or_default().insert(client);
            let word = kind.word(["subscribe", "psubscribe", "ssubscribe"]);
            self.confirm(client, kind, word, Some(name), reply);
        }
    }

    /// Unsubscribes from each name, or from all if none is given, and confirms each in `reply`.
    pub fn unsubscribe(&mut self, client: Id, kind: Kind, names: &[&[u8]], reply: &mut Reply) {
        let word = kind.word(["unsubscribe", "punsubscribe", "sunsubscribe"]);
        let names: Vec<Vec<u8>> = match names {
            [] => self.subscriptions(client, kind).map(<[u8]>::to_vec).collect(),
            names => names.iter().map(|name| name.to_vec()).collect(),
        };
        for name in &names {
            self.remove(client, kind, name);
            self.confirm(client, kind, word, Some(name), reply);
        }
        if names.is_empty() {
            self.confirm(client, kind, word, None, reply);
        }
    }

    /// Drops all of a client's subscriptions, silently.
    pub fn forget(&mut self, client: Id) {
        for (kind, names) in
            Kind::ALL.into_iter().zip(self.by_client.remove(&client).unwrap_or_default())
        {
            names.iter().for_each(|name| self.remove(client, kind, name));
        }
    }

    /// Hands a message to each matching channel and pattern subscription, and counts them.
    pub fn publish(
        &self,
        channel: &[u8],
        payload: &[u8],
        mut deliver: impl FnMut(Id, Message<'_>),
    ) -> usize {
        let message = Message { kind: Kind::Channel, subscription: channel, channel, payload };
        let mut count = self.deliver(message, &mut deliver);
        for subscription in self.names(Kind::Pattern).filter(|name| glob::matches(name, channel)) {
            let message = Message { kind: Kind::Pattern, subscription, ..message };
            count += self.deliver(message, &mut deliver);
        }
        count
    }

    /// Hands a message to each subscription of a shard channel, and counts them.
    pub fn publish_to_shard(
        &self,
        channel: &[u8],
        payload: &[u8],
        deliver: impl FnMut(Id, Message<'_>),
    ) -> usize {
        self.deliver(
            Message { kind: Kind::Shard, subscription: channel, channel, payload },
            deliver,
        )
    }

    /// Whether nobody is subscribed to anything.
    pub fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    /// Whether the client has a subscription of any kind.
    pub fn is_subscriber(&self, client: Id) -> bool {
        self.by_client.contains_key(&client)
    }

    /// The client's subscriptions of one kind.
    pub fn subscriptions(&self, client: Id, kind: Kind) -> impl Iterator<Item = &[u8]> {
        let names = self.by_client.get(&client).map(|all| &all[kind as usize]);
        names.into_iter().flatten().map(Vec::as_slice)
    }

    /// How many subscriptions of one kind the client has.
    pub fn count(&self, client: Id, kind: Kind) -> usize {
        self.by_client.get(&client).map_or(0, |all| all[kind as usize].len())
    }

    /// The channels or patterns that have a subscriber.
    pub fn names(&self, kind: Kind) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[kind as usize].keys().map(Vec::as_slice)
    }

    /// How many clients subscribe to exactly this name.
    pub fn subscriber_count(&self, kind: Kind, name: &[u8]) -> usize {
        self.by_name[kind as usize].get(name).map_or(0, BTreeSet::len)
    }

    fn deliver(&self, message: Message<'_>, mut deliver: impl FnMut(Id, Message<'_>)) -> usize {
        let clients = self.by_name[message.kind as usize].get(message.subscription);
        clients.into_iter().flatten().for_each(|client| deliver(*client, message));
        clients.map_or(0, BTreeSet::len)
    }

    fn remove(&mut self, client: Id, kind: Kind, name: &[u8]) {
        if let Some(all) = self.by_client.get_mut(&client)
            && all[kind as usize].remove(name)
            && all.iter().all(BTreeSet::is_empty)
        {
            self.by_client.remove(&client);
        }
        let by_name = &mut self.by_name[kind as usize];
        if by_name.get_mut(name).is_some_and(|all| all.remove(&client) && all.is_empty()) {
            by_name.remove(name);
        }
    }

    fn confirm(&self, client: Id, kind: Kind, word: &str, name: Option<&[u8]>, reply: &mut Reply) {
        reply.push(3);
        reply.bulk(word);
        reply.bulk_or_null(name);
        reply.int(match kind {
            Kind::Shard => self.count(client, Kind::Shard),
            _ => self.count(client, Kind::Channel) + self.count(client, Kind::Pattern),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(reply: &Reply) -> String {
        String::from_utf8_lossy(reply.as_bytes()).replace("\r\n", " ")
    }

    #[test]
    fn a_message_reaches_channels_and_patterns_but_not_shards() {
        let (mut hub, mut reply) = (PubSub::default(), Reply::default());
        hub.subscribe(1, Kind::Channel, &[b"news"], &mut reply);
        hub.subscribe(2, Kind::Pattern, &[b"n*", b"x*"], &mut reply);
        hub.subscribe(3, Kind::Shard, &[b"news"], &mut reply);
        let mut out = Reply::default();
        assert_eq!(hub.publish(b"news", b"hi", |_, message| message.write(&mut out)), 2);
        assert_eq!(text(&out), "*3 $7 message $4 news $2 hi *4 $8 pmessage $2 n* $4 news $2 hi ");
    }

    #[test]
    fn leaving_frees_everything() {
        let (mut hub, mut reply) = (PubSub::default(), Reply::default());
        hub.subscribe(1, Kind::Channel, &[b"a"], &mut Reply::default());
        hub.subscribe(2, Kind::Channel, &[b"a", b"b"], &mut Reply::default());
        hub.unsubscribe(1, Kind::Channel, &[], &mut reply);
        hub.unsubscribe(1, Kind::Channel, &[], &mut reply);
        assert_eq!(text(&reply), "*3 $11 unsubscribe $1 a :0 *3 $11 unsubscribe $-1 :0 ");
        hub.forget(2);
        assert!(hub.is_empty());
        assert_eq!(hub.names(Kind::Channel).len(), 0);
    }
}
