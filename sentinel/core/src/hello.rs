//! The message by which sentinels find each other and spread a group's configuration.

use std::fmt;

use crate::{Endpoint, Epoch, SentinelId};

/// The pub/sub channel that carries hello messages.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

/// Stock Sentinel's eight comma-separated fields. A ninth would make it drop the message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// Where the sender listens.
    pub sender: Endpoint,
    /// Who it is.
    pub id: SentinelId,
    /// The highest epoch it has stored.
    pub epoch: Epoch,
    /// The group that the rest is about.
    pub group: String,
    /// The group's master.
    pub master: Endpoint,
    /// The epoch in which that master was chosen.
    pub config_epoch: Epoch,
}

impl Hello {
    /// Returns `None` for anything malformed: any client of a server can publish on the channel.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(',');
        let hello = Self {
            sender: Endpoint::parse(fields.next()?, fields.next()?)?,
            id: SentinelId::parse(fields.next()?)?,
            epoch: Epoch::parse(fields.next()?)?,
            group: fields.next()?.to_owned(),
            master: Endpoint::parse(fields.next()?, fields.next()?)?,
            config_epoch: Epoch::parse(fields.next()?)?,
        };
        fields.next().is_none().then_some(hello)
    }
}

impl fmt::Display for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sender, id, epoch, group, master, config_epoch } = self;
        write!(f, "{},{},{id},{epoch},", sender.host, sender.port)?;
        write!(f, "{group},{},{},{config_epoch}", master.host, master.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HELLO: &str = "::1,26379,0123456789abcdef0123456789abcdef01234567,7,orders,db-1,6379,5";

    #[test]
    fn a_message_reads_back() {
        assert_eq!(Hello::parse(HELLO).unwrap().to_string(), HELLO);
    }

    #[test]
    fn a_malformed_message_is_dropped() {
        let changes = [
            (",5", ""),
            (",5", ",5,6"),
            (",7,", ",-7,"),
            (",7,", ",9223372036854775808,"),
            ("26379", "0"),
            ("4567,", ","),
        ];
        for (from, to) in changes {
            assert_eq!(Hello::parse(&HELLO.replace(from, to)), None, "{from} -> {to}");
        }
    }
}
