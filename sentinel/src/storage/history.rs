//! What a sentinel remembers of a group beyond Redis's directives.
//!
//! Redis refuses unknown directives, so this is a comment, one for each group:
//!
//! ```text
//! # picket-history-v1 NAME CONFIG-EPOCH [REPLICATION-ID [GROUP-ID [DURABILITY ...]]]
//! ```
//!
//! An unknown id is `-`. A reader skips the words that it does not know.

use std::collections::HashMap;

use picket_sentinel_core::{Epoch, GroupState, HistoryId, Mode};

pub(super) const PREFIX: &str = "# picket-history-v1 ";

/// The group's line, if anything is known.
pub(super) fn line(group: &GroupState) -> Option<String> {
    let mut words = vec![
        group.history.map(|id| id.to_string()),
        group.identity.map(|id| id.to_string()),
        (group.mode != Mode::Unknown).then(|| group.mode.to_string()),
    ];
    words.truncate(words.iter().rposition(Option::is_some)? + 1);
    let words: Vec<&str> = words.iter().map(|word| word.as_deref().unwrap_or("-")).collect();
    Some(format!("{PREFIX}{} {} {}\n", group.name, group.config_epoch, words.join(" ")))
}

/// Gives each group what `lines`, which lack the prefix, say of it. Later lines win.
pub(super) fn restore(lines: &[String], groups: &mut [GroupState]) {
    let mut by_name: HashMap<_, _> = groups.iter_mut().map(|it| (it.name.clone(), it)).collect();
    for line in lines {
        let mut words = line.splitn(5, ' ');
        let Some(group) = words.next().and_then(|name| by_name.get_mut(name)) else { continue };
        let epoch = words.next().and_then(Epoch::parse);
        let history = words.next().and_then(HistoryId::parse);
        let identity = words.next().and_then(|id| id.parse().ok());
        let mode = words.next().and_then(|mode| mode.parse().ok()).unwrap_or_default();
        if epoch == Some(group.config_epoch) {
            (group.history, group.identity, group.mode) = (history, identity, mode);
        } else if matches!(mode, Mode::Quorum(_)) && group.mode == Mode::Unknown {
            // Redis keeps comments, so a line can outlive its epoch. Its ids then say nothing, but
            // only a server can prove that the voters are gone.
            group.mode = mode;
        }
    }
}

#[cfg(test)]
mod tests {
    use picket_sentinel_core::{Endpoint, GroupSettings, Tuning};

    use super::*;

    fn restored(line: &str) -> GroupState {
        let master = Endpoint::parse("10.0.0.1", "6379").unwrap();
        let mut groups = [GroupState::new("m", master, GroupSettings::new(2, &Tuning::default()))];
        restore(&[line.to_owned()], &mut groups);
        let [group] = groups;
        group
    }

    #[test]
    fn a_line_reads_back_whatever_it_leaves_out() {
        let [a, b] = ["ab", "cd"].map(|pair| pair.repeat(20));
        for words in
            [a.clone(), format!("{a} {b}"), format!("- {b} quorum 3 {a},{b}"), "- - async".into()]
        {
            let text = format!("m 0 {words}");
            assert_eq!(line(&restored(&text)), Some(format!("{PREFIX}{text}\n")));
        }
    }

    #[test]
    fn of_a_line_from_another_epoch_only_the_voters_count() {
        let id = "ab".repeat(20);
        assert_eq!(line(&restored(&format!("m 4 {id} {id} async"))), None);
        let group = restored(&format!("m 4 {id} {id} quorum 3 {id},{id}"));
        assert_eq!(line(&group), Some(format!("{PREFIX}m 0 - - quorum 3 {id},{id}\n")));
    }
}
