//! The commands that rules can name.
#![allow(missing_docs, reason = "each flag is Redis's category of the same name")]

use std::collections::HashMap;

bitflags::bitflags! {
    /// The groups that `+@name` and `-@name` refer to, in Redis's order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// The category with this name, in any case and without its `@`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }

    /// The names of these categories, in lower case.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }
}

/// A command's position in the list that its [`Catalogue`] was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommandId(pub usize);

/// A program's commands and subcommands.
#[derive(Clone, Debug)]
pub struct Catalogue {
    commands: Vec<(String, Categories)>,
    by_name: HashMap<String, CommandId>,
}

impl Catalogue {
    /// Names are in lower case. A subcommand is `client|kill`, and `client` has an entry too.
    pub fn new(commands: impl IntoIterator<Item = (impl Into<String>, Categories)>) -> Self {
        let commands: Vec<(String, _)> =
            commands.into_iter().map(|(name, categories)| (name.into(), categories)).collect();
        let by_name = commands
            .iter()
            .enumerate()
            .map(|(at, (name, _))| (name.clone(), CommandId(at)))
            .collect();
        Self { commands, by_name }
    }

    /// The command with this full name, in lower case.
    pub fn find(&self, name: &str) -> Option<CommandId> {
        self.by_name.get(name).copied()
    }

    /// A command's full name.
    pub fn name(&self, command: CommandId) -> &str {
        &self.commands[command.0].0
    }

    pub(super) fn len(&self) -> usize {
        self.commands.len()
    }

    pub(super) fn in_category(&self, category: Categories) -> impl Iterator<Item = CommandId> {
        (0..self.len()).filter(move |&at| self.commands[at].1.intersects(category)).map(CommandId)
    }

    pub(super) fn subcommands(&self, parent: CommandId) -> impl Iterator<Item = CommandId> {
        (0..self.len())
            .map(CommandId)
            .filter(move |&id| is_subcommand_of(self.name(id), self.name(parent)))
    }
}

pub(super) fn is_subcommand_of(name: &str, parent: &str) -> bool {
    name.strip_prefix(parent).is_some_and(|rest| rest.starts_with('|'))
}
