//! Users in files: `user` directives, and the separate `aclfile`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::user::RuleError;
use super::{Acl, BadUser, DEFAULT_NAME, User, text};
use crate::config::{ConfigError, Directive, Origin, format_line};
use crate::files;

impl Acl {
    /// Loads the users of a configuration: its `user` directives or its `aclfile`, but not both.
    ///
    /// Call it after the other settings, in the working directory. As in Redis, a definition of
    /// `default`, or any `aclfile`, overrides `requirepass`.
    pub fn declare(
        &mut self,
        users: &[Directive],
        file: Option<PathBuf>,
    ) -> Result<(), ConfigError> {
        if let Some(file) = file {
            if let Some(directive) = users.first() {
                return Err(
                    directive.error("users can be defined here or in an aclfile, but not in both")
                );
            }
            self.load(&file)?;
            self.file = Some(file);
        }
        let mut declared = BTreeMap::new();
        for directive in users {
            let (name, rules) = directive
                .args
                .split_first()
                .ok_or_else(|| directive.error("wrong number of arguments"))?;
            // A rewrite copies the users of an included file into the main one, so that is no mistake.
            let file = match &directive.origin {
                Origin::Line(file, _) => Some(file),
                _ => None,
            };
            if declared.insert(name, file) == Some(file) {
                return Err(directive.error(format!(
                    "Duplicate user '{}': a user can be defined only once",
                    text(name)
                )));
            }
            let user = self
                .with_rules(self.blank_user(name), rules)
                .map_err(|error| directive.error(error.without_secrets()))?;
            self.install(user);
        }
        Ok(())
    }

    /// The `user` lines for a rewritten config. There are none if an `aclfile` holds the users.
    pub fn config_lines(&self) -> Vec<String> {
        self.all_users()
            .filter(|_| self.file.is_none())
            .map(|user| format_line("user", &user.definition()))
            .collect()
    }

    /// Replaces all users with the file's, or changes nothing. Those that remain keep their ids.
    pub(super) fn load(&mut self, path: &Path) -> Result<(), ConfigError> {
        let unreadable = |error| {
            ConfigError::new(Origin::File(path.into()), format!("Error loading ACLs: {error}"))
        };
        let bytes = fs::read(path).map_err(unreadable)?;
        let contents = crate::text::decode(&bytes).map_err(io::Error::other).map_err(unreadable)?;
        let mut users: BTreeMap<Vec<u8>, User> = BTreeMap::new();
        for (index, line) in contents.split(|&byte| byte == b'\n').enumerate() {
            let error =
                |message: String| ConfigError::new(Origin::Line(path.into(), index + 1), message);
            let words: Vec<&[u8]> =
                line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            match words[..] {
                [] | [[b'#', ..], ..] => {}
                [b"user", name, ref rules @ ..] => {
                    let user = self
                        .with_rules(self.blank_user(name), rules)
                        .map_err(|bad| error(bad.without_secrets()))?;
                    if users.insert(name.to_vec(), user).is_some() {
                        return Err(error(format!("Duplicate user '{}' found", text(name))));
                    }
                }
                _ => {
                    return Err(error(
                        "line should start with user keyword followed by the username".into(),
                    ));
                }
            }
        }
        users.entry(DEFAULT_NAME.to_vec()).or_insert_with(|| self.default_user());
        let gone: Vec<Vec<u8>> =
            self.by_name.keys().filter(|name| !users.contains_key(*name)).cloned().collect();
        for name in gone {
            self.remove(&name);
        }
        users.into_values().for_each(|user| self.install(user));
        Ok(())
    }

    pub(super) fn save(&self, path: &Path) -> io::Result<()> {
        if self.find(b"").is_some() {
            return Err(io::Error::other("the file cannot hold a user whose name is empty"));
        }
        let lines: Vec<u8> =
            self.all_users().flat_map(|user| user.line().into_iter().chain([b'\n'])).collect();
        files::replace(path, &lines)
    }
}

impl BadUser {
    /// For logs. A rule that is not understood may be a password that lost its `>`.
    fn without_secrets(&self) -> String {
        match self {
            Self::Rule(rule, error @ RuleError::UnknownCommand) => {
                format!("Error in applying operation '{}': {error}", text(rule))
            }
            Self::Rule(_, error) => format!("Error in a rule: {error}"),
            other => other.to_string(),
        }
    }
}
