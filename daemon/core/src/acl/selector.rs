//! One set of permissions: commands, and the keys and channels that they may touch.

use std::collections::BTreeMap;

use super::catalogue::is_subcommand_of;
use super::{Attempt, Catalogue, Categories, Channel, CommandId, Denial, KeyAccess, RuleError};
use crate::glob;

#[derive(Clone, Debug)]
pub(super) struct Selector {
    commands: Commands,
    /// `None` allows everything.
    keys: Option<Vec<(Vec<u8>, KeyAccess)>>,
    channels: Option<Vec<Vec<u8>>>,
}

#[derive(Clone, Debug)]
struct Commands {
    allowed: Vec<bool>,
    /// Commands that are allowed only with one of these first arguments, as in `+select|0`.
    first_args: BTreeMap<CommandId, Vec<String>>,
    /// Whether `rules` follow `+@all` or `-@all`.
    from_all: bool,
    /// As they were given, less those that a later one overrides. They are what is shown and saved.
    rules: Vec<(bool, String)>,
}

impl Selector {
    pub(super) fn new(catalogue: &Catalogue, all_channels: bool) -> Self {
        Self {
            commands: Commands::new(catalogue, false),
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], catalogue: &Catalogue) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.commands = Commands::new(catalogue, true),
            b"nocommands" | b"-@all" => self.commands = Commands::new(catalogue, false),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
                let pattern = one_word(&rule[1..])?;
                if !channels.contains(&pattern) {
                    channels.push(pattern);
                }
            }
            [sign @ (b'+' | b'-'), name @ ..] => {
                let name = str::from_utf8(name).map_err(|_| RuleError::UnknownCommand)?;
                self.commands.apply(*sign == b'+', name, catalogue)?;
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(RuleError::Syntax)?;
        let access = match &rule[..tilde].to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => KeyAccess::all(),
            b"%R" => KeyAccess::READ,
            b"%W" => KeyAccess::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        let pattern = one_word(&rule[tilde + 1..])?;
        match keys.iter_mut().find(|(known, _)| *known == pattern) {
            Some((_, granted)) => *granted |= access,
            None => keys.push((pattern, access)),
        }
        // `%RW~*` is saved as `~*`, after which no other pattern would load.
        if keys.contains(&(b"*".to_vec(), KeyAccess::all())) {
            self.keys = None;
        }
        Ok(())
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.keys.is_none()
            && self.channels.is_none()
            && self.commands.allowed.iter().all(|&allowed| allowed)
    }

    pub(super) fn check(&self, attempt: &Attempt<'_>) -> Result<(), Denial> {
        if !self.commands.allows(attempt) {
            return Err(Denial::Command);
        }
        if let Some(at) =
            attempt.keys.iter().position(|&(key, access)| !self.allows_key(key, access))
        {
            return Err(Denial::Key(at));
        }
        attempt
            .channels
            .iter()
            .position(|&channel| !self.allows_channel(channel))
            .map_or(Ok(()), |at| Err(Denial::Channel(at)))
    }

    fn allows_key(&self, key: &[u8], access: KeyAccess) -> bool {
        let allows = |(pattern, granted): &(Vec<u8>, KeyAccess)| {
            granted.contains(access) && glob::matches(pattern, key)
        };
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(allows))
    }

    pub(super) fn allows_every_key(&self, access: KeyAccess) -> bool {
        let allows =
            |(pattern, granted): &(Vec<u8>, KeyAccess)| granted.contains(access) && pattern == b"*";
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(allows))
    }

    pub(super) fn allows_channel(&self, channel: Channel<'_>) -> bool {
        let allows = |allowed: &Vec<u8>| match channel {
            Channel::Name(name) => glob::matches(allowed, name),
            Channel::Pattern(pattern) => allowed == pattern,
        };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(allows))
    }

    /// Rules that rebuild this selector, whatever `acl-pubsub-default` is.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.is_some().then(|| b"resetchannels".to_vec());
        self.key_rules()
            .into_iter()
            .chain(reset)
            .chain(self.channel_rules())
            .chain(self.command_rules())
            .collect()
    }

    pub(super) fn key_rules(&self) -> Vec<Vec<u8>> {
        let Some(keys) = &self.keys else { return vec![b"~*".to_vec()] };
        let prefix = |access| match access {
            KeyAccess::READ => "%R~",
            KeyAccess::WRITE => "%W~",
            _ => "~",
        };
        keys.iter()
            .map(|(pattern, access)| [prefix(*access).as_bytes(), pattern].concat())
            .collect()
    }

    pub(super) fn channel_rules(&self) -> Vec<Vec<u8>> {
        let Some(channels) = &self.channels else { return vec![b"&*".to_vec()] };
        channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    pub(super) fn command_rules(&self) -> Vec<Vec<u8>> {
        let rule = |allow: bool, name: &str| {
            format!("{}{name}", if allow { '+' } else { '-' }).into_bytes()
        };
        let later = self.commands.rules.iter().map(|(allow, name)| rule(*allow, name));
        [rule(self.commands.from_all, "@all")].into_iter().chain(later).collect()
    }
}

impl Commands {
    fn new(catalogue: &Catalogue, allow: bool) -> Self {
        Self {
            allowed: vec![allow; catalogue.len()],
            first_args: BTreeMap::new(),
            from_all: allow,
            rules: Vec::new(),
        }
    }

    fn apply(&mut self, allow: bool, name: &str, catalogue: &Catalogue) -> Result<(), RuleError> {
        if let Some(category) = name.strip_prefix('@') {
            let category =
                Categories::named(category.as_bytes()).ok_or(RuleError::UnknownCommand)?;
            catalogue.in_category(category).for_each(|command| self.set(command, allow));
        } else if let Some(command) = catalogue.find(name) {
            self.set(command, allow);
            catalogue.subcommands(command).for_each(|command| self.set(command, allow));
        } else {
            let (command, first_arg) =
                name.rsplit_once('|').filter(|_| allow).ok_or(RuleError::UnknownCommand)?;
            let id = catalogue.find(command).ok_or(RuleError::UnknownCommand)?;
            if command.contains('|') {
                return Err(RuleError::FirstArgOfSubcommand);
            } else if first_arg.is_empty() || one_word(first_arg.as_bytes()).is_err() {
                return Err(RuleError::Syntax);
            } else if catalogue.subcommands(id).next().is_some() && command != "debug" {
                // Redis takes any word after `debug|`, and has many that we lack.
                return Err(RuleError::UnknownCommand);
            }
            self.first_args.entry(id).or_default().push(first_arg.to_owned());
        }
        self.rules.retain(|(_, earlier)| earlier != name && !is_subcommand_of(earlier, name));
        self.rules.push((allow, name.to_owned()));
        Ok(())
    }

    fn set(&mut self, command: CommandId, allow: bool) {
        self.allowed[command.0] = allow;
        self.first_args.remove(&command);
    }

    fn allows(&self, attempt: &Attempt<'_>) -> bool {
        let is_listed = |(allowed, given): (&Vec<String>, &[u8])| {
            allowed.iter().any(|arg| given.eq_ignore_ascii_case(arg.as_bytes()))
        };
        self.allowed[attempt.command.0]
            || self.first_args.get(&attempt.command).zip(attempt.first_arg).is_some_and(is_listed)
    }
}

/// Rules are saved separated by spaces, so no part of one may hold any.
pub(super) fn one_word(text: &[u8]) -> Result<Vec<u8>, RuleError> {
    let splits = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b);
    if text.iter().any(splits) { Err(RuleError::Syntax) } else { Ok(text.to_vec()) }
}
