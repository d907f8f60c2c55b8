//! Who a client is, and what it may do.

use picket_commands::{Args, Error, Flags, Outcome, option_reading_any_key};
use picket_daemon::acl::{self, Acl, Attempt, Catalogue, Channel, CommandId, Context, UserId};
use picket_daemon::config::ConfigError;
use picket_daemon::pubsub::Kind;

use super::Engine;
use crate::client::{ClientId, Closing};
use crate::commands::describe_client;
use crate::dispatch::{self, Command};

pub(super) fn new_acl() -> Acl {
    Acl::new(Catalogue::new(
        dispatch::all().iter().map(|command| (&command.full_name, command.categories())),
    ))
}

/// What a request would do, in the terms of access control.
pub(crate) fn attempt<'a>(command: &Command, args: &[&'a [u8]]) -> Attempt<'a> {
    let mut attempt = Attempt::new(CommandId(command.id), args);
    // Arguments that contradict themselves name no keys, and their command will fail.
    let keys = command.keys_in(args).unwrap_or_default();
    attempt.keys = keys.into_iter().map(|(key, access)| (key, access.permission())).collect();
    attempt.channels = match command.full_name.as_str() {
        "publish" | "spublish" => vec![Channel::Name(args[1])],
        "subscribe" | "ssubscribe" => args[1..].iter().copied().map(Channel::Name).collect(),
        "psubscribe" => args[1..].iter().copied().map(Channel::Pattern).collect(),
        _ => Vec::new(),
    };
    attempt
}

impl Engine {
    /// Applies the settings that concern access, and the config's users.
    pub(crate) fn declare_users(&mut self) -> Result<(), ConfigError> {
        self.configure_acl(None);
        let logins = &self.config_source.logins;
        self.acl
            .declare(logins, self.config.aclfile.as_deref().map(picket_daemon::files::acl_file))?;
        if let Some(warning) = self.acl.requirepass_warning(logins) {
            tracing::warn!("{warning}");
        }
        Ok(())
    }

    pub(super) fn configure_acl(&mut self, old: Option<&crate::config::Config>) {
        self.acl.set_pubsub_default(self.config.acl_all_channels);
        self.acl.set_log_max_len(self.config.acllog_max_len);
        if old.is_none_or(|old| old.requirepass != self.config.requirepass) {
            self.acl.set_requirepass(self.config.requirepass.as_deref().unwrap_or_default());
        }
    }

    #[inline]
    pub(crate) fn must_authenticate(&self, id: ClientId) -> bool {
        self.clients[id].user.is_none() && self.acl.implicit_user().is_none()
    }

    #[inline]
    pub(crate) fn user_of(&self, id: ClientId) -> UserId {
        self.clients[id].user.unwrap_or(UserId::DEFAULT)
    }

    /// Logs a client in with the arguments of `AUTH`.
    pub(crate) fn log_in(&mut self, id: ClientId, credentials: Args<'_>) -> Outcome {
        let client = describe_client(self, &self.clients[id]);
        self.clients[id].user = Some(
            self.acl
                .authenticate(credentials, || client, self.clock.unix_ms())
                .map_err(Error::fixed)?,
        );
        Ok(())
    }

    #[inline]
    pub(crate) fn check_access(
        &mut self,
        id: ClientId,
        command: &Command,
        args: Args<'_>,
        context: Context,
    ) -> Outcome {
        let user = self.clients[id].user.and_then(|user| self.acl.user(user));
        if user.is_some_and(acl::User::is_unrestricted) {
            return Ok(());
        }
        self.check_rules(id, command, args, context)
    }

    #[inline(never)]
    fn check_rules(
        &mut self,
        id: ClientId,
        command: &Command,
        args: Args<'_>,
        context: Context,
    ) -> Outcome {
        if command.has(Flags::NO_AUTH) || self.clients[id].peer.replays() {
            return Ok(());
        }
        let user_id = self.user_of(id);
        let user = self
            .acl
            .user(user_id)
            .filter(|_| !self.must_authenticate(id))
            .ok_or(Error::fixed(acl::NOAUTH))?;
        if user.is_unrestricted() {
            return Ok(());
        }
        let attempt = attempt(command, args);
        if matches!(command.name, "sort" | "sort_ro")
            && let Some(option) = option_reading_any_key(args)
            && user.check(&attempt).is_ok()
            && !user.may_reach_any_key(&attempt, acl::KeyAccess::READ)
        {
            return Err(Error::new(format_args!(
                "{option} option of SORT denied due to insufficient ACL permissions."
            )));
        }
        user.check(&attempt).map_err(|denial| {
            let client = describe_client(self, &self.clients[id]);
            Error::coded(self.acl.deny(
                user_id,
                &attempt,
                denial,
                context,
                client,
                self.clock.unix_ms(),
            ))
        })
    }

    /// Closes the clients whose user is gone, or may no longer have their subscriptions.
    pub(crate) fn review_access(&mut self, caller: ClientId) {
        let is_out = |id: ClientId| {
            let Some(user) = self.acl.user(self.user_of(id)) else { return true };
            Kind::ALL.into_iter().any(|kind| {
                let channel = if kind == Kind::Pattern { Channel::Pattern } else { Channel::Name };
                self.pubsub.subscriptions(id, kind).any(|name| !user.may_use_channel(channel(name)))
            })
        };
        for id in self.clients.select(|client| is_out(client.id)) {
            self.close_client(id, if id == caller { Closing::AfterReply } else { Closing::Now });
        }
    }
}
