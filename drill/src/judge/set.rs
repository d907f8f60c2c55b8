//! The `set` workload: every member is added once, so each write can be looked for at the end.

use std::collections::HashSet;

use super::{Action, Damage, Operation, Outcome};

/// Compares the history with the members that the set ended with. `None` is one that is not a number.
pub fn check(history: &[Operation], members: impl IntoIterator<Item = Option<i64>>) -> Damage {
    let mut unexplained: HashSet<Option<i64>> = members.into_iter().collect();
    let mut lost = Vec::new();
    for (index, operation) in history.iter().enumerate() {
        let Action::Add(member) = operation.action else { continue };
        if operation.outcome != Outcome::Refused
            && !unexplained.remove(&Some(member))
            && operation.is_confirmed_write()
        {
            lost.push(index);
        }
    }
    Damage { lost, unexpected: unexplained.len() as u64, anomalies: Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_ending_with(members: &[i64]) -> (Vec<usize>, u64) {
        let outcomes = [Outcome::Confirmed(None), Outcome::Unknown, Outcome::Refused];
        let add = |(outcome, member)| Operation::sample(0, 1, Action::Add(member), outcome);
        let history: Vec<_> = outcomes.into_iter().zip(1..).map(add).collect();
        let damage = check(&history, members.iter().copied().map(Some));
        (damage.lost, damage.unexpected)
    }

    #[test]
    fn a_write_of_unknown_outcome_may_be_there_or_not() {
        assert_eq!(check_ending_with(&[1]), (vec![], 0));
        assert_eq!(check_ending_with(&[1, 2]), (vec![], 0));
    }

    #[test]
    fn a_missing_confirmed_write_is_lost() {
        assert_eq!(check_ending_with(&[2]), (vec![0], 0));
    }

    #[test]
    fn a_refused_or_unsent_write_is_unexpected() {
        assert_eq!(check_ending_with(&[1, 3, 99]), (vec![], 2));
    }
}
