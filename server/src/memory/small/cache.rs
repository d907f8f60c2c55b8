//! One thread's stock of free blocks, so that most allocations take no lock.

use std::alloc::GlobalAlloc;
use std::cell::Cell;
use std::ptr;

use super::pool::Pool;

/// A cached block keeps its whole slab allocated, so a cache is small.
const CAPACITY: usize = 32;

/// An empty or a full cache is brought to half, so that the next call of either kind takes no lock.
const BATCH: usize = CAPACITY / 2;

/// Free blocks from one pool. They go back to the pool when the cache is dropped.
pub(super) struct Cache<'a, A: GlobalAlloc> {
    pool: &'a Pool<A>,
    len: Cell<usize>,
    /// The first `len` are free blocks that only this cache knows of.
    blocks: [Cell<*mut u8>; CAPACITY],
}

impl<'a, A: GlobalAlloc> Cache<'a, A> {
    pub(super) const fn new(pool: &'a Pool<A>) -> Self {
        Self { pool, len: Cell::new(0), blocks: [const { Cell::new(ptr::null_mut()) }; CAPACITY] }
    }

    /// A block, or null if memory has run out.
    #[inline]
    pub(super) fn take(&self) -> *mut u8 {
        let last = self.len.get().wrapping_sub(1);
        let Some(block) = self.blocks.get(last) else { return self.refill() };
        self.len.set(last);
        block.get()
    }

    /// # Safety
    /// `block` came from this cache's pool, and is not used again.
    #[inline]
    pub(super) unsafe fn put(&self, block: *mut u8) {
        let mut len = self.len.get();
        if len >= CAPACITY {
            self.shrink_to(BATCH);
            len = BATCH;
        }
        self.blocks[len].set(block);
        self.len.set(len + 1);
    }

    /// Stocks an empty cache, and returns one more block.
    #[cold]
    fn refill(&self) -> *mut u8 {
        let mut batch = [ptr::null_mut(); BATCH];
        let count = self.pool.take(&mut batch);
        // The cache is a stack, so this hands the blocks out in the pool's order.
        for (slot, block) in self.blocks.iter().zip(batch[..count].iter().skip(1).rev()) {
            slot.set(*block);
        }
        self.len.set(count.saturating_sub(1));
        batch[0]
    }

    /// Returns the oldest blocks to the pool. The newest are likelier to be in the processor's cache.
    #[cold]
    fn shrink_to(&self, len: usize) {
        let blocks = self.blocks.each_ref().map(Cell::get);
        let (old, new) = blocks[..self.len.get()].split_at(self.len.get() - len);
        for (slot, block) in self.blocks.iter().zip(new) {
            slot.set(*block);
        }
        self.len.set(len);
        // SAFETY: these blocks are free and from this pool, and the cache has just forgotten them.
        unsafe { self.pool.put(old) };
    }
}

impl<A: GlobalAlloc> Drop for Cache<'_, A> {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
