//! A group's durability and voters, from those who can know them.

use super::{Group, Server};

/// How a group confirms writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Durability<'a> {
    Async,
    /// The master's durability is quorum, but it has no voters yet.
    Founding,
    /// With the node ids of the voters.
    Quorum(Vec<&'a str>),
    /// Nobody who could know has said.
    Unknown,
}

impl Group {
    /// The live master has the last word. A replica's own setting says nothing about the group.
    pub(crate) fn durability(&self) -> Durability<'_> {
        let master = &self.master;
        let is_ours = master.info.get("role").is_some() && !self.is_foreign(master);
        let of_master = is_ours.then(|| match master.voters() {
            Some(voters) => Durability::Quorum(voters),
            None if master.is_set_to_quorum() => Durability::Founding,
            None => Durability::Async,
        });
        let is_live = master.fault.is_none() && master.is_master();
        let of_replicas = || {
            let ours = || self.replicas.iter().filter(|replica| !self.is_foreign(replica));
            let with_voters = ours().filter(|replica| replica.voters().is_some());
            let is_async = |it: &Server| it.info.get("role").is_some() && !it.is_set_to_quorum();
            match with_voters.max_by_key(|it| it.number("quorum_epoch")).and_then(Server::voters) {
                Some(voters) => Durability::Quorum(voters),
                None if ours().count() > 0 && ours().all(is_async) => Durability::Async,
                None => Durability::Unknown,
            }
        };
        match (of_master, self.stored_voters()) {
            (Some(durability), _) if is_live => durability,
            (_, Some(voters)) => Durability::Quorum(voters),
            (Some(durability), None) => durability,
            (None, None) => of_replicas(),
        }
    }

    /// The newest list that a Picket sentinel has stored, as `quorum EPOCH CHARTER,VOTER,...`.
    fn stored_voters(&self) -> Option<Vec<&str>> {
        let lists = self.views().filter_map(|(_, view)| {
            let (epoch, ids) =
                view.master.get("durability")?.strip_prefix("quorum ")?.split_once(' ')?;
            Some((epoch.parse::<u64>().ok()?, ids.split(',').skip(1).collect::<Vec<_>>()))
        });
        lists.max_by_key(|&(epoch, _)| epoch).map(|(_, voters)| voters)
    }

    /// Whether only a fence of its voters can make a master.
    pub(crate) fn has_voters(&self) -> bool {
        matches!(self.durability(), Durability::Quorum(_))
    }

    /// Whether the group's list of voters has this server. A server's own list may be outdated.
    pub(crate) fn is_voter(&self, server: &Server) -> bool {
        matches!(self.durability(), Durability::Quorum(voters) if voters.contains(&&server.info["picket_node"]))
    }

    /// How many voters are a majority, if there are voters.
    pub(crate) fn voters_needed(&self) -> Option<usize> {
        match self.durability() {
            Durability::Quorum(voters) => Some(voters.len() / 2 + 1),
            _ => None,
        }
    }

    /// The replicas whose answer to a fence would count.
    pub(crate) fn able_voters(&self) -> impl Iterator<Item = &Server> {
        let mut seen = std::collections::BTreeSet::new();
        self.replicas.iter().filter(move |replica| {
            !replica.is_down()
                && self.is_voter(replica)
                && replica.info.get("quorum_recovering") == Some("0")
                // A voter that has diverged drops its list, and votes again after a full sync.
                && replica.voters().is_some()
                // One server may be listed under two addresses.
                && seen.insert(&replica.info["picket_node"])
        })
    }
}

impl Server {
    pub(crate) fn is_set_to_quorum(&self) -> bool {
        self.info.get("durability") == Some("quorum")
    }

    fn voters(&self) -> Option<Vec<&str>> {
        let list = self.info.get("quorum_voters").filter(|list| !list.is_empty())?;
        Some(list.split(',').collect())
    }
}
