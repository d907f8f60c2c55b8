//! Builds the world that scripts see: a fixed list of names, none of which they can change.

mod guards;
mod seal;

use std::ffi::CStr;

use crate::context::Context;
use crate::libraries::{self, bit, cjson, cmsgpack, random, redis, structs};
use crate::registration;
use crate::vm::{Ending, Fault, Native, Ref, Result, Return, Slot, Stack};

const PRELUDE_NAME: &CStr = c"=sandbox";

/// The names that scripts inherit from Lua. Left out are those that reach files or the terminal,
/// change a function's environment, or make an object with a finalizer.
const INHERITED: &str = "_VERSION assert collectgarbage error gcinfo getmetatable ipairs load \
    loadstring next pairs pcall rawequal rawget rawset select setmetatable tonumber tostring type \
    unpack xpcall";

/// Which commands an interpreter serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Eval,
    Functions,
}

/// The tables and functions of a sandbox that its owner needs.
#[derive(Clone, Copy)]
pub(crate) struct Sandbox {
    /// The global names of running code.
    pub(crate) globals: Ref,
    /// The global names of a library while it loads.
    pub(crate) load_globals: Ref,
    /// Notes in the context where an error was raised.
    pub(crate) error_handler: Ref,
}

impl Sandbox {
    pub(crate) fn build(
        stack: &mut Stack,
        dialect: Dialect,
        context: &mut Context,
    ) -> Result<Self> {
        seal::prepare(stack)?;
        let stock = stack.push_globals()?;
        guard_stock_functions(stack, stock)?;
        let error_handler = stack.push_native(note_position)?;
        run_prelude(stack, stock, error_handler, context)?;
        protect_string_metatable(stack, stock)?;

        let globals = stack.push_table(0, 0)?;
        for name in INHERITED.split_whitespace() {
            stack.set_field(globals, name, |stack| stack.field(stock, name))?;
        }
        for name in ["coroutine", "math", "string", "table"] {
            let library = stack.field(stock, name)?;
            publish(stack, globals, &[name], library)?;
        }
        let ours: [(&str, libraries::Open); 4] = [
            ("bit", bit::open),
            ("cjson", cjson::open),
            ("cmsgpack", cmsgpack::open),
            ("struct", structs::open),
        ];
        for (name, open) in ours {
            let library = open(stack)?;
            publish(stack, globals, &[name], library)?;
        }
        let api = redis::open(stack, dialect)?;
        publish(stack, globals, &["redis", "server"], api)?;
        seal::make_strict(stack, globals)?;
        let view = seal::seal(stack, globals)?;
        stack.set_field(globals, "_G", |stack| stack.push_copy(view))?;
        stack.set_globals();

        let load_globals = stack.push_table(0, 0)?;
        let api = redis::open_common(stack)?;
        libraries::add(stack, api, &[("register_function", registration::register_function)])?;
        seal::make_strict(stack, api)?;
        publish(stack, load_globals, &["redis", "server"], api)?;
        seal::make_strict(stack, load_globals)?;

        let mut keep = |slot| stack.push_copy(slot).and_then(|_| stack.keep());
        Ok(Self {
            globals: keep(globals)?,
            load_globals: keep(load_globals)?,
            error_handler: keep(error_handler)?,
        })
    }
}

/// Makes `names` the global names of all code, compiled already or not.
pub(crate) fn expose(stack: &mut Stack, names: Ref) -> Result {
    let (view, names) = (stack.push_globals()?, stack.push_ref(names)?);
    seal::point(stack, view, names)
}

fn publish(stack: &mut Stack, globals: Slot, names: &[&str], library: Slot) -> Result {
    let view = seal::seal(stack, library)?;
    names.iter().try_for_each(|name| stack.set_field(globals, name, |stack| stack.push_copy(view)))
}

fn guard_stock_functions(stack: &mut Stack, stock: Slot) -> Result {
    let registry = stack.push_registry()?;
    stack.set_field(registry, guards::PLAIN_NEXT, |stack| stack.field(stock, "next"))?;
    let (table, string) = (stack.field(stock, "table")?, stack.field(stock, "string")?);
    for (library, guards) in
        [(stock, guards::BASE), (table, guards::TABLE), (string, guards::STRING)]
    {
        for &(name, guard) in guards {
            stack.set_field(library, name, |stack| {
                stack.field(library, name)?;
                stack.guard(guard)
            })?;
        }
    }
    stack.set_field(registry, guards::GUARDED_NEXT, |stack| stack.field(stock, "next"))?;
    libraries::add(stack, stock, guards::REPLACED)?;
    let math = stack.field(stock, "math")?;
    libraries::add(stack, math, random::FUNCTIONS)
}

fn run_prelude(stack: &mut Stack, stock: Slot, handler: Slot, context: &mut Context) -> Result {
    let poll: Native = |stack, context| stack.poll(context).map(|()| Return::Values(0));
    let is_killed: Native =
        |stack, _| stack.push_bool(stack.is_killed()).map(|_| Return::Values(1));
    let prelude = stack.compile(include_bytes!("prelude.lua"), PRELUDE_NAME)?;
    stack.push_copy(stock)?;
    stack.field(stock, "coroutine")?;
    stack.push_native(poll)?;
    stack.push_native(is_killed)?;
    match stack.call(prelude, handler, context) {
        Ending::Returned => Ok(()),
        _ => Err(Fault::Thrown),
    }
}

/// Strings are the only basic type with a metatable, and scripts cannot give one to another.
fn protect_string_metatable(stack: &mut Stack, stock: Slot) -> Result {
    let (library, shown) = (stack.field(stock, "string")?, stack.push_table(0, 1)?);
    stack.set_field(shown, "__index", |stack| seal::seal(stack, library))?;
    let string = stack.push_bytes("")?;
    let metatable = stack.metatable(string)?.ok_or(Fault::Thrown)?;
    stack.set_field(metatable, "__metatable", |stack| seal::seal(stack, shown))
}

fn note_position(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    context.failed_at = stack.position(PRELUDE_NAME);
    Ok(Return::Values(1))
}
