//! Blocks of one size, cut from slabs.
//!
//! ```text
//! slab: header | block | block | ...
//! ```
//!
//! A slab is aligned to its own size, so a block's address leads to its slab's header. The first
//! word of a free block points to the slab's next free block. A slab is freed with its last block.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// About the size of jemalloc's own slabs for such blocks. A larger one would be emptied less often.
pub(super) const SLAB_BYTES: usize = 32 << 10;

const SLAB: Layout = match Layout::from_size_align(SLAB_BYTES, SLAB_BYTES) {
    Ok(layout) => layout,
    Err(_) => panic!("the size of a slab must be a power of two"),
};

/// A slab's header. Only the holder of the pool's lock touches it.
struct Slab {
    /// The first free block. It is null exactly when the slab is not in the pool's list.
    free: *mut u8,
    /// How many of its blocks have been handed out.
    taken: usize,
    previous: *mut Slab,
    next: *mut Slab,
}

struct Slabs {
    /// The list of the slabs that have a free block.
    first: *mut Slab,
    /// The size of all slabs, less that of the blocks handed out.
    spare_bytes: usize,
}

// SAFETY: the list owns the headers and free blocks that it points to, and none is tied to a thread.
unsafe impl Send for Slabs {}

impl Slabs {
    /// # Safety
    /// `slab` is a slab of this pool that is not in the list.
    unsafe fn push_front(&mut self, slab: *mut Slab) {
        // SAFETY: `slab` and the list's slabs are allocated, and `&mut self` shows that we hold the lock.
        unsafe {
            ((*slab).previous, (*slab).next) = (ptr::null_mut(), self.first);
            if !self.first.is_null() {
                (*self.first).previous = slab;
            }
        }
        self.first = slab;
    }

    /// # Safety
    /// `slab` is in the list.
    unsafe fn remove(&mut self, slab: *mut Slab) {
        // SAFETY: the list's slabs are allocated, and `&mut self` shows that we hold the lock.
        unsafe {
            let (previous, next) = ((*slab).previous, (*slab).next);
            if previous.is_null() {
                self.first = next;
            } else {
                (*previous).next = next;
            }
            if !next.is_null() {
                (*next).previous = previous;
            }
        }
    }
}

/// Hands out blocks of one size, aligned to 8 bytes, from slabs that it gets from `A`.
pub(super) struct Pool<A> {
    pub(super) block_bytes: usize,
    source: A,
    /// On Linux a `Mutex` is a futex, and never allocates.
    slabs: Mutex<Slabs>,
}

impl<A: GlobalAlloc> Pool<A> {
    pub(super) const fn new(block_bytes: usize, source: A) -> Self {
        assert!(block_bytes.is_multiple_of(8) && block_bytes > 0 && block_bytes < SLAB_BYTES / 2);
        let slabs = Mutex::new(Slabs { first: ptr::null_mut(), spare_bytes: 0 });
        Self { block_bytes, source, slabs }
    }

    /// Fills `blocks`, and returns how many it filled: all of them, unless memory has run out.
    pub(super) fn take(&self, blocks: &mut [*mut u8]) -> usize {
        let mut slabs = self.lock();
        for (count, block) in blocks.iter_mut().enumerate() {
            if slabs.first.is_null() && !self.grow(&mut slabs) {
                return count;
            }
            let slab = slabs.first;
            // SAFETY: a slab in the list has a free block, whose first word points to the next one.
            unsafe {
                *block = (*slab).free;
                (*slab).free = block.cast::<*mut u8>().read();
                (*slab).taken += 1;
                if (*slab).free.is_null() {
                    slabs.remove(slab);
                }
            }
            slabs.spare_bytes -= self.block_bytes;
        }
        blocks.len()
    }

    /// # Safety
    /// Each block came from this pool's [`take`](Self::take), is given once, and is not used again.
    pub(super) unsafe fn put(&self, blocks: &[*mut u8]) {
        let mut slabs = self.lock();
        for &block in blocks {
            let slab = block.map_addr(|address| address & !(SLAB_BYTES - 1)).cast::<Slab>();
            slabs.spare_bytes += self.block_bytes;
            // SAFETY: the block was taken, so its slab is still allocated. The slab is in the list
            // once it has a free block, and nothing points into it once no block is taken.
            unsafe {
                if (*slab).free.is_null() {
                    // The nearly full slab is used first, which gives emptier ones time to drain.
                    slabs.push_front(slab);
                }
                block.cast::<*mut u8>().write((*slab).free);
                (*slab).free = block;
                (*slab).taken -= 1;
                if (*slab).taken == 0 {
                    slabs.remove(slab);
                    slabs.spare_bytes -= SLAB_BYTES;
                    self.source.dealloc(slab.cast(), SLAB);
                }
            }
        }
    }

    /// The size of all slabs, less that of the blocks handed out.
    pub(super) fn spare_bytes(&self) -> usize {
        self.lock().spare_bytes
    }

    /// Adds a slab whose blocks are all free, and says whether there was memory for it.
    fn grow(&self, slabs: &mut Slabs) -> bool {
        // SAFETY: the layout's size is not zero.
        let start = unsafe { self.source.alloc(SLAB) };
        if start.is_null() {
            return false;
        }
        // This lets a pointer to the whole slab be made again from the address of any block.
        start.expose_provenance();
        let count = (SLAB_BYTES - size_of::<Slab>()) / self.block_bytes;
        let (slab, mut free) = (start.cast::<Slab>(), ptr::null_mut());
        // SAFETY: the header and `count` blocks fit in the new slab, and each starts at a multiple of 8.
        unsafe {
            for index in 1..=count {
                let block = start.add(SLAB_BYTES - index * self.block_bytes);
                block.cast::<*mut u8>().write(free);
                free = block;
            }
            slab.write(Slab { free, taken: 0, previous: ptr::null_mut(), next: ptr::null_mut() });
            slabs.push_front(slab);
        }
        slabs.spare_bytes += SLAB_BYTES;
        true
    }

    /// An allocator must not unwind, and nothing panics under this lock.
    fn lock(&self) -> MutexGuard<'_, Slabs> {
        self.slabs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
