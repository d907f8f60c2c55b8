use super::*;
use crate::{Flags, Libraries, RestorePolicy};

fn library(name: &str, function: &str, result: &str) -> String {
    format!(
        "#!lua name={name}\n\
         redis.register_function('{function}', function(keys, args) return {result} end)"
    )
}

fn load(libraries: &mut Libraries, code: &str, replace: bool) -> Result<String, String> {
    let mut host = MockHost { kill_after: Some(5), ..MockHost::default() };
    libraries.load(code.as_bytes(), replace, &mut host).map_err(|error| error.to_string())
}

fn call(libraries: &mut Libraries, name: &str) -> Option<String> {
    let (function, mut out) = (libraries.find(name.as_bytes())?, Reply::default());
    libraries.run(&function, &[b"k"], &[b"a"], &mut MockHost::default(), &mut out);
    Some(shown(&out))
}

#[test]
fn a_library_is_loaded_replaced_and_deleted() {
    let libraries = &mut Libraries::new(1);
    let code = library("lib", "Join", "redis.call('echo', table.concat({keys[1], args[1]}))");
    assert_eq!(load(libraries, &code, false).unwrap(), "lib");
    assert_eq!(call(libraries, "jOIN").unwrap(), "$2|ka|");
    assert_eq!(load(libraries, &code, false).unwrap_err(), "ERR Library 'lib' already exists");
    load(libraries, &library("lib", "other", "KEYS"), true).unwrap();
    assert_eq!(call(libraries, "join"), None);
    let error = call(libraries, "other").unwrap();
    assert!(error.ends_with("variable 'KEYS' script: other, on @user_function:2.|"), "{error}");
    libraries.delete(b"lib").unwrap();
    assert_eq!(libraries.function_count(), 0);
    assert_eq!(libraries.delete(b"lib").unwrap_err().to_string(), "ERR Library not found");
}

#[test]
fn named_arguments_give_flags_and_a_description() {
    let libraries = &mut Libraries::new(1);
    let code = "#!LUA name=lib\nlocal api = redis api.register_function{function_name = 'f', \
                flags = {'no-writes'}, description = 'about', \
                callback = function() api.register_function('g', type) end}";
    load(libraries, code, false).unwrap();
    let listed = libraries.iter().next().unwrap();
    assert_eq!(&*listed.code, code.as_bytes());
    assert_eq!(listed.functions[0].flags, Flags::NO_WRITES);
    assert_eq!(listed.functions[0].description.as_deref(), Some(&b"about"[..]));
    assert!(call(libraries, "f").unwrap().contains("can only be called on FUNCTION LOAD"));
}

#[test]
fn a_failed_load_changes_nothing() {
    let libraries = &mut Libraries::new(1);
    load(libraries, &library("lib", "f", "math.abs(-1)"), false).unwrap();
    load(libraries, &library("other", "taken", "2"), false).unwrap();
    let mut refused = |code: &str, expected: &str| {
        let error = load(libraries, code, true).unwrap_err();
        assert!(error.contains(expected), "{code}: {error}");
        assert_eq!(call(libraries, "f").unwrap(), ":1|");
    };
    refused("return", "Missing library metadata");
    refused("\u{feff}#!lua name=a\r\n", "starts with a byte-order mark");
    refused("#!lua\n", "Library name was not given");
    refused("#!lua name=a name=b\n", "name argument was given multiple times");
    refused("#!lua name=a x=y\n", "Invalid metadata value given: x=y");
    refused("#!lua name=a-b\n", "Library names can only contain");
    refused("#!js name=a\n", "Engine 'js' not found");
    refused("#!lua name=lib\n", "No functions registered");
    for (rest, expected) in [
        ("+", "Error compiling function: user_function:2:"),
        ("while true do end", "Error registering functions: ERR FUNCTION LOAD timeout"),
        ("x = 1", "Attempt to modify a readonly table"),
        ("redis.x = 1", "Attempt to modify a readonly table"),
        ("math.random()", "nonexistent global variable 'math'"),
        ("redis.call('ping')", "nonexistent global variable 'call'"),
        ("add('f', add)", "Function already exists in the library"),
        ("add('TAKEN', add)", "Function TAKEN already exists"),
        ("add('', add)", "must be at least one character long"),
        ("add('g', 1)", "second argument to redis.register_function must be a function"),
        ("add()", "wrong number of arguments"),
        ("add{function_name = 'g'}", "must get a callback argument"),
        ("add{callback = add}", "must get a function name argument"),
        ("add{flags = {'x'}}", "unknown flag given"),
        ("add{x = 1}", "unknown argument given"),
    ] {
        let start = "#!lua name=lib\nlocal add = redis.register_function add('f', add)";
        refused(&format!("{start} {rest}"), expected);
    }
}

#[test]
fn a_restore_is_all_or_nothing() {
    let restored = |policy, second_function: &str| {
        let libraries = &mut Libraries::new(1);
        load(libraries, &library("a", "f", "1"), false).unwrap();
        load(libraries, &library("b", "g", "2"), false).unwrap();
        let codes = [library("a", "f", "3"), library("c", second_function, "4")];
        let result = libraries.restore(&codes, policy, &mut MockHost::default());
        let replies = ["f", "g", "h"].map(|name| call(libraries, name).unwrap_or_default());
        (result.err().map(|error| error.to_string()).unwrap_or_default(), replies.concat())
    };
    for (policy, function, error, replies) in [
        (RestorePolicy::Append, "h", "ERR Library a already exists", ":1|:2|"),
        (RestorePolicy::Replace, "h", "", ":3|:2|:4|"),
        (RestorePolicy::Replace, "g", "ERR Function g already exists", ":1|:2|"),
        (RestorePolicy::Flush, "g", "", ":3|:4|"),
        (RestorePolicy::Flush, "f", "ERR Function f already exists", ":1|:2|"),
    ] {
        assert_eq!(restored(policy, function), (error.into(), replies.into()), "{policy:?}");
    }
}

#[test]
fn a_library_that_runs_out_of_memory_leaves_the_others_working() {
    let libraries = &mut Libraries::new(1);
    libraries.set_memory_limit(1 << 20);
    load(libraries, &library("lib", "f", "math.abs(-1)"), false).unwrap();
    let greedy = "#!lua name=greedy\nlocal t while true do t = {t} end";
    assert!(load(libraries, greedy, false).unwrap_err().contains("not enough memory"));
    assert_eq!(call(libraries, "f").unwrap(), ":1|");
}
