//! What the targets in `.fuzz/` run. Each function panics only if it has found a bug.

use std::path::Path;

use picket_daemon::config::{self, Invocation};
use picket_daemon::text;
use picket_resp::link::Replies;
use picket_resp::{Limits, Requests, words};
use picket_store::rdb::{self, Header, LoadOptions, Writer};
use picket_store::{Dataset, HashKey, Keyspace};

use crate::config::{Config, Setting};
use crate::persistence::log::{Ending, Manifest, Reader, Trailer};

const DATABASES: u32 = 16;

/// Parses requests, whole and in pieces, and replies.
pub fn resp(input: &[u8]) {
    assert_eq!(requests_in(input, input.len().max(1)), requests_in(input, 3));
    let mut replies = Replies::new(1 << 20);
    replies.read_buffer().extend_from_slice(input);
    while let Ok(Some(_)) = replies.next_frame() {}
}

fn requests_in(input: &[u8], piece_size: usize) -> Vec<Vec<Vec<u8>>> {
    let (mut requests, mut found) = (Requests::default(), Vec::new());
    for piece in input.chunks(piece_size) {
        requests.read_buffer().extend_from_slice(piece);
        while requests.parse(Limits::Authenticated { max_bulk: 1 << 29 }) == Ok(true) {
            let request = requests.front().expect("parse said that one is ready");
            found.push(request.args().iter().map(|arg| arg.to_vec()).collect());
            requests.pop();
        }
    }
    found
}

/// Loads an RDB file, and saves and loads again as much of it as was sound.
pub fn rdb(input: &[u8]) {
    let load = |bytes: &[u8]| {
        let dataset = Dataset::new(DATABASES, HashKey::default());
        rdb::load(bytes, dataset, &LoadOptions::default(), drop)
    };
    let Some(loaded) = load(input).map_or_else(|error| error.partial.map(|partial| *partial), Some)
    else {
        return;
    };
    let mut keyspace = Keyspace::new(DATABASES, HashKey::default(), 0);
    keyspace.replace(loaded.dataset);
    let save = || {
        let mut writer =
            Writer::new(Vec::new(), Header { compress: true, ..Header::of(&keyspace) })?;
        writer.keyspace(&keyspace)?;
        writer.finish()
    };
    let again = load(&save().expect("memory takes any write")).expect("we load what we save");
    assert_eq!(again.keys, keyspace.key_count() as u64);
}

/// Reads a file of commands with its trailers, and a manifest.
pub fn aof(input: &[u8]) {
    if let Ending::Torn { sound } | Ending::Garbled { sound } | Ending::Damaged { sound, .. } =
        ending_of(input)
    {
        assert_eq!(ending_of(&input[..sound as usize]), Ending::Clean);
    }
    if let Ok(manifest) = Manifest::parse(input) {
        let again = Manifest::parse(manifest.to_text().as_bytes());
        assert_eq!(again, Ok(Manifest { history: Vec::new(), ..manifest }));
    }
}

fn ending_of(log: &[u8]) -> Ending {
    let (mut reader, mut bookmark) = (Reader::new(log, 0), None);
    loop {
        if let Some(ending) = reader.fill().expect("memory is always readable") {
            return ending;
        }
        let record = reader.front().expect("fill said that one is ready");
        let trailer = Trailer::parse(&record.request.args(), bookmark);
        bookmark = trailer.map(|trailer| trailer.bookmark).or(bookmark);
        reader.pop();
    }
}

/// Reads a config file, unless it would include others.
pub fn config(input: &[u8]) {
    let Ok(decoded) = text::decode(input) else { return };
    let mut lines = decoded.split(|&byte| byte == b'\n').flat_map(words::split);
    if lines.any(|words| words.first().is_some_and(|name| name.eq_ignore_ascii_case(b"include"))) {
        return;
    }
    let Ok(directives) = config::parse(input, Path::new("redis.conf")) else { return };
    let given: Vec<_> =
        directives.iter().filter_map(|line| Setting::find(line.name.as_bytes())).collect();
    if let Ok((config, _)) = Config::load(Invocation { file: None, directives }) {
        given.iter().for_each(|setting| _ = setting.show(&config));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_target_holds_for_its_sample_with_any_byte_changed() {
        let log =
            b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n*1\r\n$4\r\nEXEC\r\n#P 1 2\r\n";
        for (target, sample) in [
            (super::resp as fn(&[u8]), &b"GET \"a b\"\r\n*1\r\n$4\r\nPING\r\n"[..]),
            (super::rdb, b"REDIS0003\xfe\x01\x00\x01k\x01v\x02\x01s\x02\x01a\xc0\x07\xff"),
            (super::aof, log),
            (super::aof, b"file \"a b\" seq 1 type b\nfile c seq 2 type i\n"),
            (super::config, b"save 1 2\nmaxmemory 1gb\n"),
        ] {
            for (place, byte) in (0..sample.len()).flat_map(|at| b"\0\n9\xff".map(|b| (at, b))) {
                target(&[&sample[..place], &[byte], &sample[place + 1..]].concat());
            }
        }
    }
}
