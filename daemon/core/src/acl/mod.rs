//! Users and their permissions, in Redis 7.2's rule language.
//!
//! A program gives [`Acl::new`] its commands, applies its settings, and then calls [`Acl::declare`]
//! with its directives and `aclfile`. Each connection holds a [`UserId`], starting with
//! [`Acl::implicit_user`]. Before each command:
//!
//! ```text
//! if !user.is_unrestricted() && let Err(denial) = user.check(&attempt) {
//!     reply.error(acl.deny(...));
//! }
//! ```
//!
//! Commands that need no login (`AUTH`, `HELLO`, `QUIT`, `RESET`) skip the check, as in Redis.

mod catalogue;
mod command;
mod file;
mod log;
mod requirepass;
mod selector;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::catalogue::{Catalogue, Categories, CommandId};
pub use self::command::{Change, SUBCOMMANDS, Subcommand};
pub use self::file::AclFile;
use self::log::Log;
pub use self::log::{Context, Denials};
pub use self::user::User;
use self::user::{RuleError, join_selectors};

/// The reply to a command from a connection that has yet to log in.
pub const NOAUTH: &str = "NOAUTH Authentication required.";

const WRONGPASS: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const DEFAULT_NAME: &[u8] = b"default";

/// Names a user for as long as it exists. A user that is deleted and made again has a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UserId(usize);

impl UserId {
    /// The user `default`, which always exists.
    pub const DEFAULT: Self = Self(0);
}

bitflags::bitflags! {
    /// What a command does with a key. Neither flag means that it only looks at metadata.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyAccess: u8 {
        /// Reveals or copies the value.
        const READ = 1;
        /// Changes or deletes it.
        const WRITE = 2;
    }
}

/// A channel that a command publishes or subscribes to. Unsubscribing is never checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel<'a> {
    /// Must match one of the user's patterns.
    Name(&'a [u8]),
    /// `PSUBSCRIBE`'s, which must be one of the user's patterns.
    Pattern(&'a [u8]),
}

/// What a command is about to do.
#[derive(Clone, Debug)]
pub struct Attempt<'a> {
    /// The command or, if it has them, the subcommand.
    pub command: CommandId,
    /// The word after the command's name.
    pub first_arg: Option<&'a [u8]>,
    /// The keys that it names.
    pub keys: Vec<(&'a [u8], KeyAccess)>,
    /// The channels that it names.
    pub channels: Vec<Channel<'a>>,
}

impl<'a> Attempt<'a> {
    /// An attempt with no keys or channels yet. `args` starts with the command's name.
    pub fn new(command: CommandId, args: &[&'a [u8]]) -> Self {
        Self { command, first_arg: args.get(1).copied(), keys: Vec::new(), channels: Vec::new() }
    }
}

/// The part of an [`Attempt`] that is not allowed. A later one came closer to succeeding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    /// The command itself.
    Command,
    /// The key at this position.
    Key(usize),
    /// The channel at this position.
    Channel(usize),
}

/// Every user of one program.
#[derive(Debug)]
pub struct Acl {
    catalogue: Catalogue,
    /// Indexed by [`UserId`].
    users: Vec<Option<Box<User>>>,
    by_name: BTreeMap<Vec<u8>, UserId>,
    all_channels: bool,
    /// The hash of `requirepass`, unless that is empty.
    requirepass: Option<String>,
    file: Option<Arc<dyn AclFile>>,
    log: Log,
    denials: Denials,
}

impl Acl {
    /// Starts with a `default` user that needs no password and may do anything.
    pub fn new(catalogue: Catalogue) -> Self {
        let mut acl = Self {
            catalogue,
            users: Vec::new(),
            by_name: BTreeMap::new(),
            all_channels: false,
            requirepass: None,
            file: None,
            log: Log::new(),
            denials: Denials::default(),
        };
        acl.install(acl.default_user());
        acl
    }

    /// `acl-pubsub-default`: whether new users and selectors start with every channel.
    pub fn set_pubsub_default(&mut self, all_channels: bool) {
        self.all_channels = all_channels;
    }

    /// `acllog-max-len`.
    pub fn set_log_max_len(&mut self, max_len: usize) {
        self.log.max_len = max_len;
    }

    /// `requirepass`: the default user's only password, or none if it is empty.
    pub fn set_requirepass(&mut self, password: &[u8]) {
        self.requirepass = (!password.is_empty()).then(|| user::hash(password));
        let rule = if password.is_empty() { b"nopass".to_vec() } else { [b">", password].concat() };
        self.set_user(DEFAULT_NAME, &[b"resetpass", &rule])
            .expect("any password makes a valid rule");
    }

    /// The commands that this was made with.
    pub fn catalogue(&self) -> &Catalogue {
        &self.catalogue
    }

    /// The counters for `INFO`.
    pub fn denials(&mut self) -> &mut Denials {
        &mut self.denials
    }

    /// `None` once the user has been deleted. Its connections must then be closed.
    #[inline]
    pub fn user(&self, id: UserId) -> Option<&User> {
        self.users[id.0].as_deref()
    }

    /// The user with this name.
    pub fn find(&self, name: &[u8]) -> Option<UserId> {
        self.by_name.get(name).copied()
    }

    /// Who a connection is before it logs in, if it need not.
    pub fn implicit_user(&self) -> Option<UserId> {
        self.user(UserId::DEFAULT)
            .filter(|user| user.enabled && user.no_password)
            .map(|_| UserId::DEFAULT)
    }

    /// Whether the default user has no password, which is what `protected-mode` guards.
    pub fn is_default_passwordless(&self) -> bool {
        self.user(UserId::DEFAULT).is_some_and(|user| user.no_password)
    }

    /// Checks `AUTH`'s arguments, `[user] password`, or those of `HELLO`'s `AUTH` option. An error is
    /// the whole reply. `client` describes the connection, as `CLIENT INFO` does, for the log.
    /// `now_ms`, here and elsewhere, counts from 1970.
    pub fn authenticate(
        &mut self,
        args: &[&[u8]],
        client: impl FnOnce() -> String,
        now_ms: u64,
    ) -> Result<UserId, &'static str> {
        let (name, password) = match *args {
            [_] if self.is_default_passwordless() => {
                return Err(
                    "ERR AUTH <password> called without any password configured for the default user. \
                            Are you sure your configuration is correct?",
                );
            }
            [password] => (DEFAULT_NAME, password),
            [name, password] => (name, password),
            _ => return Err("ERR syntax error"),
        };
        let accepted =
            self.find(name).filter(|&id| self.user(id).is_some_and(|user| user.accepts(password)));
        accepted.ok_or_else(|| {
            self.denials.logins += 1;
            self.log.record("auth", Context::TopLevel, b"AUTH", name, client(), now_ms);
            WRONGPASS
        })
    }

    /// Logs and counts a denial, and returns the reply for it, `NOPERM ...`.
    pub fn deny(
        &mut self,
        user: UserId,
        attempt: &Attempt<'_>,
        denial: Denial,
        context: Context,
        client: String,
        now_ms: u64,
    ) -> String {
        let name = self.user(user).map_or(Vec::new(), |user| user.name().to_vec());
        let object = self.object(attempt, denial).to_vec();
        let (counter, reason) = match denial {
            Denial::Command => (&mut self.denials.commands, "command"),
            Denial::Key(_) => (&mut self.denials.keys, "key"),
            Denial::Channel(_) => (&mut self.denials.channels, "channel"),
        };
        *counter += 1;
        self.log.record(reason, context, &object, &name, client, now_ms);
        match denial {
            Denial::Command => format!("NOPERM {}", self.describe(&name, attempt, denial)),
            _ => format!("NOPERM No permissions to access a {reason}"),
        }
    }

    fn object<'a>(&'a self, attempt: &Attempt<'a>, denial: Denial) -> &'a [u8] {
        match denial {
            Denial::Command => self.catalogue.name(attempt.command).as_bytes(),
            Denial::Key(at) => attempt.keys[at].0,
            Denial::Channel(at) => match attempt.channels[at] {
                Channel::Name(name) | Channel::Pattern(name) => name,
            },
        }
    }

    fn describe(&self, user: &[u8], attempt: &Attempt<'_>, denial: Denial) -> String {
        let (verb, noun) = match denial {
            Denial::Command => ("run", "command"),
            Denial::Key(_) => ("access", "key"),
            Denial::Channel(_) => ("access", "channel"),
        };
        format!(
            "User {} has no permissions to {verb} the '{}' {noun}",
            text(user),
            text(self.object(attempt, denial))
        )
    }

    /// Applies all of `rules` to a user, creating it if need be, or none of them.
    fn set_user(&mut self, name: &[u8], rules: &[&[u8]]) -> Result<(), BadUser> {
        let existing = self.find(name).and_then(|id| self.user(id)).cloned();
        let user = self.with_rules(existing.unwrap_or_else(|| self.blank_user(name)), rules)?;
        self.install(user);
        Ok(())
    }

    fn with_rules(&self, mut user: User, rules: &[impl AsRef<[u8]>]) -> Result<User, BadUser> {
        selector::one_word(user.name()).map_err(|_| BadUser::Name)?;
        for rule in join_selectors(rules).map_err(BadUser::OpenSelector)? {
            user.apply(&rule, &self.catalogue, self.all_channels)
                .map_err(|error| BadUser::Rule(rule, error))?;
        }
        Ok(user)
    }

    fn blank_user(&self, name: &[u8]) -> User {
        User::new(name, &self.catalogue, self.all_channels)
    }

    fn default_user(&self) -> User {
        self.with_rules(self.blank_user(DEFAULT_NAME), &["on", "nopass", "~*", "&*", "+@all"])
            .expect("these rules are valid")
    }

    fn install(&mut self, user: User) {
        let id = *self.by_name.entry(user.name().to_vec()).or_insert(UserId(self.users.len()));
        self.users.resize(self.users.len().max(id.0 + 1), None);
        self.users[id.0] = Some(Box::new(user));
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        self.by_name.remove(name).map(|id| self.users[id.0] = None).is_some()
    }

    fn all_users(&self) -> impl Iterator<Item = &User> {
        self.by_name.values().filter_map(|&id| self.user(id))
    }
}

/// What is wrong with a user's definition.
#[derive(Debug, thiserror::Error)]
enum BadUser {
    #[error("Usernames can't contain spaces or null characters")]
    Name,
    #[error("Unmatched parenthesis in acl selector starting at '{}'.", text(.0))]
    OpenSelector(Vec<u8>),
    #[error("Error in ACL SETUSER modifier '{}': {}", text(.0), .1)]
    Rule(Vec<u8>, RuleError),
}

fn text(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}
