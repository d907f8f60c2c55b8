//! Random commands, drawn from templates.
//!
//! In a template, `a|b` is one of its words, `?word` may be left out, `word+` is repeated, and a
//! word in braces is drawn from a pool. Commas join the words of one choice.

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

pub(crate) type Random = Xoshiro256PlusPlus;

/// Commands whose replies follow from the data alone.
pub(crate) const DETERMINISTIC: &str = "
    SET {string} {text} ?NX|XX ?GET ?KEEPTTL|PXAT,{future}|EXAT,{small}000000000
    GET|GETDEL|STRLEN|INCR|DECR {string}
    SETNX|GETSET|APPEND {string} {text}
    GETEX {string} ?PERSIST|PXAT,{future}
    INCRBY|DECRBY {string} {int}
    INCRBYFLOAT {string} {float}
    MSET|MSETNX {string},{text}+
    MGET {string}+
    GETRANGE {string} {index} {small}
    SETRANGE {string} {small} {text}
    LCS {string} {string} ?LEN|IDX ?WITHMATCHLEN ?MINMATCHLEN,{small}
    SETBIT {string} {small}{small} 0|1|2
    GETBIT {string} {index}
    BITCOUNT {string} ?{small},{small}|{index},-1,BIT
    BITPOS {string} 0|1 ?{index}|{index},{small}|{small},-1,BIT
    BITOP AND|OR|XOR|NOT {string} {string}+
    BITFIELD|BITFIELD_RO {string} GET,{width},{small}|SET,{width},#{small},{index}00|INCRBY,{width},{small},{int}|OVERFLOW,SAT|OVERFLOW,FAIL+
    LPUSH|RPUSH|RPUSH|LPUSHX {list} {text}+
    LPOP|RPOP {list} ?{small}
    LINSERT {list} BEFORE|AFTER {text} {text}
    LSET|LREM {list} {index} {text}
    LRANGE|LRANGE|LTRIM {list} {index} {index}
    LINDEX {list} {index}
    LPOS {list} {text} ?RANK,{index} ?COUNT,{small} ?MAXLEN,{small}
    LMOVE {list} {list} LEFT|RIGHT LEFT|RIGHT
    RPOPLPUSH {list} {list}
    LMPOP 2 {list} {list} LEFT|RIGHT ?COUNT,{small}
    BLPOP|BRPOP {list}+ 0.001
    BLMOVE {list} {list} LEFT|RIGHT LEFT 0.001
    HSET|HSET|HMSET {hash} {text},{text}+
    HSETNX {hash} {text} {text}
    HGET|HEXISTS|HSTRLEN {hash} {text}
    HMGET|HDEL {hash} {text}+
    HINCRBY {hash} {text} {int}
    HINCRBYFLOAT {hash} {text} {float}
    HLEN|HGETALL|HKEYS|HVALS {hash}
    SADD|SADD|SREM|SMISMEMBER {set} {text}|{int}+
    SISMEMBER {set} {text}
    SMOVE {set} {set} {text}
    SCARD|SMEMBERS {set}
    SINTER|SUNION|SDIFF {set}+
    SINTERSTORE|SUNIONSTORE|SDIFFSTORE {set} {set}+
    SINTERCARD 2 {set} {set} ?LIMIT,{small}
    ZADD {zset} {float},{text}+
    ZADD {zset} ?NX|XX ?GT|LT ?CH ?INCR {float} {text}
    ZADD lex 0,{text}+
    ZINCRBY {zset} {float} {text}
    ZREM|ZMSCORE {zset} {text}+
    ZSCORE|ZRANK|ZREVRANK {zset} {text}
    ZRANK|ZREVRANK {zset} {text} WITHSCORE
    ZRANGE {zset} {index} {index} ?REV ?WITHSCORES
    ZRANGE {zset} {bound} {bound} BYSCORE ?REV ?LIMIT,{index},{index} ?WITHSCORES
    ZRANGEBYSCORE|ZREVRANGEBYSCORE {zset} {bound} {bound} ?WITHSCORES
    ZRANGEBYLEX|ZREVRANGEBYLEX lex {lex} {lex} ?LIMIT,{small},{index}
    ZRANGESTORE {zset} {zset} {index} {index} ?REV
    ZCOUNT|ZCOUNT|ZREMRANGEBYSCORE {zset} {bound} {bound}
    ZLEXCOUNT|ZREMRANGEBYLEX lex {lex} {lex}
    ZREMRANGEBYRANK {zset} {index} {small}
    ZPOPMIN|ZPOPMAX {zset} ?{small}
    ZMPOP 2 {zset} {zset} MIN|MAX ?COUNT,{small}
    BZPOPMIN|BZPOPMAX {zset}+ 0.001
    ZUNION|ZINTER 2 {zset} {zset}|{set} ?WEIGHTS,{small},2.5 ?AGGREGATE,MIN|AGGREGATE,MAX ?WITHSCORES
    ZDIFF 2 {zset} {zset}|{set} ?WITHSCORES
    ZUNIONSTORE|ZINTERSTORE|ZDIFFSTORE {zset} 2 {zset} {zset}|{set}
    ZINTERCARD 2 {zset} {zset} ?LIMIT,{small}
    XADD {stream} ?NOMKSTREAM ?MAXLEN,{small}0|MINID,{id} {id}|{small}{small}-* {text},{text}+
    XRANGE|XREVRANGE {stream} -|+|{id}|({id} -|+|{id}|({id} ?COUNT,{small}
    XDEL {stream} {id}+
    XTRIM {stream} MAXLEN,{small}|MINID,{id}
    XLEN {stream}
    XREAD ?COUNT,{small} STREAMS {stream} {stream} {id} {id}|$
    XGROUP CREATE {stream} g|h {id}|$|0 ?MKSTREAM
    XGROUP SETID,{stream},g,{id}|DESTROY,{stream},h|CREATECONSUMER,{stream},g,c|DELCONSUMER,{stream},g,d
    XREADGROUP GROUP g|h c|d ?COUNT,{small} ?NOACK STREAMS {stream} >|>|{id}
    XACK {stream} g|h {id}+
    XPENDING {stream} g|h
    XCLAIM {stream} g c|d 0 {id}+ ?FORCE ?JUSTID
    XAUTOCLAIM {stream} g c|d 0 -|{id} ?COUNT,{small} ?JUSTID
    PFADD {hll} {text}{int}+
    PFCOUNT {hll}+
    PFMERGE {hll} {hll}+
    GEOADD {geo} ?NX|XX ?CH {small}.{small},4{small}.{small},{text}+
    GEOHASH {geo} {text}+
    GEODIST {geo} {text} {text} ?km|mi|ft
    GEOSEARCH {geo} FROMLONLAT,{small}.01,45.01|FROMMEMBER,{text} BYRADIUS,{small}00,km|BYBOX,{small}00,500,km ?WITHDIST ?WITHHASH
    GEOSEARCHSTORE {geo} {geo} FROMLONLAT 5 45 BYRADIUS {small}00 km
    SORT {list}|{set}|{zset} ?LIMIT,{small},{index} ?DESC ALPHA ?GET,string:*|GET,# ?STORE,{list}
    SORT {list}|{zset} BY nosort|string:* ?DESC
    DEL|EXISTS|EXISTS|TOUCH {key}+
    TYPE|PERSIST|PEXPIRETIME|EXPIRETIME {key}
    PEXPIREAT {key} {future}|{future}|1 ?NX|XX|GT|LT
    RENAME|RENAMENX|COPY list:0|set:0|hash:0|zset:0|stream:0 {key}
    MOVE {key} 0|1
    KEYS *|s*:[01]|?ist*
    DBSIZE
";

/// The commands that Redis 7.0 lacks.
pub(crate) const FIELD_EXPIRY: &str = "
    HPEXPIREAT {hash} {future}|{future}|1 ?NX|XX|GT|LT FIELDS 2 {text} {text}
    HPERSIST|HPEXPIRETIME|HEXPIRETIME {hash} FIELDS 2 {text} {text}
";

/// Commands whose effects depend on time or chance, so that only replicas can be expected to agree.
pub(crate) const UNPREDICTABLE: &str = "
    SPOP {set} ?{small}
    SET {string} {text} EX|PX 100000000
    EXPIRE {key} 100000
    PEXPIRE {key} 1
    XADD {stream} MAXLEN ~ {small} * {text} {text}
    GEOSEARCHSTORE {zset} {geo} FROMLONLAT 5 45 BYRADIUS {small}00 km STOREDIST
    SWAPDB 0 1
";

const TYPES: [&str; 8] = ["string", "list", "hash", "set", "zset", "stream", "hll", "geo"];

fn draw(pool: &str, random: &mut Random) -> String {
    let is_rare = random.random_ratio(1, 40);
    let mut one_of = |words: &[&str]| words.choose(random).unwrap().to_string();
    match pool {
        "int" => one_of(&[
            "0",
            "1",
            "-7",
            "300",
            "70000",
            "-5000000000",
            "9223372036854775807",
            "-9223372036854775808",
            "1.5",
        ]),
        "float" => {
            one_of(&["0", "1", "2", "-3", "0.1", "2.5", "1e10", "-1.25e-3", "inf", "-inf", "x"])
        }
        "bound" => one_of(&["-inf", "+inf", "0", "(0", "1", "(2", "2.5", "1e10"]),
        "lex" => one_of(&["-", "+", "[a", "(b", "[c", "(1", "[long"]),
        "width" => one_of(&["u1", "i5", "u8", "i16", "u63", "i64"]),
        "small" => random.random_range(0..10).to_string(),
        "index" => random.random_range(-12..12).to_string(),
        "id" => format!("{}-{}", random.random_range(0..99), random.random_range(0..2)),
        "future" => format!("{}000000000999", random.random_range(3..9)),
        "text" if is_rare => "long".repeat(30),
        "text" => one_of(&[
            "a", "b", "c", "d", "e", "f", "g", "ab", "abcab", "", "0", "1", "2", "17", "-3", "010",
        ]),
        // HyperLogLogs that hold the same may differ in their bytes, and places are best left as places.
        "key" => draw(TYPES[random.random_range(0..6)], random),
        _ if is_rare => draw("key", random),
        kind => format!("{kind}:{}", random.random_range(0..3)),
    }
}

fn expand(word: &str, random: &mut Random, out: &mut Vec<String>) {
    let choice = *word.split('|').collect::<Vec<_>>().choose(random).unwrap();
    for part in choice.split(',') {
        let pieces = part.split(['{', '}']).enumerate();
        out.push(
            pieces
                .map(
                    |(index, piece)| {
                        if index % 2 == 1 { draw(piece, random) } else { piece.into() }
                    },
                )
                .collect(),
        );
    }
}

pub(crate) fn command(grammar: &str, random: &mut Random) -> Vec<String> {
    let templates: Vec<_> = grammar.lines().filter(|line| !line.trim().is_empty()).collect();
    let mut words = Vec::new();
    for word in templates.choose(random).unwrap().split_whitespace() {
        let (word, times) = match (
            word.strip_prefix('?'),
            word.strip_suffix('+').filter(|word| !word.ends_with('|')),
        ) {
            (Some(optional), _) => (optional, random.random_range(0..2)),
            (_, Some(repeated)) => (repeated, random.random_range(1..6)),
            _ => (word, 1),
        };
        (0..times).for_each(|_| expand(word, random, &mut words));
    }
    words
}
