//! What handlers are given.

use std::time::Duration;

use picket_resp::{Reply, write_command};
use picket_store::{Db, Expired, Kind, Tuning, UnixMillis};

/// The directives that data commands read, other than the thresholds of encodings.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// `proto-max-bulk-len`, which also limits the strings that a command builds.
    pub proto_max_bulk_len: usize,
    /// `lazyfree-lazy-expire`.
    pub lazy_expire: bool,
    /// `lazyfree-lazy-server-del`.
    pub lazy_server_del: bool,
}

/// A data command's whole world.
///
/// A command that changed something is replicated as it was received, unless it calls
/// [`Rewrite::replace`]: it must if its effect depends on time or chance.
pub struct Call<'a> {
    /// The client's database, as of the command's time.
    pub db: Db<'a>,
    /// Where the answer goes.
    pub reply: &'a mut Reply,
    /// The directives in force.
    pub settings: Settings,
    /// When collections change their encoding.
    pub tuning: &'a Tuning,
    /// What is replicated in place of the command.
    pub rewrite: &'a mut Rewrite,
    /// False in a transaction, a script or a master's stream, where nothing can wait.
    pub may_block: bool,
    /// Set, instead of replying, to wait for a key. The command runs again when one changes.
    pub block: Option<Box<Block>>,
}

impl Call<'_> {
    /// Whether an expiry being set has passed, so that the key should be deleted instead. A
    /// replayed command never decides that by its own clock.
    pub fn has_passed(&self, expiry: UnixMillis) -> bool {
        expiry <= self.db.now() && !self.is_replayed()
    }

    /// Waits for one of `keys` to hold a `kind`, and then runs `args`. Where nothing can wait, it
    /// answers as if the time had run out.
    pub fn wait_for(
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
    pub fn is_replayed(&self) -> bool {
        self.db.view().expired == Expired::Keep
    }
}

/// What a blocked command waits for.
pub struct Block {
    /// A change to any of these runs the command again.
    pub keys: Vec<Vec<u8>>,
    /// Only a key of this type can serve it.
    pub kind: Kind,
    /// Whether it must also run again when a key goes or changes type.
    pub wake_on_loss: bool,
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
    /// The command to run again.
    pub args: Vec<Vec<u8>>,
}

/// The commands that are replicated in place of the one received.
#[derive(Default)]
pub struct Rewrite {
    /// The commands, encoded.
    pub bytes: Vec<u8>,
    /// How many there are.
    pub commands: usize,
    /// Whether anything is replicated at all. If not, nothing is encoded.
    pub is_wanted: bool,
}

/// The command with which replicas are told to delete a key.
pub fn deletion(is_lazy: bool) -> &'static [u8] {
    if is_lazy { b"UNLINK" } else { b"DEL" }
}

impl Rewrite {
    /// Adds a command to those that replace the one received.
    pub fn replace(&mut self, args: &[&[u8]]) {
        if self.is_wanted {
            write_command(&mut self.bytes, args);
            self.commands += 1;
        }
    }
}
