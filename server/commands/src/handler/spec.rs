//! The declaration of a command.

use std::convert::Infallible;

use picket_daemon_core::acl::Categories;

use super::keys::KeySpec;
use super::{Args, Call, Flags, Outcome};

/// What runs a command. `H` is the handler of a command that needs more than the data.
#[derive(Clone, Copy)]
pub enum Handler<H> {
    /// Sees only the data.
    Data(fn(&mut Call<'_>, Args<'_>) -> Outcome),
    /// Sees the whole server.
    Server(H),
    /// Lists the subcommands of its container.
    Help,
    /// Exists only through its subcommands.
    Container,
}

impl<H> Handler<H> {
    /// The same handler, in a table whose server commands have another type.
    pub fn map<T>(self, convert: impl FnOnce(H) -> T) -> Handler<T> {
        match self {
            Self::Data(run) => Handler::Data(run),
            Self::Server(run) => Handler::Server(convert(run)),
            Self::Help => Handler::Help,
            Self::Container => Handler::Container,
        }
    }
}

/// What dispatch, access control, `COMMAND` and the docs know about a command.
#[derive(Clone, Copy)]
pub struct Declaration {
    /// In lower case. A subcommand's is its own word alone.
    pub name: &'static str,
    /// The number of words, the name included. Negative means at least that many.
    pub arity: i32,
    /// Its properties.
    pub flags: Flags,
    /// Where its keys are.
    pub keys: &'static [KeySpec],
    /// The argument that usually names a field or member of the first key, to be loaded ahead.
    pub member_at: Option<usize>,
    /// ACL categories besides those that follow from the flags and the family.
    pub extra_categories: Categories,
    /// Its arguments, in the notation of [`grammar`](super::grammar).
    pub syntax: &'static str,
    /// One sentence.
    pub summary: &'static str,
}

impl Declaration {
    /// Whether it has any of `flags`.
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether a request of so many words has the right arity.
    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        words == wanted || (self.arity < 0 && words > wanted)
    }
}

/// One command, as its family's table gives it.
#[derive(Clone, Copy)]
pub struct Spec<H: 'static = Infallible> {
    /// What is known about it.
    pub declaration: Declaration,
    /// What runs it.
    pub handler: Handler<H>,
    /// Empty unless it is a container.
    pub subcommands: &'static [Self],
}

/// Commands that are documented together.
pub struct Family<H: 'static = Infallible> {
    /// The group that `COMMAND DOCS` names.
    pub group: &'static str,
    /// The ACL category that all of them are in, if any.
    pub category: Categories,
    /// The commands.
    pub commands: &'static [Spec<H>],
}

/// Declares a command that sees only the data.
pub const fn data<H: Copy>(
    name: &'static str,
    arity: i32,
    run: fn(&mut Call<'_>, Args<'_>) -> Outcome,
) -> Spec<H> {
    Spec::new(name, arity, Handler::Data(run))
}

/// Declares a command that exists only through its subcommands.
pub const fn container<H: Copy>(
    name: &'static str,
    summary: &'static str,
    subcommands: &'static [Spec<H>],
) -> Spec<H> {
    Spec::new(name, -2, Handler::Container).with(subcommands).doc("", summary)
}

/// Declares a container's `HELP`.
pub const fn help<H: Copy>() -> Spec<H> {
    Spec::new("help", 2, Handler::Help)
        .is(&[Flags::LOADING, Flags::STALE, Flags::SKIP_CONFIRM])
        .doc("", "Lists the subcommands.")
}

impl<H: Copy> Spec<H> {
    /// A command with no flags, keys or documentation yet.
    pub const fn new(name: &'static str, arity: i32, handler: Handler<H>) -> Self {
        let declaration = Declaration {
            name,
            arity,
            flags: Flags::empty(),
            keys: &[],
            member_at: None,
            extra_categories: Categories::empty(),
            syntax: "",
            summary: "",
        };
        Self { declaration, handler, subcommands: &[] }
    }

    /// Adds flags.
    pub const fn is(mut self, mut flags: &[Flags]) -> Self {
        while let [flag, rest @ ..] = flags {
            self.declaration.flags = self.declaration.flags.union(*flag);
            flags = rest;
        }
        self
    }

    /// Says where its keys are.
    pub const fn keys(mut self, keys: &'static [KeySpec]) -> Self {
        self.declaration.keys = keys;
        self
    }

    /// Says which argument usually names a field or member of the first key.
    pub const fn member(mut self, index: usize) -> Self {
        self.declaration.member_at = Some(index);
        self
    }

    /// Gives it subcommands.
    pub const fn with(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    /// Puts it in further ACL categories.
    pub const fn also_in(mut self, categories: Categories) -> Self {
        self.declaration.extra_categories = categories;
        self
    }

    /// Gives its syntax line and its summary.
    pub const fn doc(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.declaration.syntax, self.declaration.summary) = (syntax, summary);
        self
    }
}
