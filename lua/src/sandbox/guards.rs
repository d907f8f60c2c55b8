//! Checks in front of Lua's own functions, and replacements for those that no check makes safe.

use std::ffi::CString;

use super::seal::{self, READ_ONLY};
use crate::context::Context;
use crate::vm::{Fault, Kind, Native, Result, Return, Stack};

/// The registry's names for `next` as Lua has it, and as scripts do.
pub(super) const PLAIN_NEXT: &str = "plain next";
pub(super) const GUARDED_NEXT: &str = "guarded next";

/// Lua's limit on the values that one call can hold.
const MAX_RESULTS: i64 = 8000;

/// The matcher recurses, with no limit of its own, once for each repetition and bracket.
const MAX_PATTERN_DEPTH: usize = 500;

/// These never hand over to Lua's function of the same name.
pub(super) const REPLACED: &[(&str, Native)] = &[("loadstring", load_string), ("pairs", pairs)];

pub(super) const BASE: &[(&str, Native)] = &[
    ("collectgarbage", collect_garbage),
    ("next", reads_raw),
    ("rawget", reads_raw),
    ("rawset", writes_raw),
    ("setmetatable", writes_raw),
    ("unpack", unpack),
];

/// The others change only elements that exist, and a proxy has none.
pub(super) const TABLE: &[(&str, Native)] = &[("insert", writes_raw)];

pub(super) const STRING: &[(&str, Native)] = &[
    ("find", find),
    ("gfind", matches),
    ("gmatch", matches),
    ("gsub", matches),
    ("match", matches),
    ("rep", repeat),
];

fn writes_raw(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    match seal::contents(stack, 1)? {
        Some(_) => Err(Fault::new(READ_ONLY)),
        None => Ok(Return::Guarded),
    }
}

fn reads_raw(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    Ok(seal::contents(stack, 1)?.map_or(Return::Guarded, |_| Return::GuardedOnTop))
}

fn pairs(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    stack.require(1, Kind::Table)?;
    let next = seal::contents(stack, 1)?.map_or(PLAIN_NEXT, |_| GUARDED_NEXT);
    let registry = stack.push_registry()?;
    stack.field(registry, next)?;
    stack.push_copy(1)?;
    stack.push_nil()?;
    Ok(Return::Values(3))
}

/// Lua counts the results in an `int`, which a wide range overflows.
fn unpack(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    stack.require(1, Kind::Table)?;
    let first = stack.int_argument_or(2, 1)?;
    let last = stack.int_argument_or(3, stack.length(1) as i32)?;
    if i64::from(last) - i64::from(first) >= MAX_RESULTS || last == i32::MAX {
        return Err(Fault::new("too many results to unpack"));
    }
    Ok(Return::Guarded)
}

/// The collector's settings would outlast the script, so requests to change them do nothing.
fn collect_garbage(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    // Lua reads the option as a C string.
    let option = stack.bytes(1).and_then(|option| option.split(|&byte| byte == 0).next());
    if !matches!(option, Some(b"stop" | b"restart" | b"setpause" | b"setstepmul")) {
        return Ok(Return::Guarded);
    }
    stack.push_number(0.0)?;
    Ok(Return::Values(1))
}

fn load_string(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let source = stack.bytes_argument(1)?;
    let name = if stack.is_given(2) { stack.bytes_argument(2)? } else { source };
    // Messages show no more of a name than this.
    let name: Vec<u8> = name.iter().copied().take_while(|&byte| byte != 0).take(80).collect();
    let Err(fault) = stack.compile(source, &CString::new(name).unwrap_or_default()) else {
        return Ok(Return::Values(1));
    };
    stack.push_nil()?;
    stack.push_bytes(fault.text())?;
    Ok(Return::Values(2))
}

fn find(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    let plain = stack.is_given(4) && stack.is_true(4);
    if plain { Ok(Return::Guarded) } else { matches(stack, context) }
}

fn matches(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    // `gsub` can call itself through a script's function, with a large buffer in each frame.
    if !stack.can_recurse() {
        return Err(Fault::new("C stack overflow"));
    }
    let pattern = stack.bytes(2).unwrap_or_default();
    let depth = || pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if pattern.len() > MAX_PATTERN_DEPTH && depth() > MAX_PATTERN_DEPTH {
        return Err(Fault::new("pattern too complex"));
    }
    Ok(Return::Guarded)
}

/// Lua's own version takes a step for each repetition, even of an empty string.
fn repeat(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let piece = stack.bytes_argument(1)?;
    let count = stack.number_argument(2)? as usize;
    stack.afford(piece.len().saturating_mul(count))?;
    stack.push_bytes(piece.repeat(count))?;
    Ok(Return::Values(1))
}
