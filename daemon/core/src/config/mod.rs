//! The syntax that redis.conf and sentinel.conf share. What a directive means is each daemon's business.

mod rewrite;
pub mod value;

use std::fmt;
use std::path::PathBuf;

pub use rewrite::{HEADING, Rewrite, format_line};

/// Where a directive was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A line of a file, counted from 1.
    Line(PathBuf, usize),
    /// A file as a whole.
    File(PathBuf),
    /// A `--directive value` argument.
    CommandLine,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(path, line) => write!(f, "{}:{line}", path.display()),
            Self::File(path) => write!(f, "{}", path.display()),
            Self::CommandLine => f.write_str("command line"),
        }
    }
}

/// Which part of the configuration a directive is in, as a rewrite sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    /// The config file, above the lines that rewrites have added.
    #[default]
    Main,
    /// The config file, among the lines that rewrites have added.
    Generated,
    /// A file that the config file includes. A rewrite can override its lines, but not remove them.
    Included,
    /// The command line or standard input, which come after all that a rewrite can write.
    Arguments,
}

/// One line of configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directive {
    /// The first word, in lower case.
    pub name: String,
    /// The other words, unquoted.
    pub args: Vec<Vec<u8>>,
    /// Where it was written.
    pub origin: Origin,
    /// Which part of the configuration that is.
    pub place: Place,
}

impl Directive {
    /// An error at this directive. The line is not repeated, since it may hold a password.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        ConfigError::new(self.origin.clone(), format!("{}: {message}", self.name.escape_debug()))
    }

    /// The error for a name that is none of `known`, with the likely spelling.
    pub fn unknown<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> ConfigError {
        // What follows a stray separator is a value, and may be a secret.
        let name = self.name.split(['=', ':', '\u{a0}']).next().unwrap_or_default();
        let shown = if name.len() < self.name.len() { "..." } else { "" };
        let hint = crate::spelling::hint(name, known);
        let message = format!("unknown directive '{}{shown}'{hint}", name.escape_debug());
        ConfigError::new(self.origin.clone(), message)
    }
}

/// A mistake in the configuration, and where it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{origin}: {message}")]
pub struct ConfigError {
    /// Where the mistake is.
    pub origin: Origin,
    /// What is wrong.
    pub message: String,
}

impl ConfigError {
    /// A mistake at `origin`.
    pub fn new(origin: Origin, message: impl fmt::Display) -> Self {
        Self { origin, message: message.to_string() }
    }
}
