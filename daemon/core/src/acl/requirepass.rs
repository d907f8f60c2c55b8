//! Which of `requirepass` and a `user default` line decides the default user's password.
//!
//! In Redis the line always does. But a line that a daemon wrote only repeats the password of its
//! time, and must not hide a `requirepass` that an operator has set since. So such a line starts
//! with `#HASH resetpass`, which records the `requirepass` of that time and changes no user.

use super::user::hash;
use super::{Acl, DEFAULT_NAME, User};
use crate::config::{Directive, Place};

impl Acl {
    /// The default user's name and rules, after the record of `requirepass`.
    pub(super) fn definition_with_record(&self, user: &User) -> Vec<Vec<u8>> {
        let mut words = user.definition();
        // Written lines that have `nopass` and no record are read as recording no password.
        if user.name() == DEFAULT_NAME && (self.requirepass.is_some() || !user.no_password) {
            let recorded = self.requirepass.clone().unwrap_or_else(|| hash(b""));
            words.splice(1..1, [format!("#{recorded}").into_bytes(), b"resetpass".to_vec()]);
        }
        words
    }

    /// If `requirepass` has changed since a daemon wrote `rules`, applies that change to `user`.
    /// `replaced` has the hashes of the `requirepass` lines that a later one overrides.
    pub(super) fn follow_requirepass(
        &self,
        user: &mut User,
        rules: &[impl AsRef<[u8]>],
        place: Place,
        replaced: &[String],
    ) {
        if user.name() != DEFAULT_NAME {
            return;
        }
        let rules: Vec<&[u8]> = rules.iter().map(AsRef::as_ref).collect();
        let Some(recorded) = recorded_hash(user, &rules, place, replaced) else { return };
        match &self.requirepass {
            Some(current) if *current == recorded => {}
            Some(current) => (user.no_password, user.hashes) = (false, vec![current.clone()]),
            // Passwords that `ACL SETUSER` gave stay, so removing an unused `requirepass` opens nothing.
            None if user.hashes.contains(&recorded) => {
                user.hashes.retain(|known| *known != recorded);
                user.no_password = user.hashes.is_empty();
            }
            None => {}
        }
    }

    /// What an operator who set `requirepass` may wrongly believe. `directives` are as for
    /// [`declare`](Self::declare), which must have been called.
    pub fn requirepass_warning(&self, directives: &[Directive]) -> Option<String> {
        let user = self.user(super::UserId::DEFAULT)?;
        let mut lines = directives.iter().filter(|line| line.name == "requirepass");
        let last = lines.next_back()?;
        let Some(current) = &self.requirepass else {
            let hidden = lines.rfind(|line| line.args.iter().any(|word| !word.is_empty()))?;
            return user.no_password.then(|| {
                format!(
                    "The default user needs NO PASSWORD: the empty requirepass ({}) overrides the earlier one ({})",
                    last.origin, hidden.origin
                )
            });
        };
        let defines_default = |line: &&Directive| {
            line.name == "user" && line.args.first().is_some_and(|name| name == DEFAULT_NAME)
        };
        let definition = directives.iter().rfind(defines_default);
        if user.hashes.contains(current) {
            let open = definition.filter(|line| line.args.iter().any(|rule| rule == b"nopass"))?;
            return Some(format!(
                "requirepass ({}) overrides the nopass that a rewrite left in 'user default' ({})",
                last.origin, open.origin
            ));
        }
        let rival = match definition {
            Some(line) => format!("the 'user default' line ({})", line.origin),
            None => "the aclfile".to_owned(),
        };
        let outcome = if user.no_password { "needs NO PASSWORD" } else { "does not accept it" };
        Some(format!(
            "requirepass ({}) is overridden by {rival}, so the default user {outcome}",
            last.origin
        ))
    }
}

/// The hashes of the passwords in `requirepass` lines, but for the last.
pub(super) fn replaced_hashes(directives: &[Directive]) -> Vec<String> {
    let lines = directives.iter().filter(|line| line.name == "requirepass").rev().skip(1);
    lines.filter_map(|line| line.args.first()).map(|password| hash(password)).collect()
}

/// The hash of `requirepass` at the time when a daemon wrote `rules`. It is unknown for rules that
/// a person wrote, and for some that Redis or an earlier release wrote.
fn recorded_hash(
    user: &User,
    rules: &[&[u8]],
    place: Place,
    replaced: &[String],
) -> Option<String> {
    if let [[b'#', recorded @ ..], b"resetpass", ..] = rules {
        return Some(String::from_utf8_lossy(recorded).into_owned());
    }
    // Daemons spell out the rule for payloads, which people have no reason to.
    let is_written_by_daemon =
        place == Place::Generated || rules.iter().any(|rule| rule.ends_with(b"sanitize-payload"));
    if !is_written_by_daemon {
        return None;
    }
    if user.no_password {
        return Some(hash(b""));
    }
    replaced.iter().find(|old| user.hashes.contains(old)).cloned()
}
