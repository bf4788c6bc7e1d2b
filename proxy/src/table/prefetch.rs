//! Asking for memory some time before it is needed.

#![allow(unsafe_code)]

const CACHE_LINE: usize = 64;

/// With a million transactions, waiting for their cache lines was a fifth of a worker's own time.
#[inline]
pub(super) fn prefetch<T>(value: *const T) {
    let start = value.cast::<i8>();
    for offset in (0..size_of::<T>()).step_by(CACHE_LINE) {
        prefetch_line(start.wrapping_add(offset));
    }
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn prefetch_line(address: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 has SSE, and a prefetch neither faults nor changes anything.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_: *const i8) {}
