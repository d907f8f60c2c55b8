//! What the interpreter asks of the server, and what it tells it.

use picket_resp::Reply;

/// Watches any Lua code, including a library while it loads.
pub trait Supervisor {
    /// Called about every 100,000 instructions, and whenever a coroutine is created.
    fn poll(&mut self) -> Verdict;

    /// `redis.log`. The message is the script's own text.
    fn log(&mut self, level: LogLevel, message: &[u8]);
}

/// The server, as a running script sees it.
pub trait Host: Supervisor {
    /// Runs a command, and writes exactly one reply. `args` is never empty. `reply` is empty, and has
    /// the protocol that the script chose. A refusal is an error reply like any other.
    fn call(&mut self, args: &[&[u8]], targets: Targets, reply: &mut Reply);

    /// `redis.acl_check_cmd`. `args` is never empty.
    fn permission(&mut self, args: &[&[u8]]) -> Permission;
}

/// The answer to a poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Let the code go on.
    Continue,
    /// End it. The code cannot catch this, and the host hears nothing more from it.
    Kill,
}

/// Whether the script's user may run a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    /// It may.
    Granted,
    /// It may not.
    Denied,
    /// No command has that name.
    UnknownCommand,
    /// The command cannot take that many arguments.
    WrongArity,
}

/// The level of a `redis.log` message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    /// `redis.LOG_DEBUG`.
    Debug,
    /// `redis.LOG_VERBOSE`.
    Verbose,
    /// `redis.LOG_NOTICE`.
    Notice,
    /// `redis.LOG_WARNING`.
    Warning,
}

bitflags::bitflags! {
    /// Where a command's effects go, as chosen with `redis.set_repl`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Targets: u8 {
        /// The append-only file.
        const AOF = 1;
        /// The replicas.
        const REPLICAS = 2;
    }
}

/// What kind of reply a run wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Anything but an error.
    Value,
    /// An error that came from [`Host::call`], so the host has seen and counted it already.
    CommandError,
    /// An error of the script's own.
    ScriptError,
    /// The error for a script that a poll ended.
    Killed,
}
