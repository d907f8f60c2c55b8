//! What handlers are given.

use std::time::Duration;

use picket_resp::{Reply, write_command};
use picket_store::{Db, Expired, Kind, Tuning, UnixMillis};

use crate::client::{Client, ClientId};
use crate::config::Config;
use crate::engine::{Engine, Nesting};

/// A data command's whole world.
///
/// A command that changed something is replicated as it was received, unless it calls
/// [`Rewrite::replace`]: it must if its effect depends on time or chance.
pub(crate) struct Call<'a> {
    pub(crate) db: Db<'a>,
    pub(crate) reply: &'a mut Reply,
    pub(crate) config: &'a Config,
    pub(crate) tuning: &'a Tuning,
    pub(crate) rewrite: &'a mut Rewrite,
    /// False in a transaction, a script or a master's stream, where nothing can wait.
    pub(crate) may_block: bool,
    /// Set, instead of replying, to wait for a key. The command runs again when one changes.
    pub(crate) block: Option<Box<Block>>,
}

impl Call<'_> {
    /// Whether an expiry being set has passed, so that the key should be deleted instead. A
    /// replayed command never decides that by its own clock.
    pub(crate) fn has_passed(&self, expiry: UnixMillis) -> bool {
        expiry <= self.db.now() && !self.is_replayed()
    }

    /// Waits for one of `keys` to hold a `kind`, and then runs `args`. Where nothing can wait, it
    /// answers as if the time had run out.
    pub(crate) fn wait_for(
        &mut self,
        keys: super::Args<'_>,
        kind: Kind,
        timeout: Option<Duration>,
        args: super::Args<'_>,
    ) -> super::Outcome {
        let owned = |words: super::Args<'_>| words.iter().map(|word| word.to_vec()).collect();
        if self.may_block {
            self.block = Some(Box::new(Block {
                keys: owned(keys),
                kind,
                wake_on_loss: false,
                timeout,
                args: owned(args),
            }));
        } else {
            self.reply.null_array();
        }
        Ok(())
    }

    /// Whether the command comes from a master or a log, and so has been checked once already.
    pub(crate) fn is_replayed(&self) -> bool {
        self.db.view().expired == Expired::Keep
    }
}

/// What a blocked command waits for.
pub(crate) struct Block {
    pub(crate) keys: Vec<Vec<u8>>,
    /// Only a key of this type can serve it.
    pub(crate) kind: Kind,
    /// Whether it must also run again when a key goes or changes type.
    pub(crate) wake_on_loss: bool,
    pub(crate) timeout: Option<Duration>,
    /// The command to run again.
    pub(crate) args: Vec<Vec<u8>>,
}

/// The commands that are replicated in place of the one received.
#[derive(Default)]
pub(crate) struct Rewrite {
    pub(crate) bytes: Vec<u8>,
    pub(crate) commands: usize,
    /// Whether anything is replicated at all. If not, nothing is encoded.
    pub(crate) is_wanted: bool,
}

/// The command with which replicas are told to delete a key.
pub(crate) fn deletion(is_lazy: bool) -> &'static [u8] {
    if is_lazy { b"UNLINK" } else { b"DEL" }
}

impl Rewrite {
    /// Adds a command to those that replace the one received.
    pub(crate) fn replace(&mut self, args: &[&[u8]]) {
        if self.is_wanted {
            write_command(&mut self.bytes, args);
            self.commands += 1;
        }
    }
}

/// A server command's view: the engine, and the client that is calling.
pub(crate) struct Session<'a> {
    pub(crate) engine: &'a mut Engine,
    pub(crate) id: ClientId,
    pub(crate) command: &'static super::Command,
    pub(crate) reply: &'a mut Reply,
    pub(crate) nesting: Nesting,
}

impl Session<'_> {
    pub(crate) fn client(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    pub(crate) fn ok(&mut self) -> super::Outcome {
        self.reply.ok();
        Ok(())
    }

    /// Passes a command that changes no data on to replicas.
    pub(crate) fn replicate(&mut self, args: super::Args<'_>) {
        let db = self.client().db;
        self.engine.stage_message(db, args);
    }

    /// Whether the command may leave its client waiting.
    pub(crate) fn may_block(&self) -> bool {
        self.engine.may_block(self.id, self.nesting)
    }
}
