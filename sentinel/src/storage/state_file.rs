//! The file that holds the state when the config file cannot.
//!
//! After a `version` line it has the lines that a rewrite would have put in the config, and then,
//! each after `was`, the lines that the config had at the time. So at the next start an edit of the
//! config can be told from a change made at run time, and neither hides the other.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::Path;

use picket_daemon::config::{self, ConfigError, Directive, Origin};
use picket_daemon::files::Replacement;
use picket_resp::number::parse_u64;

use super::{is_state, key, line};
use crate::config::Entry;

const VERSION: &str = "1";

pub(super) fn write<'a>(
    path: &Path,
    entries: impl Iterator<Item = &'a Entry>,
    base: &[String],
    histories: &str,
) -> io::Result<()> {
    let mut text = format!(
        "# The state of a Picket sentinel. Edit its config file, not this one.\nversion {VERSION}\n"
    );
    text.extend(entries.flat_map(|entry| &entry.lines).flat_map(|line| [line, "\n"]));
    text.extend(base.iter().flat_map(|line| ["was ", line, "\n"]));
    text.push_str(histories);
    // It holds the servers' passwords.
    let replacement = Replacement::create_private(path)?;
    replacement.file().write_all(text.as_bytes())?;
    replacement.commit()
}

/// Lines by setting.
struct Layer(HashMap<String, Vec<Directive>>);

impl Layer {
    fn new(directives: &[Directive]) -> Self {
        let mut layer: HashMap<String, Vec<Directive>> = HashMap::new();
        for directive in directives {
            layer.entry(key(directive)).or_default().push(directive.clone());
        }
        Self(layer)
    }

    fn get(&self, key: &str) -> &[Directive] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn config_epoch(&self, group: &str) -> u64 {
        let lines = self.get(&format!("sentinel config-epoch {group}")).iter();
        lines.filter_map(|directive| parse_u64(directive.args.get(2)?)).max().unwrap_or(0)
    }
}

/// Merges the state file, if there is one, into the configuration. For each setting the state file
/// wins, unless the config has been edited since. Also returns the top-level settings that it won.
pub(super) fn lay_over(
    path: &Path,
    configured: Vec<Directive>,
) -> Result<(Vec<Directive>, Vec<Entry>), ConfigError> {
    if !path.exists() {
        return Ok((configured, Vec::new()));
    }
    let (saved, base) = read(path)?;
    let (config, state, base) = (Layer::new(&configured), Layer::new(&saved), Layer::new(&base));
    let is_edited = |key: &str| {
        !config
            .get(key)
            .iter()
            .map(|line| &line.args)
            .eq(base.get(key).iter().map(|line| &line.args))
    };
    let is_saved = |key: &str| (is_state(key) || !state.get(key).is_empty()) && !is_edited(key);
    // Both sides' epochs are read, and the highest counts: none may ever fall.
    let is_epoch =
        |key: &str| key.split(' ').nth(1).is_some_and(|option| option.ends_with("-epoch"));

    let mut merged: Vec<Directive> = configured
        .into_iter()
        .filter(|line| !is_saved(&key(line)) || is_epoch(&key(line)))
        .collect();
    merged.extend(saved.into_iter().filter(|line| is_saved(&key(line)) || is_epoch(&key(line))));
    // Once a group has failed over, its master is the one that goes with the highest epoch.
    let mut groups = HashSet::new();
    for directive in &mut merged {
        let monitor = key(directive);
        let Some(group) = monitor.strip_prefix("sentinel monitor ") else { continue };
        groups.insert(group.to_owned());
        let newest =
            if state.config_epoch(group) >= config.config_epoch(group) { &state } else { &config };
        if let Some([_, _, host, port, _]) = newest.get(&monitor).last().map(|line| &line.args[..])
            && let [_, _, merged_host, merged_port, _] = &mut directive.args[..]
            && newest.config_epoch(group) > 0
        {
            (*merged_host, *merged_port) = (host.clone(), port.clone());
        }
    }
    // A group that either side removed takes its other lines with it.
    let was_removed = |group: &str| {
        !groups.contains(group)
            && [&base, &state]
                .iter()
                .any(|layer| !layer.get(&format!("sentinel monitor {group}")).is_empty())
    };
    merged.retain(|line| !key(line).splitn(3, ' ').nth(2).is_some_and(was_removed));

    let carried = state.0.iter().filter(|(key, _)| !is_state(key) && is_saved(key));
    Ok((
        merged,
        carried
            .map(|(key, lines)| Entry::required(key, lines.iter().map(line).collect()))
            .collect(),
    ))
}

/// Returns the saved lines, and the config's lines as they were.
fn read(path: &Path) -> Result<(Vec<Directive>, Vec<Directive>), ConfigError> {
    let mut lines = config::read_file(path)?.into_iter();
    match lines.next() {
        Some(first) if first.name == "version" && first.args == [VERSION.as_bytes()] => {}
        Some(first) if first.name == "version" => {
            return Err(first.error("this state file was written by a later release of Picket"));
        }
        _ => {
            return Err(ConfigError::new(
                Origin::File(path.into()),
                "this is not a sentinel's state file",
            ));
        }
    }
    let (mut base, saved): (Vec<_>, Vec<_>) =
        lines.partition(|line| line.name == "was" && !line.args.is_empty());
    for line in &mut base {
        line.name = String::from_utf8_lossy(&line.args.remove(0)).into_owned();
    }
    Ok((saved, base))
}
