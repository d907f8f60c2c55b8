//! HyperLogLogs, which are strings in Redis's format.
//!
//! After a header of 16 bytes come 16,384 registers: six bits each in the dense form, or runs of
//! equal values in the sparse one. The estimate is Otmar Ertl's, from "New cardinality estimation
//! algorithms for HyperLogLog sketches" (2017).

const INDEX_BITS: u32 = 14;
/// The number of registers.
pub const REGISTERS: usize = 1 << INDEX_BITS;
const HEADER: usize = 16;
const DENSE_SIZE: usize = HEADER + REGISTERS * 6 / 8;
const MAX_SPARSE_VALUE: u8 = 32;
/// The top bit of the cached count says that it is out of date.
const STALE: u8 = 0x80;

/// Why a string cannot be used as a HyperLogLog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum Invalid {
    #[error("WRONGTYPE Key is not a valid HyperLogLog string value.")]
    Header,
    #[error("INVALIDOBJ Corrupted HLL object detected")]
    Runs,
}

/// The registers that are not zero, in order, with their values.
type Sparse = Vec<(u16, u8)>;

/// Checks a string's header, and says whether it is in the dense form.
pub fn is_dense(bytes: &[u8]) -> Result<bool, Invalid> {
    match bytes {
        [b'H', b'Y', b'L', b'L', 0, ..] if bytes.len() == DENSE_SIZE => Ok(true),
        [b'H', b'Y', b'L', b'L', 1, ..] if bytes.len() >= HEADER => Ok(false),
        _ => Err(Invalid::Header),
    }
}

/// A HyperLogLog of nothing.
pub fn empty() -> Vec<u8> {
    let mut bytes = [&b"HYLL\x01"[..], &[0; 11]].concat();
    write_runs(&[], &mut bytes);
    bytes
}

fn read_runs(mut runs: &[u8]) -> Result<Sparse, Invalid> {
    let (mut registers, mut index) = (Sparse::new(), 0);
    while index < REGISTERS {
        let (value, len, rest) = match *runs {
            [code @ 0..0x40, ref rest @ ..] => (0, usize::from(code) + 1, rest),
            [code @ 0x40..0x80, low, ref rest @ ..] => {
                (0, usize::from(u16::from_be_bytes([code & 0x3f, low])) + 1, rest)
            }
            [code @ 0x80..=0xff, ref rest @ ..] => {
                ((code >> 2 & 0x1f) + 1, usize::from(code & 3) + 1, rest)
            }
            _ => return Err(Invalid::Runs),
        };
        if value > 0 {
            registers.extend((index..index + len).map(|index| (index as u16, value)));
        }
        (index, runs) = (index + len, rest);
    }
    if index == REGISTERS && runs.is_empty() { Ok(registers) } else { Err(Invalid::Runs) }
}

fn write_runs(registers: &[(u16, u8)], out: &mut Vec<u8>) {
    let write_zeros = |count: usize, out: &mut Vec<u8>| match count {
        0 => {}
        1..=64 => out.push(count as u8 - 1),
        _ => out.extend((0x4000 | (count as u16 - 1)).to_be_bytes()),
    };
    let mut next = 0;
    for run in registers.chunk_by(|a, b| (a.0 + 1, a.1) == *b).flat_map(|run| run.chunks(4)) {
        let (start, value) = (usize::from(run[0].0), run[0].1);
        write_zeros(start - next, out);
        out.push(0x80 | (value - 1) << 2 | (run.len() as u8 - 1));
        next = start + run.len();
    }
    write_zeros(REGISTERS - next, out);
}

/// Four dense registers share three bytes.
fn quartet(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0])
}

fn raise_dense(bytes: &mut [u8], (index, value): (u16, u8)) -> bool {
    let (bytes, shift) = (&mut bytes[HEADER + usize::from(index) / 4 * 3..][..3], index % 4 * 6);
    let is_higher = u32::from(value) > quartet(bytes) >> shift & 63;
    if is_higher {
        let raised = quartet(bytes) & !(63 << shift) | u32::from(value) << shift;
        bytes.copy_from_slice(&raised.to_le_bytes()[..3]);
    }
    is_higher
}

/// Replaces what follows the header with these registers in the dense form.
fn write_dense(registers: Sparse, bytes: &mut Vec<u8>) {
    *bytes = [&bytes[..HEADER], &[0; DENSE_SIZE - HEADER]].concat();
    bytes[4] = 0;
    registers.into_iter().for_each(|register| _ = raise_dense(bytes, register));
}

/// Changes to the dense form.
pub fn make_dense(bytes: &mut Vec<u8>) -> Result<(), Invalid> {
    if !is_dense(bytes)? {
        write_dense(read_runs(&bytes[HEADER..])?, bytes);
    }
    Ok(())
}

/// Raises registers to the given values, and says whether any rose. If none did, no byte changes.
/// The sparse form becomes dense when it cannot hold a value, or outgrows `sparse_limit`.
pub fn raise(
    bytes: &mut Vec<u8>,
    values: impl Iterator<Item = (u16, u8)>,
    sparse_limit: usize,
) -> Result<bool, Invalid> {
    let mut has_changed = false;
    if is_dense(bytes)? {
        values.for_each(|value| has_changed |= raise_dense(bytes, value));
    } else {
        let mut registers = read_runs(&bytes[HEADER..])?;
        for (index, value) in values {
            match registers.binary_search_by_key(&index, |register| register.0) {
                Ok(place) if registers[place].1 >= value => continue,
                Ok(place) => registers[place].1 = value,
                Err(place) => registers.insert(place, (index, value)),
            }
            has_changed = true;
        }
        let fits = registers.iter().all(|register| register.1 <= MAX_SPARSE_VALUE);
        if has_changed && fits {
            bytes.truncate(HEADER);
            write_runs(&registers, bytes);
        }
        if !fits || (has_changed && bytes.len() > sparse_limit) {
            write_dense(registers, bytes);
        }
    }
    if has_changed {
        invalidate(bytes);
    }
    Ok(has_changed)
}

/// Marks the cached count as out of date.
pub fn invalidate(bytes: &mut [u8]) {
    bytes[HEADER - 1] |= STALE;
}

/// The cached count, if it is up to date.
pub fn cached_count(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(8..)?.first_chunk()?)).filter(|count| count >> 63 == 0)
}

/// Stores a count in the header.
pub fn cache_count(bytes: &mut [u8], count: u64) {
    bytes[8..HEADER].copy_from_slice(&count.to_le_bytes());
}

/// The register that an element falls in, and the value that it gives it.
pub fn register_for(element: &[u8]) -> (u16, u8) {
    let hash = murmur64a(element, 0xadc8_3b19);
    (
        hash as u16 % REGISTERS as u16,
        (hash >> INDEX_BITS | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1,
    )
}

/// Austin Appleby's MurmurHash64A, which the format prescribes.
fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let (fold, (words, tail)) = (|value: u64| value ^ value >> 47, bytes.as_chunks());
    let mut hash = seed ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for word in words {
        hash = (hash ^ fold(u64::from_le_bytes(*word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR))
            .wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)))
            .wrapping_mul(FACTOR);
    }
    fold(fold(hash).wrapping_mul(FACTOR))
}

/// All the registers, unpacked: the union of some HyperLogLogs.
pub struct Registers(pub Box<[u8; REGISTERS]>);

impl Default for Registers {
    fn default() -> Self {
        Self(Box::new([0; REGISTERS]))
    }
}

impl Registers {
    /// Takes in another HyperLogLog.
    pub fn merge(&mut self, bytes: &[u8]) -> Result<(), Invalid> {
        if !is_dense(bytes)? {
            for (index, value) in read_runs(&bytes[HEADER..])? {
                self.0[usize::from(index)] = self.0[usize::from(index)].max(value);
            }
            return Ok(());
        }
        for (four, packed) in
            self.0.chunks_exact_mut(4).zip(bytes[HEADER..].chunks_exact(3).map(quartet))
        {
            four.iter_mut()
                .zip([0, 6, 12, 18])
                .for_each(|(value, shift)| *value = (*value).max((packed >> shift) as u8 & 63));
        }
        Ok(())
    }

    /// The registers that are not zero.
    pub fn set(&self) -> impl Iterator<Item = (u16, u8)> {
        (0..).zip(self.0.iter().copied()).filter(|(_, value)| *value > 0)
    }

    /// The estimated number of different elements.
    pub fn estimate(&self) -> u64 {
        const TOP: usize = 64 - INDEX_BITS as usize + 1;
        let (mut histogram, total) = ([0.0; 64], REGISTERS as f64);
        self.0.iter().for_each(|&value| histogram[usize::from(value)] += 1.0);
        let saturated = total * tau((total - histogram[TOP]) / total);
        let sum = histogram[1..TOP].iter().rfold(saturated, |sum, count| (sum + count) * 0.5)
            + total * sigma(histogram[0] / total);
        (0.5 / std::f64::consts::LN_2 * total * total / sum).round() as i64 as u64
    }
}

/// Sums a series until its terms no longer count.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

fn sigma(mut x: f64) -> f64 {
    let mut weight = 0.5;
    converge(if x == 1.0 { f64::INFINITY } else { x }, || {
        (x, weight) = (x * x, weight * 2.0);
        x * weight
    })
}

fn tau(mut x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let mut weight = 1.0;
    converge(1.0 - x, || {
        (x, weight) = (x.sqrt(), weight * 0.5);
        -(1.0 - x).powi(2) * weight
    }) / 3.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn unpacked(bytes: &[u8]) -> Registers {
        let mut registers = Registers::default();
        registers.merge(bytes).unwrap();
        registers
    }

    #[test]
    fn estimates_are_close_at_every_scale() {
        for count in [0_u32, 10, 1000, 100_000] {
            let mut bytes = empty();
            raise(&mut bytes, (0..count).map(|n| register_for(&n.to_le_bytes())), 3000).unwrap();
            assert_eq!(is_dense(&bytes), Ok(count > 1000));
            assert!(
                unpacked(&bytes).estimate().abs_diff(count.into()) <= u64::from(count) / 50,
                "{count}"
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn both_forms_match_plain_registers(
            values in prop::collection::vec((prop_oneof![0..9_u16, 16_380..16_384_u16], prop_oneof![20 => 1..3_u8, 1 => 30..52_u8]), 0..30),
            limit in 20..40_usize,
        ) {
            let (mut bytes, mut model) = (empty(), Registers::default());
            for (index, value) in values {
                let register = &mut model.0[usize::from(index)];
                prop_assert_eq!(raise(&mut bytes, [(index, value)].into_iter(), limit), Ok(value > *register));
                *register = value.max(*register);
            }
            prop_assert!(unpacked(&bytes).0 == model.0);
        }

        #[test]
        fn runs_that_do_not_add_up_are_refused(extra in prop::collection::vec(any::<u8>(), 1..9)) {
            prop_assert_eq!(Registers::default().merge(&[empty(), extra].concat()), Err(Invalid::Runs));
        }
    }
}
