//! Writing the format's primitives.

use std::io::{self, Write};

use picket_resp::number::parse_i64;

use super::lzf::Compressor;
use super::{CRC, Checksum};

const BUFFER_SIZE: usize = 64 * 1024;
/// Shorter strings seldom shrink.
const MIN_COMPRESSED: usize = 21;

/// A buffered sink that keeps a checksum of all that passes.
pub(super) struct Output<W> {
    sink: W,
    buffer: Vec<u8>,
    checksum: Checksum,
    compressor: Option<Compressor>,
}

impl<W: Write> Output<W> {
    pub(super) fn new(sink: W, compress: bool) -> Self {
        let compressor = compress.then(Compressor::default);
        Self { sink, buffer: Vec::new(), checksum: CRC.digest(), compressor }
    }

    #[inline]
    pub(super) fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    /// Appends a few bytes, which wait in the buffer for the next string.
    #[inline]
    pub(super) fn fixed(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn length(&mut self, length: u64) {
        match length {
            0..0x40 => self.byte(length as u8),
            0x40..0x4000 => self.fixed(&(length as u16 | 0x4000).to_be_bytes()),
            0x4000..0x1_0000_0000 => {
                self.byte(0x80);
                self.fixed(&(length as u32).to_be_bytes());
            }
            _ => {
                self.byte(0x81);
                self.fixed(&length.to_be_bytes());
            }
        }
    }

    #[inline]
    pub(super) fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    #[inline]
    pub(super) fn string(&mut self, text: &[u8]) -> io::Result<()> {
        if let Some(value) = parse_i64(text).and_then(|value| i32::try_from(value).ok()) {
            let (kind, width) = match value {
                -0x80..0x80 => (0xc0, 1),
                -0x8000..0x8000 => (0xc1, 2),
                _ => (0xc2, 4),
            };
            self.byte(kind);
            return self.bytes(&value.to_le_bytes()[..width]);
        }
        let mut compressor = self.compressor.take_if(|_| text.len() >= MIN_COMPRESSED);
        let outcome = match compressor.as_mut().and_then(|compressor| compressor.compress(text)) {
            Some(packed) => {
                self.byte(0xc3);
                self.count(packed.len());
                self.count(text.len());
                self.bytes(packed)
            }
            None => {
                self.count(text.len());
                self.bytes(text)
            }
        };
        if compressor.is_some() {
            self.compressor = compressor;
        }
        outcome
    }

    #[inline]
    pub(super) fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(BUFFER_SIZE) {
            self.buffer.extend_from_slice(piece);
            if self.buffer.len() >= BUFFER_SIZE {
                self.drain()?;
            }
        }
        Ok(())
    }

    fn drain(&mut self) -> io::Result<()> {
        self.checksum.update(&self.buffer);
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// Ends with the checksum, or with the zeros that stand for none.
    pub(super) fn finish(mut self, with_checksum: bool) -> io::Result<W> {
        self.checksum.update(&self.buffer);
        let checksum = if with_checksum { self.checksum.finalize() } else { 0 };
        self.buffer.extend(checksum.to_le_bytes());
        self.sink.write_all(&self.buffer)?;
        Ok(self.sink)
    }
}
