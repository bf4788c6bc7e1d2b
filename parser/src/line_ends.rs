//! Finds the ends of many lines at once, 64 bytes at a time.
//!
//! A search from the start of each line could not begin until the search before it had ended.

use wide::u8x16;

use crate::vector::matches;

/// What is searched in one step.
pub(crate) type Window = [u8; WINDOW];

const WINDOW: usize = 64;

/// One bit for each CR or LF, on any processor.
#[inline(always)]
pub(crate) fn mark(window: &Window) -> u64 {
    let blocks = window.as_chunks().0.iter().rev();
    blocks.fold(0, |marks, &block| {
        marks << 16 | u64::from(matches(*b"\r\n", u8x16::from_array(block)).to_bitmask())
    })
}

/// The same as [`mark`], with vectors of twice the width.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
#[inline]
pub(crate) fn mark_avx2(window: &Window) -> u64 {
    use std::arch::x86_64::*;

    let half = |from: usize| {
        let word = |index: usize| i64::from_le_bytes(window.as_chunks().0[from + index]);
        // It compiles to one load.
        let bytes = _mm256_setr_epi64x(word(0), word(1), word(2), word(3));
        let is = |byte: u8| _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(byte as i8));
        u64::from(_mm256_movemask_epi8(_mm256_or_si256(is(b'\r'), is(b'\n'))) as u32)
    };
    half(4) << 32 | half(0)
}

/// Where each run of CRs and LFs starts. Positions are `u32`, so that sums need no test for overflow.
pub(crate) struct LineEnds<'a, M> {
    bytes: &'a [u8],
    mark: M,
    /// Where bit 0 of `found` is.
    base: u32,
    found: u64,
}

impl<'a, M: Fn(&Window) -> u64> LineEnds<'a, M> {
    /// Those that start after position `after`. It finds none in less than a window.
    #[inline(always)]
    pub(crate) fn new(bytes: &'a [u8], after: u32, mark: M) -> Self {
        Self {
            bytes,
            mark,
            base: after.wrapping_sub(WINDOW as u32 - 1),
            found: 0,
        }
    }
}

impl<M: Fn(&Window) -> u64> Iterator for LineEnds<'_, M> {
    type Item = u32;

    #[inline(always)]
    fn next(&mut self) -> Option<u32> {
        while self.found == 0 {
            // Windows overlap by a byte, which tells whether a run starts at the second.
            self.base = self.base.wrapping_add(WINDOW as u32 - 1);
            let base = self.base as usize;
            let marks = match self.bytes.get(base..base + WINDOW) {
                Some(window) => (self.mark)(window.first_chunk()?),
                None => {
                    std::hint::cold_path();
                    let skipped = base + WINDOW - self.bytes.len();
                    (self.mark)(self.bytes.last_chunk()?).checked_shr(skipped as u32)?
                }
            };
            self.found = marks & !(marks << 1 | 1);
        }
        let end = self.base + self.found.trailing_zeros();
        self.found &= self.found - 1;
        Some(end)
    }
}
