use super::*;

#[test]
fn scripts_see_exactly_these_names() {
    let names = "local t = {} for name in pairs(_G) do t[#t + 1] = name end table.sort(t) \
                 return {ok = table.concat(t, ' ')}";
    assert_eq!(
        Rig::new().eval(names),
        "+ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo \
         getmetatable ipairs load loadstring math next pairs pcall rawequal rawget rawset redis \
         select server setmetatable string struct table tonumber tostring type unpack xpcall|"
    );
}

#[test]
fn reading_an_unknown_name_is_an_error() {
    let mut rig = Rig::new();
    for name in ["x", "dofile", "newproxy", "getfenv", "setfenv", "debug", "os", "package"] {
        let error = format!("Script attempted to access nonexistent global variable '{name}'");
        rig.errors(&[(&format!("return {name}"), &error)]);
    }
    rig.values(&[("rawget(_G, 'x'), rawget(_G, 'cjson') == cjson, redis.x", "nil true nil")]);
}

#[test]
fn no_shared_table_can_be_changed() {
    let body = "
        local seen, count = {[KEYS] = true, [ARGV] = true}, 0
        local function visit(t)
            if type(t) ~= 'table' or seen[t] then return end
            seen[t], count = true, count + 1
            for _, change in ipairs({
                function() t.x = 1 end,
                function() t[next(t) or 1] = nil end,
                function() rawset(t, 'x', 1) end,
                function() setmetatable(t, nil) end,
                function() table.insert(t, 1) end,
            }) do
                local _, problem = pcall(change)
                assert(problem:find('Attempt to modify a readonly table'))
            end
            assert(#t == 0)
            visit(getmetatable(t))
            visit(select(2, pairs(t)))
            for _, value in pairs(t) do visit(value) visit(getmetatable(value)) end
        end
        visit(_G)
        return count";
    // The globals, nine libraries, the blank metatable, and that of strings with its index.
    assert_eq!(Rig::new().eval(body), ":13|");
    Rig::new().errors(&[
        ("x = 1", "user_script:1: Attempt to modify a readonly table"),
        ("loadstring('redis = 1')()", "Attempt to modify a readonly table"),
        ("coroutine.wrap(loadstring('x = 1'))()", "Attempt to modify a readonly table"),
        ("setmetatable('', {})", "table expected"),
        ("setmetatable(cjson.null, {})", "table expected"),
    ]);
}

#[test]
fn guarded_functions_still_do_their_jobs() {
    Rig::new().values(&[
        ("unpack({1, 2, 3}, 2)", "2 3"),
        ("select('#', unpack({}, 1, 7000))", "7000"),
        ("next({7})", "1 7"),
        ("rawget(rawset(setmetatable({}, {}), 'a', 1), 'a')", "1"),
        ("('ab'):rep(2), ('ab'):rep(-1), ('a-b'):find('-', 1, true)", "abab  2 2"),
        ("('a1'):gsub('%d', '<%0>')", "a<1> 1"),
        ("('a b'):gmatch('%a')(), ('a1'):match('%d')", "a 1"),
        ("pcall(function(...) return ... end, nil, 2)", "true nil 2"),
        ("xpcall(function() error('a', 0) end, function(e) return e .. 'b' end)", "false ab"),
        ("coroutine.wrap(function(a) coroutine.yield(a + 1) end)(1)", "2"),
        ("load(coroutine.wrap(function() coroutine.yield('return 5') end))()", "5"),
        ("loadstring('+', '=name')", "nil name:1: unexpected symbol near '+'"),
        ("collectgarbage('count') > 0, collectgarbage()", "true 0"),
    ]);
}

#[test]
fn bytecode_cannot_be_loaded() {
    let mut rig = Rig::new();
    let refused = "nil attempt to load a binary chunk";
    rig.values(&[
        ("loadstring(string.dump(show))", refused),
        ("load(string.gmatch(string.dump(show), '.+'))", refused),
    ]);
    let error = rig.scripts.load(b"\x1bLua", Retention::UntilFlushed).unwrap_err();
    assert!(error.to_string().ends_with("attempt to load a binary chunk"));
}

#[test]
fn settings_end_with_the_script() {
    let mut rig = Rig::new();
    rig.eval("cjson.encode_max_depth(1) collectgarbage('stop') collectgarbage('setpause', 1e6)");
    rig.values(&[("cjson.encode({{1}})", "[[1]]")]);
    rig.eval("for i = 1, 50000 do local garbage = {} end");
    assert!(rig.scripts.memory() < 200 << 10);
    let next_after_seeding = |rig: &mut Rig| {
        rig.eval("math.randomseed(1)");
        rig.eval("return math.random(1e9)")
    };
    assert_ne!(next_after_seeding(&mut rig), next_after_seeding(&mut rig));
}

#[test]
fn the_collector_rests_while_the_parser_runs() {
    let body = "local canary = setmetatable({}, {__mode = 'v'}) \
                local names = {} for i = 1, 50000 do names[i] = '\"s' .. i .. '\"' end \
                local source = 'return {' .. table.concat(names, ',') .. '}' \
                names = nil collectgarbage() collectgarbage() \
                local function plant() canary[1] = {} end plant() \
                loadstring(source) return #canary";
    assert_eq!(Rig::new().eval(body), ":1|");
}
