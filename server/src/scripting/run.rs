//! Starting a script, and ending it.

use std::time::{Duration, Instant};

use picket_commands::args::Arg;
use picket_commands::{Args, Error, Flags, Outcome};
use picket_lua::{Flags as Declared, Host, Outcome as Ending, Retention};

use super::host::ScriptHost;
use crate::dispatch::{Command, Session};
use crate::engine::Engine;

/// What a command's first argument is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Body,
    Digest,
    FunctionName,
}

impl Source {
    fn of(command: &Command) -> Self {
        match command.name {
            "eval" | "eval_ro" => Self::Body,
            "evalsha" | "evalsha_ro" => Self::Digest,
            _ => Self::FunctionName,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Script,
    Function,
}

/// The script that is running, as other clients' callbacks see it.
pub(crate) struct Running {
    pub(crate) kind: Kind,
    pub(crate) started: Instant,
    /// Its request, once it has passed `busy-reply-threshold`.
    pub(crate) busy_with: Option<Vec<Vec<u8>>>,
    /// What `TIME` told it, which stands for the whole run.
    pub(crate) time: Option<Duration>,
    pub(super) next_handover: Instant,
    pub(super) is_replayed: bool,
    /// From then on it cannot be killed, or be refused a write: it would be left half done.
    pub(super) has_written: bool,
    pub(super) is_killed: bool,
}

impl Running {
    /// What other clients are told.
    pub(crate) fn busy_error(&self) -> Error {
        Error::fixed(match self.kind {
            Kind::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Kind::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

impl Engine {
    /// A script command's flags, with those that its script declares.
    pub(crate) fn script_flags(&self, command: &Command, args: Args<'_>) -> Flags {
        let scripting = &self.scripting;
        let declared = match Source::of(command) {
            Source::Body => Declared::of_script(args[1]).ok(),
            Source::Digest => {
                scripting.scripts.as_ref().and_then(|all| Some(all.find(args[1])?.flags))
            }
            Source::FunctionName => {
                scripting.libraries.as_ref().and_then(|all| Some(all.find(args[1])?.flags))
            }
        };
        let Some(declared) = declared.filter(|flags| !flags.contains(Declared::NO_SHEBANG)) else {
            return command.flags;
        };
        let writes = !declared.contains(Declared::NO_WRITES);
        let mut flags = command.flags - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, writes);
        flags.set(Flags::DENY_OOM, writes && !declared.contains(Declared::ALLOW_OOM));
        flags.set(Flags::STALE, declared.contains(Declared::ALLOW_STALE));
        flags
    }

    pub(crate) fn kill_script(&mut self, kind: Kind) -> Outcome {
        match &mut self.scripting.running {
            None => Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
            Some(Running { is_replayed: true, .. }) => Err(Error::fixed(
                "UNKILLABLE The busy script was sent by a master instance in the context of \
                 replication and cannot be killed.",
            )),
            Some(Running { has_written: true, .. }) => Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. \
                 You can either wait the script termination or kill the server in a hard way using \
                 the SHUTDOWN NOSAVE command.",
            )),
            Some(running) if running.kind != kind => Err(running.busy_error()),
            Some(running) => {
                running.is_killed = true;
                Ok(())
            }
        }
    }
}

impl Session<'_> {
    /// Runs `EVAL`, `FCALL` or one of their variants.
    pub(crate) fn run_script(&mut self, args: Args<'_>) -> Outcome {
        let Self { engine, id, command, nesting, reply } = self;
        let (id, command, source) = (*id, *command, Source::of(command));
        // Monitors see the script before its commands.
        engine.feed_monitors(id, command, args, *nesting);
        let start = reply.mark();
        let ending = if source == Source::FunctionName {
            engine.with_libraries(id, |engine, libraries| {
                let function =
                    libraries.find(args[1]).ok_or(Error::fixed("ERR Function not found"))?;
                let count = args[2].int_or(i64::MIN..=i64::MAX, "Bad number of keys provided")?;
                let (keys, rest) = split_keys(count, &args[3..])?;
                ScriptHost::new(engine, id, command, args, function.flags)
                    .run(Kind::Function, |host| libraries.run(&function, keys, rest, host, reply))
            })
        } else {
            let (keys, rest) = split_keys(args[2].int()?, &args[3..])?;
            engine.with_scripts(id, |engine, scripts| {
                let script = match source {
                    Source::Body => scripts
                        .load(args[1], Retention::WhileThereIsRoom)
                        .map_err(super::script_error)?,
                    _ => scripts.find(args[1]).ok_or(NO_SCRIPT)?,
                };
                ScriptHost::new(engine, id, command, args, script.flags)
                    .run(Kind::Script, |host| scripts.run(&script, keys, rest, host, reply))
            })
        }?;
        engine.stats.commands[command.id].failed += u64::from(ending != Ending::Value);
        if matches!(ending, Ending::ScriptError | Ending::Killed) {
            let code = reply.since(start)[1..].split(u8::is_ascii_whitespace).next();
            engine.stats.count_error(&code.unwrap_or_default().shown());
        }
        Ok(())
    }
}

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn split_keys<'a>(count: i64, args: Args<'a>) -> Outcome<(Args<'a>, Args<'a>)> {
    let count =
        usize::try_from(count).map_err(|_| Error::new("Number of keys can't be negative"))?;
    args.split_at_checked(count)
        .ok_or_else(|| Error::new("Number of keys can't be greater than number of args"))
}

impl ScriptHost<'_> {
    fn run(mut self, kind: Kind, script: impl FnOnce(&mut dyn Host) -> Ending) -> Outcome<Ending> {
        self.admit_script()?;
        let client = &self.engine.clients[self.id];
        let (db, is_replayed) = (client.db, client.peer.replays());
        self.engine.scripting.running = Some(Running {
            kind,
            started: self.engine.clock.instant,
            busy_with: None,
            time: None,
            next_handover: self.engine.clock.instant,
            is_replayed,
            has_written: false,
            is_killed: false,
        });
        let ending = script(&mut self);
        if self.running().busy_with.is_some() {
            self.engine.dismiss_callbacks();
        }
        self.engine.scripting.running = None;
        self.engine.clients[self.id].db = db;
        Ok(ending)
    }
}
