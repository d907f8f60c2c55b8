//! Users in files: `user` directives, and the separate `aclfile`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use super::requirepass::replaced_hashes;
use super::user::RuleError;
use super::{Acl, BadUser, DEFAULT_NAME, User, text};
use crate::config::{ConfigError, Directive, Origin, Place, format_line};

/// The rules with which a rewrite deletes a user that an included file defines. A program that
/// takes them as ordinary rules gets a user that cannot log in.
const DELETED: [&[u8]; 2] = [b"off", b"reset"];

/// Where the `aclfile` is kept.
pub trait AclFile: fmt::Debug + Send + Sync {
    /// Its name in messages.
    fn path(&self) -> &Path;
    /// All of its contents.
    fn read(&self) -> io::Result<Vec<u8>>;
    /// Replaces its contents, durably and all at once.
    fn replace(&self, contents: &[u8]) -> io::Result<()>;
}

impl Acl {
    /// Loads the users of a configuration: its `user` directives or its `aclfile`, but not both.
    ///
    /// Call it after the other settings, in the working directory. `directives` must have the `user`
    /// and `requirepass` lines, and any others are skipped.
    pub fn declare(
        &mut self,
        directives: &[Directive],
        file: Option<Arc<dyn AclFile>>,
    ) -> Result<(), ConfigError> {
        let mut users = directives.iter().filter(|directive| directive.name == "user");
        if let Some(file) = file {
            if let Some(directive) = users.next() {
                return Err(
                    directive.error("users can be defined here or in an aclfile, but not in both")
                );
            }
            self.load(&*file)?;
            self.file = Some(file);
        }
        let (mut declared, replaced) = (BTreeMap::new(), replaced_hashes(directives));
        for directive in users {
            let name = directive
                .args
                .first()
                .ok_or_else(|| directive.error("wrong number of arguments"))?;
            // A rewrite overrides the users of an included file in the main one, so that is no mistake.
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
            let user = self.user_from(directive, &replaced);
            match user.map_err(|error| directive.error(error.without_secrets()))? {
                Some(user) => self.install(user),
                None => _ = self.remove(name),
            }
        }
        Ok(())
    }

    /// The user that a `user` line defines, or `None` if the line deletes one.
    fn user_from(&self, line: &Directive, replaced: &[String]) -> Result<Option<User>, BadUser> {
        let (name, rules) = line.args.split_first().ok_or(BadUser::Name)?;
        if name != DEFAULT_NAME && rules == DELETED {
            return Ok(None);
        }
        let mut user = self.with_rules(self.blank_user(name), rules)?;
        self.follow_requirepass(&mut user, rules, line.place, replaced);
        Ok(Some(user))
    }

    /// A `user` line for every user. There are none if an `aclfile` holds the users.
    pub fn config_lines(&self) -> Vec<String> {
        let users = self.all_users().filter(|_| self.file.is_none());
        users.map(|user| format_line("user", &self.definition_with_record(user))).collect()
    }

    /// The `user` lines for a rewritten config, which must come after its includes. `directives` are
    /// those that it was started with.
    ///
    /// A user that `requirepass` or an included file already defines rightly gets no line, since
    /// that would hide later edits of those.
    pub fn rewritten_lines(&self, directives: &[Directive]) -> Vec<String> {
        if self.file.is_some() {
            return Vec::new();
        }
        let mut default = self.default_user();
        default.no_password = self.requirepass.is_none();
        default.hashes.extend(self.requirepass.clone());
        let mut inherited = BTreeMap::from([(DEFAULT_NAME, Some(default))]);
        for line in directives.iter().filter(|it| it.name == "user" && it.place == Place::Included)
        {
            if let Ok(user) = self.user_from(line, &[]) {
                inherited.insert(&line.args[0], user);
            }
        }
        let mut lines = Vec::new();
        for user in self.all_users() {
            let inherited = inherited.remove(user.name()).flatten();
            if inherited.is_none_or(|inherited| inherited.definition() != user.definition()) {
                lines.push(format_line("user", &self.definition_with_record(user)));
            }
        }
        let deleted = inherited.into_iter().filter(|(_, user)| user.is_some());
        lines.extend(deleted.map(|(name, _)| format_line("user", &[name, DELETED[0], DELETED[1]])));
        lines
    }

    /// Replaces all users with the file's, or changes nothing. Those that remain keep their ids.
    pub(super) fn load(&mut self, file: &dyn AclFile) -> Result<(), ConfigError> {
        let path = file.path();
        let unreadable = |error| {
            ConfigError::new(Origin::File(path.into()), format!("Error loading ACLs: {error}"))
        };
        let bytes = file.read().map_err(unreadable)?;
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
                    let mut user = self
                        .with_rules(self.blank_user(name), rules)
                        .map_err(|bad| error(bad.without_secrets()))?;
                    if user.no_password {
                        self.follow_requirepass(&mut user, rules, Place::Main, &[]);
                    }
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

    pub(super) fn save(&self, file: &dyn AclFile) -> io::Result<()> {
        if self.find(b"").is_some() {
            return Err(io::Error::other("the file cannot hold a user whose name is empty"));
        }
        // A password in this file always overrides `requirepass`, so only `nopass` needs the record.
        let line = |user: &User| {
            let words = if user.no_password {
                self.definition_with_record(user)
            } else {
                user.definition()
            };
            [b"user ", &words.join(&b' ')[..], b"\n"].concat()
        };
        file.replace(&self.all_users().flat_map(line).collect::<Vec<u8>>())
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
