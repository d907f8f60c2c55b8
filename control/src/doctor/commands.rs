//! Whether the servers would run the commands of a failover.

use std::collections::{BTreeMap, BTreeSet};

use picket_sentinel_core::Endpoint;

use super::Findings;
use super::Severity::{Critical, Note, Warning};
use super::inspect::Inspections;
use super::probe::{COMMANDS, Command, MULTI, Purpose};
use crate::output::list;
use crate::survey::{Group, Server, View};

/// Why a server would not run a sentinel's command.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause<'a> {
    /// With the name of the sentinels' user.
    Denied(&'a str),
    /// The server lacks it, and the sentinel is not known to have another name for it.
    Missing,
    /// The sentinel has another name for it, and the server has the usual one.
    NotRenamed,
}

/// What follows from that, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    NoRoleChange,
    Unsettled,
    NoHello,
    NoHandover,
    NoGuards,
}

impl Effect {
    fn need(self) -> &'static str {
        match self {
            Self::NoRoleChange => "a failover needs",
            Self::Unsettled => "a failover needs to store the new role and close the clients",
            Self::NoHello => "sentinels need to find each other",
            Self::NoHandover => "a switchover without loss needs",
            Self::NoGuards => "guarding against an empty master needs",
        }
    }
}

/// The commands of one group's sentinels, as its servers would take them.
#[derive(Clone, Copy)]
pub(super) struct Commands<'a> {
    pub(super) group: &'a Group,
    pub(super) inspections: &'a Inspections,
}

impl<'a> Commands<'a> {
    /// Whether any sentinel that could lead can change this server's role.
    pub(super) fn can_assign(self, server: &Server) -> bool {
        self.group.leaders().iter().any(|view| self.obeys(server, view))
    }

    pub(super) fn check(self, findings: &mut Findings) {
        let mut refusals: BTreeMap<_, (BTreeSet<&str>, BTreeSet<&Endpoint>)> = BTreeMap::new();
        for server in self.group.servers() {
            for (_, view) in self.group.views() {
                for (command, cause, effect) in self.refusals(server, view) {
                    let (words, servers) = refusals.entry((effect, cause)).or_default();
                    let is_denied = matches!(cause, Cause::Denied(_));
                    words.insert(if is_denied { command.rule } else { command.name() });
                    servers.insert(&server.address);
                }
            }
        }
        let is_blocked = !self.group.leaders().iter().any(|view| self.could_fail_over(view));
        for ((effect, cause), (words, servers)) in refusals {
            let is_critical = is_blocked && effect == Effect::NoRoleChange;
            let (id, problem, fix) = self.describe(cause, effect.need(), &words, &list(servers));
            findings.add(if is_critical { Critical } else { Warning }, id, problem, fix);
        }
        self.note_unchecked(findings);
    }

    fn describe(
        self,
        cause: Cause<'_>,
        need: &str,
        words: &BTreeSet<&str>,
        servers: &str,
    ) -> (&'static str, String, String) {
        let (name, commands) = (&self.group.name, list(words));
        match cause {
            Cause::Denied(user) => {
                let rules = words.iter().copied().collect::<Vec<_>>().join(" ");
                (
                    "missing-permission",
                    format!("On {servers}, the sentinels' user {user} lacks {rules}, which {need}"),
                    format!(
                        "on each, run ACL SETUSER {user} {rules} and then CONFIG REWRITE or ACL SAVE"
                    ),
                )
            }
            Cause::Missing => (
                "renamed-command",
                format!(
                    "{commands}, which {need}, is renamed or removed on {servers}, and not every \
                     sentinel is known to have a new name (a stock sentinel does not say)"
                ),
                format!(
                    "undo the rename, or give each sentinel 'sentinel rename-command {name} OLD NEW'"
                ),
            ),
            Cause::NotRenamed => (
                "renamed-command",
                format!(
                    "{commands}, which {need}, has its usual name on {servers}, and a sentinel \
                     sends another"
                ),
                format!(
                    "rename it on every server, or send each sentinel SENTINEL SET {name} \
                     rename-command OLD OLD"
                ),
            ),
        }
    }

    /// Whether a failover that this sentinel leads would get past the servers' refusals.
    fn could_fail_over(self, view: &View) -> bool {
        let (group, obeys) = (self.group, |server: &Server| self.obeys(server, view));
        if let Some(needed) = group.voters_needed() {
            // Voters that are missing anyway have their own finding.
            let needed = needed.min(group.able_voters().count());
            view.is_picket && group.able_voters().filter(|it| obeys(it)).count() >= needed
        } else if view.is_picket {
            // It goes on to the next replica when a promotion fails.
            group.successor().is_none() || group.candidates().into_iter().any(obeys)
        } else {
            // It chooses the same replica at every attempt.
            group.front_runners().into_iter().all(obeys)
        }
    }

    fn obeys(self, server: &Server, view: &View) -> bool {
        self.refusals(server, view).iter().all(|&(.., effect)| effect != Effect::NoRoleChange)
    }

    fn refusals(self, server: &Server, view: &View) -> Vec<(Command, Cause<'a>, Effect)> {
        // If MULTI itself is refused, the commands that follow it run one by one.
        let is_atomic = view.has_stock_rules && self.cause(server, view, MULTI).is_none();
        let effect = |command: Command| match command.purpose {
            Purpose::Role => Some(Effect::NoRoleChange),
            Purpose::Transaction | Purpose::Settling if is_atomic => Some(Effect::NoRoleChange),
            Purpose::Transaction => None,
            Purpose::Settling => Some(Effect::Unsettled),
            Purpose::Hello => Some(Effect::NoHello),
            _ if !view.is_picket => None,
            Purpose::Handover => Some(Effect::NoHandover),
            Purpose::Guards if !server.is_picket() => None,
            Purpose::Guards if self.group.has_voters() => Some(Effect::NoRoleChange),
            Purpose::Guards => Some(Effect::NoGuards),
        };
        let refusal =
            |command| Some((command, self.cause(server, view, command)?, effect(command)?));
        COMMANDS.into_iter().filter_map(refusal).collect()
    }

    fn cause(self, server: &Server, view: &View, command: Command) -> Option<Cause<'a>> {
        let inspection = self.inspections.get(&server.address)?;
        match (inspection.presence.get(command.name()), view.renames(command.name())) {
            (Some(false), false) => Some(Cause::Missing),
            (Some(true), true) => Some(Cause::NotRenamed),
            _ => {
                let mut denials = inspection.denials.as_ref().ok()?.iter();
                let (user, _) = denials.find(|(_, denied)| denied.contains(&command))?;
                Some(Cause::Denied(user))
            }
        }
    }

    /// A new name may be a secret, so no sentinel shows it, and it cannot be tried.
    fn note_unchecked(self, findings: &mut Findings) {
        let is_renamed = |name: &&str| self.group.views().any(|(_, view)| view.renames(name));
        let renamed: BTreeSet<_> =
            COMMANDS.map(Command::name).into_iter().filter(is_renamed).collect();
        if !renamed.is_empty() {
            findings.add(
                Note,
                "not-checked",
                format!(
                    "The sentinels have other names for {}, which were not tried on the servers",
                    list(renamed)
                ),
                "compare the rename-command lines, or try them with: picket switchover",
            );
        }
    }
}
