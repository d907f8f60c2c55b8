//! The server as a running script sees it: which commands it may call, and when it is busy.

use std::time::Duration;

use picket_commands::args::Arg;
use picket_commands::{Args, Error, Flags, Outcome, has_block_option};
use picket_daemon::acl::Context;
use picket_lua::{Flags as Declared, Host, LogLevel, Permission, Supervisor, Targets, Verdict};
use picket_resp::Reply;

use super::Running;
use crate::client::ClientId;
use crate::dispatch::Command;
use crate::engine::{Engine, Nesting, attempt};

const HANDOVER_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct ScriptHost<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) id: ClientId,
    /// The command that runs the script, and its request.
    command: &'static Command,
    args: Args<'a>,
    declared: Declared,
}

impl<'a> ScriptHost<'a> {
    pub(super) fn new(
        engine: &'a mut Engine,
        id: ClientId,
        command: &'static Command,
        args: Args<'a>,
        declared: Declared,
    ) -> Self {
        Self { engine, id, command, args, declared }
    }

    pub(super) fn running(&mut self) -> &mut Running {
        self.engine.scripting.running.as_mut().expect("a host is used only while its script runs")
    }

    fn is_replayed(&self) -> bool {
        self.engine.clients[self.id].peer.replays()
    }

    /// In a transaction, things may have changed since the request was admitted.
    pub(super) fn admit_script(&self) -> Outcome {
        if self.is_replayed() {
            return Ok(());
        }
        if self.engine.refuses_stale_reads() && !self.declared.contains(Declared::ALLOW_STALE) {
            return Err(Error::MASTER_DOWN);
        }
        match self.declared.intersects(Declared::NO_WRITES | Declared::NO_SHEBANG) {
            true => Ok(()),
            false if self.command.has(Flags::READ_ONLY) => {
                Err(Error::new("Can not execute a script with write flag using *_ro command."))
            }
            false => self.engine.check_writable(),
        }
    }

    fn admit_call(&mut self, command: &Command, args: Args<'_>, targets: Targets) -> Outcome {
        if !command.accepts(args.len()) {
            return Err(Error::new("Wrong number of args calling Redis command from script"));
        }
        // What can run both in a load and in a transaction leaves the data and the libraries alone.
        let is_allowed_debug = self.engine.scripting.allows_debug
            && command.has(Flags::ADMIN)
            && command.has(Flags::LOADING)
            && !command.has(Flags::NO_MULTI);
        if command.has(Flags::NO_SCRIPT) && !is_allowed_debug {
            return Err(Error::new("This Redis command is not allowed from script"));
        }
        if self.running().is_killed {
            return Err(Error::new("Script killed by user"));
        }
        if self.is_replayed() {
            return Ok(());
        }
        if self.engine.refuses_stale_reads() && !command.has(Flags::STALE) {
            return Err(Error::new("Can not execute the command on a stale replica"));
        }
        self.engine.check_access(self.id, command, args, Context::Script).map_err(|denial| {
            Error::new(format_args!("ACL failure in script: {}", denial.message()))
        })?;
        if command.name.starts_with("xread") && has_block_option(args) {
            let name = args[0].shown();
            return Err(Error::new(format_args!(
                "{name} command is not allowed with BLOCK option from scripts"
            )));
        }
        if command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            self.admit_write(command, targets)?;
        }
        Ok(())
    }

    fn admit_write(&mut self, command: &Command, targets: Targets) -> Outcome {
        if self.command.has(Flags::READ_ONLY) || self.declared.contains(Declared::NO_WRITES) {
            return Err(Error::new("Write commands are not allowed from read-only scripts."));
        }
        if !command.has(Flags::WRITE) {
            return Ok(());
        }
        if self.engine.config.is_quorum && !targets.is_all() {
            return Err(Error::new(
                "Under quorum durability, redis.set_repl cannot withhold a write",
            ));
        }
        if !self.running().has_written {
            self.engine.check_writable()?;
            // A script with flags was judged as a whole.
            let is_judged_by_command = self.declared.contains(Declared::NO_SHEBANG);
            if is_judged_by_command && command.has(Flags::DENY_OOM) && self.engine.is_out_of_memory
            {
                return Err(Error::OUT_OF_MEMORY);
            }
        }
        self.running().has_written = true;
        Ok(())
    }

    /// Past `busy-reply-threshold`, lets other clients in.
    fn attend_to_others(&mut self) {
        let clock = &mut self.engine.clock;
        clock.split(clock.ticks);
        let (now, threshold) = (clock.instant, self.engine.config.busy_threshold);
        let (args, running) = (self.args, self.running());
        let elapsed = now - running.started;
        if running.busy_with.is_none() {
            if threshold == 0 || elapsed < Duration::from_millis(threshold) {
                return;
            }
            running.busy_with = Some(args.iter().map(|arg| arg.to_vec()).collect());
            tracing::warn!(
                "Slow script detected: still in execution after {} milliseconds. Other clients now get BUSY.",
                elapsed.as_millis()
            );
            self.engine.invite_callbacks();
        }
        if now >= self.running().next_handover {
            self.running().next_handover = now + HANDOVER_PERIOD;
            Engine::hand_over_tasks();
        }
        self.engine.run_callbacks();
    }
}

impl Supervisor for ScriptHost<'_> {
    fn poll(&mut self) -> Verdict {
        self.attend_to_others();
        if self.running().is_killed { Verdict::Kill } else { Verdict::Continue }
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        log(level, message);
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, args: &[&[u8]], targets: Targets, reply: &mut Reply) {
        self.attend_to_others();
        let Ok(command) = self.engine.names.resolve(args) else {
            let unknown = Error::new("Unknown Redis command called from script");
            return self.engine.write_error(&unknown, reply);
        };
        if let Err(error) = self.admit_call(command, args, targets) {
            self.engine.stats.commands[command.id].rejected += 1;
            return self.engine.write_error(&error, reply);
        }
        self.engine.effects.withheld_from = targets.complement();
        self.engine.execute(self.id, command, args, None, reply, Nesting::Script);
        self.engine.effects.withheld_from = Targets::empty();
    }

    fn permission(&mut self, args: &[&[u8]]) -> Permission {
        let user = self.engine.acl.user(self.engine.user_of(self.id));
        match self.engine.names.resolve(args) {
            Err(_) => Permission::UnknownCommand,
            Ok(command) if !command.accepts(args.len()) => Permission::WrongArity,
            Ok(command) if user.is_some_and(|user| user.check(&attempt(command, args)).is_ok()) => {
                Permission::Granted
            }
            Ok(_) => Permission::Denied,
        }
    }
}

pub(super) fn log(level: LogLevel, message: &[u8]) {
    let message = String::from_utf8_lossy(message);
    match level {
        LogLevel::Debug => tracing::trace!("{message}"),
        LogLevel::Verbose => tracing::debug!("{message}"),
        LogLevel::Notice => tracing::info!("{message}"),
        LogLevel::Warning => tracing::warn!("{message}"),
    }
}
