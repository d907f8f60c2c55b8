//! Where the state is kept: in the config file as Redis keeps it, or else in a file of its own.

mod history;
mod includes;
mod state_file;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::unistd::{AccessFlags, access};
use picket_daemon::acl::Acl;
use picket_daemon::config::{ConfigError, Directive, Place, Rewrite, format_line};
use picket_daemon::{files, text};
use picket_sentinel_core::{GroupState, State};

use self::includes::Includes;
use crate::config::{Config, Entry, Options, key_of, render_group, render_own};

/// All that one store writes.
pub(crate) struct Snapshot {
    pub(crate) state: State,
    pub(crate) options: Options,
    /// The users, unless the config already has them.
    pub(crate) users: Option<UserLines>,
}

/// The `user` lines, for either place that they may go to.
pub(crate) struct UserLines {
    /// For the state file, whose lines replace all of the configuration's.
    all: Vec<String>,
    /// For the config file, whose lines add to the included ones.
    rewritten: Vec<String>,
}

impl UserLines {
    pub(crate) fn new(acl: &Acl, included: &[Directive]) -> Self {
        Self { all: acl.config_lines(), rewritten: acl.rewritten_lines(included) }
    }
}

pub(crate) struct Storage {
    config_file: Option<PathBuf>,
    state_file: PathBuf,
    /// With `sentinel state-file`, the config is never written.
    prefers_state_file: bool,
    /// The settings that the configuration names, each with whether it does so outside the config
    /// file, where a rewrite cannot remove the line and so must override it.
    named: HashMap<String, bool>,
    includes: Includes,
    /// The lines in `base` that are from included files, and those from the command line.
    base_elsewhere: [Vec<String>; 2],
    /// What the operator should be told at the start.
    pub(crate) warnings: Vec<String>,
    /// The configuration's lines that the state file can override, as they now stand on disk.
    base: Vec<String>,
    /// Top-level settings that an earlier run put in the state file.
    carried: Vec<Entry>,
    histories: Vec<String>,
    last_complaint: Option<String>,
    /// A vote waits for its store, so with many groups a store must not render or parse them all.
    /// These are each group as last rendered, and the config file as last written.
    groups: Vec<(GroupState, Vec<Entry>)>,
    written: Option<(Vec<u8>, Rewrite)>,
}

impl Storage {
    /// Returns the directives to start from: the configuration's, with any state file's laid over them.
    pub(crate) fn open(
        config_file: Option<PathBuf>,
        config: &Config,
        directives: Vec<Directive>,
    ) -> Result<(Self, Vec<Directive>), ConfigError> {
        let port = if config.port == 0 { config.options.tls.port } else { config.port };
        let state_file = config
            .state_file
            .clone()
            .unwrap_or_else(|| format!("picket-sentinel-{port}.state").into());
        let mut named = HashMap::new();
        for directive in &directives {
            let in_config_file = matches!(directive.place, Place::Main | Place::Generated);
            *named.entry(key(directive)).or_insert(false) |= !in_config_file;
        }
        let changeable = || directives.iter().filter(|directive| can_change(&key(directive)));
        let base = changeable().map(line).collect();
        let base_elsewhere = [Place::Included, Place::Arguments]
            .map(|place| changeable().filter(|it| it.place == place).map(line).collect());
        let includes = Includes::new(&directives);
        let histories = [config_file.as_ref(), Some(&state_file)]
            .into_iter()
            .flatten()
            .flat_map(|file| history_lines(file))
            .collect();
        let (mut directives, carried) = state_file::lay_over(&state_file, directives)?;
        let warnings = includes::apply_removals(&mut directives);
        includes::keep_elected_masters(&mut directives);
        let prefers_state_file = config.state_file.is_some();
        Ok((
            Self {
                config_file,
                state_file,
                prefers_state_file,
                named,
                includes,
                base_elsewhere,
                warnings,
                base,
                carried,
                histories,
                last_complaint: None,
                groups: Vec::new(),
                written: None,
            },
            directives,
        ))
    }

    pub(crate) fn config_file(&self) -> Option<&Path> {
        self.config_file.as_deref()
    }

    /// The `user` lines of included files.
    pub(crate) fn included_users(&self) -> Vec<Directive> {
        self.includes.get("user").to_vec()
    }

    /// Whether the users came from the state file, so that the config does not have them.
    pub(crate) fn has_carried_users(&self) -> bool {
        self.carried.iter().any(|entry| entry.key == "user")
    }

    pub(crate) fn restore_histories(&self, state: &mut State) {
        history::restore(&self.histories, &mut state.groups);
    }

    /// Writes the snapshot durably. Each change of fortune is logged once.
    pub(crate) fn save(&mut self, snapshot: &Snapshot) -> io::Result<()> {
        let outcome = self.write(snapshot);
        let complaint = match &outcome {
            Ok(None) => None,
            Ok(Some(cause)) => Some(format!(
                "The config file cannot be written ({cause}), so state goes to {}",
                self.state_file.display()
            )),
            Err(error) => Some(format!("No vote can be cast, because {error}")),
        };
        if complaint != self.last_complaint {
            tracing::warn!(
                "{}",
                complaint.as_deref().unwrap_or("State is being saved as usual again")
            );
            self.last_complaint = complaint;
        }
        outcome.map(drop)
    }

    /// Returns why the config file was passed over, if it had to be.
    fn write(&mut self, snapshot: &Snapshot) -> io::Result<Option<io::Error>> {
        let changed = self.update_groups(&snapshot.state.groups);
        let written = self.written.take();
        let histories: String = snapshot.state.groups.iter().filter_map(history::line).collect();

        let mut obstacle = None;
        if let Some(path) = self.config_file.as_deref().filter(|_| !self.prefers_state_file) {
            let mut own = self.own_entries(snapshot, |users| &users.rewritten);
            own.push(self.includes.removals(&snapshot.state.groups));
            // One that cannot even be read would not start us again, whatever the state file held.
            let old = files::read_or_empty(path)
                .map_err(|error| described("cannot read", path, &error))?;
            let outcome = check_writable(path).and_then(|()| {
                let rewrite = match written.filter(|(bytes, _)| *bytes == old).zip(changed) {
                    Some(((_, mut rewrite), changed)) => {
                        let changed = changed.iter().flat_map(|&at| &self.groups[at].1);
                        apply(&mut rewrite, own.iter().chain(changed), &self.includes);
                        rewrite
                    }
                    None => rewrite_whole(&old, self.with_groups(&own), &self.includes)?,
                };
                let bytes = [&rewrite.to_bytes(), histories.as_bytes()].concat();
                files::replace(path, &bytes).map(|()| (bytes, rewrite))
            });
            match outcome {
                Ok(written) => {
                    self.written = Some(written);
                    self.update_base(&own);
                    return self.remove_state_file().map(|()| None);
                }
                Err(error) => obstacle = Some(error),
            }
        }
        let own = self.own_entries(snapshot, |users| &users.all);
        state_file::write(&self.state_file, self.with_groups(&own), &self.base, &histories)
            .map_err(|error| described("cannot write the state to", &self.state_file, &error))?;
        Ok(obstacle)
    }

    fn with_groups<'a>(&'a self, own: &'a [Entry]) -> impl Iterator<Item = &'a Entry> + Clone {
        own.iter().chain(self.groups.iter().flat_map(|(_, entries)| entries))
    }

    /// Notes what the configuration's lines are, now that the config file has `own` and the groups.
    fn update_base(&mut self, own: &[Entry]) {
        let replaced: HashSet<&str> = own.iter().map(|entry| first_word(&entry.key)).collect();
        let is_replaced = |line: &&String| replaced.contains(first_word(line));
        let ([included, arguments], mut base) =
            (&self.base_elsewhere, std::mem::take(&mut self.base));
        base.retain(|line| !is_replaced(&line));
        base.extend(included.iter().filter(is_replaced).cloned());
        base.extend(self.with_groups(own).flat_map(|entry| self.includes.overriding_lines(entry)));
        base.extend(arguments.iter().filter(is_replaced).cloned());
        self.base = base;
    }

    fn own_entries(
        &self,
        snapshot: &Snapshot,
        user_lines: fn(&UserLines) -> &Vec<String>,
    ) -> Vec<Entry> {
        let mut entries = self.without_defaults(render_own(&snapshot.state, &snapshot.options));
        let users = snapshot.users.as_ref().map(user_lines);
        entries.extend(users.map(|lines| Entry::required("user", lines.clone())));
        // Carried users come with the snapshot.
        for carried in self.carried.iter().filter(|carried| carried.key != "user") {
            if !entries.iter().any(|entry| entry.key == carried.key) {
                entries.push(Entry::required(&carried.key, carried.lines.clone()));
            }
        }
        entries
    }

    /// Renders the groups that changed, and returns their positions, unless some group is gone.
    fn update_groups(&mut self, groups: &[GroupState]) -> Option<Vec<usize>> {
        let mut earlier: HashMap<_, _> =
            self.groups.drain(..).map(|known| (known.0.name.clone(), known)).collect();
        let mut changed = Vec::new();
        for (at, group) in groups.iter().enumerate() {
            let current = earlier
                .remove(&group.name)
                .filter(|(known, _)| known == group)
                .unwrap_or_else(|| {
                    changed.push(at);
                    (group.clone(), self.without_defaults(render_group(group)))
                });
            self.groups.push(current);
        }
        earlier.is_empty().then_some(changed)
    }

    /// A default is written only where the configuration already names the setting.
    fn without_defaults(&self, mut entries: Vec<Entry>) -> Vec<Entry> {
        for entry in entries.iter_mut().filter(|entry| entry.is_default) {
            if !self.named.get(&entry.key).is_some_and(|&elsewhere| elsewhere || !entry.is_blank) {
                entry.lines.clear();
            }
        }
        entries
    }

    fn remove_state_file(&self) -> io::Result<()> {
        match fs::remove_file(&self.state_file) {
            Ok(()) => files::sync_directory(Path::new(".")),
            Err(_) if !self.state_file.exists() => Ok(()),
            Err(error) => Err(described("cannot remove the outdated", &self.state_file, &error)),
        }
    }
}

/// Replacing a file needs no permission on it, but a read-only file is meant to stay as it is.
fn check_writable(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(metadata)
            if metadata.permissions().readonly() || access(path, AccessFlags::W_OK).is_err() =>
        {
            Err(io::Error::other("it is read-only"))
        }
        _ => Ok(()),
    }
}

fn rewrite_whole<'a>(
    old: &[u8],
    entries: impl Iterator<Item = &'a Entry> + Clone,
    includes: &Includes,
) -> io::Result<Rewrite> {
    let old = text::decode(old).map_err(io::Error::other)?;
    let kept = old
        .split_inclusive(|&byte| byte == b'\n')
        .filter(|line| !line.starts_with(history::PREFIX.as_bytes()));
    let mut rewrite =
        Rewrite::new(&kept.collect::<Vec<_>>().concat(), |words| key_of(&words[0], &words[1..]));
    let current: HashSet<&str> = entries.clone().map(|entry| entry.key.as_str()).collect();
    let obsolete: Vec<String> = rewrite
        .remaining()
        .filter(|key| is_state(key) && !current.contains(key))
        .map(str::to_owned)
        .collect();
    for key in obsolete {
        rewrite.set(&key, []);
    }
    apply(&mut rewrite, entries, includes);
    Ok(rewrite)
}

fn apply<'a>(rewrite: &mut Rewrite, entries: impl Iterator<Item = &'a Entry>, includes: &Includes) {
    for entry in entries {
        if !includes.get(&entry.key).is_empty() {
            rewrite.move_after_includes(&entry.key);
        }
        rewrite.update(&entry.key, includes.overriding_lines(entry));
    }
}

fn first_word(line: &str) -> &str {
    line.split_once(' ').map_or(line, |(word, _)| word)
}

fn history_lines(path: &Path) -> Vec<String> {
    let text = files::read_or_empty(path)
        .ok()
        .and_then(|bytes| text::decode(&bytes).ok())
        .unwrap_or_default();
    String::from_utf8_lossy(&text)
        .lines()
        .filter_map(|line| line.strip_prefix(history::PREFIX))
        .map(str::to_owned)
        .collect()
}

fn described(what: &str, path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("the sentinel {what} {}: {error}", path.display()))
}

fn key(directive: &Directive) -> String {
    key_of(directive.name.as_bytes(), &directive.args)
}

fn line(directive: &Directive) -> String {
    format_line(&directive.name, &directive.args)
}

/// Whether every store has the last word on this setting, even by leaving it out.
fn is_state(key: &str) -> bool {
    key.starts_with("sentinel ")
}

/// Whether a store may have something to say about this setting.
fn can_change(key: &str) -> bool {
    is_state(key) || key == "user" || Options::top_level().any(|name| name == key)
}
