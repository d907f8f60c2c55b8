//! The table of all commands, and finding one by name.

use std::ops::Deref;
use std::sync::LazyLock;

use picket_commands::keys::{Access, KeySpec};
use picket_commands::{Args, Declaration, Family, Flags, Handler, Spec};
use picket_daemon::acl::Categories;

use super::ServerHandler;

/// A command or subcommand, in its place in the table.
pub(crate) struct Command {
    /// Its index in [`all`].
    pub(crate) id: usize,
    /// As in `config|get`.
    pub(crate) full_name: String,
    /// The group that `COMMAND DOCS` names.
    pub(crate) group: &'static str,
    /// The ACL category of its family.
    category: Categories,
    pub(crate) handler: Handler<ServerHandler>,
    pub(crate) first_key_at: Option<usize>,
    parent: Option<usize>,
    /// How many subcommands follow it in the table.
    child_count: usize,
    declaration: Declaration,
}

impl Deref for Command {
    type Target = Declaration;

    #[inline]
    fn deref(&self) -> &Declaration {
        &self.declaration
    }
}

pub(crate) const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

/// Every command, each followed by its subcommands.
pub(crate) fn all() -> &'static [Command] {
    static ALL: LazyLock<Vec<Command>> = LazyLock::new(|| {
        let mut all = Vec::new();
        for family in picket_commands::FAMILIES {
            add_family(&mut all, family, |never| match never {});
        }
        for family in crate::commands::FAMILIES {
            add_family(&mut all, family, |run| run);
        }
        all
    });
    &ALL
}

fn add_family<H: Copy>(
    all: &mut Vec<Command>,
    family: &Family<H>,
    convert: fn(H) -> ServerHandler,
) {
    let command = |id, spec: &Spec<H>| Command {
        id,
        full_name: spec.declaration.name.into(),
        group: family.group,
        category: family.category,
        handler: spec.handler.map(convert),
        first_key_at: spec.declaration.keys.first().and_then(KeySpec::first_index),
        parent: None,
        child_count: spec.subcommands.len(),
        declaration: spec.declaration,
    };
    for spec in family.commands {
        let parent = all.len();
        all.push(command(parent, spec));
        for child in spec.subcommands {
            let mut child = Command { parent: Some(parent), ..command(all.len(), child) };
            child.full_name = format!("{}|{}", spec.declaration.name, child.name);
            child.declaration.flags |= spec.declaration.flags & Flags::SKIP_CONFIRM;
            all.push(child);
        }
    }
}

impl Command {
    pub(crate) fn parent(&self) -> Option<&'static Self> {
        self.parent.map(|id| &all()[id])
    }

    #[inline]
    pub(crate) fn has_children(&self) -> bool {
        self.child_count > 0
    }

    pub(crate) fn children(&self) -> &'static [Self] {
        &all()[self.id + 1..][..self.child_count]
    }

    /// Whether the reply must wait for a majority under quorum durability. Sentinels' hellos never
    /// do, since they must get through a master that has lost its majority.
    #[inline]
    pub(crate) fn needs_confirmation(&self, args: Args<'_>) -> bool {
        let is_hello = || self.name == "publish" && args.get(1) == Some(&HELLO_CHANNEL);
        !(self.has(Flags::SKIP_CONFIRM) || (self.has(Flags::PUBSUB) && is_hello()))
    }

    pub(crate) fn categories(&self) -> Categories {
        if matches!(self.handler, Handler::Container) {
            return Categories::SLOW;
        }
        let is_script = self.category == Categories::SCRIPTING;
        let implied = [
            (self.has(Flags::WRITE), Categories::WRITE),
            (self.has(Flags::READ_ONLY) && !is_script, Categories::READ),
            (self.has(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
            (self.has(Flags::DANGEROUS), Categories::DANGEROUS),
            (self.has(Flags::PUBSUB), Categories::PUBSUB),
            (self.has(Flags::BLOCKING), Categories::BLOCKING),
            (self.has(Flags::FAST), Categories::FAST),
            (!self.has(Flags::FAST), Categories::SLOW),
        ];
        let implied =
            implied.into_iter().filter_map(|(applies, category)| applies.then_some(category));
        implied.collect::<Categories>() | self.category | self.extra_categories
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
    let skips = |command: &Command| command.has(Flags::SKIP_CONFIRM);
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
    let touches_data = Flags::WRITE | Flags::READ_ONLY | Flags::MAY_REPLICATE | Flags::RUNS_SCRIPT;
    assert!(all().iter().all(|it| !skips(it) || !it.flags.intersects(touches_data)));
}
