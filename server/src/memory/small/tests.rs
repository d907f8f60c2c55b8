//! Pools take their slabs from the C library here, so that valgrind sees a slab used after it is freed.

use std::alloc::{GlobalAlloc, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{OnceLock, mpsc};
use std::{slice, thread};

use nix::libc;
use proptest::collection::vec;
use proptest::prelude::*;

use super::pool::SLAB_BYTES;
use super::*;

/// Counts the slabs that are allocated, and refuses to exceed a limit.
struct Source {
    slabs: AtomicUsize,
    limit: usize,
}

// SAFETY: every call goes to the system's allocator unchanged, or fails.
unsafe impl GlobalAlloc for &Source {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if self.slabs.load(Relaxed) == self.limit {
            return ptr::null_mut();
        }
        self.slabs.fetch_add(1, Relaxed);
        // SAFETY: the caller's obligations are the system's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.slabs.fetch_sub(1, Relaxed);
        // SAFETY: the caller's obligations are the system's, which is where the block came from.
        unsafe { System.dealloc(block, layout) }
    }
}

/// A block in which every word holds the block's own serial number.
struct Marked {
    block: *mut u8,
    words: usize,
    serial: u64,
}

// SAFETY: a `Marked` is the only owner of its block.
unsafe impl Send for Marked {}

impl Marked {
    fn take(cache: &Cache<'_, &Source>, size: usize, serial: u64) -> Option<Self> {
        let (block, words) = (cache.take(), size / 8);
        assert!(block.cast::<u64>().is_aligned());
        (!block.is_null()).then(|| {
            // SAFETY: the block is ours, and has this many words.
            (0..words).for_each(|at| unsafe { block.cast::<u64>().add(at).write(serial) });
            Self { block, words, serial }
        })
    }

    /// An overlap with another block, a header or a free list would have changed a word.
    fn check_and_put(self, cache: &Cache<'_, &Source>) {
        // SAFETY: the block is ours and was filled, and each test has only one pool.
        unsafe {
            let words = slice::from_raw_parts(self.block.cast::<u64>(), self.words);
            assert!(words.iter().all(|&word| word == self.serial));
            cache.put(self.block);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(30))]

    /// Each round takes some blocks through one of two caches, and then frees some at a stride.
    #[test]
    fn blocks_never_overlap_and_every_slab_is_freed(
        size in prop::sample::select(&[24, 40, 56][..]),
        limit in 0..8_usize,
        rounds in vec((0..2_usize, 0..2000_usize, 0..2000_usize, 1..100_usize), 1..8),
    ) {
        let source = Source { slabs: AtomicUsize::new(0), limit };
        let pool = Pool::new(size, &source);
        let (mut held, mut serials) = (Vec::new(), 0..);
        for (which, takes, puts, stride) in rounds {
            let caches = [Cache::new(&pool), Cache::new(&pool)];
            for serial in serials.by_ref().take(takes) {
                let Some(block) = Marked::take(&caches[which], size, serial) else {
                    // Memory runs out only when every slab that is allowed is full.
                    prop_assert_eq!(held.len(), limit * ((SLAB_BYTES - 32) / size));
                    break;
                };
                held.push(block);
            }
            for step in 0..puts.min(held.len()) {
                held.swap_remove(step * stride % held.len()).check_and_put(&caches[step % 2]);
            }
            drop(caches);
            let allocated = source.slabs.load(Relaxed) * SLAB_BYTES;
            prop_assert_eq!(pool.spare_bytes(), allocated - held.len() * size);
        }
        let cache = Cache::new(&pool);
        held.into_iter().for_each(|block| block.check_and_put(&cache));
        drop(cache);
        prop_assert_eq!((source.slabs.load(Relaxed), pool.spare_bytes()), (0, 0));
    }
}

#[test]
fn threads_can_free_each_others_blocks() {
    let source = Source { slabs: AtomicUsize::new(0), limit: usize::MAX };
    let pool = &Pool::new(40, &source);
    thread::scope(|scope| {
        for first in [0, 1 << 32] {
            let (send, receive) = mpsc::sync_channel(2000);
            scope.spawn(move || {
                let cache = Cache::new(pool);
                for serial in first..first + 20_000 {
                    send.send(Marked::take(&cache, 40, serial).unwrap()).unwrap();
                }
            });
            scope.spawn(move || {
                let cache = Cache::new(pool);
                receive.iter().for_each(|block| block.check_and_put(&cache));
            });
        }
    });
    assert_eq!(source.slabs.load(Relaxed), 0);
}

/// The C library runs the destructors of its own keys after those of Rust's thread-locals.
#[test]
fn a_thread_can_allocate_after_its_caches_are_dropped() {
    /// What was written to a new block, and whether the caches were gone by then.
    static SEEN: OnceLock<([u64; 5], bool)> = OnceLock::new();
    extern "C" fn at_exit(_: *mut libc::c_void) {
        let block = std::hint::black_box(Box::new([7_u64; 5]));
        _ = SEEN.set((*block, CACHES.try_with(|_| ()).is_err()));
    }
    let thread = thread::spawn(|| {
        CACHES.with(|_| ());
        let mut key = 0;
        // SAFETY: the key is made before it is used, and its value is never read.
        unsafe {
            assert_eq!(libc::pthread_key_create(&raw mut key, Some(at_exit)), 0);
            assert_eq!(libc::pthread_setspecific(key, ptr::dangling()), 0);
        }
    });
    thread.join().unwrap();
    assert_eq!(SEEN.get(), Some(&([7; 5], true)));
}
