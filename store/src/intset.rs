//! A sorted array of integers, all as wide as the widest.

use crate::listpack::reserve_tightly;

/// The width in bytes, then the integers, least significant byte first.
#[derive(Clone, Debug)]
pub(crate) struct IntSet(Vec<u8>);

impl Default for IntSet {
    fn default() -> Self {
        Self(vec![2])
    }
}

impl IntSet {
    fn width(&self) -> usize {
        self.0[0].into()
    }

    pub(crate) fn len(&self) -> usize {
        (self.0.len() - 1) / self.width()
    }

    pub(crate) fn memory_usage(&self) -> usize {
        self.0.capacity()
    }

    pub(crate) fn get(&self, index: usize) -> i64 {
        let (width, mut wide) = (self.width(), [0; 8]);
        wide[8 - width..].copy_from_slice(&self.0[1 + index * width..][..width]);
        i64::from_le_bytes(wide) >> (64 - 8 * width)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where `value` is, or where it would go.
    pub(crate) fn search(&self, value: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&value) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    pub(crate) fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else { return false };
        let width = self.width().max(match value {
            -0x8000..0x8000 => 2,
            -0x8000_0000..0x8000_0000 => 4,
            _ => 8,
        });
        let bytes_of = |value: i64| value.to_le_bytes().into_iter().take(width);
        if width > self.width() {
            self.0 = [width as u8].into_iter().chain(self.iter().flat_map(bytes_of)).collect();
        }
        reserve_tightly(&mut self.0, width);
        let at = 1 + index * width;
        self.0.splice(at..at, bytes_of(value));
        true
    }

    pub(crate) fn remove(&mut self, value: i64) -> bool {
        let Ok(index) = self.search(value) else { return false };
        let at = 1 + index * self.width();
        self.0.drain(at..at + self.width());
        true
    }

    /// Checks the size and order of an RDB intset.
    pub(crate) fn from_rdb(bytes: &[u8]) -> Option<Self> {
        let [width @ (2 | 4 | 8), 0, 0, 0, a, b, c, d, body @ ..] = bytes else { return None };
        let size = u32::from_le_bytes([*a, *b, *c, *d]) as usize * usize::from(*width);
        let set = Self([&[*width], body].concat());
        (size == body.len() && set.iter().is_sorted_by(|a, b| a < b)).then_some(set)
    }

    pub(crate) fn to_rdb(&self) -> Vec<u8> {
        [&[self.0[0], 0, 0, 0], &(self.len() as u32).to_le_bytes(), &self.0[1..]].concat()
    }
}
