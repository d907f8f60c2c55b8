//! Strings that have an allocation of their own.

use std::collections::TryReserveError;
use std::ops::Deref;

use triomphe::Arc;

use crate::listpack::size_class;

/// A string that is long, or that was changed in place.
#[derive(Clone, Debug, Default)]
pub struct LongString {
    buffer: Arc<Vec<u8>>,
    /// How much of the buffer, before and after the string, is the rest of a request.
    margins: (u32, u32),
}

impl LongString {
    /// Keeps `buffer` in place of a copy of `text`, if `text` lies in it and nearly fills it.
    pub(crate) fn within(buffer: &Arc<Vec<u8>>, text: &[u8]) -> Option<Self> {
        let before = text.as_ptr().addr().checked_sub(buffer.as_slice().as_ptr().addr())?;
        let after = buffer.len().checked_sub(before)?.checked_sub(text.len())?;
        let margins = (before.try_into().ok()?, after.try_into().ok()?);
        let is_tight = buffer.capacity() - text.len() <= text.len() / 16;
        is_tight.then(|| Self { buffer: buffer.clone(), margins })
    }

    /// The bytes, for changing. They are copied first if a snapshot still holds them.
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        let (bytes, (before, after)) =
            (Arc::make_mut(&mut self.buffer), std::mem::take(&mut self.margins));
        bytes.truncate(bytes.len() - after as usize);
        bytes.drain(..before as usize);
        bytes
    }

    /// The bytes, padded with zeros to at least `len`, unless there is no memory for that.
    pub fn grown_to(&mut self, len: usize) -> Result<&mut [u8], TryReserveError> {
        let bytes = self.bytes_mut();
        if len > bytes.capacity() {
            bytes.try_reserve_exact(size_class(len.min(isize::MAX as usize)) - bytes.len())?;
        }
        bytes.resize(len.max(bytes.len()), 0);
        Ok(bytes)
    }

    pub(crate) fn encoding(&self) -> &'static str {
        "raw"
    }

    /// Returning pages to the system costs about as much as that many small frees.
    pub(crate) fn allocations(&self) -> usize {
        self.buffer.capacity() >> 16
    }

    pub(crate) fn memory_usage(&self) -> usize {
        size_of::<(usize, Vec<u8>)>() + self.buffer.capacity()
    }
}

impl From<Vec<u8>> for LongString {
    fn from(bytes: Vec<u8>) -> Self {
        Self { buffer: Arc::new(bytes), margins: (0, 0) }
    }
}

impl Deref for LongString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[self.margins.0 as usize..self.buffer.len() - self.margins.1 as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_kept_only_for_a_part_that_nearly_fills_it() {
        let buffer = Arc::new((0..=255).collect::<Vec<u8>>());
        assert!(LongString::within(&buffer, &buffer[3..200]).is_none());
        assert!(LongString::within(&buffer, &Vec::from(&buffer[3..250])).is_none());

        let mut kept = LongString::within(&buffer, &buffer[3..250]).unwrap();
        assert!(std::ptr::eq(&*kept, &buffer[3..250]));
        kept.grown_to(248).unwrap()[0] = 0;
        assert_eq!(*kept, [&[0], &buffer[4..250], &[0]].concat());
        assert_eq!(buffer[3], 3);
    }
}
