//! Tests of the whole crate against a small host. Replies are shown with `|` for each line break.

mod functions;
mod libraries;
mod limits;
mod sandbox;
mod scripts;

use picket_resp::{Protocol, Reply};

use crate::{
    Host, LogLevel, Outcome, Permission, Retention, Scripts, Supervisor, Targets, Verdict,
};

/// Knows `echo`, `protocol`, and `raw`, whose argument is its reply, with `!` for an attribute's `|`.
#[derive(Default)]
struct MockHost {
    calls: Vec<(String, Targets)>,
    log: Vec<(LogLevel, String)>,
    polls: usize,
    kill_after: Option<usize>,
}

impl Supervisor for MockHost {
    fn poll(&mut self) -> Verdict {
        self.polls += 1;
        if self.kill_after == Some(self.polls) { Verdict::Kill } else { Verdict::Continue }
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        self.log.push((level, String::from_utf8_lossy(message).into()));
    }
}

impl Host for MockHost {
    fn call(&mut self, args: &[&[u8]], targets: Targets, reply: &mut Reply) {
        self.calls.push((String::from_utf8_lossy(&args.join(&b' ')).into(), targets));
        match args {
            [b"echo", text] => reply.bulk(text),
            [b"raw", text] => {
                let text = String::from_utf8_lossy(text).replace('|', "\r\n").replace('!', "|");
                reply.raw(text.as_bytes());
            }
            [b"protocol"] => reply.int(reply.protocol() as u8),
            [b"panic"] => panic!("a bug in the host"),
            _ => reply.error("WRONG command"),
        }
    }

    fn permission(&mut self, args: &[&[u8]]) -> Permission {
        match args[0] {
            b"get" => Permission::Granted,
            b"set" => Permission::Denied,
            _ => Permission::UnknownCommand,
        }
    }
}

struct Rig {
    scripts: Scripts,
    host: MockHost,
    protocol: Protocol,
}

impl Rig {
    fn new() -> Self {
        Self { scripts: Scripts::new(1), host: MockHost::default(), protocol: Protocol::Resp2 }
    }

    fn run(&mut self, body: &str, keys: &[&[u8]], args: &[&[u8]]) -> (String, Outcome) {
        let script = self.scripts.load(body.as_bytes(), Retention::WhileThereIsRoom).unwrap();
        let mut out = Reply::new(self.protocol);
        let outcome = self.scripts.run(&script, keys, args, &mut self.host, &mut out);
        (shown(&out).replace(script.sha.as_str(), "SHA"), outcome)
    }

    fn eval(&mut self, body: &str) -> String {
        self.run(body, &[], &[]).0
    }

    /// Checks the values of expressions, each turned to text and joined with spaces.
    #[track_caller]
    fn values(&mut self, cases: &[(&str, &str)]) {
        for (expression, expected) in cases {
            let body = format!(
                "local function show(...) local t = {{}} \
                 for i = 1, select('#', ...) do t[i] = tostring((select(i, ...))) end \
                 return table.concat(t, ' ') end \
                 local function hex(s) \
                 return (s:gsub('.', function(c) return ('%02x'):format(c:byte()) end)) end \
                 return {{ok = show({expression})}}"
            );
            assert_eq!(self.eval(&body), format!("+{expected}|"), "{expression}");
        }
    }

    /// Checks that scripts fail with errors that contain these texts.
    #[track_caller]
    fn errors(&mut self, cases: &[(&str, &str)]) {
        for (body, expected) in cases {
            let reply = self.eval(body);
            assert!(reply.starts_with('-') && reply.contains(expected), "{body}: {reply:.300}");
        }
    }
}

fn shown(reply: &Reply) -> String {
    String::from_utf8_lossy(reply.as_bytes()).replace("\r\n", "|")
}
