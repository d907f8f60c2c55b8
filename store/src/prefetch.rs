//! Asking the processor for memory before it is needed.
#![allow(unsafe_code)]

/// Starts loading the cache line at `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and every x86-64 processor has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that never faults, and it changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn no_address_faults_or_changes_memory(bytes: Vec<u8>, distance: usize) {
        let before = bytes.clone();
        prefetch(bytes.as_ptr().wrapping_add(distance));
        prefetch(bytes.as_ptr());
        proptest::prop_assert_eq!(bytes, before);
    }
}
