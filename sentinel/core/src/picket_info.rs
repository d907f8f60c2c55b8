//! What a Picket server adds to `INFO`: its group, its guards and its votes.

use picket_replication::Offset;
use picket_replication::quorum::{self, Answer, GenerationId, GroupId, Rank};
use picket_resp::info;

use crate::{Endpoint, Epoch, MAX_REPLICAS};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PicketInfo {
    pub(crate) group: Option<GroupId>,
    pub(crate) standby: Option<Standby>,
    pub(crate) protest: Option<Protest>,
    /// As a master, it has confirmed nothing for `quorum-timeout`.
    pub(crate) is_stalled: bool,
    /// Absent unless its durability is quorum.
    pub(crate) votes: Option<Votes>,
    /// The period of quorum durability that it saw a master end.
    pub(crate) ended_generation: Option<GenerationId>,
    /// It has skipped a write of its master's since its last full sync.
    pub(crate) has_diverged: bool,
    /// Its durability is async, and the last master that it followed had voters.
    pub(crate) follows_voters: bool,
    pub(crate) layout: Option<Layout>,
    /// Servers that may vote, and follow it although it is not the master.
    pub(crate) unseated_replicas: Vec<Endpoint>,
    /// Servers that want to replicate from it, and are not doing so.
    pub(crate) waiting_replicas: Vec<Endpoint>,
}

/// The group's servers, the master first, as some sentinel last listed them to this one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) epoch: Epoch,
    pub(crate) servers: Vec<Endpoint>,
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

impl PicketInfo {
    /// Returns `None` for a stock server.
    pub(crate) fn parse(text: &str, offset: u64) -> Option<Self> {
        let (_, section) = text.split_once("# Durability")?;
        let fields: Vec<_> = info::fields(section).collect();
        let field = |name: &str| fields.iter().find(|field| field.0 == name).map(|field| field.1);
        let node = field("picket_node")?.parse().ok()?;
        let votes = || {
            let voters = || {
                format!(
                    "{},{}",
                    field("quorum_charter").unwrap_or(""),
                    field("quorum_voters").unwrap_or("")
                )
            };
            let voter_set = voters().parse().ok();
            // Whatever a server holds that has yet to hear of voters, none of it was confirmed.
            let offset = Offset(if voter_set.is_some() { offset } else { 0 });
            let forecast = Answer {
                node,
                promise: quorum::Epoch(0),
                rank: Rank { epoch: field("quorum_epoch")?.parse().ok()?, offset },
                is_recovering: field("quorum_recovering")? == "1",
                voter_set,
            };
            Some(Votes { promise: Epoch::parse(field("quorum_promise")?)?, forecast })
        };
        let addresses = |prefix| {
            let listed =
                fields.iter().filter_map(|(name, value)| Endpoint::listed(prefix, name, value));
            listed.take(MAX_REPLICAS).collect()
        };
        let layout_epoch = field("picket_layout_epoch").and_then(Epoch::parse);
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
            ended_generation: field("picket_ended_charter")
                .and_then(|generation| generation.parse().ok()),
            has_diverged: field("picket_diverged") == Some("1"),
            layout: layout_epoch.map(|epoch| Layout { epoch, servers: addresses("picket_server") }),
            follows_voters: field("picket_follows_voters") == Some("1"),
            unseated_replicas: addresses("picket_unseated_replica"),
            waiting_replicas: addresses("picket_waiting_replica"),
        })
    }
}

#[cfg(test)]
mod tests {
    use picket_replication::quorum::{Identity, Member};

    use super::*;

    /// Were it ranked by its offset, it would yield to no voter, and no fence would ever be sent.
    #[test]
    fn the_forecast_for_a_server_that_knows_no_voters_is_what_it_answers() {
        let node = "ab".repeat(20);
        let info = format!(
            "# Durability\npicket_node:{node}\npicket_group:\npicket_standby:no\n\
             picket_objection:none\npicket_waiting_for:voters\nquorum_epoch:0\nquorum_promise:0\n\
             quorum_voters:\nquorum_charter:\nquorum_recovering:0"
        );
        let forecast = PicketInfo::parse(&info, 875).unwrap().votes.unwrap().forecast;
        let mut member = Member::new(Identity::new(node.parse().unwrap()));
        let answer = member.fence(quorum::Epoch(1), Offset(875)).unwrap();
        assert_eq!(Answer { promise: answer.promise, ..forecast }, answer);
    }
}
