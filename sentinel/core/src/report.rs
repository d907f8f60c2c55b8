//! What a server says of itself in `INFO`.

use picket_replication::quorum::{Answer, GenerationId};
use picket_resp::info;

use crate::mode::Voters;
use crate::picket_info::{Layout, PicketInfo, Protest, Standby};
use crate::{Endpoint, Epoch, HistoryId, MAX_REPLICAS, RunId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    pub(crate) run_id: Option<RunId>,
    pub(crate) loading: bool,
    /// It is receiving a snapshot from its master.
    pub(crate) is_syncing: bool,
    /// The stream that the server's data comes from, and how much of it the server has.
    pub(crate) history: Option<HistoryId>,
    pub(crate) offset: u64,
    /// The stream that `history` continues, and the last offset that they share.
    pub(crate) fork: Option<(HistoryId, u64)>,
    pub(crate) has_keys: bool,
    pub(crate) keeps_log: bool,
    pub(crate) role: Role,
    /// The servers that replicate from it, whatever its own role.
    listed: Vec<Endpoint>,
    /// Absent unless the server is Picket.
    pub(crate) picket: Option<PicketInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Master,
    Replica(Upstream),
}

/// A replica's side of its link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream {
    pub(crate) master: Option<Endpoint>,
    pub(crate) link: LinkStatus,
    pub(crate) priority: u64,
    pub(crate) announced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkStatus {
    Up,
    DownFor {
        seconds: u64,
    },
    /// Not since the process started, or since it was last a master.
    NeverUp,
}

pub(crate) const DEFAULT_PRIORITY: u64 = 100;

impl Report {
    /// Returns `None` unless the text names a role. Other missing fields get their defaults.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (mut role, mut run_id, mut loading, mut is_syncing) = (None, None, false, false);
        let (mut history, mut parent, mut parent_end) = (None, None, None::<u64>);
        let (mut master_offset, mut replica_offset) = (None, None);
        let (mut host, mut port, mut link_up, mut down_seconds) = ("", "", false, None);
        let (mut priority, mut announced, mut replicas) = (DEFAULT_PRIORITY, true, Vec::new());
        let (mut has_keys, mut keeps_log, mut is_picket) = (false, false, false);
        for (field, value) in info::fields(text) {
            match field {
                "role" => role = Some(value),
                "run_id" => run_id = RunId::parse(value),
                "loading" => loading = value == "1",
                "master_sync_in_progress" => is_syncing = value == "1",
                "aof_enabled" => keeps_log = value == "1",
                "picket_node" => is_picket = true,
                _ if value.starts_with("keys=") => has_keys = true,
                "master_replid" => history = HistoryId::parse(value),
                "master_replid2" => parent = HistoryId::parse(value),
                "second_repl_offset" => parent_end = value.parse().ok(),
                "master_repl_offset" => master_offset = value.parse().ok(),
                "slave_repl_offset" => replica_offset = value.parse().ok(),
                "master_host" => host = value,
                "master_port" => port = value,
                "master_link_status" => link_up = value == "up",
                "master_link_down_since_seconds" => down_seconds = value.parse().ok(),
                "slave_priority" => priority = value.parse().unwrap_or(DEFAULT_PRIORITY),
                "replica_announced" => announced = value != "0",
                _ if replicas.len() <= MAX_REPLICAS => {
                    replicas.extend(Endpoint::listed("slave", field, value));
                }
                _ => {}
            }
        }
        let link = match down_seconds {
            _ if link_up => LinkStatus::Up,
            Some(seconds) => LinkStatus::DownFor { seconds },
            None => LinkStatus::NeverUp,
        };
        let role = match role? {
            "master" => Role::Master,
            "slave" => Role::Replica(Upstream {
                master: Endpoint::parse(host, port),
                link,
                priority,
                announced,
            }),
            _ => return None,
        };
        let fork = parent.zip(parent_end.map(|first_own| first_own.saturating_sub(1)));
        let offset = replica_offset.or(master_offset).unwrap_or(0);
        let picket = is_picket.then(|| PicketInfo::parse(text, offset)).flatten();
        Some(Self {
            run_id,
            loading,
            is_syncing,
            history,
            offset,
            fork,
            has_keys,
            keeps_log,
            role,
            listed: replicas,
            picket,
        })
    }

    pub(crate) fn standby(&self) -> Option<Standby> {
        self.picket.as_ref()?.standby
    }

    pub(crate) fn protest(&self) -> Option<Protest> {
        self.picket.as_ref()?.protest
    }

    /// What it would answer to a fence, if its durability is quorum.
    pub(crate) fn forecast(&self) -> Option<&Answer> {
        Some(&self.picket.as_ref()?.votes.as_ref()?.forecast)
    }

    pub(crate) fn promise(&self) -> Option<Epoch> {
        Some(self.picket.as_ref()?.votes.as_ref()?.promise)
    }

    pub(crate) fn voters(&self) -> Option<Voters> {
        Voters::of(self.forecast()?)
    }

    pub(crate) fn has_voters(&self) -> bool {
        self.forecast().is_some_and(|forecast| forecast.voter_set.is_some())
    }

    pub(crate) fn is_voter(&self) -> bool {
        self.forecast().is_some_and(Answer::is_voter)
    }

    pub(crate) fn ended_generation(&self) -> Option<GenerationId> {
        self.picket.as_ref()?.ended_generation
    }

    pub(crate) fn has_diverged(&self) -> bool {
        self.picket.as_ref().is_some_and(|picket| picket.has_diverged)
    }

    pub(crate) fn layout(&self) -> Option<&Layout> {
        self.picket.as_ref()?.layout.as_ref()
    }

    /// Whether it follows nobody: a master, or one that stands by.
    pub(crate) fn is_unattached(&self) -> bool {
        self.is_master() || self.standby().is_some()
    }

    pub(crate) fn upstream(&self) -> Option<&Upstream> {
        match &self.role {
            Role::Master => None,
            Role::Replica(upstream) => Some(upstream),
        }
    }

    pub(crate) fn is_master(&self) -> bool {
        self.upstream().is_none()
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.upstream().is_some_and(|upstream| upstream.link == LinkStatus::Up)
    }

    /// How much of `history` the server has, if that is where its data comes from.
    pub(crate) fn position_in(&self, history: Option<HistoryId>) -> Option<u64> {
        let history = history?;
        match self.fork {
            _ if self.history == Some(history) => Some(self.offset),
            Some((parent, shared)) if parent == history => Some(shared),
            _ => None,
        }
    }

    /// Its replicas, unless it is one itself: a replica's replicas are no part of the group.
    pub(crate) fn replicas(&self) -> &[Endpoint] {
        if self.is_unattached() { &self.listed } else { &[] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_master_lists_only_replicas_that_can_be_dialled() {
        let info = "role:master\r\nslave0:ip=::1,port=7001,state=online\r\nslave1:ip=10.0.0.2,port=0\r\n\
                    slave2:ip=a b,port=1\r\nslave_read_only:1\r\nmaster_repl_offset:42\r\n";
        let report = Report::parse(info).unwrap();
        assert_eq!(report.replicas(), [Endpoint::parse("::1", "7001").unwrap()]);
        assert_eq!(report.offset, 42);
    }

    #[test]
    fn minus_one_seconds_means_never_linked() {
        let link = |seconds| {
            let info = format!(
                "role:slave\r\nmaster_link_status:down\r\nmaster_link_down_since_seconds:{seconds}\r\n"
            );
            Report::parse(&info).unwrap().upstream().unwrap().link
        };
        assert_eq!(link(-1), LinkStatus::NeverUp);
        assert_eq!(link(0), LinkStatus::DownFor { seconds: 0 });
    }

    #[test]
    fn text_without_a_role_is_no_report() {
        assert_eq!(Report::parse("# Sentinel\r\nsentinel_masters:1\r\n"), None);
    }
}
