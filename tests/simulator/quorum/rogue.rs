//! Leaders that follow no election and no plan. Safety rests on the servers, so it must survive them.

use picket_replication::quorum::{Answer, Epoch, Rule};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::checks::Violation;
use crate::world::{Machine, World};

impl World {
    /// Fences some servers with an epoch that may be stale, and returns what they say.
    fn fence_some(&mut self) -> (Epoch, Vec<(usize, Answer)>) {
        let highest =
            self.quorum().voters.iter().map(|voter| voter.state_file.promise.0).max().unwrap();
        let epoch = Epoch((highest + self.rng.random_range(0..4)).saturating_sub(1));
        let mut targets: Vec<_> =
            self.quorum_servers().into_iter().filter(|&index| self.is_awake(index)).collect();
        targets.shuffle(&mut self.rng);
        let majority = self.quorum().size / 2 + 1;
        targets.truncate(self.rng.random_range(majority..=majority + 1));
        (
            epoch,
            targets
                .into_iter()
                .filter_map(|index| Some((index, self.fence(index, epoch, None).ok()?)))
                .collect(),
        )
    }

    /// Promotes whichever of them agrees, and points some servers at it.
    fn promote_any(&mut self, epoch: Epoch, answered: Vec<(usize, Answer)>) {
        let (candidates, answers): (Vec<_>, Vec<_>) = answered.into_iter().unzip();
        let promoted = candidates.into_iter().find(|&index| {
            self.is_awake(index) && self.promote(index, epoch, &answers, false).is_ok()
        });
        promoted.into_iter().for_each(|master| self.point_some_at(master));
    }

    fn point_some_at(&mut self, master: usize) {
        for index in (0..self.servers.len()).filter(|&index| index != master) {
            if self.is_awake(index) && self.chance(0.5) {
                self.assign_voter(index, Some(master));
            }
        }
    }

    pub(super) fn act_as_rogue_leader(&mut self) {
        let (epoch, answered) = self.fence_some();
        self.promote_any(epoch, answered);
    }

    fn endure_rogues(&mut self) -> Result<(), Violation> {
        self.run_for(400)?;
        (self.weather.max_replication_lag, self.weather.loss) = (self.up_to(40), 0.5);
        let mut unfinished = Vec::new();
        for _ in 0..60 {
            let index = self.rng.random_range(0..self.servers.len());
            let masters: Vec<_> =
                (0..self.servers.len()).filter(|&index| self.is_master(index)).collect();
            let master = masters.choose(&mut self.rng).copied().unwrap_or(index);
            match self.rng.random_range(0..14) {
                0..=3 => self.act_as_rogue_leader(),
                4 => unfinished.push(self.fence_some()),
                5 => unfinished
                    .pop()
                    .into_iter()
                    .for_each(|(epoch, answered)| self.promote_any(epoch, answered)),
                6 | 7 => self.point_some_at(master),
                8 | 9 => {
                    self.kill(Machine::Server(index));
                    self.start(Machine::Server(index));
                }
                10 | 11 => {
                    self.heal();
                    let mut side = self.machines();
                    side.retain(|&machine| machine == Machine::Server(master) || self.chance(0.3));
                    let both_ways = self.chance(0.7);
                    self.partition(&side, both_ways);
                }
                12 => self.heal(),
                _ => self.run_for(1_200)?,
            }
            let lull = self.up_to(150);
            self.run_for(lull)?;
        }
        Ok(())
    }
}

pub(super) fn run(
    seed: u64,
    waived: Option<Rule>,
    transcribe: bool,
) -> (Result<(), Violation>, String) {
    let mut world = World::with_voters(seed, 0, 2, waived);
    if transcribe {
        world.describe();
    }
    (world.endure_rogues(), world.transcript())
}
