//! An engine without sockets, driven by transcripts.
//!
//! Each line of a transcript is `request => reply`. A request may start with a client's name, as in
//! `b: GET k`, and may be empty, to read what that client was sent meanwhile. A reply that ends in
//! `...` need only start so, and a `*` in it stands for any word. Besides commands there are
//! `+500ms`, which moves time on, and `STREAM`, whose reply is what was replicated since the last one.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_replication::Offset;

use crate::client::{ClientId, Socket};
use crate::config::{Allowed, Config, Source};
use crate::dispatch::Names;
use crate::engine::{Next, Shared};
use crate::net::Buffers;

pub(crate) struct Rig {
    pub(crate) engine: Shared,
    clients: BTreeMap<String, (ClientId, Buffers)>,
    streamed: Offset,
}

#[test]
fn a_message_published_while_the_server_starts_stays_out_of_its_stream() {
    let mut rig = Rig::new();
    let mut offset_after_publish = |is_starting| {
        rig.engine.lock().persistence.loading = None;
        if is_starting {
            rig.engine.lock().begin_loading(crate::persistence::LoadKind::Start, 0);
        }
        rig.send("sentinel", b"PUBLISH __sentinel__:hello x\r\n");
        assert_eq!(rig.engine.lock().stats.error_replies, 0);
        rig.engine.lock().replication.offset()
    };
    assert_eq!(offset_after_publish(true), Offset(0));
    assert!(offset_after_publish(false) > Offset(0));
}

impl Rig {
    pub(crate) fn new() -> Self {
        let mut config = Config::default();
        (config.save, config.enable_debug_command) = (Vec::new(), Allowed::Everybody);
        let engine = Shared::new(config, Source::default(), Names::default());
        engine.lock().replication.is_recording = true;
        Self { engine, clients: BTreeMap::new(), streamed: Offset(0) }
    }

    /// Sends raw bytes, and returns the replies as text.
    pub(crate) fn send(&mut self, client: &str, bytes: &[u8]) -> String {
        let (id, buffers) = self.clients.entry(client.into()).or_insert_with(|| {
            (self.engine.lock().add_client(Socket::none()).unwrap(), Buffers::default())
        });
        buffers.requests.read_buffer().extend_from_slice(bytes);
        let next = loop {
            match self.engine.lock().serve(*id, buffers).next {
                Next::Again => {}
                next => break next,
            }
        };
        let replies = buffers.sendable().to_vec();
        buffers.mark_sent(replies.len());
        if matches!(next, Next::Drop | Next::Close) {
            self.engine.lock().remove_client(*id);
            self.clients.remove(client);
        }
        match next {
            Next::Drop => "(dropped)".into(),
            Next::Close => render_all(&replies) + " (closed)",
            _ => render_all(&replies),
        }
    }

    fn step(&mut self, request: &str) -> String {
        if let Some(millis) = request.strip_prefix('+').and_then(|rest| rest.strip_suffix("ms")) {
            self.engine.lock().clock.skew += Duration::from_millis(millis.parse().unwrap());
            self.engine.lock().keep_house();
            return String::new();
        }
        if request == "STREAM" {
            let (engine, mut bytes) = (self.engine.lock(), Vec::new());
            while let Some(more @ [_, ..]) = engine.replication.backlog.read(self.streamed) {
                self.streamed += more.len();
                bytes.extend_from_slice(more);
            }
            return render_all(&bytes);
        }
        let named = request.split_once(':').filter(|(name, _)| name.len() == 1);
        let (client, line) = named.unwrap_or(("a", request));
        self.send(client, format!("{}\r\n", line.trim()).as_bytes())
    }
}

/// Checks that a page of the manual is what a table generates. `PICKET_UPDATE_DOCS=1` rewrites it.
pub(crate) fn assert_page(name: &str, generated: &str) {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name);
    if std::env::var_os("PICKET_UPDATE_DOCS").is_some() {
        std::fs::write(&path, generated).unwrap();
    }
    let is_current = std::fs::read_to_string(&path).unwrap() == generated;
    assert!(
        is_current,
        "docs/{name} is out of date: run PICKET_UPDATE_DOCS=1 cargo test -p picket-server"
    );
}

/// Plays a transcript on a new engine.
#[track_caller]
pub(crate) fn play(transcript: &str) {
    let mut rig = Rig::new();
    for line in
        transcript.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        let (request, expected) = line.split_once("=>").unwrap_or((line, ""));
        let (found, expected) = (rig.step(request.trim()), expected.trim());
        let is_match = expected
            .strip_suffix("...")
            .map_or(matches(expected, &found), |start| found.starts_with(start));
        assert!(is_match, "\n{}\n  expected: {expected}\n     found: {found}", request.trim());
    }
}

fn matches(expected: &str, found: &str) -> bool {
    let (patterns, words) = (expected.split(' '), found.split(' '));
    let fits = |(pattern, word): (&str, &str)| {
        pattern.strip_suffix('*').map_or(word == pattern, |start| word.starts_with(start))
    };
    patterns.clone().count() == words.clone().count() && patterns.zip(words).all(fits)
}

fn render_all(mut bytes: &[u8]) -> String {
    let replies = std::iter::from_fn(|| (!bytes.is_empty()).then(|| render(&mut bytes)));
    replies.collect::<Vec<_>>().join(" ")
}

/// Strings are bare, integers start with `:`, errors with `-`, and RESP3's types keep their sign.
fn render(bytes: &mut &[u8]) -> String {
    let end = memchr::memmem::find(bytes, b"\r\n").unwrap();
    let (kind, line) = (char::from(bytes[0]), String::from_utf8_lossy(&bytes[1..end]).into_owned());
    *bytes = &bytes[end + 2..];
    let elements =
        |bytes: &mut &[u8], count| (0..count).map(|_| render(bytes)).collect::<Vec<_>>().join(" ");
    match (kind, line.parse::<usize>()) {
        ('$' | '=', Ok(len)) => {
            let text = bytes[..len].escape_ascii().to_string();
            *bytes = &bytes[len + 2..];
            if text.is_empty() { "''".into() } else { text }
        }
        ('*', Ok(count)) => format!("[{}]", elements(bytes, count)),
        ('~' | '>', Ok(count)) => format!("{kind}[{}]", elements(bytes, count)),
        ('%', Ok(count)) => format!("{{{}}}", elements(bytes, count * 2)),
        ('$' | '_', _) => "nil".into(),
        ('*', _) => "nil[]".into(),
        ('+', _) => line,
        _ => format!("{kind}{line}"),
    }
}

/// One test for each file in `server/transcripts`.
macro_rules! transcripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            play(include_str!(concat!("../transcripts/", stringify!($name), ".txt")));
        }
    )*};
}

transcripts!(
    bits_and_places blocking caching connection dump expiry extremes hashes keys lazy lists observe pubsub scripts sets
    sorted_sets streams strings transactions
);
