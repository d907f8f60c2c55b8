//! Schedules of faults drawn from a seed.

use std::fmt;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use super::{Condition, Fault, Host, Links, Plan, Step, Target, Targets};

/// The `chaos` step.
///
/// A round is one fault on a server, at times with a sentinel killed beside it. It lasts from a third
/// of `down-after` to three times that, so that some are repaired unnoticed, some in the middle of a
/// failover and some after it. Then it is undone and the group settles.
#[derive(Clone, Debug, PartialEq)]
pub struct Chaos {
    /// How many rounds.
    pub rounds: usize,
    /// What to draw from.
    pub faults: Vec<Mischief>,
}

/// A kind of fault that chaos can draw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is the step of the same name")]
pub enum Mischief {
    Kill,
    Stop,
    Partition,
    Delay,
    Switchover,
    Wipe,
}

impl Mischief {
    pub(super) const ALL: [(&str, Self); 6] = [
        ("kill", Self::Kill),
        ("stop", Self::Stop),
        ("partition", Self::Partition),
        ("delay", Self::Delay),
        ("switchover", Self::Switchover),
        ("wipe", Self::Wipe),
    ];
}

impl Default for Chaos {
    fn default() -> Self {
        use Mischief::{Delay, Kill, Partition, Stop, Switchover};
        Self { rounds: 5, faults: vec![Kill, Stop, Partition, Delay, Switchover] }
    }
}

impl fmt::Display for Chaos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> =
            self.faults.iter().map(|&kind| Mischief::ALL[kind as usize].0).collect();
        write!(f, "chaos: {{rounds: {}, faults: [{}]}}", self.rounds, names.join(", "))
    }
}

pub(super) fn expand(plan: &Plan, seed: u64) -> Vec<Step> {
    let mut dice = Dice { generator: Xoshiro256PlusPlus::seed_from_u64(seed), plan };
    let expand = |step: &Step| match step {
        Step::Chaos(chaos) => (0..chaos.rounds).flat_map(|_| dice.round(&chaos.faults)).collect(),
        step => vec![step.clone()],
    };
    plan.steps.iter().flat_map(expand).collect()
}

/// Draws only raw words from a generator with a fixed algorithm, so that a seed means the same
/// schedule in every release.
struct Dice<'a> {
    generator: Xoshiro256PlusPlus,
    plan: &'a Plan,
}

impl Dice<'_> {
    fn round(&mut self, kinds: &[Mischief]) -> Vec<Step> {
        let kind = kinds[self.below(kinds.len())];
        let server = match self.below(3) {
            0 => Target::Replica(self.below(self.plan.group.replicas)),
            _ => Target::Master,
        };
        let restart = Fault::Restart(Targets::default());
        let (fault, repair) = match kind {
            Mischief::Kill => (Fault::Kill(server.into()), Some(restart.clone())),
            Mischief::Stop => (Fault::Stop(server.into()), Some(Fault::Resume(Targets::default()))),
            Mischief::Partition => (Fault::Partition(self.cut(server)), Some(Fault::Heal)),
            Mischief::Delay => {
                (Fault::Delay(Links::around(server.into()), self.time(2, 60)), Some(Fault::Heal))
            }
            Mischief::Switchover => (Fault::Switchover, None),
            Mischief::Wipe => (Fault::Wipe(server.into()), None),
        };

        let mut steps = vec![Step::Wait(self.time(10, 50)), Step::Fault(fault)];
        if let Some(repair) = repair {
            let kills_sentinel = kinds.contains(&Mischief::Kill) && self.below(4) == 0;
            if kills_sentinel {
                steps.push(Step::Fault(Fault::Kill(self.sentinel().into())));
            }
            steps.push(Step::Wait(self.time(33, 300)));
            if kills_sentinel && repair != restart {
                steps.push(Step::Fault(restart));
            }
            steps.push(Step::Fault(repair));
        }
        steps.push(Step::Await { condition: Condition::Settled, within: None });
        steps
    }

    fn cut(&mut self, server: Target) -> Links {
        let client = Target::Host(Host::Client(self.below(self.plan.workload.clients)));
        match self.below(5) {
            0 => Links::around(server.into()),
            1 => Links::around(Targets(vec![server, client])),
            2 => Links::around(Targets(vec![server, client, self.sentinel()])),
            3 => Links { from: server.into(), to: Target::Sentinels.into(), one_way: false },
            _ => Links { one_way: true, ..Links::around(server.into()) },
        }
    }

    fn sentinel(&mut self) -> Target {
        Target::Host(Host::Sentinel(self.below(self.plan.group.sentinels)))
    }

    /// A time between two percentages of `down-after`, in whole milliseconds.
    fn time(&mut self, least: usize, most: usize) -> Duration {
        let percent = (least + self.below(most - least + 1)) as u64;
        Duration::from_millis(self.plan.group.down_after.as_millis() as u64 * percent / 100)
    }

    fn below(&mut self, bound: usize) -> usize {
        (self.generator.next_u64() % bound as u64) as usize
    }
}
