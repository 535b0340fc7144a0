//! Asks the processor to start loading cache lines.

const LINE_BYTES: usize = 64;

#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that cannot fault, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that cannot fault.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

#[inline]
pub(crate) fn prefetch_span(start: *const u8, len: usize) {
    let lines = (start.addr() % LINE_BYTES + len).div_ceil(LINE_BYTES);
    (0..lines).for_each(|line| prefetch(start.wrapping_add(line * LINE_BYTES)));
}
