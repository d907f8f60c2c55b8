//! LZF, the compression of RDB strings and of list chunks.
//!
//! A stream is a series of literal runs (a length byte under 32, then the bytes) and back
//! references (three bits of length, extended by a byte when all are set, then 13 of distance).

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MIN_MATCH: usize = 3;
const MAX_MATCH: usize = 264;
const TABLE_BITS: u32 = 12;

/// A compressor, whose table of recent positions is reused between inputs.
pub(crate) struct Compressor {
    /// Stale positions are harmless: every match is verified.
    recent: Box<[u32; 1 << TABLE_BITS]>,
    output: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { recent: Box::new([0; 1 << TABLE_BITS]), output: Vec::new() }
    }
}

impl Compressor {
    /// The compressed form, if it saves at least four bytes.
    pub(crate) fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        u32::try_from(input.len()).ok()?;
        self.output.clear();
        let (mut at, mut literals_from) = (0, 0);
        while let Some(&[a, b, c]) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1);
            let recent = &mut self.recent[(hash >> (32 - TABLE_BITS)) as usize];
            let earlier = std::mem::replace(recent, at as u32) as usize;
            if earlier >= at || at - earlier > MAX_DISTANCE || input[earlier..][..3] != [a, b, c] {
                // The longer nothing matches, the less each byte is worth trying.
                at += 1 + ((at - literals_from) >> 4).min(32);
                continue;
            }
            let pairs = input[at..].iter().zip(&input[earlier..]).take(MAX_MATCH);
            let len = pairs.take_while(|(a, b)| a == b).count();
            self.push_literals(&input[literals_from..at]);
            self.push_reference(at - earlier, len);
            at += len;
            literals_from = at;
        }
        if literals_from == 0 {
            return None;
        }
        self.push_literals(&input[literals_from..]);
        (self.output.len() + 4 <= input.len()).then_some(&self.output)
    }

    fn push_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(MAX_LITERALS) {
            self.output.push(run.len() as u8 - 1);
            self.output.extend_from_slice(run);
        }
    }

    fn push_reference(&mut self, distance: usize, len: usize) {
        let ([high, low], len) = (((distance - 1) as u16).to_be_bytes(), len - MIN_MATCH + 1);
        match len.checked_sub(7) {
            None => self.output.extend([(len as u8) << 5 | high, low]),
            Some(extra) => self.output.extend([7 << 5 | high, extra as u8, low]),
        }
    }
}

/// Appends the original to `out`, which must be empty, unless it is not exactly `len` bytes.
pub(crate) fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    // No input expands further than this, whatever length it declares.
    if len / (MAX_MATCH / 3) > input.len() {
        return None;
    }
    out.reserve_exact(len);
    while out.len() < len {
        let (control, count, low, rest) = match *input {
            [control @ 0..32, ref rest @ ..] => {
                let (literals, rest) = rest.split_at_checked(usize::from(control) + 1)?;
                out.extend_from_slice(literals);
                input = rest;
                continue;
            }
            [control @ 0xe0..=0xff, extra, low, ref rest @ ..] => {
                (control, 9 + usize::from(extra), low, rest)
            }
            [control @ 32..0xe0, low, ref rest @ ..] => {
                (control, 2 + usize::from(control >> 5), low, rest)
            }
            _ => return None,
        };
        let distance = usize::from(u16::from_be_bytes([control & 0x1f, low])) + 1;
        let (from, end) = (out.len().checked_sub(distance)?, out.len() + count);
        // A reference may overlap its own output, which repeats it.
        while out.len() < end {
            out.extend_from_within(from..out.len().min(from + end - out.len()));
        }
        input = rest;
    }
    (out.len() == len && input.is_empty()).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn restored(packed: &[u8], len: usize) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        decompress(packed, len, &mut out).map(|()| out)
    }

    #[test]
    fn repeats_shrink_and_a_false_length_is_refused() {
        let packed = Compressor::default().compress(&[7; 10_000]).unwrap().to_vec();
        assert!(packed.len() < 130);
        assert_eq!(restored(&packed, 10_000), Some(vec![7; 10_000]));
        assert_eq!((restored(&packed, 9_999), restored(&packed, usize::MAX)), (None, None));
    }

    proptest! {
        #[test]
        fn another_codec_agrees_both_ways(inputs in prop::collection::vec("(ab|c{1,300}|[a-z]{9}){1,60}", 1..4)) {
            let mut compressor = Compressor::default();
            for input in inputs.iter().map(String::as_bytes) {
                if let Some(ours) = compressor.compress(input) {
                    prop_assert_eq!(::lzf::decompress(ours, input.len()).unwrap(), input);
                }
                if let Ok(theirs) = ::lzf::compress(input) {
                    prop_assert_eq!(restored(&theirs, input.len()).unwrap(), input);
                }
            }
        }
    }
}
