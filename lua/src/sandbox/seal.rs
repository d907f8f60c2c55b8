//! Read-only tables. Lua 5.1 has none, so scripts get an empty proxy that forwards reads and refuses
//! writes. The registry maps each proxy to its contents, for the functions that bypass metatables.

use crate::context::Context;
use crate::vm::{Fault, Result, Return, Slot, Stack};

/// The registry's name for what `getmetatable` shows of a protected value.
const BLANK: &str = "blank";

pub(super) const READ_ONLY: &str = "Attempt to modify a readonly table";

/// Must come before any other use of this module.
pub(super) fn prepare(stack: &mut Stack) -> Result {
    let (registry, nothing) = (stack.push_registry()?, stack.push_table(0, 0)?);
    let blank = stack.push_table(0, 0)?;
    stack.set_field(registry, BLANK, |stack| stack.push_copy(blank))?;
    point(stack, blank, nothing)
}

/// Pushes a read-only view of `contents`.
pub(super) fn seal(stack: &mut Stack, contents: Slot) -> Result<Slot> {
    let proxy = stack.push_table(0, 0)?;
    point(stack, proxy, contents)?;
    Ok(proxy)
}

/// Makes `proxy` a read-only view of `contents`.
pub(super) fn point(stack: &mut Stack, proxy: Slot, contents: Slot) -> Result {
    let registry = stack.push_registry()?;
    let blank = stack.field(registry, BLANK)?;
    let metatable = stack.push_table(0, 3)?;
    stack.set_field(metatable, "__index", |stack| stack.push_copy(contents))?;
    stack.set_field(metatable, "__newindex", |stack| stack.push_native(refuse))?;
    stack.set_field(metatable, "__metatable", |stack| stack.push_copy(blank))?;
    stack.set_metatable(proxy);
    stack.push_copy(proxy)?;
    stack.push_copy(contents)?;
    stack.set(registry)?;
    stack.truncate(registry - 1);
    Ok(())
}

/// Pushes the contents of a value that is a proxy. Scripts must never get hold of them.
pub(super) fn contents(stack: &mut Stack, value: Slot) -> Result<Option<Slot>> {
    if stack.top() < value || stack.metatable(value)?.is_none() {
        return Ok(None);
    }
    let registry = stack.push_registry()?;
    stack.push_copy(value)?;
    let contents = stack.get(registry)?;
    // The registry also has strings for keys, and strings have a metatable.
    Ok((stack.bytes(value).is_none() && stack.is_true(contents)).then_some(contents))
}

/// Makes it an error to read a name that `table` lacks.
pub(super) fn make_strict(stack: &mut Stack, table: Slot) -> Result {
    let metatable = stack.push_table(0, 1)?;
    stack.set_field(metatable, "__index", |stack| stack.push_native(missing))?;
    stack.set_metatable(table);
    Ok(())
}

fn refuse(_: &mut Stack, _: &mut Context) -> Result<Return> {
    Err(Fault::new(READ_ONLY))
}

fn missing(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let name = String::from_utf8_lossy(stack.bytes_argument(2)?);
    Err(Fault::new(format!("Script attempted to access nonexistent global variable '{name}'")))
}
