//! Searches in short text, 16 bytes at a time and inline.
//!
//! memchr is faster on long text, but a call to it costs more than searching a header field.

use wide::u8x16;

/// The position of the first of `needles`.
#[inline(always)]
pub(crate) fn find<const N: usize>(needles: [u8; N], bytes: &[u8]) -> Option<usize> {
    position(
        bytes,
        |block| matches(needles, block),
        |byte| needles.contains(&byte),
    )
}

/// The position of the first space, control character or one of `needles`.
#[inline(always)]
pub(crate) fn find_space_or<const N: usize>(needles: [u8; N], bytes: &[u8]) -> Option<usize> {
    position(
        bytes,
        |block| matches(needles, block) | block.min(u8x16::splat(b' ')).simd_eq(block),
        |byte| byte <= b' ' || needles.contains(&byte),
    )
}

/// The position of the first byte that is no letter, digit or one of `others`.
#[inline(always)]
pub(crate) fn find_not_alphanumeric_or<const N: usize>(
    others: [u8; N],
    bytes: &[u8],
) -> Option<usize> {
    find_not_digit_or(b'z', others, bytes)
}

/// The position of the first byte that is no hex digit or one of `others`.
#[inline(always)]
pub(crate) fn find_not_hex_or<const N: usize>(others: [u8; N], bytes: &[u8]) -> Option<usize> {
    find_not_digit_or(b'f', others, bytes)
}

#[inline(always)]
fn find_not_digit_or<const N: usize>(
    last_letter: u8,
    others: [u8; N],
    bytes: &[u8],
) -> Option<usize> {
    let within = |block: u8x16, low: u8, high: u8| {
        let above_low = block - u8x16::splat(low);
        above_low.min(u8x16::splat(high - low)).simd_eq(above_low)
    };
    position(
        bytes,
        |block| {
            !(within(block | u8x16::splat(0x20), b'a', last_letter)
                | within(block, b'0', b'9')
                | matches(others, block))
        },
        |byte| {
            !((b'a'..=last_letter).contains(&(byte | 0x20))
                || byte.is_ascii_digit()
                || others.contains(&byte))
        },
    )
}

#[inline(always)]
pub(crate) fn matches<const N: usize>(needles: [u8; N], block: u8x16) -> u8x16 {
    needles.iter().fold(u8x16::ZERO, |found, &needle| {
        found | block.simd_eq(u8x16::splat(needle))
    })
}

/// The two tests must agree.
#[inline(always)]
fn position(
    bytes: &[u8],
    test: impl Fn(u8x16) -> u8x16,
    test_one: impl Fn(u8) -> bool,
) -> Option<usize> {
    let first = |block: [u8; 16]| {
        let mask = test(u8x16::from_array(block)).to_bitmask();
        (mask != 0).then(|| mask.trailing_zeros() as usize)
    };
    if let Some(&last) = bytes.last_chunk() {
        let mut at = 0;
        while at < bytes.len() - 16 {
            if let Some(found) = first(*bytes.get(at..at + 16)?.first_chunk()?) {
                return Some(at + found);
            }
            at += 16;
        }
        // It overlaps what has been searched, where nothing was found.
        return first(last).map(|found| bytes.len() - 16 + found);
    }
    if let (Some(&head), Some(&tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let both =
            u128::from(u64::from_le_bytes(tail)) << 64 | u128::from(u64::from_le_bytes(head));
        return first(both.to_le_bytes()).map(|at| if at < 8 { at } else { at + bytes.len() - 16 });
    }
    bytes.iter().position(|&byte| test_one(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_falls_in_its_class() {
        for byte in 0..=u8::MAX {
            let outside = !byte.is_ascii_alphanumeric() && byte != b'-';
            for length in [1, 9, 20] {
                let bytes = vec![byte; length];
                assert_eq!(find_not_alphanumeric_or(*b"-", &bytes).is_some(), outside);
                assert_eq!(
                    find_not_hex_or([], &bytes).is_none(),
                    byte.is_ascii_hexdigit()
                );
                assert_eq!(find_space_or([], &bytes).is_some(), byte <= b' ');
            }
        }
    }

    #[test]
    fn the_first_match_is_found_at_any_place_in_any_length() {
        for length in 0..70 {
            let mut bytes = vec![0xE1; length];
            assert_eq!(
                (find(*b";,", &bytes), find_space_or(*b"<", &bytes)),
                (None, None)
            );
            for at in (0..length).rev() {
                bytes[at] = b"\t "[at % 2];
                assert_eq!(
                    (find(*b" \t", &bytes), find_space_or([], &bytes)),
                    (Some(at), Some(at))
                );
            }
        }
    }
}
