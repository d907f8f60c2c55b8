//! Which executable a node runs.

use std::ffi::OsString;
use std::fmt;
use std::path::{self, PathBuf};
use std::process::Command;

/// An executable that takes a config file as Redis's programs do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    path: PathBuf,
    subcommand: Option<OsString>,
}

impl Program {
    /// The executable at `path`. A bare name is looked up in `PATH`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let mut path = path.into();
        // Nodes run in their own directories. Links are kept, as Redis goes by the name it is run under.
        if path.components().count() > 1 {
            path = path::absolute(&path).unwrap_or(path);
        }
        Self { path, subcommand: None }
    }

    /// Puts a word before the config file, as in `picket server FILE`.
    #[must_use]
    pub fn subcommand(mut self, word: impl Into<OsString>) -> Self {
        self.subcommand = Some(word.into());
        self
    }

    /// The command that runs it, with no arguments yet.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.args(&self.subcommand);
        command
    }

    /// Whether it is named as a data server is, and so needs `--sentinel` to act as a sentinel.
    pub(super) fn is_named_server(&self) -> bool {
        self.path.file_name().is_some_and(|name| name.to_string_lossy().ends_with("-server"))
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.subcommand.iter().try_for_each(|word| write!(f, " {}", word.display()))
    }
}
