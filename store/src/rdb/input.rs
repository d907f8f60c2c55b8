//! Reading the format's primitives.

use std::io::{self, Read};

use picket_resp::number::Digits;

use super::{CRC, Checksum, Problem, lzf};

const BUFFER_SIZE: usize = 64 * 1024;
const TOO_LONG: Problem = Problem::Damaged("a key or element, of 4 GiB or more,");

pub(super) type Result<T> = std::result::Result<T, Problem>;

/// A buffered source that keeps a checksum of all that was consumed.
pub(super) struct Input<R> {
    source: R,
    buffer: Vec<u8>,
    consumed: usize,
    filled: usize,
    /// Of the bytes before the buffer.
    checksum: Checksum,
    earlier: u64,
}

enum Length {
    Plain(u64),
    /// A string in one of the special encodings.
    Special(u8),
}

impl<R: Read> Input<R> {
    pub(super) fn new(source: R, size_hint: usize) -> Self {
        let buffer = vec![0; size_hint.clamp(1, BUFFER_SIZE)];
        Self { source, buffer, consumed: 0, filled: 0, checksum: CRC.digest(), earlier: 0 }
    }

    pub(super) fn offset(&self) -> u64 {
        self.earlier + self.consumed as u64
    }

    pub(super) fn checksum(&self) -> u64 {
        let mut checksum = self.checksum.clone();
        checksum.update(&self.buffer[..self.consumed]);
        checksum.finalize()
    }

    /// Between one byte and `wanted`.
    #[inline]
    fn some(&mut self, wanted: usize) -> Result<&[u8]> {
        if self.consumed == self.filled {
            self.refill()?;
        }
        let start = self.consumed;
        self.consumed += wanted.min(self.filled - start);
        Ok(&self.buffer[start..self.consumed])
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        self.checksum.update(&self.buffer[..self.filled]);
        self.earlier += self.filled as u64;
        (self.consumed, self.filled) = (0, 0);
        loop {
            match self.source.read(&mut self.buffer) {
                Ok(0) => return Err(Problem::Truncated),
                Ok(count) => break self.filled = count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8> {
        Ok(self.some(1)?[0])
    }

    #[inline]
    pub(super) fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        for byte in &mut bytes {
            *byte = self.byte()?;
        }
        Ok(bytes)
    }

    /// Appends `len` bytes to `out`, which never grows far beyond what has arrived.
    #[inline]
    pub(super) fn bytes(&mut self, len: u64, out: &mut Vec<u8>) -> Result<()> {
        let mut missing = usize::try_from(len).map_err(|_| Problem::Damaged("a length"))?;
        while missing > 0 {
            if out.capacity() - out.len() < missing.min(BUFFER_SIZE) {
                out.reserve_exact(missing.min(out.len().max(BUFFER_SIZE) * 4));
            }
            let piece = self.some(missing)?;
            out.extend_from_slice(piece);
            missing -= piece.len();
        }
        Ok(())
    }

    #[inline]
    fn any_length(&mut self) -> Result<Length> {
        Ok(match self.byte()? {
            first @ 0..0x40 => Length::Plain(first.into()),
            first @ 0x40..0x80 => {
                Length::Plain(u16::from_be_bytes([first & 0x3f, self.byte()?]).into())
            }
            0x80 => Length::Plain(u32::from_be_bytes(self.fixed()?).into()),
            0x81 => Length::Plain(u64::from_be_bytes(self.fixed()?)),
            first => Length::Special(first),
        })
    }

    #[inline]
    pub(super) fn length(&mut self) -> Result<u64> {
        match self.any_length()? {
            Length::Plain(length) => Ok(length),
            Length::Special(_) => Err(Problem::Damaged("a length")),
        }
    }

    /// Reads a key or an element into `out`, in place of what it held. Entries and listpacks keep
    /// the length of one in 32 bits.
    #[inline]
    pub(super) fn string_into(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.string_within(u32::MAX.into(), out)
    }

    /// As [`string_into`](Self::string_into), for a string value, which has no limit.
    #[inline]
    pub(super) fn value_into(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.string_within(u64::MAX, out)
    }

    #[inline]
    fn string_within(&mut self, max_len: u64, out: &mut Vec<u8>) -> Result<()> {
        let allowed = |len| if len <= max_len { Ok(len) } else { Err(TOO_LONG) };
        out.clear();
        let value = match self.any_length()? {
            Length::Plain(len) => return self.bytes(allowed(len)?, out),
            Length::Special(0xc0) => i8::from_le_bytes(self.fixed()?).into(),
            Length::Special(0xc1) => i16::from_le_bytes(self.fixed()?).into(),
            Length::Special(0xc2) => i32::from_le_bytes(self.fixed()?),
            Length::Special(0xc3) => {
                let (packed_len, len, mut packed) =
                    (self.length()?, allowed(self.length()?)?, Vec::new());
                self.bytes(packed_len, &mut packed)?;
                let unpacked = lzf::decompress(&packed, len as usize, out);
                return unpacked.ok_or(Problem::Damaged("a compressed string"));
            }
            Length::Special(_) => return Err(Problem::Damaged("a string")),
        };
        out.extend_from_slice(&Digits::of(value));
        Ok(())
    }

    pub(super) fn string(&mut self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        self.string_into(&mut out).map(|()| out)
    }
}
