//! Running an admitted command.

use picket_commands::args::Arg;
use picket_commands::{Args, Block, Call, Error, Flags, Handler, Outcome};
use picket_resp::Reply;
use picket_store::{Expired, View};

use super::{Engine, PauseScope};
use crate::client::{ClientId, Closing, Peer};
use crate::config::OnReplayError;
use crate::dispatch::{Command, Session};

/// What a command runs inside of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nesting {
    Top,
    /// It is being run again, for a client that stays blocked unless it succeeds.
    Retry,
    Transaction,
    Script,
}

impl Engine {
    /// Runs a command and stages its effects, which the caller must `commit`. If it blocks, its
    /// client is left waiting, and the result says so.
    #[inline]
    pub(crate) fn execute(
        &mut self,
        id: ClientId,
        command: &'static Command,
        args: Args<'_>,
        wire: Option<&[u8]>,
        reply: &mut Reply,
        nesting: Nesting,
    ) -> bool {
        let (started, mark) = (self.clock.ticks, reply.mark());
        self.observe_keyspace();
        if self.config.is_quorum && command.needs_confirmation(args) {
            self.clients[id].has_seen_data = true;
        }
        let outcome = match command.handler {
            Handler::Data(run) => self.run_on_data(id, command, run, (args, wire), reply, nesting),
            Handler::Server(run) => {
                run(&mut Session { engine: self, id, command, reply, nesting }, args).map(|()| None)
            }
            Handler::Help | Handler::Container => {
                crate::commands::write_help(command.parent().unwrap_or(command), reply);
                Ok(None)
            }
        };
        self.publish_changes(Some(id));
        let is_blocked = matches!(outcome, Ok(Some(_)));
        let has_failed = outcome.is_err();
        match outcome {
            Ok(None) => {}
            Ok(Some(_)) if nesting == Nesting::Retry => {}
            Ok(Some(block)) => self.block_on_keys(id, command, block),
            // A script may expect the error, even one that is being replayed.
            Err(error) if nesting == Nesting::Script => {
                reply.rewind(mark);
                self.write_error(&error, reply);
            }
            Err(error) => {
                reply.rewind(mark);
                self.fail(id, args, &error, reply);
            }
        }
        let elapsed = self.clock.split(started);
        if nesting != Nesting::Retry && !command.has(Flags::SKIP_MONITOR) {
            self.feed_monitors(id, command, args, nesting);
        }
        if !is_blocked {
            self.stats.count_command(command, elapsed, has_failed);
            if self.clients[id].tracker.is_some() {
                self.remember_reads(id, command, args);
            }
            if self.config.latency_tracking {
                self.stats.commands[command.id].record(elapsed);
            }
            if self.may_be_slow(elapsed) && self.clients[id].peer != Peer::Log {
                self.note_duration(id, command, args, elapsed.into());
            }
        }
        is_blocked
    }

    #[inline]
    fn run_on_data(
        &mut self,
        id: ClientId,
        command: &'static Command,
        run: fn(&mut Call<'_>, Args<'_>) -> Outcome,
        (args, wire): (Args<'_>, Option<&[u8]>),
        reply: &mut Reply,
        nesting: Nesting,
    ) -> Outcome<Option<Box<Block>>> {
        let (view, may_block) = (self.view_for(id, command), self.may_block(id, nesting));
        let (db, writes) = (self.clients[id].db, self.keyspace.journal().writes());
        self.rewrite.is_wanted = self.records_effects();
        let mut call = Call {
            db: self.keyspace.db(db, view),
            reply,
            settings: self.config.for_commands(),
            tuning: &self.config.tuning,
            rewrite: &mut self.rewrite,
            may_block,
            block: None,
        };
        let outcome = run(&mut call, args).map(|()| call.block);
        self.stage_removals();
        if self.rewrite.commands > 0 {
            self.effects.stage_rewrite(db, &mut self.rewrite);
        } else if self.rewrite.is_wanted && self.keyspace.journal().writes() != writes {
            self.effects.stage(Some(db), args, wire);
        }
        if !self.replication.role.is_master()
            && command.has(Flags::WRITE)
            && view.expired == Expired::Remove
        {
            self.note_local_write(db, command, args);
        }
        outcome
    }

    #[inline]
    fn view_for(&self, id: ClientId, command: &Command) -> View {
        let (client, is_write) = (&self.clients[id], command.has(Flags::WRITE));
        let expired = match client.peer {
            Peer::Master | Peer::Log => Expired::Keep,
            _ if is_write => Expired::Remove,
            _ => self.reader_view().expired,
        };
        let touch = !client.no_touch || command.has(Flags::TOUCHES);
        View { now: self.clock.now, expired, touch, count: !is_write }
    }

    /// How the server's own lookups see the keyspace.
    #[inline]
    pub(crate) fn reader_view(&self) -> View {
        View::internal(
            self.clock.now,
            if self.may_remove_keys() { Expired::Remove } else { Expired::Hide },
        )
    }

    /// A replica leaves expiry to its master, and a pause promises that the stream stands still.
    #[inline]
    pub(super) fn may_remove_keys(&self) -> bool {
        self.replication.role.is_master() && !self.is_paused(PauseScope::Writes)
    }

    #[inline]
    pub(crate) fn may_block(&self, id: ClientId, nesting: Nesting) -> bool {
        matches!(nesting, Nesting::Top | Nesting::Retry) && self.clients[id].peer == Peer::Normal
    }

    pub(crate) fn write_error(&mut self, error: &Error, reply: &mut Reply) {
        self.stats.count_error(error.code());
        reply.error(error.text());
    }

    /// Answers a command with an error. On a replication link nobody would read it, so it is logged.
    #[cold]
    pub(super) fn fail(&mut self, id: ClientId, args: Args<'_>, error: &Error, reply: &mut Reply) {
        self.write_error(error, reply);
        let (us, them) = match self.clients[id].peer {
            Peer::Normal => return,
            Peer::Master => ("replica", "master"),
            Peer::Replica => ("master", "replica"),
            Peer::Log => ("server", "AOF-loading-client"),
        };
        tracing::warn!(
            "== CRITICAL == This {us} is sending an error to its {them}: '{error}' after processing the command '{}'",
            args[0].shown().to_lowercase()
        );
        self.stats.unexpected_errors += 1;
        if self.clients[id].peer == Peer::Replica {
            return self.close_client(id, Closing::Now);
        }
        if self.clients[id].peer == Peer::Master {
            self.note_skipped_command(id);
        }
        let must_exit = match (self.config.on_replay_error, self.clients[id].peer) {
            (OnReplayError::Ignore, _) => false,
            // A replica's own writes may be why the command failed.
            (_, Peer::Master) => self.config.replica_read_only,
            (behavior, _) => behavior == OnReplayError::Exit,
        };
        if must_exit {
            tracing::warn!("Exiting, as propagation-error-behavior asks");
            self.exit(1);
        }
    }
}
