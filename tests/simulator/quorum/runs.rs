//! One seeded run under real sentinels: founding, random faults, healing, an operator's work, and one
//! last death.

use picket_replication::quorum::Rule;
use picket_sentinel_core::{GroupSettings, Millis, Mode, Tuning};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Disk, Kind, Quorum, Voter};
use crate::checks::Violation;
use crate::world::{Happening, Machine, Weather, World};

pub(super) const SETTLE_WITHIN: Millis = 45_000;
/// Beyond `down-after`, in calm weather, even if the first leader dies.
const RECOVER_WITHIN: Millis = 2_000;

impl World {
    /// Three or five voters, with up to `spares` servers more. Under sentinels there may also be a stock
    /// or an async replica, and there is a vacant address.
    pub(super) fn with_voters(
        seed: u64,
        sentinels: usize,
        spares: usize,
        waived: Option<Rule>,
    ) -> Self {
        let size = if seed % 4 == 3 { 5 } else { 3 };
        let servers = size + (seed / 4) as usize % (spares + 1);
        let settings = GroupSettings {
            down_after: 500,
            failover_timeout: 10_000,
            ..GroupSettings::new(2, &Tuning::default())
        };
        let mut kinds = vec![Kind::Quorum; servers];
        if sentinels > 0 {
            kinds.extend([None, Some(Kind::Stock), Some(Kind::Async)][seed as usize / 8 % 3]);
            kinds.push(Kind::Quorum);
        }
        let mut world = Self::new(seed, kinds.len(), sentinels, settings);
        world.servers.last_mut().unwrap().is_vacant = sentinels > 0;
        world.quorum = Some(Quorum {
            voters: kinds.into_iter().map(|kind| Voter::new(kind, &mut world.rng)).collect(),
            size,
            disk: *[Disk::Nothing, Disk::Prefix, Disk::Everything, Disk::Everything]
                .choose(&mut world.rng)
                .unwrap(),
            flushes_first: world.chance(0.3),
            waived,
            ledger: Default::default(),
        });
        world
    }

    pub(super) fn describe(&mut self) {
        self.start_transcript();
        let &mut Quorum { size, disk, flushes_first, .. } = self.quorum();
        self.note(
            "seed",
            format_args!("{size} voters, a crash keeps {disk:?}, flushes first: {flushes_first}"),
        );
    }

    /// The master, if the group has settled and could bear the loss of any one server.
    fn whole(&self) -> Result<usize, String> {
        let (master, Quorum { voters, size, .. }) =
            (self.settled()?, self.quorum.as_ref().unwrap());
        let member = &voters[master].member;
        let named = member.voter_set().map_or(&[][..], |voter_set| &voter_set.voters);
        let is_ready = |voter: &&Voter| {
            named.contains(&voter.member.identity().node)
                && !voter.member.is_recovering()
                && voter.member.voter_set() == member.voter_set()
        };
        let ready =
            self.quorum_servers().iter().map(|&index| &voters[index]).filter(is_ready).count();
        let is_whole = !member.is_changing_voters() && named.len() == *size && ready == *size;
        is_whole
            .then_some(master)
            .ok_or_else(|| format!("{ready} of {} voters are ready", named.len()))
    }

    /// Waits for a master that answers clients and has all that was ever confirmed.
    pub(super) fn await_service(&mut self, within: Millis) -> Result<usize, Violation> {
        let before = self.now;
        let master = self.run_until(within, |world| {
            let (master, quorum) = (world.agreed_master()?, world.quorum.as_ref().unwrap());
            let is_answering = quorum.voters[master].replied_at > before
                && quorum.voters[master].member.confirmed().is_some();
            is_answering.then_some(master).ok_or_else(|| "no client is answered".into())
        })?;
        let Quorum { voters, ledger, .. } = self.quorum();
        ledger.check_holds_all(&voters[master].log).map(|()| master).map_err(Violation::Undone)
    }

    fn end_faults(&mut self) -> Result<usize, Violation> {
        self.weather = Weather::CALM;
        self.heal();
        self.revive_all();
        self.run_for(3_000)?;
        if self.run_until(10_000, Self::whole).is_err() {
            self.give_up_last_copy();
            self.run_for(1_000)?;
            self.point_strays_at_master();
            // A server of priority 0 that has lost its seat leaves the group one short.
            if self.servers.iter().any(|server| server.priority == 0) {
                self.toggle_priority();
            }
        }
        self.run_until(SETTLE_WITHIN, Self::whole)?;
        self.await_service(SETTLE_WITHIN)
    }

    fn disturb(&mut self) {
        let index = self.any_quorum_server();
        let downtime = self.up_to(2_000);
        match self.rng.random_range(0..18) {
            0 => {
                self.shut_down(index);
                self.schedule(downtime, Happening::Start(Machine::Server(index)));
            }
            1 => {
                for machine in self.machines() {
                    self.kill(machine);
                    let downtime = self.up_to(downtime);
                    self.schedule(downtime, Happening::Start(machine));
                }
            }
            2 => self.act_as_rogue_leader(),
            3 => self.toggle_priority(),
            4 if self.whole().is_ok() => self.move_replica(),
            5 => self.lose_sentinel_state(index, downtime),
            // The voters go on confirming writes, out of the sentinels' sight.
            6 => {
                let side: Vec<_> = self.quorum_servers().into_iter().map(Machine::Server).collect();
                self.partition(&side, true);
            }
            // The spares and the sentinels stay up.
            7 => {
                for index in self.quorum_servers() {
                    if self.voter(index).member.is_voter() {
                        self.kill(Machine::Server(index));
                        self.schedule(downtime, Happening::Start(Machine::Server(index)));
                    }
                }
            }
            _ => self.inject_fault(),
        }
    }

    /// One sentinel, or all of them, start again from first configs that name any server.
    fn lose_sentinel_state(&mut self, server: usize, downtime: Millis) {
        let count = if self.chance(0.3) && self.whole().is_ok() { self.hosts.len() } else { 1 };
        for sentinel in 0..count {
            let server = if self.chance(0.5) { server } else { self.any_quorum_server() };
            self.wipe_sentinel(sentinel, server);
            self.schedule(downtime, Happening::Start(Machine::Sentinel(sentinel)));
        }
    }

    /// One of the things that happen to a healthy group.
    fn operate(&mut self, master: usize) -> Result<(), Violation> {
        match self.rng.random_range(0..4) {
            0 => self.replace_all_servers(),
            1 => self.lose_voter_and_its_spare(master),
            2 => {
                let forced = self.force_survivor()?;
                // The old voters return first, and are a majority of the list that they know.
                if self.quorum().disk == Disk::Everything && self.chance(0.5) {
                    self.kill(Machine::Server(forced));
                    self.held_down.insert(Machine::Server(forced));
                    self.revive_all();
                    self.run_for(3_000)?;
                    self.held_down.clear();
                }
                Ok(())
            }
            _ => {
                let victim = if self.chance(0.5) { master } else { self.any_quorum_server() };
                self.wipe_voter(victim);
                if self.chance(0.5) {
                    self.wipe_sentinel(0, victim);
                }
                let downtime = self.up_to(1_500);
                self.run_for(downtime)
            }
        }
    }

    /// The sentinels meet the servers before any may vote, so that faults can strike the founding.
    fn begin_founding(&mut self) -> Result<(), Violation> {
        self.quorum().voters.iter_mut().for_each(|voter| voter.may_vote = false);
        self.run_until(5_000, Self::settled)?;
        for index in 0..self.servers.len() {
            self.voter(index).may_vote = true;
            self.drop_link(index);
        }
        Ok(())
    }

    /// The sentinels hear of the first voters, and the master dies before any replica does.
    pub(super) fn cut_founding_short(&mut self) -> Result<(), Violation> {
        self.begin_founding()?;
        let deadline = self.now + SETTLE_WITHIN;
        while !self.voter(0).member.has_voters() && self.now < deadline {
            self.run_for(1)?;
        }
        let replicas = self.quorum_servers().split_off(1);
        self.partition(&replicas.iter().map(|&it| Machine::Server(it)).collect::<Vec<_>>(), true);
        replicas.iter().for_each(|&it| self.drop_link(it));
        self.run_for(200)?;
        assert!(replicas.iter().all(|&it| !self.voter(it).member.has_voters()));
        assert!(self.hosts.iter().any(|it| matches!(it.disk.groups[0].mode, Mode::Quorum(_))));
        self.kill(Machine::Server(0));
        self.heal();
        self.await_service(SETTLE_WITHIN).map(drop)
    }

    fn endure_with_voters(&mut self) -> Result<(), Violation> {
        self.begin_founding()?;
        let head_start = if self.chance(0.3) { self.up_to(150) } else { 500 };
        self.run_for(head_start)?;
        self.draw_weather();
        for _ in 0..self.up_to(10) {
            self.disturb();
            let lull = self.up_to(1_000);
            self.run_for(lull)?;
        }
        self.heal_majority()?;
        let master = self.end_faults()?;
        self.operate(master)?;
        self.end_faults()?;

        let master = self.run_until(SETTLE_WITHIN, Self::whole)?;
        self.weather.max_replication_lag = self.up_to(20);
        self.run_for(200)?;
        if self.chance(0.5) {
            self.doom_next_leader();
        }
        self.kill(Machine::Server(master));
        self.await_service(self.settings.down_after + RECOVER_WITHIN).map(drop)
    }
}

pub(super) fn with_sentinels(seed: u64, transcribe: bool) -> (Result<(), Violation>, String) {
    let mut world = World::with_voters(seed, 3, 1, None);
    if transcribe {
        world.describe();
    }
    (world.endure_with_voters(), world.transcript())
}
