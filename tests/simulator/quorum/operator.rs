//! What operators do to a running group: replace and move its servers, change their priorities, and
//! force a failover.

use picket_replication::quorum::Consent;
use picket_sentinel_core::{Millis, Reason};
use rand::seq::IndexedRandom;

use super::runs::SETTLE_WITHIN;
use super::{Kind, Voter};
use crate::checks::Violation;
use crate::server::Link;
use crate::world::{GROUP, Machine, World};

/// How long a voter that shuts down waits for its seat to be passed on.
const SEAT_PATIENCE: Millis = 2_000;

impl World {
    /// The servers under `durability quorum`, whether they run or not.
    pub(super) fn quorum_servers(&self) -> Vec<usize> {
        let voters = &self.quorum.as_ref().unwrap().voters;
        let is_in =
            |&index: &usize| !self.servers[index].is_vacant && voters[index].kind == Kind::Quorum;
        (0..self.servers.len()).filter(is_in).collect()
    }

    pub(super) fn any_quorum_server(&mut self) -> usize {
        *self.quorum_servers().choose(&mut self.rng).unwrap()
    }

    /// The master, as a script that starts a server would learn it from the first sentinel that runs.
    fn named_master(&self) -> Option<usize> {
        self.hosts.iter().find_map(|host| host.master())
    }

    fn vacant_address(&self) -> usize {
        self.servers.iter().position(|server| server.is_vacant).unwrap()
    }

    /// Gives a server priority 0, or takes that back. One server at most has it.
    pub(super) fn toggle_priority(&mut self) {
        let zero = self.servers.iter().position(|server| server.priority == 0);
        let index = zero.unwrap_or_else(|| self.any_quorum_server());
        let priority = if zero.is_some() { 100 } else { 0 };
        self.note(Machine::Server(index), format_args!("GETS PRIORITY {priority}"));
        self.servers[index].priority = priority;
        self.drop_link(index);
    }

    /// Stops a replica, and starts it at another address with the files that it had.
    pub(super) fn move_replica(&mut self) {
        let (old, new) = (self.any_quorum_server(), self.vacant_address());
        let Some(master) = self.servers[old].master.filter(|&master| master != new) else { return };
        self.kill(Machine::Server(old));
        self.note(Machine::Server(old), format_args!("MOVES to {}", Machine::Server(new)));
        self.quorum().voters.swap(old, new);
        self.servers.swap(old, new);
        self.servers[new].master = Some(master);
        self.start(Machine::Server(new));
    }

    /// No sentinel can find a server that follows the wrong master from an address that is new to
    /// them, so its operator must point it at the right one.
    pub(super) fn point_strays_at_master(&mut self) {
        let Ok(master) = self.agreed_master() else { return };
        for index in (0..self.servers.len()).filter(|&index| index != master) {
            if !self.is_awake(index) {
                continue;
            }
            // It founded a group or its voters out of sight, and the others have since done so too.
            let ids = |server: &Voter| {
                (server.member.identity().group, server.member.voter_set().map(|it| it.generation))
            };
            let (theirs, (group, generation)) = (ids(self.voter(master)), ids(self.voter(index)));
            let is_outsider = group.is_some() && group != theirs.0
                || generation.is_some() && generation != theirs.1;
            if is_outsider || !self.hosts.iter().any(|host| host.knows(index)) {
                self.assign_voter(index, Some(master));
                self.voter(index).consent = Consent::Operator;
            }
        }
    }

    /// If the sentinels wait because only a stock or async replica has the data, gives that data up.
    pub(super) fn give_up_last_copy(&mut self) {
        let group = self.hosts[0].core.as_ref().unwrap().group(GROUP).unwrap();
        if matches!(group.explain().reason, Reason::LastCopy(_)) {
            let eligible = self
                .quorum_servers()
                .into_iter()
                .find(|&it| self.servers[it].priority > 0 && self.hosts[0].knows(it));
            self.order_failover(0, eligible, true);
        }
    }

    /// `/ready`.
    fn is_ready(&self, index: usize) -> bool {
        let voter = &self.quorum.as_ref().unwrap().voters[index];
        let is_linked = self.servers[index].link == Link::Up;
        let has_joined = voter.member.wait(self.servers[index].priority > 0).is_none();
        if self.is_master(index) { voter.member.has_voters() } else { is_linked && has_joined }
    }

    fn start_fresh(&mut self, index: usize, master: Option<usize>) -> Result<(), Violation> {
        self.note(Machine::Server(index), "IS NEW");
        let term = self.voter(index).term;
        *self.voter(index) = Voter { term, ..Voter::new(Kind::Quorum, &mut self.rng) };
        let server = &mut self.servers[index];
        (server.master, server.is_vacant, server.priority) = (master, false, 100);
        self.start(Machine::Server(index));
        let is_ready = |world: &Self| {
            world
                .is_ready(index)
                .then_some(())
                .ok_or_else(|| format!("server {index} is not ready"))
        };
        self.run_until(SETTLE_WITHIN, is_ready)
    }

    /// `SIGKILL`, or `SIGTERM`, on which a voter first asks for its seat to be passed on.
    fn retire(&mut self, index: usize) -> Result<(), Violation> {
        if self.chance(0.5) && !self.is_master(index) {
            self.note(Machine::Server(index), "IS LEAVING");
            self.voter(index).is_leaving = true;
            let link = self.servers[index].link_number;
            let is_released = |world: &Self| {
                (world.servers[index].link_number != link).then_some(()).ok_or("no release".into())
            };
            self.run_until(SEAT_PATIENCE, is_released)?;
        }
        self.kill(Machine::Server(index));
        Ok(())
    }

    /// Replaces every server with an empty one, and waits for nothing but `/ready` in between.
    pub(super) fn replace_all_servers(&mut self) -> Result<(), Violation> {
        let starts_new_one_first = self.chance(0.5);
        for old in self.quorum_servers() {
            if starts_new_one_first {
                let master = self.run_until(SETTLE_WITHIN, Self::agreed_master)?;
                self.start_fresh(self.vacant_address(), Some(master))?;
                self.retire(old)?;
                self.servers[old].is_vacant = true;
            } else {
                self.retire(old)?;
                // The config that it first had, or one that names the master of the moment.
                let master = if self.chance(0.5) { Some(0) } else { self.named_master() };
                self.start_fresh(
                    old,
                    master.filter(|&master| master != old && self.is_awake(master)),
                )?;
            }
        }
        Ok(())
    }

    /// Most voters are dead, and the operator takes the documented way out.
    pub(super) fn force_survivor(&mut self) -> Result<usize, Violation> {
        let survivor = self.any_quorum_server();
        self.servers[survivor].priority = 100;
        for index in self.quorum_servers().into_iter().filter(|&index| index != survivor) {
            self.kill(Machine::Server(index));
        }
        let hesitation = self.settings.down_after + self.up_to(5_000);
        self.run_for(hesitation)?;
        self.hosts[0].order_reply = None;
        self.order_failover(0, Some(survivor), true);
        self.run_for(1_000)?;
        if self.hosts[0].order_reply != Some(Ok(())) {
            let complaint = format!("FORCE got {:?}", self.hosts[0].order_reply);
            return Err(Violation::NoProgress { within: 1_000, complaint });
        }
        self.await_service(SETTLE_WITHIN)
    }
}
