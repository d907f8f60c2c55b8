//! The table of all commands, and finding one by name.

use std::ops::Deref;
use std::sync::LazyLock;

use picket_daemon::acl::Categories;

use super::keys::{Access, KeySpec};
use super::{Args, Family, Flag, Handler, Spec};

/// A command or subcommand, in its place in the table.
pub(crate) struct Command {
    /// Its index in [`all`].
    pub(crate) id: usize,
    /// As in `config|get`.
    pub(crate) full_name: String,
    pub(crate) family: &'static Family,
    pub(crate) first_key_at: Option<usize>,
    parent: Option<usize>,
    spec: Spec,
}

impl Deref for Command {
    type Target = Spec;

    #[inline]
    fn deref(&self) -> &Spec {
        &self.spec
    }
}

pub(crate) const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

/// Every command, each followed by its subcommands.
pub(crate) fn all() -> &'static [Command] {
    static ALL: LazyLock<Vec<Command>> = LazyLock::new(|| {
        let mut all = Vec::new();
        for family in crate::commands::FAMILIES {
            for spec in family.commands {
                let mut add = |full_name, parent, &spec: &Spec| {
                    let (id, first_key_at) =
                        (all.len(), spec.keys.first().and_then(KeySpec::first_index));
                    all.push(Command { id, full_name, family, first_key_at, parent, spec });
                    id
                };
                let parent = add(spec.name.into(), None, spec);
                for child in spec.subcommands {
                    add(format!("{}|{}", spec.name, child.name), Some(parent), child);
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
