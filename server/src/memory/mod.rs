//! The allocator, and how much of it is in use.
//!
//! `maxmemory` needs an exact figure before every write, and jemalloc's own statistics are too slow
//! to read that often, so every allocation is counted on its way through.
//!
//! Only a program may choose the global allocator, so each one calls [`install_allocator!`](crate::install_allocator).
#![allow(unsafe_code)]

mod system;

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering};

use tikv_jemallocator::Jemalloc;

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

/// The step between jemalloc's smallest sizes, which is chosen when it is built.
const QUANTUM: usize = match option_env!("JEMALLOC_SYS_WITH_LG_QUANTUM") {
    Some(bits) => 1 << (bits.as_bytes()[0] - b'0'),
    None => 16,
};

/// jemalloc, with a count of the bytes in use.
pub struct Allocator(&'static AtomicUsize);

/// What jemalloc sets aside for a request: steps of the quantum, then four sizes to a doubling, then pages.
#[inline]
pub(crate) fn granted(size: usize) -> usize {
    if size <= 8 {
        return 8;
    }
    let step = (1_usize << (size - 1).ilog2() >> 2).clamp(QUANTUM, 4096);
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

// SAFETY: every call goes to jemalloc unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's obligations are jemalloc's.
        self.count(unsafe { Jemalloc.alloc(layout) }, granted(layout.size()), 0)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's obligations are jemalloc's.
        self.count(unsafe { Jemalloc.alloc_zeroed(layout) }, granted(layout.size()), 0)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's obligations are jemalloc's, which is where the block came from.
        let moved = unsafe { Jemalloc.realloc(block, layout, size) };
        self.count(moved, granted(size), granted(layout.size()))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.0.fetch_sub(granted(layout.size()), Ordering::Relaxed);
        // SAFETY: the caller's obligations are jemalloc's, which is where the block came from.
        unsafe { Jemalloc.dealloc(block, layout) }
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
    [stats::allocated::read(), stats::active::read(), stats::resident::read()]
        .map(|s| s.unwrap_or(0))
}

#[test]
fn jemalloc_has_the_options_that_the_program_gives() {
    assert_eq!(tikv_jemalloc_ctl::opt::narenas::read().unwrap(), 1);
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn the_count_is_what_jemalloc_grants(shift in 0..14_u32, first in 1..1_usize << 14, second in 1..5000_usize) {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (counting, size) = (Allocator(&COUNT), usize::max(first >> shift, 1));
        let layout = |size| Layout::from_size_align(size, 1).unwrap();
        // SAFETY: no size is zero, and the block is passed on with the layout that it has.
        unsafe {
            let block = counting.alloc(layout(size));
            assert_eq!(counting.0.load(Ordering::Relaxed), tikv_jemallocator::usable_size(block));
            let block = counting.realloc(block, layout(size), second);
            assert_eq!(counting.0.load(Ordering::Relaxed), tikv_jemallocator::usable_size(block));
            counting.dealloc(block, layout(second));
        }
        assert_eq!(counting.0.load(Ordering::Relaxed), 0);
    }
}
