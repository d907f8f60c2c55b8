//! The `counter` workload: the total must lie between the increments that were confirmed and those
//! that may have happened.

use std::collections::HashMap;

use super::{Damage, Operation, Outcome};

/// Compares the history with the counter's last value, as read from the server `master`.
///
/// The bounds alone would let an increment of unknown outcome hide a lost one, so the replies count
/// too: each value up to the total was reached once, and any other confirmation was undone.
pub fn check(history: &[Operation], total: i64, master: usize) -> Damage {
    let mut lost = Vec::new();
    let mut survivors: HashMap<i64, usize> = HashMap::new();
    let mut unknown = 0;
    for (index, operation) in history.iter().enumerate() {
        match operation.outcome {
            Outcome::Confirmed(Some(value)) if (1..=total).contains(&value) => {
                // Which of two claims to a value survived cannot be known, but one on the last master,
                // or else the later one, is the likelier.
                let likelihood =
                    |&index: &usize| (history[index].server == master, history[index].end);
                let survivor = survivors.entry(value).or_insert(index);
                if *survivor != index {
                    let mut claims = [*survivor, index];
                    claims.sort_by_key(likelihood);
                    lost.push(claims[0]);
                    *survivor = claims[1];
                }
            }
            Outcome::Confirmed(_) => lost.push(index),
            Outcome::Unknown => unknown += 1,
            Outcome::Refused => {}
        }
    }
    lost.sort_unstable();
    let unexpected = total.unsigned_abs().saturating_sub(survivors.len() as u64 + unknown);
    Damage { lost, unexpected, anomalies: Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::super::Action;
    use super::*;

    const fn got(value: i64) -> Outcome {
        Outcome::Confirmed(Some(value))
    }

    fn judge(outcomes: &[Outcome], total: i64) -> (Vec<usize>, u64) {
        let increment = |(&outcome, at)| Operation::sample(at, at, Action::Increment, outcome);
        let history: Vec<_> = outcomes.iter().zip(0..).map(increment).collect();
        let damage = check(&history, total, 0);
        (damage.lost, damage.unexpected)
    }

    #[test]
    fn the_total_may_lie_anywhere_within_the_bounds_and_nowhere_else() {
        let outcomes = [got(1), got(2), Outcome::Unknown, Outcome::Refused];
        assert_eq!(judge(&outcomes, 1), (vec![1], 0));
        assert_eq!(judge(&outcomes, 2), (vec![], 0));
        assert_eq!(judge(&outcomes, 3), (vec![], 0));
        assert_eq!(judge(&outcomes, 4), (vec![], 1));
    }

    #[test]
    fn a_value_confirmed_twice_is_a_loss_even_within_the_bounds() {
        assert_eq!(judge(&[got(1), got(2), got(2), Outcome::Unknown], 3), (vec![1], 0));
    }
}
