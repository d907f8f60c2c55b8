//! One seeded run: a random group, random faults, healing, and then one last death to recover from.

use picket_sentinel_core::{Bug, EventKind, GroupSettings, Millis, Tuning};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::checks::Violation;
use crate::world::{Happening, Machine, Weather, World};

/// Enough for the slowest repair: TILT, then a master that must be seen as a replica for twice the
/// `INFO` period, then a stray master's four hello periods.
const SETTLE_WITHIN: Millis = 45_000;
/// Beyond `down-after`, in calm weather, even if the first leader dies.
const RECOVER_WITHIN: Millis = 1_000;

/// The events after which a leader may be made to die.
const LEADER_STEPS: [EventKind; 9] = [
    EventKind::TryFailover,
    EventKind::Elected,
    EventKind::Selected,
    EventKind::WritesPaused,
    EventKind::AwaitingPromotion,
    EventKind::Promoted,
    EventKind::SwitchMaster,
    EventKind::ConvertToReplica,
    EventKind::RepointSent,
];

/// Returns the outcome, and a transcript if one is wanted.
pub(crate) fn run(
    seed: u64,
    bug: Option<Bug>,
    transcribe: bool,
) -> (Result<(), Violation>, String) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let sentinels = rng.random_range(3..=7);
    let settings = GroupSettings {
        down_after: *[300, 1_000, 2_000].choose(&mut rng).unwrap(),
        down_after_refused: *[0, 0, 50].choose(&mut rng).unwrap(),
        failover_timeout: 10_000,
        parallel_syncs: rng.random_range(1..=2),
        ..GroupSettings::new(rng.random_range(1..sentinels), &Tuning::default())
    };
    let mut world = World::new(rng.random(), rng.random_range(2..=4), sentinels, settings);
    world.bug = bug;
    if transcribe {
        world.start_transcript();
        world.note("seed", format_args!("{sentinels} sentinels, {:?}", world.settings.clone()));
    }
    (world.endure(seed.is_multiple_of(4)), world.transcript())
}

impl World {
    fn endure(&mut self, handovers_only: bool) -> Result<(), Violation> {
        self.run_until(2_000, Self::settled)?;
        if handovers_only {
            self.hand_over_repeatedly()?;
        } else {
            self.suffer_faults()?;
        }
        let master = self.recover()?;
        if handovers_only {
            self.checks.nothing_lost(&self.servers[master])?;
        }
        self.lose_master(master)
    }

    /// Each kind of trouble is absent from some runs and heavy in others.
    pub(crate) fn draw_weather(&mut self) {
        let mut level = |levels: &[f64]| *levels.choose(&mut self.rng).unwrap();
        self.weather = Weather {
            loss: level(&[0.0, 0.01, 0.1]),
            reset: level(&[0.0, 0.002, 0.03]),
            duplication: level(&[0.0, 0.2]),
            disk_failure: level(&[0.0, 0.0, 0.2]),
            crash_around_store: level(&[0.0, 0.03, 0.15]),
            max_delay: level(&[1.0, 10.0, 100.0]) as Millis,
            max_replication_lag: level(&[1.0, 200.0]) as Millis,
            max_disk_delay: level(&[1.0, 20.0, 300.0]) as Millis,
        };
        self.note("weather", format_args!("{:?}", { self.weather }));
    }

    fn suffer_faults(&mut self) -> Result<(), Violation> {
        self.draw_weather();
        for _ in 0..self.up_to(12) {
            self.inject_fault();
            let lull = self.up_to(2 * self.settings.down_after);
            self.run_for(lull)?;
        }
        Ok(())
    }

    pub(crate) fn inject_fault(&mut self) {
        let sentinel = self.rng.random_range(0..self.hosts.len());
        let master = Machine::Server(self.hosts[sentinel].master().unwrap_or(0));
        let (anyone, span) = (
            *self.machines().choose(&mut self.rng).unwrap(),
            self.up_to(4 * self.settings.down_after),
        );
        let victim = if self.chance(0.5) { master } else { anyone };
        match self.rng.random_range(0..12) {
            0..=2 => {
                self.kill(victim);
                self.schedule(span, Happening::Start(victim));
            }
            3 => self.freeze(victim, span),
            4 | 5 => {
                let mut side = self.machines();
                side.retain(|&machine| machine == victim || self.chance(0.3));
                let both_ways = self.chance(0.5);
                self.partition(&side, both_ways);
            }
            6 => self.heal(),
            7 => {
                let jump = self.rng.random_range(-5_000..5_000);
                self.note(Machine::Sentinel(sentinel), format_args!("CLOCK JUMPS {jump} ms"));
                self.hosts[sentinel].clock_skew += jump;
            }
            8 => {
                let force = self.chance(0.3);
                self.order_failover(sentinel, None, force);
            }
            9 => self.doom_next_leader(),
            _ if self.quorum.is_none() => self.maybe_replace_replica(span),
            _ => self.freeze(victim, span),
        }
    }

    /// An empty machine takes a replica's place. An empty master would erase its replicas, which no
    /// sentinel can prevent on stock servers, so only a replica of an agreed master is taken.
    fn maybe_replace_replica(&mut self, downtime: Millis) {
        let index = self.rng.random_range(0..self.servers.len());
        if self.agreed_master().is_ok_and(|master| self.servers[index].master == Some(master)) {
            self.wipe(index);
            self.schedule(downtime, Happening::Start(Machine::Server(index)));
        }
    }

    pub(crate) fn doom_next_leader(&mut self) {
        let step = *LEADER_STEPS.choose(&mut self.rng).unwrap();
        self.hosts.iter_mut().for_each(|host| host.dies_after = Some(step));
    }

    /// With every server up and reachable, no handover may lose a write: not when replicas lag, not
    /// when two are ordered at once, and not when a leader dies.
    fn hand_over_repeatedly(&mut self) -> Result<(), Violation> {
        self.weather = Weather {
            max_delay: self.up_to(10),
            max_replication_lag: self.up_to(150),
            max_disk_delay: self.up_to(20),
            ..Weather::CALM
        };
        for _ in 0..3 {
            if self.chance(0.4) {
                self.doom_next_leader();
            }
            for _ in 0..self.up_to(2) {
                let (sentinel, target) = (
                    self.rng.random_range(0..self.hosts.len()),
                    self.rng.random_range(0..self.servers.len()),
                );
                let target = self.chance(0.5).then_some(target);
                self.order_failover(sentinel, target, false);
                let gap = self.up_to(60);
                self.run_for(gap)?;
            }
            self.run_for(1_000)?;
            self.run_until(SETTLE_WITHIN, Self::settled)?;
            self.revive_all();
            self.run_for(200)?;
        }
        Ok(())
    }

    pub(crate) fn revive_all(&mut self) {
        self.hosts.iter_mut().for_each(|host| host.dies_after = None);
        self.machines().into_iter().for_each(|machine| self.start(machine));
    }

    /// Ends every fault. The group must then settle, and stay settled.
    fn recover(&mut self) -> Result<usize, Violation> {
        self.weather = Weather::CALM;
        self.heal();
        self.revive_all();
        let thaw = self
            .network
            .frozen_until
            .values()
            .max()
            .map_or(0, |until| until.saturating_sub(self.now));
        self.run_for(thaw)?;
        let deadline = self.now + SETTLE_WITHIN;
        loop {
            let master = self.run_until(deadline.saturating_sub(self.now), Self::settled)?;
            // Long enough for every late duplicate to arrive.
            self.run_for(3_000)?;
            if self.settled() == Ok(master) {
                return Ok(master);
            } else if self.now > deadline {
                return Err(Violation::NoProgress {
                    within: SETTLE_WITHIN,
                    complaint: "the group keeps changing".into(),
                });
            }
        }
    }

    fn lose_master(&mut self, master: usize) -> Result<(), Violation> {
        if self.chance(0.7) {
            self.doom_next_leader();
        }
        self.kill(Machine::Server(master));
        self.run_until(self.settings.down_after + RECOVER_WITHIN, Self::agreed_master)?;
        self.run_until(SETTLE_WITHIN, Self::settled).map(drop)
    }
}
