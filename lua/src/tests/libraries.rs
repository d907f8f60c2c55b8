use proptest::prelude::*;

use super::*;

#[test]
fn cjson() {
    let mut rig = Rig::new();
    rig.values(&[
        ("cjson.encode({1, 'a/\\n\\1', {}, {k = false}})", r#"[1,"a\/\n\u0001",{},{"k":false}]"#),
        ("cjson.encode({[1] = 1, [3] = cjson.null})", "[1,null,null]"),
        ("cjson.encode({[0.5] = 1})", r#"{"0.5":1}"#),
        ("cjson.encode({0, 0.1, 1e14, 1/3, -1e-5})", "[0,0.1,1e+14,0.33333333333333,-1e-05]"),
        (
            "unpack(cjson.decode(' [0.0, -5e3, 0.3e-3, 0x10, -inf, true] '))",
            "0 -5000 0.0003 16 -inf true",
        ),
        (r#"cjson.decode([["\u00e9\ud83d\ude00\"x"]])"#, "é😀\"x"),
        (r#"cjson.decode('{"a": {"b": null}}').a.b == cjson.null"#, "true"),
        ("cjson.encode_sparse_array(true), cjson.encode({[20] = 1})", r#"true {"20":1}"#),
        ("cjson.encode_invalid_numbers('null'), cjson.encode(1/0)", "null null"),
    ]);
    rig.errors(&[
        ("cjson.encode({[20] = 1})", "Cannot serialise table: excessively sparse array"),
        ("cjson.encode(0/0)", "Cannot serialise number: must not be NaN or Inf"),
        ("cjson.encode({[true] = 1})", "Cannot serialise boolean: table key must be a number"),
        ("cjson.encode(type)", "Cannot serialise function: type not supported"),
        ("cjson.decode('')", "Expected value but found T_END at character 1"),
        ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        ("cjson.decode('{a')", "Expected object key string but found invalid token at character 2"),
        ("cjson.decode('1 2')", "Expected the end but found T_NUMBER at character 3"),
        (r#"cjson.decode([["\ud83d"]])"#, "invalid unicode escape code"),
        ("cjson.decode_invalid_numbers(false) cjson.decode('01')", "invalid number"),
    ]);
}

#[test]
fn cmsgpack() {
    let mut rig = Rig::new();
    rig.values(&[
        ("hex(cmsgpack.pack(1, -1, 200, -200, 2^32))", "01ffccc8d1ff38cf0000000100000000"),
        ("hex(cmsgpack.pack(0.5, 0.1))", "ca3f000000cb3fb999999999999a"),
        (
            "hex(cmsgpack.pack({}, {true}, {a = 'b'}, {[2] = false}, nil))",
            "9091c381a161a1628102c2c0",
        ),
        ("hex(cmsgpack.pack(('x'):rep(256)):sub(1, 3))", "da0100"),
        ("cmsgpack.unpack_one('\\1\\2\\3', 1)", "2 2"),
        ("cmsgpack.unpack_limit('\\1\\2\\3', 5, 1)", "-1 2 3"),
        ("#cmsgpack.pack((function() local t = {} t[1] = t return t end)())", "17"),
    ]);
    rig.errors(&[
        ("cmsgpack.unpack('\\146\\1')", "Missing bytes in input."),
        ("cmsgpack.unpack('\\193')", "Bad data format in input."),
        ("cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
        ("cmsgpack.unpack_one('', 1)", "Start offset 1 greater than input length 0."),
    ]);
}

#[test]
fn structs() {
    let mut rig = Rig::new();
    rig.values(&[
        ("hex(struct.pack('>hI3<Hxsc2', -2, 1, 1, 'a', 'bcd'))", "fffe00000101000061006263"),
        ("hex(struct.pack('<!4bi', 1, 2))", "0100000002000000"),
        ("struct.unpack('>hBc0s', '\\255\\254\\2abc\\0')", "-2 ab c 8"),
        ("struct.unpack('fd', struct.pack('bfd', 0, 0.5, 0.1), 2)", "0.5 0.1 14"),
        ("struct.size('!bdi0c3')", "19"),
    ]);
    rig.errors(&[
        ("struct.pack('?')", "invalid format option '?'"),
        ("struct.pack('c2', 'a')", "string too short"),
        ("struct.unpack('s', 'a')", "unfinished string in data"),
        ("struct.unpack('b', 'a', 0)", "offset must be 1 or greater"),
    ]);
}

#[test]
fn bit() {
    Rig::new().values(&[
        ("bit.tobit(2^32 + 5), bit.bnot(0), bit.bswap(1)", "5 -1 16777216"),
        ("bit.band(7, 14, 12), bit.bor(1, '2'), bit.bxor(3, 1)", "4 3 2"),
        ("bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-16, 2)", "2 15 -4"),
        ("bit.rol(2^31, 1), bit.ror(2, 1), bit.tohex(-1), bit.tohex(171, -2)", "1 1 ffffffff AB"),
    ]);
}

#[test]
fn a_seed_gives_the_numbers_of_lrand48() {
    let body = "math.randomseed(0) return {math.random() * (2^31 - 1) + 0.5, math.random(10)}";
    assert_eq!(Rig::new().eval(body), "*2|:366850414|:8|");
    Rig::new().errors(&[("math.random(2, 1)", "bad argument #2 to 'random' (interval is empty)")]);
}

proptest! {
    #[test]
    fn values_survive_both_codecs(number: f64, integer: i64, text: Vec<u8>) {
        let body = "local number, integer, text = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3] \
            local t = cmsgpack.unpack(cmsgpack.pack({number, {[text] = integer}})) \
            return t[1] == number and t[2][text] == integer \
            and cjson.decode(cjson.encode({text}))[1] == text \
            and cjson.encode(number) == ('%.14g'):format(number)";
        let (number, integer) = (format!("{number:e}"), (integer >> (integer & 63)).to_string());
        let args = [number.as_bytes(), integer.as_bytes(), &text];
        prop_assert_eq!(Rig::new().run(body, &[], &args).0, ":1|");
    }

    #[test]
    fn any_input_gives_a_value_or_an_error(
        bytes: Vec<u8>,
        json in r#"[\[\]{}:,"\\u0-9a-fx.+ -]{0,20}"#,
        format in "[<>!xbBhlTiIcsfd0-9]{0,8}",
    ) {
        let body = "pcall(cmsgpack.unpack, ARGV[1]) pcall(cjson.decode, ARGV[1]) \
            pcall(cjson.decode, ARGV[2]) pcall(struct.unpack, ARGV[3], ARGV[1]) \
            pcall(struct.pack, ARGV[3], 1, -2, 3) pcall(redis.call, 'raw', ARGV[1]) return 1";
        let args = [&bytes, json.as_bytes(), format.as_bytes()];
        prop_assert_eq!(Rig::new().run(body, &[], &args).0, ":1|");
    }
}
