//! Error replies.

use std::borrow::Cow;
use std::fmt::Display;

use picket_store::WrongType;

/// A handler writes its own reply, or returns an error having changed nothing.
pub type Outcome<T = ()> = Result<T, Error>;

/// An error reply, which starts with its code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Cow<'static, str>);

impl Error {
    /// An option is unknown, misplaced, or at odds with another.
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    /// An argument or a stored string is no integer.
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    /// An argument or a stored string is no number.
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    /// The command needs a key that exists.
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    /// The index is not below `databases`.
    pub const NO_SUCH_DB: Self = Self::fixed("ERR DB index is out of range");
    /// The data is not in memory yet.
    pub const LOADING: Self = Self::fixed("LOADING Redis is loading the dataset in memory");
    /// Eviction cannot make room for a write.
    pub const OUT_OF_MEMORY: Self =
        Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    /// A replica without its master serves no stale data.
    pub const MASTER_DOWN: Self = Self::fixed(
        "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
    );
    /// The sum does not fit in 64 bits.
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");

    /// An error whose text starts with its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// An error whose text starts with its code.
    pub fn coded(text: String) -> Self {
        Self(text.into())
    }

    /// An error with the code `ERR`.
    pub fn new(message: impl Display) -> Self {
        Self::coded(format!("ERR {message}"))
    }

    /// `command` got too many or too few arguments.
    pub fn arity(command: &str) -> Self {
        Self::new(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// For a subcommand whose arguments make no sense.
    pub fn subcommand_syntax(args: super::Args<'_>) -> Self {
        use super::args::Arg;
        Self::new(format_args!(
            "unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.",
            args[1].shown(),
            args[0].shown().to_uppercase()
        ))
    }

    /// The whole reply, with its code.
    pub fn text(&self) -> &str {
        &self.0
    }

    /// The text without its code.
    pub fn message(&self) -> &str {
        self.0.split_once(' ').map_or("", |(_, message)| message)
    }

    /// The first word, such as `ERR`.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}

impl From<std::collections::TryReserveError> for Error {
    fn from(_: std::collections::TryReserveError) -> Self {
        Self::fixed("OOM the system has no memory for a value of that size")
    }
}

impl From<WrongType> for Error {
    fn from(error: WrongType) -> Self {
        Self::coded(error.to_string())
    }
}
