//! Blocks of 24, 40 and 56 bytes: the sizes that fall between jemalloc's steps of 16.
//!
//! A 16-byte key with a 16-byte value needs 40 bytes, and jemalloc would give it 48. jemalloc can be
//! built with steps of 8, but only an environment variable asks for that, and a crate cannot set one
//! for `cargo install --git` or for a registry. So these three sizes are cut from larger blocks here.
//!
//! Each size has a shared [`Pool`], and each thread has a [`Cache`] in front of it.

mod cache;
mod pool;
#[cfg(test)]
mod tests;

use std::alloc::Layout;
use std::ptr;

use tikv_jemallocator::Jemalloc;

use self::cache::Cache;
use self::pool::Pool;

static POOLS: [Pool<Jemalloc>; 3] =
    [Pool::new(24, Jemalloc), Pool::new(40, Jemalloc), Pool::new(56, Jemalloc)];

thread_local! {
    // The standard library promises that a thread-local does not call the global allocator.
    static CACHES: [Cache<'static, Jemalloc>; 3] =
        const { [Cache::new(&POOLS[0]), Cache::new(&POOLS[1]), Cache::new(&POOLS[2])] };
}

/// One of the three sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SizeClass(usize);

impl SizeClass {
    /// The class that serves `layout`, unless jemalloc has a size that fits as well.
    #[inline]
    pub(super) fn of(layout: Layout) -> Option<Self> {
        let words = layout.size().div_ceil(8);
        (matches!(words, 3 | 5 | 7) && layout.align() <= 8).then(|| Self(words / 2 - 1))
    }

    #[cfg(test)]
    pub(super) fn bytes(self) -> usize {
        POOLS[self.0].block_bytes
    }

    /// A block of this size, or null if memory has run out.
    #[inline]
    pub(super) fn allocate(self) -> *mut u8 {
        // A thread that is exiting may have dropped its caches already.
        CACHES.try_with(|caches| caches[self.0].take()).unwrap_or_else(|_| {
            let mut block = [ptr::null_mut()];
            POOLS[self.0].take(&mut block);
            block[0]
        })
    }

    /// # Safety
    /// `block` came from [`allocate`](Self::allocate) of this class, on any thread, and is not used again.
    #[inline]
    pub(super) unsafe fn free(self, block: *mut u8) {
        // The caller's pointer may be valid for its own bytes alone, and the pool needs the whole slab.
        let block = ptr::with_exposed_provenance_mut(block.addr());
        // SAFETY: the block is from this class's pool, by the caller's promise.
        unsafe {
            if CACHES.try_with(|caches| caches[self.0].put(block)).is_err() {
                POOLS[self.0].put(&[block]);
            }
        }
    }
}

/// The bytes that jemalloc counts as allocated to the pools, but that the pools have not handed out.
pub(super) fn spare_bytes() -> usize {
    POOLS.iter().map(Pool::spare_bytes).sum()
}
