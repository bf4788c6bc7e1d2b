//! Character classes and small scanners (RFC 3261 25.1).

use crate::vector::{find, find_not_alphanumeric_or};

static TOKEN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0u8;
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(
                byte,
                b'-' | b'.' | b'!' | b'%' | b'*' | b'_' | b'+' | b'`' | b'\'' | b'~'
            );
        byte += 1;
    }
    table
};

/// `trim_ascii`, but quick where there is nothing to trim.
#[inline(always)]
pub(crate) fn trim(bytes: &[u8]) -> &[u8] {
    #[cold]
    fn trim_slowly(bytes: &[u8]) -> &[u8] {
        bytes.trim_ascii()
    }
    match bytes {
        [..=b' ', ..] | [.., ..=b' '] => trim_slowly(bytes),
        _ => bytes,
    }
}

/// `trim_ascii_start`, but quick where there is nothing to trim.
#[inline(always)]
pub(crate) fn trim_start(bytes: &[u8]) -> &[u8] {
    #[cold]
    fn trim_slowly(bytes: &[u8]) -> &[u8] {
        bytes.trim_ascii_start()
    }
    match bytes {
        [..=b' ', ..] => trim_slowly(bytes),
        _ => bytes,
    }
}

/// Splits off the leading token, which may be empty.
#[inline]
pub(crate) fn split_token(bytes: &[u8]) -> (&[u8], &[u8]) {
    let other = bytes.iter().position(|&byte| !TOKEN[usize::from(byte)]);
    bytes.split_at(other.unwrap_or(bytes.len()))
}

/// Splits off the leading hostname or IPv4 address, which may be empty.
#[inline(always)]
pub(crate) fn split_hostname(bytes: &[u8]) -> (&[u8], &[u8]) {
    // `_` is no part of a hostname, but is found in them.
    bytes.split_at(find_not_alphanumeric_or(*b"-._", bytes).unwrap_or(bytes.len()))
}

/// The value of the leading digits, if there are some and it fits, and then what follows them.
#[inline(always)]
pub(crate) fn split_decimal(bytes: &[u8]) -> (Option<u32>, &[u8]) {
    let (mut value, mut rest) = (0u64, bytes);
    while let [digit @ b'0'..=b'9', more @ ..] = rest {
        value = 10 * value + u64::from(digit - b'0');
        rest = more;
        if value > u32::MAX.into() {
            return (None, rest);
        }
    }
    ((rest.len() < bytes.len()).then_some(value as u32), rest)
}

/// What follows `separator`, with white space allowed around it.
#[inline]
pub(crate) fn after_separator(bytes: &[u8], separator: u8) -> Option<&[u8]> {
    let rest = trim_start(bytes).strip_prefix(&[separator])?;
    Some(trim_start(rest))
}

#[inline]
pub(crate) fn strip_prefix_ignore_case<'a>(bytes: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (head, rest) = bytes.split_at_checked(prefix.len())?;
    (head == prefix || head.eq_ignore_ascii_case(prefix)).then_some(rest)
}

/// The length of the quoted string that `bytes` starts with, quotes included.
pub(crate) fn quoted_len(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += find(*b"\"\\", bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// Where `part`, a slice of `whole`, starts in it.
#[inline]
pub(crate) fn offset_in(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr().wrapping_sub(whole.as_ptr().addr())
}

/// The value of one or more digits. `None` for anything else, and past `u32::MAX`.
#[inline]
pub fn parse_decimal(digits: &[u8]) -> Option<u32> {
    let (value, rest) = split_decimal(digits);
    value.filter(|_| rest.is_empty())
}

/// The bytes that a URI component stands for. A `%` without two hex digits stands for itself.
#[inline]
pub fn unescape(mut bytes: &[u8]) -> impl Iterator<Item = u8> + Clone {
    std::iter::from_fn(move || {
        if let [b'%', high, low, rest @ ..] = bytes
            && let Some(high) = char::from(*high).to_digit(16)
            && let Some(low) = char::from(*low).to_digit(16)
        {
            bytes = rest;
            return Some((high * 16 + low) as u8);
        }
        bytes.split_off_first().copied()
    })
}
