//! What a Picket server adds to `INFO`: its group, its guards and its votes.

use picket_replication::Offset;
use picket_replication::quorum::{self, Answer, Electorate, GroupId, Rank};

use crate::Epoch;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) group: Option<GroupId>,
    pub(crate) standby: Option<Standby>,
    pub(crate) protest: Option<Protest>,
    /// As a master, it has confirmed nothing for `quorum-timeout`.
    pub(crate) is_stalled: bool,
    /// Absent unless its durability is quorum.
    pub(crate) votes: Option<Votes>,
}

/// Why a server that was master is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standby {
    Restarted,
    Fenced,
    Leaving,
}

/// Why a replica will not follow the master that it was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protest {
    Rewound,
    StaleEpoch,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Votes {
    pub(crate) promise: Epoch,
    /// What it would answer to a fence now. Good for a forecast, and never for a promotion.
    pub(crate) forecast: Answer,
}

impl Standing {
    /// Returns `None` for a stock server.
    pub(crate) fn parse(info: &str, offset: u64) -> Option<Self> {
        let (_, section) = info.split_once("# Durability")?;
        let field = |name: &str| {
            section.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        };
        let node = field("picket_node")?.parse().ok()?;
        let votes = || {
            let voters = || {
                format!(
                    "{},{}",
                    field("quorum_charter").unwrap_or(""),
                    field("quorum_voters").unwrap_or("")
                )
            };
            let forecast = Answer {
                node,
                promise: quorum::Epoch(0),
                rank: Rank { epoch: field("quorum_epoch")?.parse().ok()?, offset: Offset(offset) },
                is_recovering: field("quorum_recovering")? == "1",
                electorate: voters().parse().ok(),
            };
            Some(Votes { promise: Epoch::parse(field("quorum_promise")?)?, forecast })
        };
        Some(Self {
            group: field("picket_group")?.parse().ok(),
            standby: match field("picket_standby")? {
                "no" => None,
                "restarted" => Some(Standby::Restarted),
                "leaving" => Some(Standby::Leaving),
                _ => Some(Standby::Fenced),
            },
            protest: match field("picket_objection")? {
                "none" => None,
                "rewound" => Some(Protest::Rewound),
                "stale-epoch" => Some(Protest::StaleEpoch),
                _ => Some(Protest::Other),
            },
            is_stalled: field("picket_waiting_for")? == "majority",
            votes: votes(),
        })
    }

    /// The voters that it knows, if the quorum rules bind it.
    pub(crate) fn electorate(&self) -> Option<&Electorate> {
        self.votes.as_ref()?.forecast.electorate.as_ref()
    }
}
