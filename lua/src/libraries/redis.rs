//! `redis`, also known as `server`: a script's way to the host.

use picket_resp::Protocol;
use picket_resp::number::Digits;
use smallvec::SmallVec;

use super::{add, one, push_library};
use crate::context::Context;
use crate::convert::{from_reply, push_wrapped};
use crate::sandbox::Dialect;
use crate::vm::{Fault, Kind, Native, Result, Return, Slot, Stack};
use crate::{LogLevel, Permission, Sha, Targets};

const VERSION: &str = "7.2.4";
const VERSION_NUMBER: u32 = 0x07_02_04;

const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

const TARGETS: [(&str, Targets); 5] = [
    ("REPL_NONE", Targets::empty()),
    ("REPL_AOF", Targets::AOF),
    ("REPL_SLAVE", Targets::REPLICAS),
    ("REPL_REPLICA", Targets::REPLICAS),
    ("REPL_ALL", Targets::all()),
];

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", |stack, context| call(stack, context, OnError::Raise)),
    ("pcall", |stack, context| call(stack, context, OnError::Return)),
    ("acl_check_cmd", acl_check_cmd),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("set_repl", set_repl),
    ("setresp", set_resp),
    ("sha1hex", sha1_hex),
];

/// Scripts always replicate as effects, and there is no debugger.
const EVAL_ONLY: &[(&str, Native)] = &[
    ("replicate_commands", |stack, _| one(stack.push_bool(true))),
    ("breakpoint", |stack, _| one(stack.push_bool(false))),
    ("debug", |_, _| Ok(Return::Values(0))),
];

/// The part that a library also has while it loads.
pub(crate) fn open_common(stack: &mut Stack) -> Result<Slot> {
    let table = push_library(stack, &[("log", log)])?;
    for (number, (name, _)) in LOG_LEVELS.into_iter().enumerate() {
        stack.set_field(table, name, |stack| stack.push_number(number as f64))?;
    }
    stack.set_field(table, "REDIS_VERSION", |stack| stack.push_bytes(VERSION))?;
    stack
        .set_field(table, "REDIS_VERSION_NUM", |stack| stack.push_number(VERSION_NUMBER.into()))?;
    Ok(table)
}

pub(crate) fn open(stack: &mut Stack, dialect: Dialect) -> Result<Slot> {
    let table = open_common(stack)?;
    add(stack, table, FUNCTIONS)?;
    if dialect == Dialect::Eval {
        add(stack, table, EVAL_ONLY)?;
    }
    for (name, targets) in TARGETS {
        stack.set_field(table, name, |stack| stack.push_number(targets.bits().into()))?;
    }
    Ok(table)
}

fn push_error(stack: &mut Stack, message: &str) -> Result<Slot> {
    push_wrapped(stack, "err", |stack| stack.push_bytes(format!("ERR {message}")))
}

/// This library's errors are tables, which carry no position.
pub(crate) fn raise(stack: &mut Stack, message: &str) -> Fault {
    push_error(stack, message).err().unwrap_or(Fault::Thrown)
}

/// Lends the arguments to `use_them` as the words of a command.
fn with_command<T>(
    stack: &Stack,
    use_them: impl FnOnce(&[&[u8]]) -> T,
) -> std::result::Result<T, &'static str> {
    let slots = 1..=stack.argument_count();
    if slots.is_empty() {
        return Err("Please specify at least one argument for this redis lib call");
    }
    // Lua's own conversion would keep only 14 digits.
    let numbers = slots.clone().filter(|&slot| stack.kind(slot) == Kind::Number);
    let numbers: SmallVec<[Digits; 4]> = numbers.map(|slot| digits(stack.number(slot))).collect();
    let mut numbers = numbers.iter();
    let mut words = SmallVec::<[&[u8]; 8]>::new();
    for slot in slots {
        let word = match stack.kind(slot) {
            Kind::Number => numbers.next().map(|digits| &**digits),
            _ => stack.bytes(slot),
        };
        words.push(word.ok_or("Lua redis lib command arguments must be strings or integers")?);
    }
    Ok(use_them(&words))
}

fn digits(number: f64) -> Digits {
    if number == 0.0 { Digits::of(0) } else { Digits::of_f64(number) }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnError {
    Raise,
    Return,
}

fn call(stack: &mut Stack, context: &mut Context, on_error: OnError) -> Result<Return> {
    ensure_alive(stack)?;
    let Context { purpose, reply, targets, .. } = context;
    let host = purpose.host()?;
    reply.buffer().clear();
    let failed = match with_command(stack, |command| host.call(command, *targets, reply)) {
        Ok(()) => {
            from_reply(stack, &mut reply.as_bytes())?;
            reply.as_bytes().starts_with(b"-")
        }
        Err(message) => push_error(stack, message).map(|_| true)?,
    };
    if failed && on_error == OnError::Raise { Err(Fault::Thrown) } else { Ok(Return::Values(1)) }
}

/// A kill inside a coroutine takes a moment to reach the code that resumed it.
fn ensure_alive(stack: &Stack) -> Result {
    if stack.is_killed() { Err(Fault::new("killed")) } else { Ok(()) }
}

fn acl_check_cmd(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    ensure_alive(stack)?;
    let host = context.purpose.host()?;
    let message = match with_command(stack, |command| host.permission(command)) {
        Ok(Permission::Granted) => return one(stack.push_bool(true)),
        Ok(Permission::Denied) => return one(stack.push_bool(false)),
        Ok(Permission::UnknownCommand) => "Invalid command passed to redis.acl_check_cmd()",
        Ok(Permission::WrongArity) => "Wrong number of args for redis.acl_check_cmd()",
        Err(message) => message,
    };
    Err(raise(stack, message))
}

fn sole_string<'a>(stack: &Stack<'a>) -> Option<&'a [u8]> {
    let is_sole = stack.argument_count() == 1 && stack.kind(1) == Kind::String;
    stack.bytes_argument(1).ok().filter(|_| is_sole)
}

/// A text of one word gets the code `ERR`.
fn error_reply(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let Some(text) = sole_string(stack) else {
        return one(push_error(stack, "wrong number or type of arguments"));
    };
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    one(push_wrapped(stack, "err", |stack| stack.push_bytes([code, &text[..end]].concat())))
}

fn status_reply(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    one(match sole_string(stack) {
        Some(_) => push_wrapped(stack, "ok", |stack| stack.push_copy(1)),
        None => push_error(stack, "wrong number or type of arguments"),
    })
}

fn sha1_hex(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    if stack.argument_count() != 1 {
        return Err(raise(stack, "wrong number of arguments"));
    }
    let sha = Sha::of(stack.bytes_argument(1).unwrap_or_default());
    one(stack.push_bytes(sha.as_str()))
}

fn set_repl(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    if stack.argument_count() != 1 {
        return Err(raise(stack, "redis.set_repl() requires one argument."));
    }
    let targets = u8::try_from(stack.number(1) as i64).ok().and_then(Targets::from_bits);
    let invalid = "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
    context.targets = targets.ok_or_else(|| raise(stack, invalid))?;
    Ok(Return::Values(0))
}

fn set_resp(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    if stack.argument_count() != 1 {
        return Err(raise(stack, "redis.setresp() requires one argument."));
    }
    context.reply.set_protocol(match stack.number(1) as i64 {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(raise(stack, "RESP version must be 2 or 3.")),
    });
    Ok(Return::Values(0))
}

fn log(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    ensure_alive(stack)?;
    if stack.argument_count() < 2 {
        return Err(raise(stack, "redis.log() requires two arguments or more."));
    }
    let Ok(level) = stack.int_argument(1) else {
        return Err(raise(stack, "First argument must be a number (log level)."));
    };
    let Some(&(_, level)) = LOG_LEVELS.get(level as usize) else {
        return Err(raise(stack, "Invalid debug level."));
    };
    let words = (2..=stack.argument_count()).filter_map(|slot| stack.bytes_argument(slot).ok());
    let words: Vec<&[u8]> = words.collect();
    stack.afford(words.iter().map(|word| word.len()).sum())?;
    if let Some(supervisor) = context.supervisor() {
        supervisor.log(level, &words.join(&b' '));
    }
    Ok(Return::Values(0))
}
