//! Lines that a rewrite cannot change, since they are in included files or on the command line.
//!
//! The config file overrides an included line only while the setting differs from it. A copy of an
//! unchanged line would hide later edits of the included file.

use std::collections::{BTreeSet, HashMap, HashSet};

use picket_daemon::config::{Directive, Place, format_line};
use picket_resp::number::parse_u64;
use picket_sentinel_core::GroupState;

use super::{key, line};
use crate::config::Entry;

/// `sentinel removed NAME` cancels the lines that included files have for a group.
const REMOVED: &str = "sentinel removed";
/// What the config file must hold even if the included files go.
const ALWAYS_WRITTEN: [&str; 5] =
    ["monitor", "myid", "current-epoch", "config-epoch", "leader-epoch"];

/// The lines of included files, by setting.
pub(super) struct Includes(HashMap<String, Vec<Directive>>);

impl Includes {
    pub(super) fn new(directives: &[Directive]) -> Self {
        let mut by_key: HashMap<String, Vec<Directive>> = HashMap::new();
        for directive in directives.iter().filter(|it| it.place == Place::Included) {
            by_key.entry(key(directive)).or_default().push(directive.clone());
        }
        Self(by_key)
    }

    pub(super) fn get(&self, key: &str) -> &[Directive] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    /// The lines that give the entry's value when they come after the included ones.
    pub(super) fn overriding_lines(&self, entry: &Entry) -> Vec<String> {
        let included = self.get(&entry.key);
        let Some(last) = included.last() else { return entry.lines.clone() };
        match entry.key.split(' ').nth(1) {
            Some("rename-command") => overriding_renames(included, &entry.lines),
            Some(option) if ALWAYS_WRITTEN.contains(&option) => entry.lines.clone(),
            _ if entry.key != "user" && entry.lines == [line(last)] => Vec::new(),
            _ => entry.lines.clone(),
        }
    }

    /// The lines that keep removed groups from coming back with the included files.
    pub(super) fn removals(&self, groups: &[GroupState]) -> Entry {
        let mut removed: BTreeSet<&str> = self.0.keys().filter_map(|key| group_of(key)).collect();
        groups.iter().for_each(|group| _ = removed.remove(&*group.name));
        let lines = removed.into_iter().map(|name| format_line(REMOVED, &[name]));
        Entry::required(REMOVED, lines.collect())
    }
}

/// Renames add up, and one is undone by renaming its command to itself.
fn overriding_renames(included: &[Directive], current: &[String]) -> Vec<String> {
    let (mut inherited, mut undoing) = (HashMap::new(), Vec::new());
    for directive in included {
        if let [_, group, old, new] = &directive.args[..] {
            inherited.insert(old.to_ascii_uppercase(), (group, new));
        }
    }
    let mut lines = current.to_vec();
    for (old, (group, new)) in inherited {
        let rename = |to: &Vec<u8>| format_line("sentinel rename-command", &[group, &old, to]);
        match lines.iter().position(|line| *line == rename(new)) {
            Some(unchanged) => _ = lines.remove(unchanged),
            None => undoing.push(rename(&old)),
        }
    }
    undoing.sort();
    [undoing, lines].concat()
}

fn group_of(key: &str) -> Option<&str> {
    key.splitn(3, ' ').nth(2)
}

/// Carries out the `sentinel removed` lines, and returns a warning for each that cancelled anything.
pub(super) fn apply_removals(directives: &mut Vec<Directive>) -> Vec<String> {
    let removals: Vec<Directive> =
        directives.extract_if(.., |it| key(it) == REMOVED && it.args.len() == 2).collect();
    let mut warnings = Vec::new();
    for removal in removals {
        let name = String::from_utf8_lossy(&removal.args[1]);
        let monitor = format!("sentinel monitor {name}");
        if directives.iter().any(|it| it.place != Place::Included && key(it) == monitor) {
            continue;
        }
        let before = directives.len();
        directives.retain(|it| it.place != Place::Included || group_of(&key(it)) != Some(&name));
        if directives.len() < before {
            warnings.push(format!(
                "The included lines for {name} have no effect, since it was removed ({})",
                removal.origin
            ));
        }
    }
    warnings
}

/// A group that has failed over keeps the master that is stored with its epoch, whichever one a
/// later `monitor` line names.
pub(super) fn keep_elected_masters(directives: &mut [Directive]) {
    let is_stored = |it: &Directive| matches!(it.place, Place::Main | Place::Generated);
    let (mut masters, mut failed_over) = (HashMap::new(), HashSet::new());
    for directive in directives.iter().filter(|it| it.name == "sentinel" && is_stored(it)) {
        match &directive.args[..] {
            [option, group, host, port, _] if option == b"monitor" => {
                masters.insert(group.clone(), (host.clone(), port.clone()));
            }
            [option, group, epoch] if option == b"config-epoch" && parse_u64(epoch) > Some(0) => {
                failed_over.insert(group.clone());
            }
            _ => {}
        }
    }
    for directive in directives.iter_mut().filter(|it| it.name == "sentinel" && !is_stored(it)) {
        if let [option, group, host, port, _] = &mut directive.args[..]
            && option.eq_ignore_ascii_case(b"monitor")
            && let Some(master) = masters.get(group).filter(|_| failed_over.contains(group))
        {
            (*host, *port) = master.clone();
        }
    }
}
