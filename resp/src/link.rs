//! Replies on the links where we are the client. These speak RESP2.
//!
//! `redis-protocol` builds the frames. It neither limits them nor resumes, so a scan in front of
//! it finds where each frame ends and refuses one that is too deep or too large.

pub use redis_protocol::resp2::types::OwnedFrame as Frame;

use crate::number::parse_i64;

/// The deepest nesting of arrays accepted.
pub const MAX_DEPTH: usize = 16;

/// Why a link's input cannot be read any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum LinkError {
    #[error("the reply is not RESP2")]
    Malformed,
    #[error("the reply nests more than {MAX_DEPTH} arrays")]
    TooDeep,
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
}

/// A link's read buffer, and the replies found in it.
#[derive(Debug)]
pub struct Replies {
    buffer: Vec<u8>,
    max_size: usize,
    start: usize,
    cursor: usize,
    /// How many elements each open array still lacks.
    open: Vec<u64>,
}

impl Replies {
    /// A reader of replies of at most `max_size` bytes each.
    pub fn new(max_size: usize) -> Self {
        Self { buffer: Vec::new(), max_size, start: 0, cursor: 0, open: Vec::new() }
    }

    /// The buffer, with room to append to. Its contents must be left as they are.
    pub fn read_buffer(&mut self) -> &mut Vec<u8> {
        self.buffer.drain(..self.start);
        self.cursor -= self.start;
        self.start = 0;
        self.buffer.reserve(4096);
        &mut self.buffer
    }

    /// The next reply, once all of it has arrived.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, LinkError> {
        let complete = self.scan()?;
        let end = if complete { self.cursor } else { self.buffer.len() };
        if end - self.start > self.max_size {
            return Err(LinkError::TooLarge(self.max_size));
        }
        if !complete {
            return Ok(None);
        }
        let decoded = redis_protocol::resp2::decode::decode(&self.buffer[self.start..end]);
        self.start = end;
        decoded.ok().flatten().map(|(frame, _)| Some(frame)).ok_or(LinkError::Malformed)
    }

    /// Moves the cursor over whole elements, and says whether it reached the end of a frame.
    fn scan(&mut self) -> Result<bool, LinkError> {
        loop {
            let input = &self.buffer[self.cursor..];
            let Some(end) = memchr::memmem::find(input, b"\r\n") else { return Ok(false) };
            let mut size = end + 2;
            match (input[0], input.get(1..end).and_then(parse_i64)) {
                (b'+' | b'-', _) | (b':', Some(_)) | (b'$', Some(-1)) | (b'*', Some(-1 | 0)) => {}
                (b'$', Some(length @ 0..)) if length as u64 > self.max_size as u64 => {
                    return Err(LinkError::TooLarge(self.max_size));
                }
                (b'$', Some(length @ 0..)) => size += length as usize + 2,
                (b'*', Some(1..)) if self.open.len() == MAX_DEPTH => {
                    return Err(LinkError::TooDeep);
                }
                (b'*', Some(count @ 1..)) => {
                    self.open.push(count as u64);
                    self.cursor += size;
                    continue;
                }
                _ => return Err(LinkError::Malformed),
            }
            if input.len() < size {
                return Ok(false);
            }
            self.cursor += size;
            while self.open.pop_if(|missing| *missing == 1).is_some() {}
            match self.open.last_mut() {
                Some(missing) => *missing -= 1,
                None => return Ok(true),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(input: &[u8], cut: usize) -> Result<Vec<Frame>, LinkError> {
        let (mut replies, mut frames) = (Replies::new(100), Vec::new());
        for piece in input.chunks(cut) {
            replies.read_buffer().extend_from_slice(piece);
            while let Some(frame) = replies.next_frame()? {
                frames.push(frame);
            }
        }
        Ok(frames)
    }

    #[test]
    fn frames_are_the_same_however_the_input_is_cut() {
        let input = b"+OK\r\n*3\r\n*1\r\n:-7\r\n$-1\r\n$2\r\n\r\n\r\n*0\r\n-ERR no\r\n";
        let inner = Frame::Array(vec![Frame::Integer(-7)]);
        let expected = vec![
            Frame::SimpleString(b"OK".to_vec()),
            Frame::Array(vec![inner, Frame::Null, Frame::BulkString(b"\r\n".to_vec())]),
            Frame::Array(Vec::new()),
            Frame::Error("ERR no".into()),
        ];
        for cut in 1..=input.len() {
            assert_eq!(read(input, cut).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn a_peer_cannot_grow_a_reply_without_bound() {
        assert_eq!(read(&b"*1\r\n".repeat(MAX_DEPTH + 1), 1), Err(LinkError::TooDeep));
        assert_eq!(read(b"$101\r\n", 1), Err(LinkError::TooLarge(100)));
        assert_eq!(read(&[b'+'; 101], 1), Err(LinkError::TooLarge(100)));
        assert_eq!(read(b"HTTP/1.1 400\r\n", 1), Err(LinkError::Malformed));
    }
}
