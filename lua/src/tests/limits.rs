use super::*;

#[test]
fn nothing_catches_a_kill() {
    let spin = "local function spin() while true do end end ";
    for body in [
        "spin()",
        "while true do pcall(spin) end",
        "while true do xpcall(spin, spin) end",
        "while true do xpcall(error, spin) end",
        "while true do load(spin) end",
        "table.sort({1, 2}, function() pcall(spin) end) spin()",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "coroutine.resume(coroutine.create(spin)) redis.pcall('echo', 1) return 1",
        "local function tree(n) for i = 1, n do coroutine.wrap(tree)(n - 1) end end tree(50)",
    ] {
        let mut rig = Rig::new();
        rig.host.kill_after = Some(3);
        let (reply, outcome) = rig.run(&format!("{spin}{body}"), &[], &[]);
        assert!(reply.starts_with("-ERR Script killed by user with SCRIPT KILL..."), "{reply}");
        assert_eq!((outcome, rig.host.polls, rig.host.calls.len()), (Outcome::Killed, 3, 0));
        assert_eq!(rig.eval("for i = 1, 1000 do end return 1"), ":1|");
        assert!(rig.host.polls <= 4, "{body}");
    }
}

#[test]
fn memory_is_limited_and_comes_back() {
    let mut rig = Rig::new();
    rig.scripts.set_memory_limit(1 << 20);
    let shared = "local t = {('x'):rep(99)} for i = 1, 15 do t = {t, t, t, t} end ";
    for body in [
        "local t while true do t = {t} end",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} for i = 1, 1e9 do t[i] = redis.call('echo', i) end",
        "return ('x'):rep(2^40)",
        "return cjson.decode('[' .. ('{},'):rep(50000) .. '1]')",
        "cjson.encode_sparse_array(false, 0) return cjson.encode({[2^40] = 1})",
        "return cmsgpack.unpack('\\220\\255\\255' .. ('\\144'):rep(65535))",
        &format!("{shared} return t"),
        &format!("{shared} return cjson.encode(t)"),
        &format!("{shared} return cmsgpack.pack(t)"),
    ] {
        rig.errors(&[(body, "not enough memory")]);
        assert!(rig.scripts.memory() < 256 << 10, "{body}");
    }
    let (reply, _) = rig.run("return 1", &[], &[&[0; 2 << 20]]);
    assert_eq!(reply, "-ERR Error running script SHA, not enough memory|");
    assert_eq!(rig.eval("return #('x'):rep(500000)"), ":500000|");
}

#[test]
fn a_full_cache_drops_only_what_eval_put_there() {
    let mut rig = Rig::new();
    rig.scripts.set_memory_limit(1 << 20);
    let loaded = rig.scripts.load(b"return 0", Retention::UntilFlushed).unwrap().sha;
    for number in 0..5000 {
        assert_eq!(rig.eval(&format!("return {number}")), format!(":{number}|"));
    }
    assert!(rig.scripts.count() < 5000);
    assert!(rig.scripts.find(loaded.as_str().as_bytes()).is_some());
}

#[test]
fn recursion_ends_in_an_error_within_the_stated_stack() {
    let check = || {
        let mut rig = Rig::new();
        let deep = "local t = {} for i = 1, 499 do t = {a = t} end ";
        rig.errors(&[
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() assert(pcall(f)) end f()", "stack overflow"),
            ("local function f() ('a'):gsub('a', f) end f()", "C stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
            ("local function f() table.sort({1, 2}, f) end f()", "C stack overflow"),
            ("assert(loadstring(('('):rep(1000)))", "too many syntax levels"),
            ("return ('a'):find(('a?'):rep(501))", "pattern too complex"),
            ("local t = {} t[1] = t cjson.encode(t)", "excessive nesting (1001)"),
            ("cjson.encode_max_depth(1e9) local t = {} t.t = t cjson.encode(t)", "nesting"),
            ("cjson.decode(('['):rep(1001))", "too many nested data structures (1001)"),
            ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
            ("cmsgpack.unpack(('\\145'):rep(1e5))", "Too many nested data structures"),
            ("redis.call('raw', ('*1|'):rep(1e5))", "reached lua stack limit"),
        ]);
        let reply = rig.eval("local t = {} t[1] = t return t");
        assert_eq!(reply.trim_start_matches("*1|"), "-ERR reached lua stack limit|");
        assert!((500..=1000).contains(&reply.matches('*').count()));
        let reply = rig.eval("local t = {map = {}} t.map[1] = t return t");
        assert!(reply.ends_with(":1|-ERR reached lua stack limit|"));
        let round_trip = format!("{deep} return #cjson.encode(cjson.decode(cjson.encode(t)))");
        assert_eq!(rig.eval(&round_trip), ":2996|");
        // The deepest pattern and the parser, each from the deepest level of `gsub`.
        let at_every_level = "local function f() pcall(string.gsub, 'a', 'a', f) \
            pcall(string.find, ('a'):rep(500), ('a?'):rep(500)) loadstring(('function f() '):rep(300)) end \
            f() return 1";
        assert_eq!(rig.eval(at_every_level), ":1|");
    };
    std::thread::Builder::new()
        .stack_size(crate::STACK_NEEDED)
        .spawn(check)
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn sizes_that_overflow_in_c_are_refused() {
    let mut rig = Rig::new();
    rig.errors(&[
        ("unpack({}, 0, 2^31 - 1)", "too many results to unpack"),
        ("unpack({}, -2^31, 1)", "too many results to unpack"),
        ("cmsgpack.unpack(('\\1'):rep(9000))", "stack overflow"),
        ("cmsgpack.unpack('\\219\\255\\255\\255\\255')", "Missing bytes in input."),
        ("struct.unpack(('b'):rep(9000), ('x'):rep(9000))", "stack overflow"),
        ("struct.pack('c99999999999', '')", "integral size overflow"),
        ("struct.pack('i33', 1)", "integral size 33 is larger than limit of 32"),
        ("struct.unpack('b', 'x', 2^63)", "data string too short"),
        ("struct.unpack('bc0', '\\255')", "data string too short"),
    ]);
    rig.values(&[("bit.tohex(255, -2^31)", "000000FF")]);
    // Zeroed memory costs nothing until it is read, and the length alone is refused.
    let mut vm = crate::vm::Vm::new();
    let fault = vm.stack().compile(&vec![0; (512 << 20) + 1], c"long").unwrap_err();
    assert_eq!(fault.text(), "the script is too long");
}
