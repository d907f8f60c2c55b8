//! How a library introduces itself: its first line, and `redis.register_function`.

use std::sync::Arc;

use crate::context::{Context, Purpose};
use crate::flags::shebang_words;
use crate::libraries::redis::raise;
use crate::vm::{Fault, Kind, Result, Return, Slot, Stack};
use crate::{Error, Flags, Function};

const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and \
    must be at least one character long";

/// Keeps the search for a repeated name short.
const MAX_FUNCTIONS: usize = 10_000;

fn valid_name(name: &[u8]) -> Option<&str> {
    let valid = name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    str::from_utf8(name).ok().filter(|name| valid && !name.is_empty())
}

/// Reads `#!lua name=...`.
pub fn library_name(code: &[u8]) -> std::result::Result<String, Error> {
    // Skipping the mark would accept a library that Redis, as a replica, cannot load.
    if matches!(code, [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        return Err(Error::new(
            "Missing library metadata: the code starts with a byte-order mark. Save it as UTF-8 \
             without one",
        ));
    }
    if !code.starts_with(b"#!") {
        return Err(Error::new("Missing library metadata"));
    }
    let words = shebang_words(code).ok_or_else(|| Error::new("Invalid library metadata"))?;
    let mut name = None;
    for word in &words[1..] {
        let value = word.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("name"));
        let (_, value) =
            value.ok_or_else(|| Error(format!("Invalid metadata value given: {word}")))?;
        if name.replace(value).is_some() {
            return Err(Error::new(
                "Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or_else(|| Error::new("Library name was not given"))?;
    valid_name(name.as_bytes()).ok_or_else(|| Error::new(BAD_NAME))?;
    match words[0].strip_prefix("#!").unwrap_or_default() {
        engine if engine.eq_ignore_ascii_case("lua") => Ok(name.to_owned()),
        engine => Err(Error(format!("Engine '{engine}' not found"))),
    }
}

pub(crate) fn register_function(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    let registered = match &mut context.purpose {
        Purpose::Load(_, functions) => register(stack, functions),
        _ => Err(Fault::new("redis.register_function can only be called on FUNCTION LOAD command")),
    };
    registered.map(|()| Return::Values(0)).map_err(|fault| raise(stack, fault.text()))
}

fn register(stack: &mut Stack, functions: &mut Vec<Function>) -> Result {
    let request = match stack.argument_count() {
        1 => Request::named(stack)?,
        2 => Request::positional(stack)?,
        _ => return Err(Fault::new("wrong number of arguments to redis.register_function")),
    };
    let Request { name, callback, description, flags } = request;
    let name =
        name.ok_or(Fault::new("redis.register_function must get a function name argument"))?;
    let callback =
        callback.ok_or(Fault::new("redis.register_function must get a callback argument"))?;
    let name: Arc<str> = valid_name(&name).ok_or(Fault::new(BAD_NAME))?.into();
    if functions.iter().any(|function| function.name == name) {
        return Err(Fault::new("Function already exists in the library"));
    }
    if functions.len() == MAX_FUNCTIONS {
        return Err(Fault::new("Too many functions in the library"));
    }
    // These copies are outside the interpreter, but a script decides their size.
    let size = |it: &Function| it.name.len() + it.description.as_ref().map_or(0, |text| text.len());
    stack.afford(functions.iter().map(size).sum())?;
    stack.push_copy(callback)?;
    functions.push(Function { name, description, flags, callback: stack.keep()? });
    Ok(())
}

struct Request {
    name: Option<Arc<[u8]>>,
    callback: Option<Slot>,
    description: Option<Arc<[u8]>>,
    flags: Flags,
}

impl Request {
    fn positional(stack: &Stack) -> Result<Self> {
        let name = stack.bytes_argument(1);
        let name =
            name.or(Err(Fault::new("first argument to redis.register_function must be a string")))?;
        if stack.kind(2) != Kind::Function {
            return Err(Fault::new(
                "second argument to redis.register_function must be a function",
            ));
        }
        Ok(Self {
            name: Some(name.into()),
            callback: Some(2),
            description: None,
            flags: Flags::empty(),
        })
    }

    fn named(stack: &mut Stack) -> Result<Self> {
        if stack.kind(1) != Kind::Table {
            return Err(Fault::new(
                "calling redis.register_function with a single argument is only applicable to Lua \
                 table (representing named arguments).",
            ));
        }
        let wrong = |name: &str, kind: &str| {
            Fault::new(format!("{name} argument given to redis.register_function must be a {kind}"))
        };
        let mut request =
            Self { name: None, callback: None, description: None, flags: Flags::empty() };
        // Names are matched in any case, so the callback is fetched afterwards by its own spelling.
        let mut callback_key = None;
        stack.for_each(1, |stack, key, value| {
            let key = stack.bytes(key).ok_or(Fault::new(
                "named argument key given to redis.register_function is not a string",
            ))?;
            let text =
                |name| stack.bytes(value).map(Arc::from).ok_or_else(|| wrong(name, "string"));
            match key.to_ascii_lowercase().as_slice() {
                b"function_name" => request.name = Some(text("function_name")?),
                b"description" => request.description = Some(text("description")?),
                b"callback" if stack.kind(value) == Kind::Function => {
                    callback_key = Some(key.to_vec());
                }
                b"callback" => return Err(wrong("callback", "function")),
                b"flags" => request.flags = read_flags(stack, value)?,
                _ => return Err(Fault::new("unknown argument given to redis.register_function")),
            }
            Ok(())
        })?;
        if let Some(key) = callback_key {
            stack.push_bytes(key)?;
            // The collector may have taken the function out of a weak table.
            request.callback = Some(stack.get(1)?).filter(|&slot| stack.is_true(slot));
        }
        Ok(request)
    }
}

fn read_flags(stack: &mut Stack, list: Slot) -> Result<Flags> {
    if stack.kind(list) != Kind::Table {
        return Err(Fault::new(
            "flags argument to redis.register_function must be a table representing function flags",
        ));
    }
    let mut flags = Flags::empty();
    for position in 1..=stack.length(list) {
        let name = stack.element(list, position)?;
        let flag = stack.bytes(name).and_then(|name| Flags::named(&name.to_ascii_lowercase()));
        flags |= flag.ok_or(Fault::new("unknown flag given"))?;
        stack.truncate(name - 1);
    }
    Ok(flags)
}
