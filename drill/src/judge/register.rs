//! The `register` workload: is the history linearizable?
//!
//! In general that takes an exponential search. But here no value is written twice, so each read names
//! its write, and for that case Gibbons and Korach ("Testing Shared Memories", 1997) give an exact test
//! in O(n log n). Call a write and the reads of its value a *tenure*. In any legal order a tenure's
//! operations stand together, write first. Tenure A must precede tenure B if any operation of A ended
//! before any of B began. The history is linearizable exactly when no read ends before its write begins
//! and no two tenures must each precede the other.
//!
//! A write of unknown outcome may take effect at any later time, so it is taken never to end. If nobody
//! read its value it then precedes nothing, which is as good as not having happened.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::{Action, Anomaly, Damage, Operation, Outcome};
use crate::time::show;

/// A value's stay in a register.
#[derive(Debug)]
struct Tenure {
    /// `None` is the emptiness that a register starts with.
    value: Option<i64>,
    /// When its write began.
    offered: Duration,
    /// The earliest end among its operations: by then the value had arrived. `None` is before all time.
    arrived_by: Option<Duration>,
    /// The latest start among its operations: until then the value had not left.
    present_at: Duration,
    /// The operation with that start.
    last_witness: usize,
}

/// Checks every register of a history.
pub fn check(history: &[Operation]) -> Damage {
    let mut registers: BTreeMap<u8, Vec<usize>> = BTreeMap::new();
    for (index, operation) in history.iter().enumerate() {
        if let Action::Write { register, .. } | Action::Read { register } = operation.action {
            registers.entry(register).or_default().push(index);
        }
    }
    let mut damage = Damage::default();
    for (register, operations) in registers {
        let tenures = gather(history, register, &operations, &mut damage);
        find_conflicts(register, tenures, &mut damage.anomalies);
    }
    damage.anomalies.sort_by_key(|anomaly| history[anomaly.operation].start);
    damage
}

/// Sorts one register's operations into tenures, and reports the reads that belong to none.
fn gather(
    history: &[Operation],
    register: u8,
    operations: &[usize],
    damage: &mut Damage,
) -> Vec<Tenure> {
    let tenure = |value, offered, arrived_by, last_witness| {
        (value, Tenure { value, offered, arrived_by, present_at: offered, last_witness })
    };
    let writes = operations.iter().filter_map(|&index| {
        let Operation { action, outcome, start, end, .. } = history[index];
        let Action::Write { value, .. } = action else { return None };
        let end = match outcome {
            Outcome::Confirmed(_) => end,
            Outcome::Unknown => Duration::MAX,
            Outcome::Refused => return None,
        };
        Some(tenure(Some(value), start, Some(end), index))
    });
    let mut tenures: HashMap<_, _> =
        writes.chain([tenure(None, Duration::ZERO, None, 0)]).collect();

    for &index in operations {
        let read = &history[index];
        let (Action::Read { .. }, Outcome::Confirmed(value)) = (read.action, read.outcome) else {
            continue;
        };
        match tenures.get_mut(&value).filter(|tenure| tenure.offered <= read.end) {
            Some(tenure) => {
                tenure.arrived_by = tenure.arrived_by.min(Some(read.end));
                if read.start > tenure.present_at {
                    (tenure.present_at, tenure.last_witness) = (read.start, index);
                }
            }
            None => {
                let (value, at) = (name(value), show(read.end));
                let explanation =
                    format!("register {register} held {value} at {at}, which nobody had put there");
                damage.anomalies.push(Anomaly { operation: index, explanation });
                damage.unexpected += 1;
            }
        }
    }
    tenures.into_values().collect()
}

/// Reports each tenure that conflicts with one that arrived before it.
fn find_conflicts(register: u8, mut tenures: Vec<Tenure>, anomalies: &mut Vec<Anomaly>) {
    tenures.sort_by_key(|tenure| (tenure.arrived_by, tenure.value));
    // For each prefix of the tenures, the one that stayed latest.
    let mut latest: Vec<&Tenure> = Vec::with_capacity(tenures.len());
    for (index, later) in tenures.iter().enumerate() {
        let preceding = tenures[..index].partition_point(|t| t.arrived_by < Some(later.present_at));
        if let (Some(earlier), Some(arrived_by)) = (latest[..preceding].last(), later.arrived_by)
            && arrived_by < earlier.present_at
        {
            let explanation = format!(
                "register {register} went from {old} to {new} by {}, yet held {old} again at {}",
                show(arrived_by),
                show(earlier.present_at),
                old = name(earlier.value),
                new = name(later.value),
            );
            anomalies.push(Anomaly { operation: earlier.last_witness, explanation });
        }
        let stayed = latest.last().copied().filter(|t| t.present_at >= later.present_at);
        latest.push(stayed.unwrap_or(later));
    }
}

fn name(value: Option<i64>) -> String {
    value.map_or("nothing".into(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const DONE: Outcome = Outcome::Confirmed(None);

    fn write(start: u64, end: u64, value: i64, outcome: Outcome) -> Operation {
        Operation::sample(start, end, Action::Write { register: 0, value }, outcome)
    }

    /// A read of 0 is a read of nothing.
    fn read(start: u64, end: u64, value: i64) -> Operation {
        let outcome = Outcome::Confirmed(Some(value).filter(|&value| value != 0));
        Operation::sample(start, end, Action::Read { register: 0 }, outcome)
    }

    fn explanations(history: &[Operation]) -> Vec<String> {
        check(history).anomalies.into_iter().map(|anomaly| anomaly.explanation).collect()
    }

    #[test]
    fn a_stale_read_is_explained() {
        assert_eq!(
            explanations(&[write(1, 2, 7, DONE), write(3, 4, 8, DONE), read(5, 6, 7)]),
            ["register 0 went from 7 to 8 by 4ms, yet held 7 again at 5ms"]
        );
    }

    #[test]
    fn histories_known_to_be_bad_are_caught() {
        for (fault, history) in [
            ("a lost first write", vec![write(1, 2, 1, DONE), read(3, 4, 0)]),
            ("a read from the future", vec![read(1, 2, 1), write(3, 4, 1, DONE)]),
            ("a refused write seen", vec![write(1, 2, 1, Outcome::Refused), read(3, 4, 1)]),
            ("a value from nowhere", vec![read(1, 2, 9)]),
            ("new, then old", vec![write(1, 9, 1, DONE), read(2, 3, 1), read(4, 5, 0)]),
            (
                "seen, then undone",
                vec![write(1, 2, 1, Outcome::Unknown), read(3, 4, 1), read(5, 6, 0)],
            ),
        ] {
            assert_eq!(explanations(&history).len(), 1, "{fault}");
        }
    }

    #[test]
    fn a_write_of_unknown_outcome_may_land_late_or_never() {
        let start = [write(1, 2, 1, Outcome::Unknown), write(3, 4, 2, DONE), read(5, 6, 2)];
        assert_eq!(check(&start), Damage::default());
        assert_eq!(check(&[&start[..], &[read(7, 8, 1)]].concat()), Damage::default());
    }

    #[test]
    fn one_stale_read_is_found_in_a_long_concurrent_history() {
        let pair = |n: u64| [write(n, n + 40, n as i64, DONE), read(n + 1, n + 30, n as i64)];
        let mut history: Vec<_> = (1..100_000).flat_map(pair).collect();
        assert_eq!(check(&history), Damage::default());

        history.push(read(50_100, 50_101, 50_000));
        let anomalies = check(&history).anomalies;
        assert!(!anomalies.is_empty());
        assert!(anomalies.iter().all(|anomaly| anomaly.operation == history.len() - 1));
    }

    /// The definition itself: try every order that real time allows.
    fn can_be_ordered(pending: &[Operation], held: Option<i64>) -> bool {
        let is_done = |operation: &Operation| matches!(operation.outcome, Outcome::Confirmed(_));
        let can_go_next = |index: usize| {
            let (mut rest, next) = (pending.to_vec(), pending[index]);
            rest.remove(index);
            !rest.iter().any(|other| is_done(other) && other.end < next.start)
                && match (next.action, next.outcome) {
                    (_, Outcome::Refused) => false,
                    (Action::Write { value, .. }, _) => can_be_ordered(&rest, Some(value)),
                    (_, seen) => seen == Outcome::Confirmed(held) && can_be_ordered(&rest, held),
                }
        };
        !pending.iter().any(is_done) || (0..pending.len()).any(can_go_next)
    }

    #[test]
    fn it_agrees_with_exhaustive_search() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut verdicts = [0, 0];
        for _ in 0..20_000 {
            let writes = random.random_range(1..=4);
            let operation = |index: i64| {
                let start = random.random_range(0..12);
                let end = start + random.random_range(0..8);
                let outcomes = [DONE, DONE, DONE, DONE, Outcome::Unknown, Outcome::Refused];
                if index <= writes {
                    write(start, end, index, outcomes[random.random_range(0..6)])
                } else {
                    read(start, end, random.random_range(0..=writes))
                }
            };
            let history: Vec<_> = (1..=writes + 3).map(operation).collect();
            let expected = can_be_ordered(&history, None);
            assert_eq!(check(&history).anomalies.is_empty(), expected, "{history:#?}");
            verdicts[usize::from(expected)] += 1;
        }
        assert!(verdicts.iter().all(|&count| count > 2_000), "too one-sided: {verdicts:?}");
    }
}
