//! The allocator, and how much of it is in use.
//!
//! `maxmemory` needs an exact figure before every write, and jemalloc's own statistics are too slow
//! to read that often, so every allocation is counted on its way through.
//!
//! Only a program may choose the global allocator, so each one calls [`install_allocator!`](crate::install_allocator).
#![allow(unsafe_code)]

mod small;
mod system;
#[cfg(test)]
mod tests;

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering};

use tikv_jemallocator::Jemalloc;

use self::small::SizeClass;
pub(crate) use self::system::{headroom, refuse_huge_pages, resident, system_total};

/// Makes [`Allocator`] the program's global allocator. The server does not start without it.
#[macro_export]
macro_rules! install_allocator {
    () => {
        #[global_allocator]
        static ALLOCATOR: $crate::Allocator = $crate::Allocator::GLOBAL;

        /// jemalloc asks for huge pages, which the kernel withholds under `disable-thp yes`.
        /// One arena keeps few pages half used. Free ones go back to the system within a second.
        #[allow(unsafe_code)]
        // SAFETY: jemalloc reads this symbol as a pointer to a C string. Its own definition is weak.
        #[unsafe(export_name = "_rjem_malloc_conf")]
        static JEMALLOC_OPTIONS: &[u8; 41] = b"thp:always,narenas:1,dirty_decay_ms:1000\0";
    };
}

#[cfg(test)]
install_allocator!();

static USED: AtomicUsize = AtomicUsize::new(0);

/// jemalloc and three more sizes of small block, with a count of the bytes in use.
pub struct Allocator(&'static AtomicUsize);

/// What is set aside for a request: steps of 8 bytes, then four sizes to a doubling, then pages.
#[inline]
pub(crate) fn granted(size: usize) -> usize {
    if size <= 8 {
        return 8;
    }
    let step = (1_usize << (size - 1).ilog2() >> 2).clamp(8, 4096);
    (size + step - 1) & !(step - 1)
}

impl Allocator {
    /// The allocator whose count the server reads.
    pub const GLOBAL: Self = Self(&USED);

    #[inline]
    fn count(&self, block: *mut u8, gained: usize, lost: usize) -> *mut u8 {
        if !block.is_null() {
            self.0.fetch_add(gained.wrapping_sub(lost), Ordering::Relaxed);
        }
        block
    }
}

// SAFETY: a block's layout alone decides whether a size class or jemalloc owns it, so each block goes
// back to where it came from. Neither they nor the counting call this allocator, or unwind.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = match SizeClass::of(layout) {
            Some(class) => class.allocate(),
            // SAFETY: the caller's obligations are jemalloc's.
            None => unsafe { Jemalloc.alloc(layout) },
        };
        self.count(block, granted(layout.size()), 0)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's obligations are jemalloc's, and a new block has room for its layout.
        unsafe {
            if SizeClass::of(layout).is_none() {
                return self.count(Jemalloc.alloc_zeroed(layout), granted(layout.size()), 0);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the block is ours with this layout, and that `size` makes a
        // valid one. A new block does not overlap the old, and both hold the bytes that are copied.
        unsafe {
            let resized = Layout::from_size_align_unchecked(size, layout.align());
            match (SizeClass::of(layout), SizeClass::of(resized)) {
                (None, None) => {
                    let moved = Jemalloc.realloc(block, layout, size);
                    self.count(moved, granted(size), granted(layout.size()))
                }
                (old, new) if old == new => block,
                _ => {
                    let moved = self.alloc(resized);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.0.fetch_sub(granted(layout.size()), Ordering::Relaxed);
        // SAFETY: the caller promises that the block is ours with this layout, which names its owner.
        unsafe {
            match SizeClass::of(layout) {
                Some(class) => class.free(block),
                None => Jemalloc.dealloc(block, layout),
            }
        }
    }
}

/// The bytes that the whole process has allocated and not freed.
#[inline]
pub(crate) fn used() -> usize {
    USED.load(Ordering::Relaxed)
}

/// Whether allocations are being counted. If not, [`used`] is always 0, and no `maxmemory` would apply.
pub(crate) fn is_counted() -> bool {
    let _probe = std::hint::black_box(Box::new(0_u8));
    used() > 0
}

/// jemalloc's view: bytes allocated, in active pages, and in resident pages.
pub(crate) fn allocator_statistics() -> [usize; 3] {
    use tikv_jemalloc_ctl::{epoch, stats};
    _ = epoch::advance();
    let [allocated, active, resident] =
        [stats::allocated::read(), stats::active::read(), stats::resident::read()]
            .map(|s| s.unwrap_or(0));
    // The free blocks of our own slabs are fragmentation, as those of jemalloc's are.
    [allocated.saturating_sub(small::spare_bytes()), active, resident]
}
