//! Messages from pub/sub, which is how a sentinel announces what it does.

use std::io;
use std::time::{Duration, Instant};

use super::{Client, Reply};
use crate::wait::PATIENCE;
use crate::{Error, Result};

/// One published message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// The channel, which for a sentinel is the event's name, such as `+switch-master`.
    pub channel: String,
    /// The message.
    pub payload: String,
}

/// A subscription to every channel of one node.
#[derive(Debug)]
pub struct Events {
    client: Client,
}

impl Events {
    /// Subscribes. Everything published after this returns will be delivered.
    pub fn subscribe(mut client: Client) -> Result<Self> {
        client.require("PSUBSCRIBE *")?;
        Ok(Self { client })
    }

    /// The next message, or `None` if there is none within `timeout`.
    pub(crate) fn next_within(&mut self, timeout: Duration) -> Result<Option<Event>> {
        self.client.set_timeout(timeout)?;
        let reply = match self.client.receive() {
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::TimedOut => {
                return Ok(None);
            }
            reply => reply?,
        };
        let [_, _, Reply::Bulk(channel), Reply::Bulk(payload)] = reply.items() else {
            return Err(self.client.unexpected("PSUBSCRIBE", &reply));
        };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ok(Some(Event { channel: text(channel), payload: text(payload) }))
    }

    /// Every message up to and including the next one on `channel`.
    pub fn through(&mut self, channel: &str) -> Result<Vec<Event>> {
        let started = Instant::now();
        let mut seen: Vec<Event> = Vec::new();
        while started.elapsed() < PATIENCE {
            seen.extend(self.next_within(PATIENCE.saturating_sub(started.elapsed()))?);
            if seen.last().is_some_and(|event| event.channel == channel) {
                return Ok(seen);
            }
        }
        let channels: Vec<_> = seen.iter().map(|event| event.channel.as_str()).collect();
        Err(Error::Timeout {
            what: format!("{channel} from {}", self.client.addr()),
            waited: started.elapsed(),
            reason: format!("it published {channels:?}"),
        })
    }

    /// The payload of the next message on `channel`. Messages before it are skipped.
    pub fn wait_for(&mut self, channel: &str) -> Result<String> {
        Ok(self.through(channel)?.pop().map(|event| event.payload).unwrap_or_default())
    }
}
