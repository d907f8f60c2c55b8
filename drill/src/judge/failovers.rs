//! Where the time of each failover went.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Operation;
use crate::plan::Host;
use crate::watch::{Entry, Happening, SentinelEvent};

/// The parts of a failover, in order.
pub const PHASES: [&str; 5] =
    ["detection", "agreement", "election", "promotion", "client recovery"];

/// One change of master.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failover {
    /// The old master.
    pub from: Host,
    /// The new master.
    pub to: Host,
    /// The step that most likely caused it.
    pub cause: Option<String>,
    /// When that step began, or else when the first sentinel reacted.
    pub start: Duration,
    /// The length of each of the [`PHASES`], which end at the first `+sdown`, the first `+odown`, the
    /// last `+elected-leader`, `+promoted-slave`, and the first write that the new master confirmed.
    /// A phase that did not happen, as detection in a switchover, is `None`.
    pub phases: [Option<Duration>; 5],
}

impl Failover {
    /// From the cause to the end of the last phase.
    pub fn total(&self) -> Duration {
        self.phases.iter().flatten().sum()
    }
}

/// What the sentinels have said about the current master.
#[derive(Default)]
struct Progress {
    /// Since when each sentinel has held it down, subjectively and objectively.
    sdown: BTreeMap<Host, Duration>,
    odown: BTreeMap<Host, Duration>,
    /// The ends of the first three phases, as they stood at the last election.
    at_election: Option<[Option<Duration>; 3]>,
    promoted: BTreeMap<Host, Duration>,
}

impl Progress {
    fn take_in(&mut self, event: &SentinelEvent, at: Duration, master: Host) {
        let Some(&subject) = event.about.first() else { return };
        match event.name.as_str() {
            "+promoted-slave" => _ = self.promoted.insert(subject, at),
            _ if subject != master => {}
            "+sdown" => _ = self.sdown.insert(event.sentinel, at),
            "-sdown" => _ = self.sdown.remove(&event.sentinel),
            "+odown" => _ = self.odown.insert(event.sentinel, at),
            "-odown" => _ = self.odown.remove(&event.sentinel),
            "+elected-leader" => self.at_election = Some(self.milestones(Some(at))),
            _ => {}
        }
    }

    fn milestones(&self, elected: Option<Duration>) -> [Option<Duration>; 3] {
        [self.sdown.values().min().copied(), self.odown.values().min().copied(), elected]
    }
}

/// Finds the failovers of a drill that began with `master`.
pub fn find(entries: &[Entry], history: &[Operation], mut master: Host) -> Vec<Failover> {
    let mut failovers = Vec::new();
    let mut progress = Progress::default();
    for entry in entries {
        let Happening::Event(event) = &entry.what else { continue };
        let ("+switch-master", &[old, new]) = (event.name.as_str(), event.about.as_slice()) else {
            progress.take_in(event, entry.at, master);
            continue;
        };
        // Every sentinel announces every switch, and one that was cut off does so long after.
        if new == master || (old != master && progress.at_election.is_none()) {
            continue;
        }
        let [sdown, odown, elected] = progress.at_election.unwrap_or(progress.milestones(None));
        let promoted = progress.promoted.get(&new).copied().unwrap_or(entry.at);
        let noticed = sdown.or(elected).unwrap_or(promoted);
        let recovered = history
            .iter()
            .filter(|op| op.is_confirmed_write() && Host::Server(op.server) == new)
            .map(|op| op.end)
            .filter(|&end| end >= noticed)
            .min();

        let cause = cause(entries, master, noticed);
        let start = cause.map_or(noticed, |entry| entry.at);
        // The news comes over several connections, so it can arrive a little out of order.
        let mut clock = start;
        let phases = [sdown, odown, elected, Some(promoted), recovered].map(|end| {
            let length = end?.min(recovered.unwrap_or(Duration::MAX)).saturating_sub(clock);
            clock += length;
            Some(length)
        });
        let cause = cause.map(|entry| entry.what.to_string());
        failovers.push(Failover { from: master, to: new, cause, start, phases });
        (master, progress) = (new, Progress::default());
    }
    failovers
}

/// The last fault to touch `master` before the sentinels reacted.
fn cause(entries: &[Entry], master: Host, noticed: Duration) -> Option<&Entry> {
    entries.iter().rfind(|entry| match &entry.what {
        Happening::Fault { verb, hosts, .. } => {
            entry.at <= noticed && *verb != "resume" && hosts.contains(&master)
        }
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::super::{Action, Outcome};
    use super::*;

    const A: Host = Host::Server(0);
    const B: Host = Host::Server(1);

    fn event(at: u64, sentinel: usize, name: &str, about: &[Host]) -> Entry {
        let event = SentinelEvent {
            sentinel: Host::Sentinel(sentinel),
            name: name.into(),
            payload: String::new(),
            about: about.into(),
            summary: String::new(),
        };
        Entry { at: Duration::from_millis(at), what: Happening::Event(event) }
    }

    fn fault(at: u64, verb: &'static str, host: Host) -> Entry {
        let what = Happening::Fault { verb, text: verb.into(), hosts: vec![host] };
        Entry { at: Duration::from_millis(at), what }
    }

    fn write(at: u64, server: usize) -> Operation {
        Operation {
            server,
            ..Operation::sample(at, at, Action::Increment, Outcome::Confirmed(None))
        }
    }

    #[test]
    fn a_crash_and_a_switchover_are_split_into_their_phases() {
        let entries = [
            event(10, 2, "+sdown", &[A]),
            event(20, 2, "-sdown", &[A]),
            fault(100, "kill", A),
            fault(200, "stop", Host::Sentinel(2)),
            event(1100, 0, "+sdown", &[A]),
            event(1110, 1, "+sdown", &[A]),
            event(1120, 1, "+odown", &[A]),
            event(1150, 1, "+elected-leader", &[A]),
            event(1190, 1, "+promoted-slave", &[B, A]),
            event(1200, 0, "+switch-master", &[A, B]),
            event(1900, 1, "+switch-master", &[A, B]),
            fault(3000, "switchover", B),
            event(3001, 0, "+elected-leader", &[B]),
            event(3010, 0, "+switch-master", &[B, A]),
        ];
        let failovers = find(&entries, &[write(50, 0), write(1240, 1), write(3015, 0)], A);
        let told = |failover: &Failover| {
            let phases = failover.phases.map(|phase| phase.map(|length| length.as_millis()));
            (failover.cause.clone().unwrap(), failover.to, phases)
        };
        assert_eq!(
            failovers.iter().map(told).collect::<Vec<_>>(),
            [
                ("kill".into(), B, [Some(1000), Some(20), Some(30), Some(40), Some(50)]),
                ("switchover".into(), A, [None, None, Some(1), Some(9), Some(5)]),
            ]
        );
    }
}
