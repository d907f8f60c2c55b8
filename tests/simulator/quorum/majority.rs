//! Progress with a bare majority. A group that recovers only once everything is back has not earned
//! its name.

use picket_replication::quorum::{Answer, Epoch, Verdict, judge};
use rand::seq::SliceRandom;

use super::Kind;
use super::runs::SETTLE_WITHIN;
use crate::checks::Violation;
use crate::host::Host;
use crate::world::{Machine, Weather, World};

impl World {
    /// Ends every fault for a majority of the sentinels and of the servers, and freezes or kills the
    /// rest. If the rules allow the group a master, it must then get one.
    pub(super) fn heal_majority(&mut self) -> Result<(), Violation> {
        self.weather = Weather::CALM;
        self.heal();
        self.revive_all();
        let (mut servers, size) = (self.quorum_servers(), self.quorum().size);
        servers.shuffle(&mut self.rng);
        let mut absent: Vec<_> =
            servers[..size / 2].iter().map(|&it| Machine::Server(it)).collect();
        let sentinel = self.up_to(self.hosts.len() as u64) as usize - 1;
        absent.extend(self.chance(0.5).then_some(Machine::Sentinel(sentinel)));
        for &machine in &absent {
            if self.chance(0.5) {
                self.freeze(machine, 2 * SETTLE_WITHIN)
            } else {
                self.retire_now(machine)
            }
        }
        let outcome = match self.await_service(SETTLE_WITHIN) {
            Err(Violation::NoProgress { .. }) if !self.allows_master() => Ok(()),
            outcome => outcome.map(drop),
        };
        self.network.frozen_until.clear();
        self.held_down.clear();
        outcome
    }

    fn retire_now(&mut self, machine: Machine) {
        self.kill(machine);
        self.held_down.insert(machine);
    }

    /// Whether the servers in reach could confirm writes, if only the sentinels told them the right thing.
    fn allows_master(&self) -> bool {
        let voters = &self.quorum.as_ref().unwrap().voters;
        let sentinels: Vec<_> = (0..self.hosts.len())
            .filter(|&it| {
                self.is_running(Machine::Sentinel(it)) && !self.is_frozen(Machine::Sentinel(it))
            })
            .map(|it| &self.hosts[it])
            .collect();
        // A sentinel that has lost its state knows one server, which may be among the absent.
        let is_isolated = |host: &&Host| {
            !host.disk.groups[0]
                .peers
                .iter()
                .any(|(id, _)| sentinels.iter().any(|it| it.disk.id == *id))
                && !(0..self.servers.len()).any(|it| host.knows(it) && self.is_awake(it))
        };
        if sentinels.iter().any(is_isolated) {
            return false;
        }
        let in_reach: Vec<usize> = (0..self.servers.len())
            .filter(|&index| self.is_awake(index) && voters[index].kind == Kind::Quorum)
            .filter(|&index| self.is_discoverable(index, &sentinels))
            .collect();
        let answer = |&index: &usize| {
            let voter = &voters[index];
            voter.member.clone().fence(Epoch(u64::MAX), voter.offset()).unwrap()
        };
        let answers: Vec<Answer> = in_reach.iter().map(answer).collect();
        let promise = |index: usize| voters[index].member.identity().promise;
        let can_go_on = |(&index, own): (&usize, &Answer)| {
            let Some(voter_set) = own.voter_set.as_ref() else { return false };
            let would_follow = in_reach.iter().zip(&answers).filter(|&(&other, answer)| {
                voter_set.voters.contains(&answer.node) && promise(other) <= promise(index)
            });
            voters[index].member.is_leading() && would_follow.count() > voter_set.voters.len() / 2
        };
        in_reach.iter().zip(&answers).any(can_go_on)
            || answers.iter().any(|answer| judge(answer, &answers) == Verdict::Safe)
    }

    /// Whether a sentinel knows the server, or knows a running server that the server follows.
    fn is_discoverable(&self, index: usize, sentinels: &[&Host]) -> bool {
        let is_known = |server: usize| sentinels.iter().any(|host| host.knows(server));
        is_known(index)
            || self.servers[index].master.is_some_and(|it| self.is_awake(it) && is_known(it))
    }

    /// A voter dies, and the spare that is to replace it dies at some moment while it joins.
    pub(super) fn lose_voter_and_its_spare(&mut self, master: usize) -> Result<(), Violation> {
        let servers = self.quorum_servers();
        let voters = &self.quorum().voters;
        let (seated, spares): (Vec<_>, Vec<_>) = servers
            .iter()
            .filter(|&&it| it != master)
            .partition(|&&it| voters[it].member.is_voter());
        let (Some(&spare), tolerated) = (spares.first(), self.quorum().size / 2) else {
            return Ok(());
        };
        self.weather.max_replication_lag = self.up_to(60);
        seated[..tolerated].iter().for_each(|&voter| self.kill(Machine::Server(voter)));
        let moment = 900 + self.up_to(700);
        self.run_for(moment)?;
        self.kill(Machine::Server(spare));
        self.run_for(500)?;
        self.await_service(1_000).map(drop)
    }
}
