use super::*;
use crate::{Flags, Libraries, Sha};

#[test]
fn both_interpreters_can_move_between_threads() {
    let (scripts, libraries) = (Scripts::new(1), Libraries::new(1));
    let memory = std::thread::spawn(move || scripts.memory().max(libraries.memory()));
    assert!(memory.join().unwrap() < 48 << 10);
}

#[test]
fn results_become_replies() {
    let mut rig = Rig::new();
    for (value, resp2, resp3) in [
        ("'a'", "$1|a|", "$1|a|"),
        ("-3.9", ":-3|", ":-3|"),
        ("true, false", ":1|", ":1|"),
        ("false", "$-1|", "_|"),
        ("{1, {'x'}, nil, 4}", "*2|:1|*1|$1|x|", "*2|:1|*1|$1|x|"),
        ("{ok = 'a\\r\\nb'}", "+a  b|", "+a  b|"),
        ("{{err = 'X y'}}", "*1|-X y|", "*1|-X y|"),
        ("{double = 1.5}", "$3|1.5|", ",1.5|"),
        ("{big_number = '1\\n2'}", "$3|1 2|", "(1 2|"),
        ("{verbatim_string = {format = 'md', string = 'hi'}}", "$2|hi|", "=6|md :hi|"),
        ("{map = {a = 1}}", "*2|$1|a|:1|", "%1|$1|a|:1|"),
        ("{set = {a = true}}", "*1|$1|a|", "~1|$1|a|"),
        ("setmetatable({}, {__index = function() error() end})", "*0|", "*0|"),
        ("_G", "*0|", "*0|"),
        ("type", "$-1|", "_|"),
    ] {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            rig.protocol = protocol;
            assert_eq!(rig.eval(&format!("return {value}")), expected, "{value}");
        }
    }
}

#[test]
fn a_weak_table_that_is_collected_while_it_is_written_makes_a_whole_reply() {
    // The long string leaves the collector with much to do.
    let body = "local weak, strong = setmetatable({}, {__mode = 'v'}), {} \
                for i = 1, 1000 do strong[i] = {} weak[i] = strong[i] end \
                collectgarbage() strong = nil local long = ('x'):rep(1e6) return {map = weak}";
    let reply = Rig { protocol: Protocol::Resp3, ..Rig::new() }.eval(body);
    let written = reply.matches("*0|").count();
    assert!((1..1000).contains(&written), "{written}");
    assert!(reply.starts_with(&format!("%{written}|")), "{reply:.20}");
}

#[test]
fn every_reply_survives_the_trip_through_lua() {
    let mut rig = Rig { protocol: Protocol::Resp3, ..Rig::new() };
    let mut relay = |reply: &str| {
        rig.run("redis.setresp(3) return redis.pcall('raw', ARGV[1])", &[], &[reply.as_bytes()]).0
    };
    for reply in [
        "+OK|",
        "-NO way|",
        ":-7|",
        "$0||",
        "_|",
        "#t|",
        "#f|",
        ",-inf|",
        ",3.141|",
        "(123|",
        "=6|txt:hi|",
        "*2|:1|*1|+a|",
        "%1|$1|k|:2|",
        "~1|:5|",
    ] {
        assert_eq!(relay(reply), reply);
    }
    assert_eq!(relay("!1|+an|+attribute|:1|"), ":1|");
    assert_eq!(relay("$-1|"), "#f|");
    assert!(relay("$5|ab|").starts_with("-ERR user_script:1: the command gave no reply"));
}

#[test]
fn commands_get_exact_numbers_and_the_settings_of_this_run() {
    let mut rig = Rig::new();
    let body = "redis.set_repl(redis.REPL_AOF) redis.setresp(3) \
                redis.pcall(KEYS[1], ARGV[2], 2^53 - 1, 0.1, 2e8) return server.call('protocol')";
    assert_eq!(rig.run(body, &[b"k"], &[b"a", b"b"]).0, ":3|");
    assert_eq!(rig.host.calls[0], ("k b 9007199254740991 0.1 200000000".into(), Targets::AOF));
    assert_eq!(rig.eval("return {redis.call('protocol'), #KEYS, #ARGV}"), "*3|:2|:0|:0|");
    assert_eq!(rig.host.calls[2].1, Targets::all());
}

#[test]
fn errors_name_their_place_and_their_origin() {
    let mut rig = Rig::new();
    let (own, passed) = (Outcome::ScriptError, Outcome::CommandError);
    for (body, reply, outcome) in [
        ("\nredis.call('x')", "-WRONG command script: SHA, on @user_script:2.|", passed),
        ("return redis.pcall('x')", "-WRONG command|", passed),
        ("error('no')", "-ERR user_script:1: no script: SHA, on @user_script:1.|", own),
        ("#!lua\nerror({err = 'MY no'})", "-MY no script: SHA, on @user_script:2.|", own),
        ("error({})", "-ERR unknown error script: SHA, on @user_script:1.|", own),
        ("error()", "-ERR nil script: SHA, on @user_script:1.|", own),
        ("return redis.error_reply('MY no')", "-MY no|", own),
        ("return redis.error_reply('no')", "-ERR no|", own),
        ("return redis.error_reply('')", "-ERR|", own),
        ("return {pcall(redis.call, 'x')}", "*2|$-1|$13|WRONG command|", Outcome::Value),
    ] {
        assert_eq!(rig.run(body, &[], &[]), (reply.into(), outcome), "{body}");
    }
    rig.errors(&[
        ("redis.call()", "-ERR Please specify at least one argument"),
        ("redis.call('echo', {}, 1)", "-ERR Lua redis lib command arguments must be strings"),
        ("redis.sha1hex()", "wrong number of arguments"),
        ("redis.setresp(4)", "RESP version must be 2 or 3."),
        ("redis.set_repl(260)", "Invalid replication flags"),
        ("redis.log(-1, 'x')", "Invalid debug level."),
        ("redis.acl_check_cmd('x')", "Invalid command passed to redis.acl_check_cmd()"),
        ("bit.bor({})", "user_script:1: bad argument #1 to 'bor' (number expected, got table)"),
    ]);
}

#[test]
fn the_rest_of_the_redis_table() {
    let mut rig = Rig::new();
    rig.values(&[
        ("redis.sha1hex('abc')", "a9993e364706816aba3e25717850c26c9cd0d89d"),
        ("redis.acl_check_cmd('get'), redis.acl_check_cmd('set')", "true false"),
        ("redis.REDIS_VERSION, redis.REDIS_VERSION_NUM", "7.2.4 459268"),
        ("redis.status_reply('FINE').ok, redis.replicate_commands()", "FINE true"),
        ("redis.log(redis.LOG_WARNING, 'a', 1)", ""),
    ]);
    assert_eq!(rig.host.log, [(LogLevel::Warning, "a 1".into())]);
}

#[test]
fn the_first_line_declares_flags() {
    let flags = |body: &str| Flags::of_script(body.as_bytes()).map_err(|error| error.to_string());
    assert_eq!(flags("return 1"), Ok(Flags::NO_SHEBANG));
    assert_eq!(flags("#!lua flags=\r\n"), Ok(Flags::empty()));
    let both = flags("#!lua flags=allow-stale,no-writes\n").unwrap();
    assert_eq!(both.names().collect::<Vec<_>>(), ["no-writes", "allow-stale"]);
    for (body, error) in [
        ("#!lua", "ERR Invalid script shebang"),
        ("#!js\n", "ERR Unexpected engine in script shebang: #!js"),
        ("#!lua a=b\n", "ERR Unknown lua shebang option: a=b"),
        ("#!lua flags=no-writes,x\n", "ERR Unexpected flag in script shebang: x"),
    ] {
        assert_eq!(flags(body), Err(error.into()));
    }
}

#[test]
fn scripts_are_cached_until_flushed() {
    let mut scripts = Scripts::new(1);
    let sha = scripts.load(b"return 1", Retention::UntilFlushed).unwrap().sha;
    assert_eq!(sha, Sha::of(b"return 1"));
    assert!(scripts.find(sha.as_str().to_uppercase().as_bytes()).is_some());
    let error = scripts.load(b"return +", Retention::UntilFlushed).unwrap_err().to_string();
    assert!(error.starts_with("ERR Error compiling script (new function): user_script:1: "));
    assert_eq!(scripts.count(), 1);
    scripts.flush();
    assert!(scripts.find(sha.as_str().as_bytes()).is_none());
}

#[test]
#[should_panic(expected = "a bug in the host")]
fn a_script_cannot_catch_a_panic() {
    Rig::new().eval("pcall(redis.call, 'panic')");
}
