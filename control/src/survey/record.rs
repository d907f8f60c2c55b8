//! One entry of `SENTINEL MASTERS`, `REPLICAS`, `SENTINELS` or `HISTORY`.

use std::collections::BTreeMap;

use picket_resp::client::Reply;
use picket_sentinel_core::{Endpoint, Host};

use crate::link::text;

#[derive(Clone, Debug, Default)]
pub(crate) struct Record(BTreeMap<String, String>);

impl Record {
    pub(crate) fn new(reply: &Reply) -> Self {
        Self(reply.items().chunks_exact(2).map(|pair| (text(&pair[0]), text(&pair[1]))).collect())
    }

    pub(crate) fn list(reply: &Reply) -> Vec<Self> {
        reply.items().iter().map(Self::new).collect()
    }

    pub(crate) fn get(&self, field: &str) -> Option<&str> {
        self.0.get(field).map(String::as_str)
    }

    /// Empty if it is absent.
    pub(crate) fn text(&self, field: &str) -> &str {
        self.get(field).unwrap_or_default()
    }

    /// Zero if it is absent or negative.
    pub(crate) fn number(&self, field: &str) -> u64 {
        self.text(field).parse().unwrap_or(0)
    }

    pub(crate) fn address(&self) -> Endpoint {
        let host = self.text("ip");
        Endpoint {
            host: Host::parse(host).unwrap_or_else(|| Host::Name(host.into())),
            port: self.text("port").parse().unwrap_or(0),
        }
    }

    pub(crate) fn has_flag(&self, flag: &str) -> bool {
        self.text("flags").split(',').any(|set| set == flag)
    }

    /// Whether the sentinel cannot use the node now, though `down-after` may not have passed.
    pub(crate) fn is_lost(&self) -> bool {
        self.has_flag("s_down") || self.has_flag("disconnected")
    }

    /// Whether the sentinel has no connection to the node, and has yet to count it as down.
    pub(super) fn is_connecting(&self) -> bool {
        self.has_flag("disconnected") && !self.has_flag("s_down")
    }

    pub(super) fn into_map(self) -> BTreeMap<String, String> {
        self.0
    }
}
