//! The allocator as a whole, with a count of its own.

use std::slice;

use proptest::prelude::*;

use super::*;

#[test]
fn jemalloc_has_the_options_that_the_program_gives() {
    assert_eq!(tikv_jemalloc_ctl::opt::narenas::read().unwrap(), 1);
}

/// The size of the block that was given for `layout`.
///
/// # Safety
/// The block is allocated, with that layout.
unsafe fn true_size(block: *mut u8, layout: Layout) -> usize {
    match SizeClass::of(layout) {
        Some(class) => class.bytes(),
        // SAFETY: the block is jemalloc's.
        None => unsafe { tikv_jemallocator::usable_size(block) },
    }
}

#[test]
fn small_sizes_come_in_steps_of_eight() {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    for (size, align) in (1..=64).flat_map(|size| [(size, 1), (size, 8), (size, 16)]) {
        let layout = Layout::from_size_align(size, align).unwrap();
        // SAFETY: the size is not zero, and the block is passed on with the layout that it has.
        unsafe {
            let block = Allocator(&COUNT).alloc(layout);
            assert!(block.addr().is_multiple_of(align));
            assert_eq!(true_size(block, layout), size.next_multiple_of(align.max(8)));
            Allocator(&COUNT).dealloc(block, layout);
        }
    }
}

fn size() -> impl Strategy<Value = usize> {
    prop_oneof![1..70_usize, (0..14_u32, 1..1_usize << 14).prop_map(|(by, n)| (n >> by).max(1))]
}

proptest! {
    #[test]
    fn the_count_is_what_is_granted_and_a_resize_keeps_the_bytes(first in size(), second in size()) {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let allocator = Allocator(&COUNT);
        let layout = |size| Layout::from_size_align(size, 1).unwrap();
        let pattern: Vec<u8> = (1..=u8::MAX).cycle().take(first).collect();
        // SAFETY: no size is zero, the block is passed on with the layout that it has, and only
        // bytes that were written are read.
        unsafe {
            let block = allocator.alloc_zeroed(layout(first));
            assert_eq!(COUNT.load(Ordering::Relaxed), true_size(block, layout(first)));
            assert_eq!(slice::from_raw_parts(block, first), vec![0; first]);
            block.copy_from(pattern.as_ptr(), first);
            let block = allocator.realloc(block, layout(first), second);
            assert_eq!(COUNT.load(Ordering::Relaxed), true_size(block, layout(second)));
            let kept = first.min(second);
            assert_eq!(slice::from_raw_parts(block, kept), &pattern[..kept]);
            allocator.dealloc(block, layout(second));
        }
        assert_eq!(COUNT.load(Ordering::Relaxed), 0);
    }
}
