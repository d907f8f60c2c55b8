//! The recent part of the stream, addressed by offset.

use std::collections::VecDeque;

use crate::Offset;

const BLOCK: usize = 16 * 1024;

/// A ring of equal blocks. A replica is an offset into it, never a copy, and the ring grows past
/// its configured size only while a replica still needs the oldest block.
#[derive(Debug)]
pub struct Backlog {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    /// The last block dropped, kept so that a steady stream allocates nothing.
    spare: Vec<u8>,
    start: Offset,
    end: Offset,
}

impl Backlog {
    /// An empty backlog, whose first byte will follow `offset`.
    pub fn new(offset: Offset) -> Self {
        Self { blocks: VecDeque::new(), spare: Vec::new(), start: offset, end: offset }
    }

    /// The earliest offset that can be read from.
    pub fn start(&self) -> Offset {
        self.start
    }

    /// The offset of the stream so far.
    #[inline]
    pub fn end(&self) -> Offset {
        self.end
    }

    /// The bytes allocated.
    pub fn memory_usage(&self) -> usize {
        self.blocks.len() * BLOCK
            + self.blocks.capacity() * size_of::<Vec<u8>>()
            + self.spare.capacity()
    }

    /// Adds to the stream.
    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len();
        loop {
            if let Some(last) = self.blocks.back_mut() {
                let fitting;
                (fitting, bytes) = bytes.split_at(bytes.len().min(BLOCK - last.len()));
                last.extend_from_slice(fitting);
            }
            if bytes.is_empty() {
                return;
            }
            let mut block = std::mem::take(&mut self.spare);
            block.clear();
            block.reserve_exact(BLOCK);
            self.blocks.push_back(block);
        }
    }

    /// Some of the bytes that follow `offset`: none at the end, and `None` outside the backlog.
    pub fn read(&self, offset: Offset) -> Option<&[u8]> {
        let index =
            (self.start..=self.end).contains(&offset).then(|| offset.since(self.start))? as usize;
        Some(self.blocks.get(index / BLOCK).map_or(&[], |block| &block[index % BLOCK..]))
    }

    /// The oldest block, if without it at least `size` bytes are left, and all that follows `needed`.
    #[inline]
    pub fn spare_block(&self, size: u64, needed: Offset) -> Option<&[u8]> {
        let next = self.start + BLOCK;
        let is_spare = next <= needed.min(self.end) && self.end.since(next) >= size;
        self.blocks.front().filter(|_| is_spare).map(Vec::as_slice)
    }

    /// Drops the oldest block if it is spare, and says whether it was.
    #[inline]
    pub fn trim(&mut self, size: u64, needed: Offset) -> bool {
        let is_spare = self.spare_block(size, needed).is_some();
        if is_spare {
            self.spare = self.blocks.pop_front().unwrap_or_default();
            self.start += BLOCK;
            if self.blocks.capacity() > 64.max(4 * self.blocks.len()) {
                self.blocks.shrink_to(2 * self.blocks.len());
            }
        }
        is_spare
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn a_reader_gets_the_stream_and_the_ring_stays_small(
            steps in prop::collection::vec((prop::sample::select(&[0, 1, 999, BLOCK, 3 * BLOCK + 1]), 0..4), 1..20),
            size in 0..3 * BLOCK as u64,
        ) {
            let first = Offset(77);
            let (mut backlog, mut sent, mut received) = (Backlog::new(first), Vec::new(), Vec::new());
            for (len, reads) in steps {
                let bytes = vec![sent.len() as u8; len];
                backlog.append(&bytes);
                sent.extend(bytes);
                for _ in 0..reads {
                    received.extend_from_slice(backlog.read(first + received.len()).unwrap());
                }
                let cursor = first + received.len();
                while backlog.trim(size, cursor) {}
                let held = backlog.end().since(backlog.start());
                prop_assert!(held >= size.min(sent.len() as u64));
                prop_assert!(held < size.max(backlog.end().since(cursor)) + BLOCK as u64);
            }
            prop_assert!(sent.starts_with(&received));
            prop_assert_eq!(backlog.read(backlog.end()), Some(&[][..]));
            prop_assert_eq!(backlog.read(backlog.end() + 1), None);
        }
    }
}
