//! The table of all commands, and finding one by name.

use std::ops::Deref;
use std::sync::LazyLock;

use picket_daemon::acl::Categories;
use picket_daemon::config::{ConfigError, Directive};
use smallvec::SmallVec;

use super::args::Arg;
use super::keys::Access;
use super::{Args, Error, Family, Flag, Handler, Outcome, Spec};

/// A command or subcommand, in its place in the table.
pub(crate) struct Command {
    /// Its index in [`all`].
    pub(crate) id: usize,
    /// As in `config|get`.
    pub(crate) full_name: String,
    pub(crate) family: &'static Family,
    parent: Option<usize>,
    spec: &'static Spec,
}

impl Deref for Command {
    type Target = Spec;

    #[inline]
    fn deref(&self) -> &Spec {
        self.spec
    }
}

pub(crate) const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

/// Every command, each followed by its subcommands.
pub(crate) fn all() -> &'static [Command] {
    static ALL: LazyLock<Vec<Command>> = LazyLock::new(|| {
        let mut all = Vec::new();
        for family in crate::commands::FAMILIES {
            for spec in family.commands {
                let (id, name) = (all.len(), spec.name);
                all.push(Command { id, full_name: name.into(), family, parent: None, spec });
                for spec in spec.subcommands {
                    let full_name = format!("{name}|{}", spec.name);
                    all.push(Command { id: all.len(), full_name, family, parent: Some(id), spec });
                }
            }
        }
        all
    });
    &ALL
}

impl Command {
    pub(crate) fn parent(&self) -> Option<&'static Self> {
        self.parent.map(|id| &all()[id])
    }

    pub(crate) fn children(&self) -> &'static [Self] {
        &all()[self.id + 1..][..self.subcommands.len()]
    }

    /// Whether the reply depends on the data or the stream. Sentinels' hellos must get through
    /// whatever becomes of those.
    #[inline]
    pub(crate) fn concerns_data(&self, args: Args<'_>) -> bool {
        self.has(Flag::Write)
            || self.has(Flag::ReadOnly)
            || (self.has(Flag::MayReplicate) && args.get(1) != Some(&HELLO_CHANNEL))
    }

    pub(crate) fn categories(&self) -> Categories {
        if matches!(self.handler, Handler::Container) {
            return Categories::SLOW;
        }
        let is_script = self.family.category == Categories::SCRIPTING;
        let implied = [
            (self.has(Flag::Write), Categories::WRITE),
            (self.has(Flag::ReadOnly) && !is_script, Categories::READ),
            (self.has(Flag::Admin), Categories::ADMIN | Categories::DANGEROUS),
            (self.has(Flag::Dangerous), Categories::DANGEROUS),
            (self.has(Flag::PubSub), Categories::PUBSUB),
            (self.has(Flag::Blocking), Categories::BLOCKING),
            (self.has(Flag::Fast), Categories::FAST),
            (!self.has(Flag::Fast), Categories::SLOW),
        ];
        let implied =
            implied.into_iter().filter_map(|(applies, category)| applies.then_some(category));
        implied.collect::<Categories>() | self.family.category | self.extra_categories
    }

    /// Each key among `args` and what is done to it, or `None` if they contradict themselves.
    pub(crate) fn keys_in<'a>(&self, args: &[&'a [u8]]) -> Option<Vec<(&'a [u8], Access)>> {
        let mut keys = Vec::new();
        for spec in self.keys {
            let access = spec.access.given(args);
            keys.extend(spec.indexes(args)?.into_iter().map(|index| (args[index], access)));
        }
        Some(keys)
    }
}

type ByName = foldhash::HashMap<Box<[u8]>, &'static Command>;

/// The names under which a server offers its commands.
pub(crate) struct Names(ByName);

impl Default for Names {
    fn default() -> Self {
        let top = all().iter().filter(|command| command.parent.is_none());
        Self(top.map(|command| (command.name.as_bytes().into(), command)).collect())
    }
}

impl Names {
    /// The names after each `rename-command` line. An empty new name removes the command.
    pub(crate) fn renamed(renames: &[Directive]) -> Result<Self, ConfigError> {
        let Self(mut names) = Self::default();
        for line in renames {
            let [old, new] = [0, 1].map(|index| line.args[index].to_ascii_lowercase());
            let command =
                names.remove(old.as_slice()).ok_or_else(|| line.error("no such command"))?;
            if !new.is_empty() && names.insert(new.into(), command).is_some() {
                return Err(line.error("the new name is already a command's"));
            }
        }
        Ok(Self(names))
    }

    /// The commands that have a name here, in the table's order.
    pub(crate) fn offered(&self) -> impl Iterator<Item = &'static Command> + use<> {
        let mut offered: Vec<_> = self.0.values().copied().collect();
        offered.sort_by_key(|command| command.id);
        offered.into_iter()
    }

    #[inline]
    pub(crate) fn get(&self, name: &[u8]) -> Option<&'static Command> {
        let lower: SmallVec<[u8; 32]> =
            name.iter().take(1024).map(u8::to_ascii_lowercase).collect();
        self.0.get(lower.as_slice()).copied()
    }

    /// Like `resolve`, but a command's own name works too: a master or a log may use either.
    pub(crate) fn resolve_replayed(&self, args: Args<'_>) -> Outcome<&'static Command> {
        static ORIGINAL: LazyLock<Names> = LazyLock::new(Names::default);
        self.resolve(args).or_else(|_| ORIGINAL.resolve(args))
    }

    /// The command or subcommand that a request names.
    #[inline]
    pub(crate) fn resolve(&self, args: Args<'_>) -> Outcome<&'static Command> {
        let command = self.get(args[0]).ok_or_else(|| unknown_command(args))?;
        let Some(name) = args.get(1).filter(|_| !command.subcommands.is_empty()) else {
            return Ok(command);
        };
        command.children().iter().find(|child| name.is(child.name)).ok_or_else(|| {
            let container = args[0].shown().to_uppercase();
            Error::new(format_args!("unknown subcommand '{}'. Try {container} HELP.", name.shown()))
        })
    }
}

#[cold]
fn unknown_command(args: Args<'_>) -> Error {
    let mut shown = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", arg[..arg.len().min(room)].shown());
    }
    Error::new(format_args!(
        "unknown command '{}', with args beginning with: {shown}",
        args[0].shown()
    ))
}
