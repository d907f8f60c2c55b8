//! Reading one file of commands, and telling what a crash left from what damage did.

use std::io::{self, Read};

use picket_commands::args::Arg;
use picket_resp::{Limits, Request, Requests};

use super::trailer::is_trailer_at;

const READ_SIZE: u64 = 256 * 1024;
/// How far past a fault to look for a sound record at first, and how many likely commands to try.
const SEARCH_BYTES: u64 = 16 << 20;
const SEARCH_TRIES: usize = 256;
const LONGEST_TRAILER: usize = 128;
const LIMITS: Limits = Limits::Authenticated { max_bulk: u32::MAX as usize };

/// How a file ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Clean,
    /// What follows `sound` is the start of a write, and perhaps zeros where its rest should be.
    Torn {
        sound: u64,
    },
    /// Garbage follows `sound`, and nothing whole. A power cut can leave that, and so can damage.
    Garbled {
        sound: u64,
    },
    /// Sound records follow the fault `at`, so no crash explains it.
    Damaged {
        sound: u64,
        at: u64,
    },
}

/// A command or an annotation.
pub(crate) struct Record<'a> {
    pub(crate) request: Request<'a>,
    /// Where it starts in the file.
    pub(crate) place: u64,
}

pub(crate) struct Reader<R> {
    source: R,
    requests: Requests,
    place: u64,
    /// Where the transaction that is still open began.
    open_transaction: Option<u64>,
    /// Whether a trailer has come since then, which shows that the transaction was written whole.
    was_transaction_finished: bool,
    commands: u64,
}

fn is_annotation(request: &Request<'_>) -> bool {
    request.wire().is_none() && request.arg(0).is_some_and(|word| word.starts_with(b"#"))
}

fn is_command(request: &Request<'_>) -> bool {
    request.wire().is_some() && request.arg(0).is_some()
}

impl<R: Read> Reader<R> {
    /// `source` is at `place` in its file.
    pub(crate) fn new(source: R, place: u64) -> Self {
        Self {
            source,
            requests: Requests::default(),
            place,
            open_transaction: None,
            was_transaction_finished: false,
            commands: 0,
        }
    }

    /// Where the next record starts.
    pub(crate) fn place(&self) -> u64 {
        self.place
    }

    /// How much of what was popped stands on its own, which leaves out an open transaction.
    pub(crate) fn sound(&self) -> u64 {
        self.open_transaction.unwrap_or(self.place)
    }

    /// How many commands were popped.
    pub(crate) fn commands(&self) -> u64 {
        self.commands
    }

    /// Gets the next records ready for `front`, or says how the file ended.
    pub(crate) fn fill(&mut self) -> io::Result<Option<Ending>> {
        loop {
            match self.requests.parse(LIMITS) {
                Ok(true) if self.front().is_some() => return Ok(None),
                Ok(false) if self.read(READ_SIZE)? > 0 => {}
                Ok(false) => return Ok(Some(self.ending(false))),
                Ok(true) | Err(_) => return self.ending_after_fault().map(Some),
            }
        }
    }

    /// Reads on until a sound record shows the fault to be damage, or the file ends.
    fn ending_after_fault(&mut self) -> io::Result<Ending> {
        loop {
            let wanted = SEARCH_BYTES.max(self.requests.pending().len() as u64);
            let is_at_end = (self.read(wanted)? as u64) < wanted;
            let ending = self.ending(true);
            if is_at_end || matches!(ending, Ending::Damaged { .. }) {
                return Ok(ending);
            }
        }
    }

    fn read(&mut self, limit: u64) -> io::Result<usize> {
        self.source.by_ref().take(limit).read_to_end(self.requests.read_buffer())
    }

    pub(crate) fn front(&self) -> Option<Record<'_>> {
        let request = self
            .requests
            .front()
            .filter(|request| is_command(request) || is_annotation(request))?;
        Some(Record { request, place: self.place })
    }

    pub(crate) fn pop(&mut self) {
        let Some(request) = self.requests.front() else { return };
        match request.arg(0) {
            Some(name) if name.is("multi") => {
                self.open_transaction = self.open_transaction.or(Some(self.place))
            }
            Some(name) if name.is("exec") || name.is("discard") => {
                (self.open_transaction, self.was_transaction_finished) = (None, false)
            }
            _ if self.open_transaction.is_some() && is_annotation(&request) => {
                self.was_transaction_finished |= is_trailer_at(&request.args(), self.place)
            }
            _ => {}
        }
        self.commands += u64::from(request.wire().is_some());
        self.place += request.size() as u64;
        self.requests.pop();
    }

    fn ending(&self, is_malformed: bool) -> Ending {
        let (rest, sound) = (self.requests.pending(), self.sound());
        if rest.is_empty() && self.open_transaction.is_none() {
            return Ending::Clean;
        }
        if self.was_transaction_finished {
            return Ending::Damaged { sound, at: sound };
        }
        // An unfinished command may have a damaged length that swallows those after it. But it may
        // also hold a value that looks like commands, so those count only if they end with the file.
        let starts = memchr::memchr_iter(b'*', rest)
            .filter(|&start| start > 0 && looks_like_command(&rest[start..]));
        let resumes = |start: usize| {
            commands_in(&rest[start..]).is_some_and(|left| is_malformed || left == 0)
        };
        if self.has_trailer_ahead() || starts.take(SEARCH_TRIES).any(resumes) {
            Ending::Damaged { sound, at: self.place }
        } else if is_cut_short(rest) {
            Ending::Torn { sound }
        } else {
            Ending::Garbled { sound }
        }
    }

    /// Whether a trailer lies ahead, at the place where it was written. A trailer ends its write, so
    /// that write was not cut short.
    fn has_trailer_ahead(&self) -> bool {
        // Parsing a line moves its words within the buffer, so those lines are not searched as bytes.
        let mut place = self.place;
        for request in self.requests.iter() {
            if is_trailer_at(&request.args(), place) {
                return true;
            }
            place += request.size() as u64;
        }
        let rest = self.requests.pending();
        memchr::memchr_iter(b'#', rest).any(|start| {
            let line = &rest[start..rest.len().min(start + LONGEST_TRAILER)];
            memchr::memmem::find(line, b"\r\n").is_some_and(|end| {
                let words: Vec<_> = line[..end].split(|&byte| byte == b' ').collect();
                is_trailer_at(&words, self.place + start as u64)
            })
        })
    }
}

/// Whether `bytes` are the start of a record, and then only zeros.
fn is_cut_short(bytes: &[u8]) -> bool {
    let written = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let mut requests = Requests::default();
    requests.read_buffer().extend_from_slice(&bytes[..written]);
    matches!(bytes[..written], [] | [b'*' | b'#', ..]) && requests.parse(LIMITS) == Ok(false)
}

fn looks_like_command(bytes: &[u8]) -> bool {
    let digits = bytes[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    digits > 0 && bytes[1 + digits..].starts_with(b"\r\n$")
}

/// If `bytes` starts with a whole command, how many bytes are left after the last whole record.
fn commands_in(bytes: &[u8]) -> Option<usize> {
    let (mut requests, mut is_any) = (Requests::default(), false);
    for (index, piece) in bytes.chunks(READ_SIZE as usize).enumerate() {
        requests.read_buffer().extend_from_slice(piece);
        loop {
            match requests.parse(LIMITS) {
                Ok(false) => break,
                Ok(true)
                    if requests
                        .front()
                        .is_some_and(|next| is_command(&next) || is_annotation(&next)) =>
                {
                    is_any = true
                }
                _ => {
                    return is_any.then(|| {
                        bytes.len() - index * READ_SIZE as usize - piece.len()
                            + requests.pending().len()
                    });
                }
            }
            requests.pop();
        }
    }
    is_any.then(|| requests.pending().len())
}

#[cfg(test)]
mod tests {
    use picket_resp::write_command;

    use super::*;

    /// A log, and the places after which it is whole.
    fn sample() -> (Vec<u8>, Vec<u64>) {
        let (mut log, mut whole) = (Vec::new(), vec![0]);
        for unit in [
            &["SET a 1"][..],
            &["MULTI", "INCR a", "INCR b", "EXEC"],
            &["#TS:1"],
            &["SET c a-longer-value"],
        ] {
            for line in unit {
                match line.starts_with('#') {
                    true => log.extend(format!("{line}\r\n").bytes()),
                    false => write_command(&mut log, &line.split(' ').collect::<Vec<_>>()),
                }
            }
            whole.push(log.len() as u64);
        }
        (log, whole)
    }

    fn ending(log: &[u8]) -> Ending {
        let mut reader = Reader::new(log, 0);
        loop {
            match reader.fill().unwrap() {
                Some(ending) => return ending,
                None => reader.pop(),
            }
        }
    }

    #[test]
    fn a_log_cut_at_any_byte_is_sound_up_to_its_last_whole_transaction() {
        let (log, whole) = sample();
        for cut in 0..=log.len() {
            let sound = *whole.iter().rfind(|&&place| place <= cut as u64).unwrap();
            assert_eq!(
                ending(&log[..cut]),
                if sound == cut as u64 { Ending::Clean } else { Ending::Torn { sound } }
            );
            // A power cut can leave zeros or stale blocks where the last write should be.
            assert_eq!(ending(&[&log[..cut], &[0; 600]].concat()), Ending::Torn { sound });
            let ending = ending(&[&log[..cut], b"\xfe\n\xfe*junk\r\n", &[0xfe; 40]].concat());
            assert!(
                matches!(ending, Ending::Garbled { sound: found } if found >= sound),
                "{cut}: {ending:?}"
            );
        }
    }

    #[test]
    fn a_fault_with_commands_after_it_is_damage() {
        let (log, _) = sample();
        let damaged = |from: &str, to: &str| {
            ending(String::from_utf8_lossy(&log).replacen(from, to, 1).as_bytes())
        };
        assert_eq!(damaged("*3", "!3"), Ending::Damaged { sound: 0, at: 0 });
        assert_eq!(damaged("$4\r\nINCR", "$4000\r\nINCR"), Ending::Damaged { sound: 27, at: 42 });
    }

    #[test]
    fn a_fault_before_the_trailer_of_its_own_write_is_damage() {
        let (log, _) = sample();
        let last = format!("{}#P 1 {}\r\n", String::from_utf8_lossy(&log), log.len());
        let damaged = |log: &str, from: &str, to: &str| {
            matches!(ending(log.replacen(from, to, 1).as_bytes()), Ending::Damaged { .. })
        };
        assert!(damaged(&last, "$14", "!14") && damaged(&last, "$14", "$94"));
        assert!(damaged(&last, "EXEC", "PING"));
        assert!(damaged(&last, "*3\r\n$3\r\nSET\r\n$1\r\nc", "?3\r\n$3\r\nSET\r\n$1\r\nc"));
    }

    #[test]
    fn commands_far_beyond_a_fault_make_it_damage() {
        let (log, _) = sample();
        let log = [&b"?\n"[..], &vec![b'x'; 2 * SEARCH_BYTES as usize], &log].concat();
        assert_eq!(ending(&log), Ending::Damaged { sound: 0, at: 0 });
    }
}
