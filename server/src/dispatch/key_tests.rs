//! The keys that a command declares, against those that its handler uses.
//!
//! Requests are drawn from each command's syntax line, with keys and values that look like its
//! options. Every word that is not declared names an expired key, which any lookup would remove.

use std::time::Duration;

use picket_commands::Flags;
use picket_commands::grammar::{self, Argument, Repeats, Shape};
use picket_daemon::acl::KeyAccess;
use picket_store::{DbIndex, rdb};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::dispatch::{Command, all};
use crate::testing::Rig;

/// As in Redis, these need only the permission to read, though one keeps a cache in the value and
/// the other moves its group on.
const READERS_THAT_WRITE: [&str; 2] = ["pfcount", "xreadgroup"];

struct Request<'a> {
    random: &'a mut StdRng,
    /// Words that a careless search would take for options.
    decoys: Vec<String>,
    /// How often each repeated argument comes, so that counts and lists agree.
    repeats: usize,
    words: Vec<String>,
    /// Where the syntax line has keys.
    key_indexes: Vec<usize>,
}

fn is_key(name: &str) -> bool {
    name.trim_end_matches(['1', '2']).ends_with("key")
        || matches!(name, "source" | "src" | "destination" | "dst")
}

impl<'a> Request<'a> {
    fn draw(command: &Command, random: &'a mut StdRng) -> Self {
        let tokens = command.syntax.split(|letter: char| !letter.is_ascii_uppercase());
        let decoys = tokens.filter(|token| token.len() > 1).chain(["a", ""]).map(String::from);
        let mut request = Self {
            repeats: random.random_range(1..=3),
            random,
            decoys: decoys.collect(),
            words: command.full_name.split('|').map(String::from).collect(),
            key_indexes: Vec::new(),
        };
        request.add_all(&grammar::arguments(command.syntax));
        request
    }

    /// Options that stand together come in any order, and may come twice.
    fn add_all(&mut self, arguments: &[Argument]) {
        let is_option = |argument: &Argument| {
            argument.is_optional
                && !matches!((argument.token, &argument.shape), (None, Shape::Value(_)))
        };
        for run in arguments.chunk_by(|a, b| is_option(a) && is_option(b)) {
            let count = if is_option(&run[0]) { self.random.random_range(0..=3) } else { 1 };
            for _ in 0..count {
                let argument = run.choose(self.random).unwrap();
                self.add(argument);
            }
        }
    }

    fn add(&mut self, argument: &Argument) {
        for round in 0..if argument.repeats == Repeats::No { 1 } else { self.repeats } {
            if round == 0 || argument.repeats == Repeats::WithToken {
                self.words.extend(argument.token.map(String::from));
            }
            match &argument.shape {
                Shape::Token => {}
                Shape::Value(name) => self.add_value(name),
                Shape::Sequence(parts) => self.add_all(parts),
                Shape::Choice(parts) => {
                    let part = parts.choose(self.random).unwrap();
                    self.add(part);
                }
            }
        }
    }

    fn add_value(&mut self, name: &str) {
        self.key_indexes.extend(is_key(name).then_some(self.words.len()));
        let word = match name {
            "numkeys" | "numfields" => self.repeats.to_string(),
            "unit" => "km".into(),
            "encoding" => "u8".into(),
            "script" => "for _, key in ipairs(KEYS) do redis.call('type', key) end".into(),
            // `MIGRATE` must connect to nothing.
            "port" => "none".into(),
            _ if is_key(name) || self.random.random_ratio(1, 5) => {
                self.decoys.choose(self.random).unwrap().clone()
            }
            _ => "1".into(),
        };
        self.words.push(word);
    }
}

/// The requests that make `key` a value that `command` can work on.
fn creation(command: &Command, key: &str, request: &[String]) -> String {
    match command.group {
        "string" | "bitmap" => format!("SET {key} 1\r\n"),
        "hash" => format!("HSET {key} 1 1\r\n"),
        "set" => format!("SADD {key} 1\r\n"),
        "sorted-set" | "geo" => format!("GEOADD {key} 1 1 1\r\n"),
        "hyperloglog" => format!("PFADD {key} 1\r\n"),
        "stream" => {
            let groups = request.iter().map(|word| format!("XGROUP CREATE {key} \"{word}\" 0\r\n"));
            format!("XADD {key} 0-1 f v\r\n") + &groups.collect::<String>()
        }
        _ => format!("RPUSH {key} 1\r\n"),
    }
}

/// Runs a request, checks what it did to each of its words, and says whether it was accepted.
fn try_out(rig: &mut Rig, command: &Command, request: &Request<'_>) -> bool {
    let words = &request.words;
    let args: Vec<&[u8]> = words.iter().map(String::as_bytes).collect();
    let declared = command.keys_in(&args).unwrap_or_default();
    let permission = |word: &String| {
        let uses = declared.iter().filter(|(key, _)| *key == word.as_bytes());
        uses.map(|(_, access)| access.permission()).reduce(KeyAccess::union)
    };
    let prepare = |word: &String| match permission(word) {
        Some(_) => creation(command, &format!("\"{word}\""), words),
        None => format!("SET \"{word}\" 1 PX 1\r\n"),
    };
    rig.send("a", b"UNWATCH\r\nFLUSHALL SYNC\r\n");
    rig.send("a", words.iter().map(prepare).collect::<String>().as_bytes());
    rig.engine.lock().clock.skew += Duration::from_millis(2);
    let state = |rig: &Rig, word: &String| {
        let engine = rig.engine.lock();
        let entry = engine.keyspace.stored(DbIndex(0), word.as_bytes());
        entry.map(|entry| (rdb::dump(entry), entry.expiry()))
    };
    let before: Vec<_> = words.iter().map(|word| state(rig, word)).collect();

    let mut line = format!("\"{}\"\r\n", words.join("\" \""));
    if command.has(Flags::BLOCKING) {
        line = format!("MULTI\r\n{line}EXEC\r\n");
    }
    let reply = rig.send("a", line.as_bytes());
    for (word, before) in words.iter().zip(before) {
        let may_change = permission(word).is_some_and(|permission| {
            permission.contains(KeyAccess::WRITE) || READERS_THAT_WRITE.contains(&command.name)
        });
        assert!(
            may_change || state(rig, word) == before,
            "{words:?} does more to {word} than it declares"
        );
    }
    let is_accepted = !reply.contains("ERR") && !reply.contains("-NO");
    if is_accepted {
        for index in command.keys.iter().flat_map(|spec| spec.indexes(&args).unwrap()) {
            assert!(request.key_indexes.contains(&index), "word {index} of {words:?} is no key");
        }
    }
    is_accepted
}

#[test]
fn a_command_declares_the_keys_that_it_uses_and_no_other_words() {
    let (mut rig, mut random) = (Rig::new(), StdRng::seed_from_u64(1));
    let mut never_accepted = Vec::new();
    for command in all().iter().filter(|command| !command.keys.is_empty()) {
        let has_options = command.syntax.contains(char::is_uppercase);
        let mut was_accepted = false;
        for _ in 0..if has_options { 120 } else { 10 } {
            let request = Request::draw(command, &mut random);
            if command.accepts(request.words.len()) {
                was_accepted |= try_out(&mut rig, command, &request);
            }
        }
        never_accepted.extend((!was_accepted).then_some(command.full_name.as_str()));
    }
    // These need an argument, a setting or a peer that the syntax line cannot give.
    let expected = "zrangebylex zrevrangebylex zlexcount zremrangebylex object|freq migrate \
                    evalsha evalsha_ro fcall fcall_ro";
    assert_eq!(never_accepted.join(" "), expected);
}
