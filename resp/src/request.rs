//! The resumable request parser.

use std::ops::Range;

use smallvec::SmallVec;
use triomphe::Arc;

use crate::number::parse_i64;
use crate::words;

/// The longest inline command, and the longest run of bytes searched for the end of a header.
const MAX_LINE: usize = 64 * 1024;
/// The most requests in one batch, which bounds how long one client holds the server.
const MAX_BATCH: usize = 1024;
const SMALLEST_READ: usize = 2 * 1024;
/// An empty buffer larger than this goes back to the allocator.
const LARGEST_KEPT: usize = 64 * 1024;

/// A declared length is believed up to this many times what has arrived.
const MAX_GROWTH: usize = 32;

/// What a client may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limits {
    /// Enough to log in: 10 arguments of 16 KiB.
    Unauthenticated,
    /// Any number of arguments, of at most `max_bulk` bytes each.
    Authenticated {
        /// The longest argument.
        max_bulk: usize,
    },
}

/// Why a connection's input cannot be read any further. The texts are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooLong,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    CountTooLong,
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: too big bulk count string")]
    LengthTooLong,
    #[error("Protocol error: invalid bulk length")]
    InvalidLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("Protocol error: invalid CRLF in request")]
    UnterminatedBulk,
}

/// A command's name and arguments. Most fit on the stack.
pub type Args<'a> = SmallVec<[&'a [u8]; 8]>;

/// One request, lent out of the read buffer.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    buffer: &'a [u8],
    spans: &'a [Range<usize>],
    parsed: &'a Parsed,
}

impl<'a> Request<'a> {
    /// The name and the arguments. A blank line has neither, and gets no reply.
    #[inline]
    pub fn args(&self) -> Args<'a> {
        self.spans.iter().map(|span| &self.buffer[span.clone()]).collect()
    }

    /// The same, in place of what `args` held.
    #[inline]
    pub fn args_into(&self, args: &mut Args<'a>) {
        if args.len() != self.spans.len() {
            args.resize(self.spans.len(), &[]);
        }
        args.iter_mut().zip(self.spans).for_each(|(arg, span)| *arg = &self.buffer[span.clone()]);
    }

    /// One argument; the name is number 0.
    #[inline]
    pub fn arg(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.buffer[span.clone()])
    }

    /// How many bytes it took.
    pub fn size(&self) -> usize {
        self.parsed.bytes.len()
    }

    /// The bytes as they arrived, unless this is an inline command, which is unquoted in place.
    #[inline]
    pub fn wire(&self) -> Option<&'a [u8]> {
        (!self.parsed.rewritten).then(|| &self.buffer[self.parsed.bytes.clone()])
    }
}

#[derive(Debug)]
struct Parsed {
    bytes: Range<usize>,
    spans: Range<usize>,
    rewritten: bool,
}

/// A connection's read buffer, and the requests found in it.
///
/// Append to [`read_buffer`](Self::read_buffer), call [`parse`](Self::parse), and take requests
/// with [`front`](Self::front) and [`pop`](Self::pop). An argument is parsed once however the input
/// is cut, and memory stays in proportion to the bytes received, whatever length is declared.
#[derive(Debug, Default)]
pub struct Requests {
    buffer: Arc<Vec<u8>>,
    spans: Vec<Range<usize>>,
    batch: Vec<Parsed>,
    popped: usize,
    /// Where the unfinished request starts, in `buffer` and in `spans`.
    start: usize,
    first_span: usize,
    cursor: usize,
    /// How many of its arguments are still to come.
    missing: usize,
    /// How far beyond `cursor` the next of them ends, if that is known.
    awaited: usize,
}

impl Requests {
    /// The buffer, with room to append to. Its contents must be left as they are.
    pub fn read_buffer(&mut self) -> &mut Vec<u8> {
        self.discard_popped();
        let (buffer, end) = (Arc::make_mut(&mut self.buffer), self.cursor + self.awaited);
        let len = buffer.len();
        if self.awaited <= LARGEST_KEPT || end <= len {
            buffer.reserve(SMALLEST_READ);
        } else if end > buffer.capacity() && buffer.capacity() < 2 * len {
            // A buffer that fits one long argument exactly can be kept in place of a copy.
            let fitting = (end + SMALLEST_READ).max(2 * self.cursor);
            buffer.reserve_exact(fitting.min(len * MAX_GROWTH) - len);
        }
        buffer
    }

    /// The buffer, if it has grown for a long argument. It is never changed while others hold it.
    #[inline]
    pub fn large_buffer(&self) -> Option<Arc<Vec<u8>>> {
        (self.buffer.capacity() > LARGEST_KEPT).then(|| self.buffer.clone())
    }

    /// The bytes received that belong to no popped request.
    pub fn pending(&self) -> &[u8] {
        &self.buffer[self.batch.get(self.popped).map_or(self.start, |next| next.bytes.start)..]
    }

    /// Whether the last read took all the room that it had.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.buffer.len() == self.buffer.capacity()
    }

    /// The bytes allocated for the buffer.
    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// The bytes allocated for the buffer and for what was found in it.
    pub fn memory_usage(&self) -> usize {
        self.buffer.capacity()
            + self.spans.capacity() * size_of::<Range<usize>>()
            + self.batch.capacity() * size_of::<Parsed>()
    }

    /// Parses the next batch once the last is used up, and says whether a request is ready.
    ///
    /// An error is reported only after every request before it was popped.
    pub fn parse(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        if self.popped < self.batch.len() {
            return Ok(true);
        }
        if self.cursor == self.buffer.len() {
            return Ok(false);
        }
        self.discard_popped();
        // The first request may log in, and so lift the limits for the second.
        let batch_size = if limits == Limits::Unauthenticated { 1 } else { MAX_BATCH };
        while self.batch.len() < batch_size {
            match self.parse_one(limits) {
                Ok(true) => {}
                Err(error) if self.batch.is_empty() => return Err(error),
                Ok(false) | Err(_) => break,
            }
        }
        Ok(!self.batch.is_empty())
    }

    /// The oldest request not yet popped.
    #[inline]
    pub fn front(&self) -> Option<Request<'_>> {
        self.batch.get(self.popped).map(|parsed| self.lend(parsed))
    }

    /// Every parsed request not yet popped, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Request<'_>> + Clone {
        self.batch[self.popped..].iter().map(|parsed| self.lend(parsed))
    }

    /// Drops the oldest request.
    #[inline]
    pub fn pop(&mut self) {
        self.pop_many(1);
    }

    /// Drops the oldest `count` requests.
    #[inline]
    pub fn pop_many(&mut self, count: usize) {
        self.popped = (self.popped + count).min(self.batch.len());
    }

    #[inline]
    fn lend<'a>(&'a self, parsed: &'a Parsed) -> Request<'a> {
        Request { buffer: &self.buffer, spans: &self.spans[parsed.spans.clone()], parsed }
    }

    /// Frees the room of a batch that is used up.
    pub fn discard_popped(&mut self) {
        if self.popped < self.batch.len() || self.start == 0 {
            return;
        }
        self.batch.clear();
        self.popped = 0;
        self.spans.drain(..self.first_span);
        self.first_span = 0;
        // Moving only when it frees more than it copies keeps a long backlog linear.
        let used = self.start;
        let rest = &self.buffer[used..];
        if used < rest.len() && self.awaited <= LARGEST_KEPT {
            return;
        }
        if self.buffer.is_unique() && self.buffer.capacity() <= 2 * LARGEST_KEPT.max(rest.len()) {
            // A read that filled the buffer suggests a pipeline, which deserves larger reads.
            let wanted = if self.is_full() { self.capacity() * 2 } else { 0 };
            let buffer = Arc::make_mut(&mut self.buffer);
            buffer.drain(..used);
            buffer.reserve_exact(wanted.min(LARGEST_KEPT).saturating_sub(buffer.len()));
        } else {
            let mut buffer = Vec::with_capacity(LARGEST_KEPT.max(rest.len()));
            buffer.extend_from_slice(rest);
            self.buffer = Arc::new(buffer);
            self.spans.shrink_to(MAX_BATCH);
        }
        self.spans.iter_mut().for_each(|span| *span = span.start - used..span.end - used);
        self.cursor -= used;
        self.start = 0;
    }

    /// Advances through one request, and says whether it is complete. An error changes nothing.
    #[inline]
    fn parse_one(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        let mut input = &self.buffer[self.cursor..];
        self.awaited = 0;
        if self.missing == 0 {
            match input.first() {
                None => return Ok(false),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(),
            }
            let Some((count, used)) = parse_count(input, limits)? else { return Ok(false) };
            (self.missing, self.cursor) = (count, self.cursor + used);
            input = &input[used..];
        }
        while self.missing > 0 {
            let Some((length, used)) = parse_length(input, limits)? else { return Ok(false) };
            input = match input.get(used + length..) {
                Some([b'\r', b'\n', rest @ ..]) => rest,
                Some([_, _, ..]) => return Err(ProtocolError::UnterminatedBulk),
                _ => {
                    self.awaited = used + length + 2;
                    return Ok(false);
                }
            };
            let start = self.cursor + used;
            self.spans.push(start..start + length);
            (self.missing, self.cursor) = (self.missing - 1, start + length + 2);
        }
        Ok(self.finish(false))
    }

    #[cold]
    fn parse_inline(&mut self) -> Result<bool, ProtocolError> {
        let input = &self.buffer[self.cursor..];
        let Some(end) = memchr::memchr(b'\n', input) else {
            let too_long = input.len() > MAX_LINE;
            return if too_long { Err(ProtocolError::InlineTooLong) } else { Ok(false) };
        };
        let words = words::split(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        // Unquoted words are never longer than their line, so they fit where it stood.
        let (buffer, mut at) = (Arc::make_mut(&mut self.buffer), self.cursor);
        for word in &words {
            buffer[at..at + word.len()].copy_from_slice(word);
            self.spans.push(at..at + word.len());
            at += word.len();
        }
        self.cursor += end + 1;
        Ok(self.finish(!words.is_empty()))
    }

    #[inline]
    fn finish(&mut self, rewritten: bool) -> bool {
        let (bytes, spans) = (self.start..self.cursor, self.first_span..self.spans.len());
        self.batch.push(Parsed { bytes, spans, rewritten });
        self.start = self.cursor;
        self.first_span = self.spans.len();
        true
    }
}

/// A header's number and the header's size, or `None` while the header is incomplete.
type Header<T> = Result<Option<(T, usize)>, ProtocolError>;

#[inline]
fn parse_count(input: &[u8], limits: Limits) -> Header<usize> {
    use ProtocolError::{CountTooLong, InvalidCount, UnauthenticatedCount};
    match parse_header(input, InvalidCount, CountTooLong)? {
        None => Ok(None),
        Some((count, _)) if count > i64::from(i32::MAX) => Err(InvalidCount),
        Some((11.., _)) if limits == Limits::Unauthenticated => Err(UnauthenticatedCount),
        Some((count, used)) => Ok(Some((count.max(0) as usize, used))),
    }
}

#[inline]
fn parse_length(input: &[u8], limits: Limits) -> Header<usize> {
    use ProtocolError::{ExpectedBulk, InvalidLength, LengthTooLong, UnauthenticatedLength};
    match input.first() {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ExpectedBulk(other)),
    }
    let Some((length, used)) = parse_header(input, InvalidLength, LengthTooLong)? else {
        return Ok(None);
    };
    let length = usize::try_from(length).map_err(|_| InvalidLength)?;
    match limits {
        Limits::Unauthenticated if length > 16 * 1024 => Err(UnauthenticatedLength),
        Limits::Authenticated { max_bulk } if length > max_bulk => Err(InvalidLength),
        _ => Ok(Some((length, used))),
    }
}

#[inline]
fn parse_header(input: &[u8], invalid: ProtocolError, too_long: ProtocolError) -> Header<i64> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match *input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(ones), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(tens) * 10 + digit(ones), 5)))
        }
        _ => parse_long_header(input, invalid, too_long),
    }
}

#[inline(never)]
fn parse_long_header(input: &[u8], invalid: ProtocolError, too_long: ProtocolError) -> Header<i64> {
    match memchr::memchr(b'\r', input).map(|end| (end, input.get(end + 1))) {
        None if input.len() > MAX_LINE => Err(too_long),
        None | Some((_, None)) => Ok(None),
        Some((end, Some(b'\n'))) => Ok(Some((parse_i64(&input[1..end]).ok_or(invalid)?, end + 2))),
        Some(_) => Err(invalid),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::write_command;
    use proptest::prelude::*;

    const OPEN: Limits = Limits::Authenticated { max_bulk: 1 << 29 };
    type Commands = Vec<Vec<Vec<u8>>>;

    fn parse_all(input: &[u8], cut: usize, limits: Limits) -> (Commands, Option<ProtocolError>) {
        let (mut requests, mut commands) = (Requests::default(), Vec::new());
        for piece in input.chunks(cut) {
            requests.read_buffer().extend_from_slice(piece);
            loop {
                match requests.parse(limits) {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(error) => return (commands, Some(error)),
                }
                let args = requests.front().unwrap().args().iter().map(|a| a.to_vec()).collect();
                commands.push(args);
                requests.pop();
            }
        }
        (commands, None)
    }

    #[test]
    fn inline_commands_and_blank_lines_mix_with_arrays() {
        let (commands, error) = parse_all(b"set 'a b' c\r\n\n*-1\r\n*1\r\n$1\r\nx\r\n", 3, OPEN);
        let expected: [&[&[u8]]; 4] = [&[b"set", b"a b", b"c"], &[], &[], &[b"x"]];
        assert_eq!((commands, error), (expected.map(owned).to_vec(), None));
    }

    fn owned(args: &[&[u8]]) -> Vec<Vec<u8>> {
        args.iter().map(|arg| arg.to_vec()).collect()
    }

    #[test]
    fn each_fault_is_named_after_the_requests_before_it() {
        use ProtocolError::*;
        let endless = |start: &str| start.to_owned() + &"1".repeat(MAX_LINE + 1);
        for (input, limits, fault) in [
            ("*x\r\n".into(), OPEN, InvalidCount),
            ("*2147483648\r\n".into(), OPEN, InvalidCount),
            ("*1\r\nfoo\r\n".into(), OPEN, ExpectedBulk(b'f')),
            ("*1\r\n$-1\r\n".into(), OPEN, InvalidLength),
            ("*1\r\n$536870913\r\n".into(), OPEN, InvalidLength),
            ("*1\r\n$1\r\nabc".into(), OPEN, UnterminatedBulk),
            ("get \"a\n".into(), OPEN, UnbalancedQuotes),
            ("*11\r\n".into(), Limits::Unauthenticated, UnauthenticatedCount),
            ("*1\r\n$16385\r\n".into(), Limits::Unauthenticated, UnauthenticatedLength),
            (endless(""), OPEN, InlineTooLong),
            (endless("*"), OPEN, CountTooLong),
            (endless("*1\r\n$"), OPEN, LengthTooLong),
        ] {
            let outcome = parse_all(format!("ping\n{input}").as_bytes(), 4096, limits);
            assert_eq!(outcome, (vec![owned(&[b"ping"])], Some(fault)));
        }
    }

    #[test]
    fn a_declared_length_reserves_nothing() {
        let mut requests = Requests::default();
        requests.read_buffer().extend_from_slice(b"*2000000000\r\n$500000000\r\nabc");
        assert_eq!(requests.parse(OPEN), Ok(false));
        assert!(requests.read_buffer().capacity() <= 4 * SMALLEST_READ);
        assert_eq!(requests.spans.capacity(), 0);
    }

    #[test]
    fn reads_grow_while_a_pipeline_fills_them() {
        let (mut requests, mut wire) = (Requests::default(), Vec::new());
        write_command(&mut wire, &[vec![0; 4000]]);
        let mut endless = wire.iter().cycle();
        for _ in 0..10 {
            let buffer = requests.read_buffer();
            buffer.extend(endless.by_ref().take(buffer.capacity() - buffer.len()));
            while requests.parse(OPEN) == Ok(true) {
                requests.pop();
            }
        }
        assert_eq!(requests.capacity(), LARGEST_KEPT);
    }

    #[test]
    fn a_long_argument_gets_a_buffer_that_fits_and_that_stays_as_it_is_for_whoever_keeps_it() {
        let (mut requests, mut wire, value) = (Requests::default(), Vec::new(), vec![7; 3 << 20]);
        write_command(&mut wire, &[b"before"]);
        write_command(&mut wire, &[&b"set"[..], &value, b"nx"]);
        write_command(&mut wire, &[vec![8; 10_000]]);
        let (mut unread, mut kept, mut lengths) = (&wire[..], None, Vec::new());
        while !unread.is_empty() {
            let (buffer, read) = (requests.read_buffer(), wire.len() - unread.len());
            assert!(buffer.capacity() <= SMALLEST_READ.max(read * MAX_GROWTH));
            let room = (buffer.capacity() - buffer.len()).min(unread.len()).min(50_000);
            buffer.extend_from_slice(unread.split_off(..room).unwrap());
            while requests.parse(OPEN) == Ok(true) {
                kept = kept.or(requests.large_buffer());
                lengths.push(requests.front().unwrap().size());
                requests.pop();
            }
        }
        assert_eq!((lengths.len(), lengths.iter().sum()), (3, wire.len()));
        let kept = kept.unwrap();
        assert!(kept.capacity() < value.len() + 2 * SMALLEST_READ);
        assert!(wire[lengths[0]..].starts_with(&kept));
    }

    #[test]
    fn a_large_request_leaves_no_large_buffer() {
        let mut requests = Requests::default();
        write_command(requests.read_buffer(), &[vec![0; 1 << 20]]);
        assert_eq!(requests.parse(OPEN), Ok(true));
        requests.pop();
        assert!(requests.read_buffer().capacity() <= LARGEST_KEPT);
    }

    proptest! {
        #[test]
        fn any_cut_gives_the_same_commands(
            commands in prop::collection::vec(prop::collection::vec(any::<Vec<u8>>(), 0..5), 0..8),
            cut in 1..200_usize,
        ) {
            let mut wire = Vec::new();
            commands.iter().for_each(|command| write_command(&mut wire, command));
            prop_assert_eq!(parse_all(&wire, cut, OPEN), (commands, None));
        }

        #[test]
        fn noise_reads_the_same_however_it_is_cut(noise in "([*$]-?[0-3]\r\n|[a'\" \r\n]){0,30}") {
            let whole = parse_all(noise.as_bytes(), 1000, OPEN);
            prop_assert_eq!(parse_all(noise.as_bytes(), 1, OPEN), whole);
        }
    }
}
