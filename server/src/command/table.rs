//! The table of all commands, and finding one by name.

use std::ops::Deref;
use std::sync::LazyLock;

use picket_daemon::acl::Categories;

use super::keys::{Access, KeySpec};
use super::{Args, Family, Flag, Flags, Handler, Spec};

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
                    let inherited = spec.flags.intersection(Flags::of(&[Flag::SkipConfirm]));
                    let mut child = *child;
                    child.flags = child.flags.union(inherited);
                    add(format!("{}|{}", spec.name, child.name), Some(parent), &child);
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

    /// Whether the reply must wait for a majority under quorum durability. Sentinels' hellos never
    /// do, since they must get through a master that has lost its majority.
    #[inline]
    pub(crate) fn needs_confirmation(&self, args: Args<'_>) -> bool {
        let is_hello = || self.name == "publish" && args.get(1) == Some(&HELLO_CHANNEL);
        !(self.has(Flag::SkipConfirm) || (self.has(Flag::PubSub) && is_hello()))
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

#[test]
fn only_these_commands_are_answered_without_a_majority() {
    let skips = |command: &Command| command.has(Flag::SkipConfirm);
    let listed = all().iter().filter(|it| skips(it) && !it.parent().is_some_and(skips));
    let mut names: Vec<_> = listed.filter(|it| it.name != "help").map(|it| &it.full_name).collect();
    names.sort();
    let expected = "acl asking auth bgrewriteaof bgsave client cluster command config \
        debug|change-repl-id debug|config-rewrite-force-all debug|error debug|log debug|pause-cron \
        debug|protocol debug|segfault debug|set-active-expire debug|set-disable-deny-scripts \
        debug|sleep discard echo exec failover function|kill function|stats hello info lastsave \
        latency memory|doctor memory|malloc-stats memory|purge module monitor multi picket ping \
        psubscribe psync pubsub punsubscribe quit readonly readwrite replconf replicaof reset role \
        save script select shutdown slaveof slowlog ssubscribe subscribe sunsubscribe sync time \
        unsubscribe unwatch watch";
    assert_eq!(names, expected.split(' ').collect::<Vec<_>>());
    let touches_data = [Flag::Write, Flag::ReadOnly, Flag::MayReplicate, Flag::RunsScript];
    assert!(all().iter().all(|it| !skips(it) || !it.flags.has_any(&touches_data)));
}
