//! The table of commands, and finding one by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use picket_daemon::acl::{Attempt, Catalogue, Categories, Channel, CommandId};

use super::{
    Call, Outcome, clients, configure, connection, info, introspect, query, steer, text,
    wrong_arity,
};

/// One command or subcommand. Dispatch, ACLs, `COMMAND` and `HELP` all read this.
#[derive(Clone, Copy)]
pub(super) struct Spec {
    /// In lower case. A subcommand is `sentinel|masters`.
    pub(super) name: &'static str,
    /// The number of words, or minus the least number.
    pub(super) arity: i32,
    pub(super) categories: Categories,
    pub(super) usage: &'static str,
    pub(super) summary: &'static str,
    pub(super) run: Handler,
}

pub(super) type Handler = fn(&mut Call<'_>) -> Outcome;

pub(super) const ADMIN: Categories =
    Categories::ADMIN.union(Categories::DANGEROUS).union(Categories::SLOW);
pub(super) const CONNECTION: Categories = Categories::CONNECTION.union(Categories::SLOW);

pub(super) const fn spec(
    name: &'static str,
    arity: i32,
    categories: Categories,
    run: Handler,
) -> Spec {
    Spec { name, arity, categories, usage: "", summary: "", run }
}

impl Spec {
    pub(super) const fn doc(self, usage: &'static str, summary: &'static str) -> Self {
        Self { usage, summary, ..self }
    }

    pub(super) fn needs_login(&self) -> bool {
        !matches!(self.name, "auth" | "hello" | "quit")
    }

    pub(super) fn subcommands(&self) -> impl Iterator<Item = &'static Self> {
        TABLE
            .iter()
            .filter(|spec| spec.name.split_once('|').is_some_and(|(parent, _)| parent == self.name))
    }

    fn accepts(&self, words: usize) -> bool {
        if self.arity < 0 {
            words >= self.arity.unsigned_abs() as usize
        } else {
            words == self.arity as usize
        }
    }
}

/// Indexed by [`CommandId`].
pub(super) static TABLE: LazyLock<Vec<Spec>> = LazyLock::new(|| {
    let families = [
        query::COMMANDS,
        steer::COMMANDS,
        configure::COMMANDS,
        connection::COMMANDS,
        clients::COMMANDS,
        info::COMMANDS,
        introspect::COMMANDS,
    ];
    families.concat().into_iter().chain(connection::acl_subcommands()).collect()
});

pub(crate) fn catalogue() -> Catalogue {
    Catalogue::new(TABLE.iter().map(|spec| (spec.name, spec.categories)))
}

pub(crate) fn exists(name: &str) -> bool {
    TABLE.iter().any(|spec| spec.name == name)
}

/// Finds commands by the names that clients use, which `rename-command` can change.
pub(crate) struct Commands {
    by_name: HashMap<Vec<u8>, (CommandId, Subcommands)>,
}

type Subcommands = HashMap<Vec<u8>, CommandId>;

impl Commands {
    pub(crate) fn new(renames: &[(String, String)]) -> Self {
        let mut by_name: HashMap<Vec<u8>, (CommandId, Subcommands)> = HashMap::new();
        let numbered = || TABLE.iter().enumerate().map(|(at, spec)| (spec.name, CommandId(at)));
        for (name, id) in numbered().filter(|(name, _)| !name.contains('|')) {
            let subcommands = numbered().filter_map(|(full, id)| {
                Some((full.strip_prefix(name)?.strip_prefix('|')?.into(), id))
            });
            by_name.insert(name.into(), (id, subcommands.collect()));
        }
        for (old, new) in renames {
            if let Some(command) = by_name.remove(old.as_bytes()).filter(|_| !new.is_empty()) {
                by_name.insert(new.clone().into(), command);
            }
        }
        Self { by_name }
    }

    pub(super) fn knows(&self, name: &[u8]) -> bool {
        self.by_name.contains_key(&name.to_ascii_lowercase())
    }

    /// What a request would do, or the error reply for one that makes no sense.
    pub(super) fn describe<'a>(&self, args: &[&'a [u8]]) -> Result<Attempt<'a>, String> {
        let Some((command, subcommands)) =
            args.first().and_then(|name| self.by_name.get(&name.to_ascii_lowercase()))
        else {
            let shown: String =
                args.iter().skip(1).take(16).map(|arg| format!("'{:.128}' ", text(arg))).collect();
            let name = text(args.first().unwrap_or(&&b""[..]));
            return Err(format!(
                "ERR unknown command '{name:.128}', with args beginning with: {shown:.128}"
            ));
        };
        let command = match args.get(1).filter(|_| !subcommands.is_empty()) {
            None => *command,
            Some(name) => *subcommands.get(&name.to_ascii_lowercase()).ok_or_else(|| {
                format!(
                    "ERR unknown subcommand '{:.128}'. Try {} HELP.",
                    text(name),
                    TABLE[command.0].name.to_uppercase()
                )
            })?,
        };
        let spec = &TABLE[command.0];
        if !spec.accepts(args.len()) {
            return Err(wrong_arity(spec.name));
        }
        let mut attempt = Attempt::new(command, args);
        attempt.channels = match spec.name {
            "publish" => vec![Channel::Name(args[1])],
            "subscribe" => args[1..].iter().copied().map(Channel::Name).collect(),
            "psubscribe" => args[1..].iter().copied().map(Channel::Pattern).collect(),
            _ => Vec::new(),
        };
        Ok(attempt)
    }
}
