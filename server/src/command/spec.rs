//! The declaration of a command.

use picket_daemon::acl::Categories;

use super::keys::KeySpec;
use super::{Args, Call, Outcome, Session};

/// A property of a command. Most decide when it is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flag {
    /// May change data.
    Write,
    /// Reads data and changes none.
    ReadOnly,
    /// May grow memory, and so is refused beyond `maxmemory`.
    DenyOom,
    /// Manages the server.
    Admin,
    PubSub,
    /// Refused in scripts.
    NoScript,
    Blocking,
    /// Allowed while data is loading.
    Loading,
    /// Allowed on a replica that does not serve stale data.
    Stale,
    SkipMonitor,
    SkipSlowlog,
    /// Takes constant or logarithmic time.
    Fast,
    /// Allowed before logging in.
    NoAuth,
    /// Refused in a transaction.
    NoMulti,
    /// Allowed while a script runs too long.
    AllowBusy,
    /// Not a write, but may add to the replication stream.
    MayReplicate,
    /// Allowed for a RESP2 subscriber.
    Subscribed,
    /// Runs at once in a transaction, instead of being queued.
    Immediate,
    /// Needs `enable-debug-command`.
    Protected,
    /// In the ACL category `@dangerous`, though not administrative.
    Dangerous,
    /// Runs a script, whose own flags then count too.
    RunsScript,
    /// Runs a transaction's queue, whose flags then count too.
    RunsQueue,
    /// Fails while the disk does, so that whatever watches the server sees that it takes no writes.
    HealthCheck,
    /// Counts as a use of its keys, even under `CLIENT NO-TOUCH`.
    Touches,
    /// Is answered with pushes, which `CLIENT REPLY` never silences.
    Pushes,
    /// Opts the next command in to or out of tracking.
    OptsCache,
    /// Shows no data, so under quorum durability its reply does not wait for a majority, as every
    /// other reply does. On a command with subcommands, it holds for them all.
    SkipConfirm,
}

/// A set of [`Flag`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u32);

impl Flags {
    #[inline]
    pub(crate) const fn of(mut flags: &[Flag]) -> Self {
        let mut bits = 0;
        while let [flag, rest @ ..] = flags {
            bits |= 1 << *flag as u32;
            flags = rest;
        }
        Self(bits)
    }

    #[inline]
    pub(crate) fn has(self, flag: Flag) -> bool {
        self.has_any(&[flag])
    }

    #[inline]
    pub(crate) fn has_any(self, flags: &[Flag]) -> bool {
        self.0 & Self::of(flags).0 != 0
    }

    pub(crate) const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(crate) fn with(self, flag: Flag, is_set: bool) -> Self {
        Self(self.0 & !(1 << flag as u32) | u32::from(is_set) << flag as u32)
    }
}

/// What runs a command.
#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// Sees only the data.
    Data(fn(&mut Call<'_>, Args<'_>) -> Outcome),
    /// Sees the whole server.
    Server(fn(&mut Session<'_>, Args<'_>) -> Outcome),
    /// Lists the subcommands of its container.
    Help,
    /// Exists only through its subcommands.
    Container,
}

/// Everything about one command. Dispatch, access control, `COMMAND` and the docs all read it.
#[derive(Clone, Copy)]
pub(crate) struct Spec {
    pub(crate) name: &'static str,
    /// The number of words, the name included. Negative means at least that many.
    pub(crate) arity: i32,
    pub(crate) handler: Handler,
    pub(crate) flags: Flags,
    pub(crate) keys: &'static [KeySpec],
    /// The argument that usually names a field or member of the first key, to be loaded ahead.
    pub(crate) member_at: Option<usize>,
    pub(crate) subcommands: &'static [Self],
    /// ACL categories besides those that follow from the flags and the family.
    pub(super) extra_categories: Categories,
    pub(crate) syntax: &'static str,
    pub(crate) summary: &'static str,
}

/// Commands that are documented together.
pub(crate) struct Family {
    /// The group that `COMMAND DOCS` names.
    pub(crate) group: &'static str,
    /// The ACL category that all of them are in, if any.
    pub(crate) category: Categories,
    pub(crate) commands: &'static [Spec],
}

pub(crate) const fn data(
    name: &'static str,
    arity: i32,
    run: fn(&mut Call<'_>, Args<'_>) -> Outcome,
) -> Spec {
    Spec::new(name, arity, Handler::Data(run))
}

pub(crate) const fn server(
    name: &'static str,
    arity: i32,
    run: fn(&mut Session<'_>, Args<'_>) -> Outcome,
) -> Spec {
    Spec::new(name, arity, Handler::Server(run))
}

pub(crate) const fn container(
    name: &'static str,
    summary: &'static str,
    subcommands: &'static [Spec],
) -> Spec {
    Spec::new(name, -2, Handler::Container).with(subcommands).doc("", summary)
}

/// A container's `HELP`.
pub(crate) const fn help() -> Spec {
    Spec::new("help", 2, Handler::Help)
        .is(&[Flag::Loading, Flag::Stale, Flag::SkipConfirm])
        .doc("", "Lists the subcommands.")
}

impl Spec {
    const fn new(name: &'static str, arity: i32, handler: Handler) -> Self {
        Self {
            name,
            arity,
            handler,
            flags: Flags(0),
            keys: &[],
            member_at: None,
            subcommands: &[],
            extra_categories: Categories::empty(),
            syntax: "",
            summary: "",
        }
    }

    pub(crate) const fn is(self, flags: &[Flag]) -> Self {
        Self { flags: self.flags.union(Flags::of(flags)), ..self }
    }

    pub(crate) const fn keys(self, keys: &'static [KeySpec]) -> Self {
        Self { keys, ..self }
    }

    pub(crate) const fn member(self, index: usize) -> Self {
        Self { member_at: Some(index), ..self }
    }

    pub(crate) const fn with(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    pub(crate) const fn also_in(self, extra_categories: Categories) -> Self {
        Self { extra_categories, ..self }
    }

    pub(crate) const fn doc(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }

    #[inline]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.flags.has(flag)
    }

    #[inline]
    pub(crate) fn accepts(&self, words: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        words == wanted || (self.arity < 0 && words > wanted)
    }
}
