//! Random commands with extreme numbers in them, which must neither hang nor end the server.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::grammar::{self, DETERMINISTIC, FIELD_EXPIRY, Random, UNPREDICTABLE};
use super::{CONFIG, setting};
use crate::replication::{converge, master, replica_of};
use crate::support::*;

/// Commands and options that take numbers, and that the other grammars lack.
const NUMERIC: &str = "
    SRANDMEMBER {set} {index}
    HRANDFIELD {hash} {index} ?WITHVALUES
    ZRANDMEMBER {zset} {index} ?WITHSCORES
    SCAN {small} COUNT 5
    SSCAN|HSCAN|ZSCAN {key} {small} COUNT 5
    SETEX|PSETEX {string} 10000000 {text}
    GETEX {string} EX|PX|EXAT|PXAT {future}
    TTL|PTTL|DUMP {key}
    HEXPIRE|HPEXPIRE|HEXPIREAT {hash} 9000000000 FIELDS 1 {text}
    HTTL|HPTTL {hash} FIELDS 1 {text}
    MEMORY USAGE {key} SAMPLES {small}
    COPY {key} {key} DB 1 ?REPLACE
    XSETID {stream} {id} ?ENTRIESADDED,{small}0 ?MAXDELETEDID,{id}
    XGROUP CREATE|SETID {stream} g {id} ENTRIESREAD {small}
    XTRIM {stream} MAXLEN ~ {small} LIMIT {small}
    XINFO STREAM,{stream},FULL,COUNT,{small}|GROUPS,{stream}|CONSUMERS,{stream},g
    XPENDING {stream} g ?IDLE,{small} - + {small}
    XCLAIM {stream} g c {small} {id} FORCE ?IDLE,{small}|TIME,{small} ?RETRYCOUNT,{small}
    GEORADIUS {geo} {small} 45 {small}00 km ?COUNT,{small}|COUNT,{small},ANY
    BITFIELD {string} INCRBY {width} #{small} {int}
";

const EXTREMES: [&str; 16] = [
    "9223372036854775807",
    "9223372036854775806",
    "-9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
    "18446744073709551615-18446744073709551615",
    "4611686018427387904",
    "9223372036854775",
    "4294967296",
    "2147483648",
    "-2147483649",
    "-1",
    "1e308",
    "5e-324",
    "inf",
    "nan",
];

#[test]
fn extreme_numbers_get_an_answer_and_leave_data_that_replicates_and_reloads() {
    let mut random = Random::seed_from_u64(setting("PICKET_SEED", 1));
    let grammar = [DETERMINISTIC, FIELD_EXPIRY, UNPREDICTABLE, NUMERIC, NUMERIC].concat();
    let node = master(&format!("{CONFIG}\nproto-max-bulk-len 1mb"));
    let (replica, mut client) = (replica_of(&node, CONFIG), node.client().unwrap());
    converge(&node, &[&replica]);
    for _ in 0..setting("PICKET_COMMANDS", 5000) {
        let mut command = grammar::command(&grammar, &mut random);
        let is_number = |word: &&mut String| word.replace('-', "").parse::<f64>().is_ok();
        for word in command.iter_mut().filter(is_number) {
            if random.random_ratio(1, 4) {
                *word = EXTREMES.choose(&mut random).unwrap().to_string();
            }
        }
        // Nothing blocks inside a transaction.
        let replies = client.pipeline([&["MULTI".to_owned()][..], &command, &["EXEC".to_owned()]]);
        assert!(replies.is_ok(), "{}: {replies:?}", command.join(" "));
    }
    eventually("equal data", || replica.ask("DEBUG DIGEST") == node.ask("DEBUG DIGEST"));
    assert_eq!(replica.field("unexpected_error_replies"), "0");
    assert_eq!(node.ask("DEBUG RELOAD"), "OK");
    eventually("equal data", || replica.ask("DEBUG DIGEST") == node.ask("DEBUG DIGEST"));
}
