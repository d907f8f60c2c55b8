//! Reading one file of commands, and telling what a crash left from what damage did.

use std::io::{self, Read};

use picket_resp::{Limits, Request, Requests};

use crate::command::args::Arg;

const READ_SIZE: u64 = 256 * 1024;
/// How far past a fault to look for a sound command, and how many likely starts to try.
const SEARCH_BYTES: u64 = 16 << 20;
const SEARCH_TRIES: usize = 256;
const LIMITS: Limits = Limits::Authenticated { max_bulk: u32::MAX as usize };

/// How a file ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Clean,
    /// Nothing whole follows `sound`: a write was cut short, or garbage took its place.
    Torn {
        sound: u64,
    },
    /// Sound commands follow the fault `at`, so no crash explains it.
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
        Self { source, requests: Requests::default(), place, open_transaction: None }
    }

    /// Gets the next records ready for `front`, or says how the file ended.
    pub(crate) fn fill(&mut self) -> io::Result<Option<Ending>> {
        loop {
            match self.requests.parse(LIMITS) {
                Ok(true) if self.front().is_some() => return Ok(None),
                Ok(false) if self.read(READ_SIZE)? > 0 => {}
                Ok(false) => return Ok(Some(self.ending(false))),
                Ok(true) | Err(_) => {
                    self.read(SEARCH_BYTES)?;
                    return Ok(Some(self.ending(true)));
                }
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
            Some(name) if name.is("exec") || name.is("discard") => self.open_transaction = None,
            _ => {}
        }
        self.place += request.size() as u64;
        self.requests.pop();
    }

    fn ending(&self, is_malformed: bool) -> Ending {
        let (rest, sound) = (self.requests.pending(), self.open_transaction.unwrap_or(self.place));
        if rest.is_empty() && self.open_transaction.is_none() {
            return Ending::Clean;
        }
        // An unfinished command may have a damaged length that swallows those after it. But it may
        // also hold a value that looks like commands, so those count only if they end with the file.
        let starts = memchr::memchr_iter(b'*', rest)
            .filter(|&start| start > 0 && looks_like_command(&rest[start..]));
        let resumes = |start: usize| {
            commands_in(&rest[start..]).is_some_and(|left| is_malformed || left == 0)
        };
        if starts.take(SEARCH_TRIES).any(resumes) {
            Ending::Damaged { sound, at: self.place }
        } else {
            Ending::Torn { sound }
        }
    }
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
    use super::*;
    use picket_resp::write_command;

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
            for filler in [&[0; 600][..], b"\xfe\n\xfe*junk\r\n\xfe"] {
                let ending = ending(&[&log[..cut], filler].concat());
                assert!(
                    matches!(ending, Ending::Torn { sound: found } if found >= sound),
                    "{cut}: {ending:?}"
                );
            }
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
}
