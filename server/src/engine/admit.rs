//! The reasons not to run a request, in the order in which Redis tries them.

use picket_commands::{Args, Error, Flags, Outcome};
use picket_daemon::acl::Context;
use picket_daemon::http;
use picket_resp::Reply;

use super::{Engine, Reason};
use crate::client::{ClientId, Closing, Peer};
use crate::dispatch::Command;

const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const NO_MAJORITY: Error = Error::fixed(
    "NOREPLICAS Not enough voters to confirm anything. See picket_waiting_for in INFO.",
);
const STANDING_BY: Error = Error::fixed(
    "MASTERDOWN This server was a master, and waits for a sentinel to give it a role.",
);
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");

const DEBUG_DISABLED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
     run it from a local connection, otherwise you need to set this option in the configuration \
     file, and then restart the server.",
);

pub(super) enum Verdict {
    Run(&'static Command),
    /// Refused, or queued in a transaction.
    Answered,
    /// Clients are paused.
    Postponed,
}

/// The flags of what a request amounts to: its command or, for `EXEC`, all that were queued.
#[derive(Clone, Copy)]
pub(crate) struct Demands {
    of_any: Flags,
    of_all: Flags,
}

impl Demands {
    #[inline]
    fn and(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self {
            of_any: self.of_any.union(other.of_any),
            of_all: self.of_all.intersection(other.of_all),
        })
    }
}

impl Engine {
    #[inline]
    pub(super) fn admit(&mut self, id: ClientId, args: Args<'_>, reply: &mut Reply) -> Verdict {
        let resolved = if self.clients[id].peer.replays() {
            self.names.resolve_replayed(args)
        } else {
            self.names.resolve(args)
        };
        let command = resolved.as_ref().ok().copied();
        self.clients[id].last_command = command;
        let (command, demands) =
            match resolved.and_then(|command| Ok((command, self.check(id, command, args)?))) {
                Ok(admitted) => admitted,
                Err(error) => {
                    self.refuse(id, command, args, error, reply);
                    return Verdict::Answered;
                }
            };
        if let Some(until) = self.paused_until(id, demands) {
            self.start_waiting(id, Reason::Paused, until);
            return Verdict::Postponed;
        }
        match &mut self.clients[id].transaction {
            Some(transaction) if !command.has(Flags::IMMEDIATE) => {
                if !transaction.has_failed {
                    transaction.demands = Some(demands.and(transaction.demands));
                    transaction.bytes +=
                        args.iter().map(|arg| arg.len() + size_of::<Vec<u8>>()).sum::<usize>();
                    transaction
                        .queue
                        .push((command, args.iter().map(|arg| arg.to_vec()).collect()));
                }
                reply.status("QUEUED");
                Verdict::Answered
            }
            _ => Verdict::Run(command),
        }
    }

    #[inline]
    fn demands(&self, id: ClientId, command: &Command, args: Args<'_>) -> Demands {
        let flags = match command.has(Flags::RUNS_SCRIPT) {
            true => self.script_flags(command, args),
            false => command.flags,
        };
        let transaction =
            self.clients[id].transaction.as_ref().filter(|_| command.has(Flags::RUNS_QUEUE));
        Demands { of_any: flags, of_all: flags }.and(transaction.and_then(|queued| queued.demands))
    }

    #[inline]
    fn check(&mut self, id: ClientId, command: &Command, args: Args<'_>) -> Outcome<Demands> {
        if !command.accepts(args.len()) {
            return Err(Error::arity(&command.full_name));
        }
        let (client, demands) = (&self.clients[id], self.demands(id, command, args));
        let Demands { of_any, of_all } = demands;
        if client.peer.replays() {
            return Ok(demands);
        }
        if command.has(Flags::PROTECTED)
            && !self.config.enable_debug_command.includes(client.socket.remote.is_local())
        {
            return Err(DEBUG_DISABLED);
        }

        let is_queued = client.transaction.is_some() && !command.has(Flags::IMMEDIATE);
        if is_queued && command.has(Flags::NO_MULTI) {
            return Err(Error::new("Command not allowed inside a transaction"));
        }
        let context = if is_queued { Context::Transaction } else { Context::TopLevel };
        self.check_access(id, command, args, context)?;
        match &self.scripting.running {
            Some(_) if command.has(Flags::ALLOW_BUSY) => {}
            // A sentinel takes `BUSY` for a fault, and a slow script in the log is none.
            Some(_) if self.persistence.is_replaying && !of_all.contains(Flags::LOADING) => {
                return Err(Error::LOADING);
            }
            Some(running) => return Err(running.busy_error()),
            None => self.is_out_of_memory = !self.make_room(),
        }
        // Queueing takes memory too, whatever is queued.
        if self.is_out_of_memory && (is_queued || of_any.contains(Flags::DENY_OOM)) {
            return Err(Error::OUT_OF_MEMORY);
        }
        let client = &self.clients[id];
        if of_any.contains(Flags::WRITE) {
            self.check_writable()?;
        } else if self.persistence.has_trouble() && command.has(Flags::HEALTH_CHECK) {
            self.check_disk()?;
        }
        if client.is_subscriber && !client.outbox.is_resp3() && !command.has(Flags::SUBSCRIBED) {
            return Err(Error::new(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                 are allowed in this context",
                command.full_name
            )));
        }
        if self.is_stalled()
            && (command.needs_confirmation(args)
                || (command.has(Flags::RUNS_QUEUE) && self.watches.has_any(id))
                || of_any.intersects(Flags::WRITE | Flags::READ_ONLY | Flags::RUNS_SCRIPT))
        {
            return Err(NO_MAJORITY);
        }
        if self.standby().is_some() && of_any.intersects(Flags::READ_ONLY | Flags::RUNS_SCRIPT) {
            return Err(STANDING_BY);
        }
        if self.refuses_stale_reads() && !of_all.contains(Flags::STALE) {
            return Err(Error::MASTER_DOWN);
        }
        if self.persistence.is_unavailable() && !of_all.contains(Flags::LOADING) {
            return Err(Error::LOADING);
        }
        if (client.peer == Peer::Replica || client.is_monitor)
            && of_any.intersects(
                Flags::WRITE | Flags::READ_ONLY | Flags::MAY_REPLICATE | Flags::RUNS_SCRIPT,
            )
        {
            return Err(Error::new("Replica can't interact with the keyspace"));
        }
        Ok(demands)
    }

    /// Whether a client's write can be taken now.
    #[inline]
    pub(crate) fn check_writable(&self) -> Outcome {
        self.check_disk()?;
        if !self.replication.role.is_master() {
            // A server that may be promoted on the strength of its offset must hold just that data.
            let is_writable = !self.config.replica_read_only
                && !self.config.is_quorum
                && self.standby().is_none();
            return if is_writable { Ok(()) } else { Err(READ_ONLY) };
        }
        match self.good_replicas() {
            Some(good) if good < self.config.min_replicas_to_write as usize => Err(NO_REPLICAS),
            _ => Ok(()),
        }
    }

    /// If the command must wait for a pause to end, when that will be, if it is known.
    #[inline]
    fn paused_until(&self, id: ClientId, demands: Demands) -> Option<Option<std::time::Instant>> {
        if self.pauses.is_empty() || matches!(self.clients[id].peer, Peer::Replica | Peer::Log) {
            return None;
        }
        self.pauses.holding(
            demands.of_any.intersects(Flags::WRITE | Flags::MAY_REPLICATE),
            self.clock.instant,
        )
    }

    #[cold]
    fn refuse(
        &mut self,
        id: ClientId,
        command: Option<&'static Command>,
        args: Args<'_>,
        mut error: Error,
        reply: &mut Reply,
    ) {
        if command.is_none() && http::is_mistaken_for_command(args[0]) {
            tracing::debug!(
                "Dropped a connection that sent HTTP: {}",
                self.clients[id].socket.remote
            );
            return self.close_client(id, Closing::Now);
        }
        if let Some(command) = command {
            self.stats.commands[command.id].rejected += 1;
        }
        if command.is_some_and(|command| command.has(Flags::RUNS_QUEUE)) {
            self.end_transaction(id);
            let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
            error = Error::coded(format!("EXECABORT Transaction discarded because of: {cause}"));
        } else if let Some(transaction) = &mut self.clients[id].transaction {
            transaction.has_failed = true;
        }
        self.fail(id, args, &error, reply);
    }
}
