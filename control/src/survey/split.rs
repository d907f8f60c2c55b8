//! Signs that what should be one group is two.

use super::{Group, Server, differences};

impl Group {
    /// Which sentinel names which master, if they differ.
    pub(crate) fn rival_views(&self) -> Option<String> {
        // Two sentinels may know one server by different names.
        let is_the_master = |id: &str| !id.is_empty() && id == self.record.text("runid");
        differences(self.views().map(|(sentinel, view)| {
            let is_same = is_the_master(view.master.text("runid"));
            let named = if is_same { &self.record } else { &view.master };
            (&sentinel.address, named.address().to_string())
        }))
    }

    /// Whether the server carries another group id than most of the servers do.
    pub(crate) fn is_foreign(&self, server: &Server) -> bool {
        let Some(its) = server.group_id().filter(|_| server.is_running()) else { return false };
        let weight = |id: &str| {
            let holders = || self.servers().filter(|server| server.group_id() == Some(id));
            // Picket's sentinels know the group's id, and count a server with another as down.
            let is_accepted = holders().any(|holder| !holder.is_down());
            (is_accepted, holders().count(), self.master.group_id() == Some(id))
        };
        self.servers().filter_map(Server::group_id).max_by_key(|id| weight(id)) != Some(its)
    }

    /// The listed replicas that are running as masters.
    pub(crate) fn second_masters(&self) -> impl Iterator<Item = &Server> {
        self.replicas.iter().filter(|replica| {
            replica.is_running()
                && replica.is_master()
                && replica.info.get("run_id") != self.master.info.get("run_id")
        })
    }

    /// Whether the server that the sentinels call the master says that it is not.
    pub(crate) fn has_master_stepped_down(&self) -> bool {
        let master = &self.master;
        master.is_running() && master.info.get("role").is_some() && !master.is_master()
    }

    /// Whether clients may be writing to a server other than the master.
    pub(crate) fn is_split(&self) -> bool {
        self.rival_views().is_some()
            || self.second_masters().next().is_some()
            || self.servers().any(|server| self.is_foreign(server))
    }
}

impl Server {
    /// Whether we or a sentinel can reach it, so that its `INFO` is not that of a dead server.
    fn is_running(&self) -> bool {
        self.answers_us() || !self.is_down()
    }

    fn group_id(&self) -> Option<&str> {
        self.info.get("picket_group").filter(|id| !id.is_empty())
    }
}
