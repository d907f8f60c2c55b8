//! Finding the end of a snapshot in the bytes of a link.

use crate::{Offset, ReplicationId};

const MARK_LEN: usize = 40;

/// How a snapshot's end is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// By its length, when it comes from a file.
    Length(u64),
    /// By a random mark that follows it, when it is sent as it is made. The master then sends
    /// nothing more until the replica acknowledges.
    Mark([u8; MARK_LEN]),
}

impl Framing {
    /// A framing with a new mark.
    pub fn random_mark(random: &mut impl rand::Rng) -> Self {
        Self::Mark(*ReplicationId::random(random).as_bytes())
    }

    /// Reads the line that precedes a snapshot.
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(Self::Mark),
            None => Offset::parse(line.strip_prefix(b"$")?).map(|length| Self::Length(length.0)),
        }
    }

    /// What precedes the snapshot.
    pub fn opening(&self) -> Vec<u8> {
        match self {
            Self::Length(length) => format!("${length}\r\n").into_bytes(),
            Self::Mark(mark) => [b"$EOF:", &mark[..], b"\r\n"].concat(),
        }
    }

    /// What follows the snapshot.
    pub fn closing(&self) -> &[u8] {
        match self {
            Self::Length(_) => &[],
            Self::Mark(mark) => mark,
        }
    }
}

/// A snapshot being received.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    framing: Framing,
    received: u64,
    is_complete: bool,
}

impl Transfer {
    /// Starts after the opening line.
    pub fn new(framing: Framing) -> Self {
        Self { framing, received: 0, is_complete: framing == Framing::Length(0) }
    }

    /// Takes what belongs to the snapshot from the front of `input`.
    ///
    /// What stays in `input` may be the start of the mark or, once complete, is the stream.
    pub fn take(&mut self, input: &mut Vec<u8>) -> Vec<u8> {
        let len = match self.framing {
            _ if self.is_complete => 0,
            Framing::Length(length) => {
                let len = (length - self.received).min(input.len() as u64);
                self.is_complete = self.received + len == length;
                len as usize
            }
            Framing::Mark(mark) => {
                let len = input.len().saturating_sub(MARK_LEN);
                self.is_complete = input.ends_with(&mark);
                if self.is_complete {
                    input.truncate(len);
                }
                len
            }
        };
        self.received += len as u64;
        let rest = input.split_off(len);
        std::mem::replace(input, rest)
    }

    /// The snapshot's bytes so far.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// Whether all of the snapshot was taken.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn the_snapshot_is_found_however_the_input_is_cut(snapshot: Vec<u8>, marked: bool, cut in 1..90_usize) {
            let length = Framing::Length(snapshot.len() as u64);
            let framing = if marked { Framing::Mark([b'm'; 40]) } else { length };
            prop_assert_eq!(Framing::parse(framing.opening().trim_ascii_end()), Some(framing));
            let stream: &[u8] = if marked { b"" } else { b"stream" };
            let (mut transfer, mut input, mut taken) = (Transfer::new(framing), Vec::new(), Vec::new());
            for piece in [&snapshot, framing.closing(), stream].concat().chunks(cut) {
                input.extend_from_slice(piece);
                taken.extend(transfer.take(&mut input));
            }
            prop_assert!(transfer.is_complete());
            prop_assert_eq!((taken, input), (snapshot, stream.to_vec()));
        }
    }
}
