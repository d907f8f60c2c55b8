//! The `sentinel ...` lines that hold the groups and what was learnt of them: reading and writing.
//!
//! They are Redis's, so either program starts from what the other wrote.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use picket_daemon::config::{ConfigError, Directive, Origin, format_line, value};
use picket_daemon::spelling;
use picket_sentinel_core::{
    Endpoint, Epoch, GroupSettings, GroupState, Host, SentinelId, State, Tuning,
};

use super::{GroupOption, Options, check_group_name};

const NEVER_REWRITTEN: [&str; 2] = ["state-file", "deny-scripts-reconfig"];
const OWN_STATE: [&str; 2] = ["myid", "current-epoch"];
const GROUP_STATE: [&str; 6] =
    ["monitor", "config-epoch", "leader-epoch", "known-replica", "known-slave", "known-sentinel"];

fn option_names() -> impl Iterator<Item = &'static str> {
    let names =
        NEVER_REWRITTEN.into_iter().chain(Options::SENTINEL).chain(OWN_STATE).chain(GROUP_STATE);
    names
        .chain(GroupOption::ALL[1..].iter().map(|option| option.name))
        .chain(["primary-reboot-down-after-period"])
}

/// Whether `word` can follow `sentinel` in a config line.
pub(crate) fn is_sentinel_option(word: &str) -> bool {
    option_names().any(|name| name.eq_ignore_ascii_case(word))
}

/// Whether the option is one that [`Config`](super::Config) reads.
pub(super) fn is_plain_setting(option: &str) -> bool {
    NEVER_REWRITTEN.contains(&option) || Options::SENTINEL.contains(&option)
}

/// Names the setting that a line belongs to, such as `port`, `sentinel myid` or
/// `sentinel known-replica mymaster`. The lines that a rewrite owns are those that start `sentinel `.
pub(crate) fn key_of(name: &[u8], args: &[Vec<u8>]) -> String {
    let lower = |word: &[u8]| String::from_utf8_lossy(word).to_ascii_lowercase();
    let (name, option) = (lower(name), args.first().map(|option| lower(option)));
    let Some(option) = option.filter(|_| name == "sentinel") else { return name };
    let option = match GroupOption::find(&option) {
        Some(known) => known.name,
        None if option == "known-slave" => "known-replica",
        None if NEVER_REWRITTEN.contains(&&*option) => return option,
        None if GROUP_STATE.contains(&&*option) => &option,
        None => return format!("sentinel {option}"),
    };
    format!("sentinel {option} {}", String::from_utf8_lossy(args.get(1).map_or(&[], |group| group)))
}

/// Reads the state, or makes up an id for a sentinel that has none. Lines may come in any order.
pub(crate) fn parse_state(directives: &[Directive]) -> Result<State, ConfigError> {
    let mut lines = Vec::new();
    for directive in directives.iter().filter(|directive| directive.name == "sentinel") {
        if let Some((option, args)) = directive.args.split_first() {
            let option = String::from_utf8_lossy(option).to_ascii_lowercase();
            lines.push((option, args.iter().map(Vec::as_slice).collect::<Vec<_>>(), directive));
        }
    }
    lines.sort_by_key(|(option, ..)| option != "monitor");
    let state = State {
        id: SentinelId::from_bytes(rand::random()),
        epoch: Epoch::default(),
        groups: Vec::new(),
    };
    let mut reader = Reader { state, by_name: HashMap::new(), monitored: HashSet::new() };
    for (option, args, directive) in lines.iter().filter(|(option, ..)| !is_plain_setting(option)) {
        if !is_sentinel_option(option) {
            // What follows a stray separator may be a secret.
            let typed = option.split(['=', ':', '\u{a0}']).next().unwrap_or_default();
            let hint = spelling::hint(typed, option_names());
            return Err(directive.error(format!("unknown option '{}'{hint}", typed.escape_debug())));
        }
        reader
            .read(option, args, &directive.origin)
            .map_err(|error| directive.error(format!("{option}: {error}")))?;
    }
    Ok(reader.state)
}

struct Reader {
    state: State,
    by_name: HashMap<Vec<u8>, usize>,
    /// Each group with the file of its `monitor` line.
    monitored: HashSet<(Vec<u8>, Option<std::path::PathBuf>)>,
}

impl Reader {
    fn read(&mut self, option: &str, args: &[&[u8]], origin: &Origin) -> Result<(), String> {
        match (option, args) {
            ("myid", [id]) => self.state.id = sentinel_id(id)?,
            ("current-epoch", [word]) => self.state.epoch = self.state.epoch.max(epoch(word)?),
            ("monitor", [name, host, port, quorum]) => {
                let quorum = value::integer(quorum, 1..=i64::MAX as usize)
                    .map_err(|_| "Quorum must be 1 or greater.")?;
                self.monitor(name, endpoint(host, port, 1)?, quorum, origin)?;
            }
            ("monitor", _) => return Err("expected a name, a host, a port and a quorum".into()),
            ("myid" | "current-epoch", _) | (_, [] | [_]) => {
                return Err("wrong number of arguments".into());
            }
            (_, [name, args @ ..]) => {
                let Some(&at) = self.by_name.get(*name) else {
                    // The name is not repeated: if it was left out, this word may be a password.
                    let hint = spelling::hint(
                        &String::from_utf8_lossy(name),
                        self.state.groups.iter().map(|group| &*group.name),
                    );
                    return Err(format!("no 'sentinel monitor' line has this master's name{hint}"));
                };
                read_group_line(&mut self.state.groups[at], option, args)?;
            }
        }
        Ok(())
    }

    /// A rewrite copies the groups of an included file into the main one, so a later line from
    /// another file is no mistake, and wins.
    fn monitor(
        &mut self,
        name: &[u8],
        master: Endpoint,
        quorum: usize,
        origin: &Origin,
    ) -> Result<(), String> {
        let file = match origin {
            Origin::Line(file, _) => Some(file.clone()),
            _ => None,
        };
        if !self.monitored.insert((name.to_vec(), file)) {
            return Err("Duplicate master name.".into());
        }
        let group = GroupState::new(
            check_group_name(name)?,
            master,
            GroupSettings::new(quorum, &Tuning::default()),
        );
        match self.by_name.get(name) {
            Some(&at) => self.state.groups[at] = group,
            None => {
                self.by_name.insert(name.to_vec(), self.state.groups.len());
                self.state.groups.push(group);
            }
        }
        Ok(())
    }
}

fn read_group_line(group: &mut GroupState, option: &str, args: &[&[u8]]) -> Result<(), String> {
    match (option, args) {
        ("config-epoch", [word]) => group.config_epoch = group.config_epoch.max(epoch(word)?),
        ("leader-epoch", [word]) => group.vote_epoch = group.vote_epoch.max(epoch(word)?),
        ("known-replica" | "known-slave", [host, port]) => {
            // Redis records a replica that announced port 0, though nobody can reach it.
            group
                .replicas
                .extend(Some(endpoint(host, port, 0)?).filter(|replica| replica.port != 0));
        }
        ("known-sentinel", [host, port, id]) => {
            group.peers.push((sentinel_id(id)?, endpoint(host, port, 0)?));
        }
        // The old form, without an id. Redis drops it too, and the peer's next hello brings it back.
        ("known-sentinel", [_, _]) => {}
        _ => match GroupOption::find(option) {
            Some(option) => option.apply(Arc::make_mut(&mut group.settings), args)?,
            None => return Err("wrong number of arguments".into()),
        },
    }
    Ok(())
}

fn endpoint(host: &[u8], port: &[u8], least_port: u16) -> Result<Endpoint, String> {
    let host =
        Host::parse(&value::text(host)?).ok_or("Invalid IP address or hostname specified.")?;
    Ok(Endpoint {
        host,
        port: value::integer(port, least_port..=u16::MAX).map_err(|_| "Invalid port number.")?,
    })
}

fn epoch(word: &[u8]) -> Result<Epoch, String> {
    Epoch::parse(&value::text(word)?)
        .ok_or_else(|| "an epoch must be a number from 0 to 2^63 - 1".into())
}

fn sentinel_id(word: &[u8]) -> Result<SentinelId, String> {
    SentinelId::parse(&value::text(word)?)
        .ok_or_else(|| "a sentinel's id must be 40 characters".into())
}

/// The lines of one setting.
pub(crate) struct Entry {
    pub(crate) key: String,
    pub(crate) lines: Vec<String>,
    /// Whether leaving the lines out would mean the same.
    pub(crate) is_default: bool,
    /// Whether they say only that there is no value.
    pub(crate) is_blank: bool,
}

impl Entry {
    pub(crate) fn required(key: &str, lines: Vec<String>) -> Self {
        Self { key: key.to_owned(), lines, is_default: false, is_blank: false }
    }

    fn sentinel(
        option: &str,
        group: Option<&str>,
        values: &[Vec<Vec<u8>>],
        is_default: bool,
    ) -> Self {
        let words: Vec<&str> = [option].into_iter().chain(group).collect();
        let line = |value: &Vec<Vec<u8>>| {
            let args: Vec<&[u8]> = words
                .iter()
                .map(|word| word.as_bytes())
                .chain(value.iter().map(Vec::as_slice))
                .collect();
            format_line("sentinel", &args)
        };
        let is_blank = values.iter().flatten().all(Vec::is_empty);
        Self {
            key: format!("sentinel {}", words.join(" ")),
            lines: values.iter().map(line).collect(),
            is_default,
            is_blank,
        }
    }
}

fn words(words: &[&dyn ToString]) -> Vec<Vec<u8>> {
    words.iter().map(|word| word.to_string().into()).collect()
}

/// The settings of the whole sentinel that a rewrite owns.
pub(crate) fn render_own(state: &State, options: &Options) -> Vec<Entry> {
    let mut entries = vec![
        Entry::sentinel("myid", None, &[words(&[&state.id])], false),
        Entry::sentinel("current-epoch", None, &[words(&[&state.epoch])], false),
    ];
    let defaults = Options::default();
    for name in Options::SENTINEL {
        entries.push(Entry::sentinel(
            name,
            None,
            &[vec![options.get(name)]],
            options.get(name) == defaults.get(name),
        ));
    }
    for name in &options.changed {
        entries.push(Entry::required(name, vec![format_line(name, &[options.get(name)])]));
    }
    entries
}

/// Every setting of a group, `monitor` first.
pub(crate) fn render_group(group: &GroupState) -> Vec<Entry> {
    let entry = |option, values: &[_], is_default| {
        Entry::sentinel(option, Some(&group.name), values, is_default)
    };
    let GroupState { master, settings, .. } = group;
    let mut entries =
        vec![entry("monitor", &[words(&[&master.host, &master.port, &settings.quorum])], false)];
    let defaults = GroupSettings::new(1, &Tuning::default());
    for option in &GroupOption::ALL[1..] {
        let values = (option.get)(settings);
        entries.push(entry(option.name, &values, values == (option.get)(&defaults)));
    }
    let replicas: Vec<_> = group.replicas.iter().map(|at| words(&[&at.host, &at.port])).collect();
    let peers: Vec<_> =
        group.peers.iter().map(|(id, at)| words(&[&at.host, &at.port, id])).collect();
    entries.extend([
        entry("config-epoch", &[words(&[&group.config_epoch])], false),
        entry("leader-epoch", &[words(&[&group.vote_epoch])], false),
        entry("known-replica", &replicas, false),
        entry("known-sentinel", &peers, false),
    ]);
    entries
}
