//! Character classes and small scanners (RFC 3261 25.1).

use memchr::memchr2;

const fn class(extra: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    let mut i = 0;
    while i < 256 {
        table[i] = (i as u8).is_ascii_alphanumeric();
        i += 1;
    }
    i = 0;
    while i < extra.len() {
        table[extra[i] as usize] = true;
        i += 1;
    }
    table
}

static TOKEN: [bool; 256] = class(b"-.!%*_+`'~");
/// `_` is no part of a hostname, but is found in them.
static HOST: [bool; 256] = class(b"-._");

fn span(class: &[bool; 256], bytes: &[u8]) -> usize {
    let outside = bytes.iter().position(|&byte| !class[usize::from(byte)]);
    outside.unwrap_or(bytes.len())
}

/// Splits off the leading token, which may be empty.
#[inline]
pub(crate) fn split_token(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(span(&TOKEN, bytes))
}

/// Splits off the leading hostname or IPv4 address, which may be empty.
#[inline]
pub(crate) fn split_hostname(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(span(&HOST, bytes))
}

#[inline]
pub(crate) fn split_digits(bytes: &[u8]) -> (&[u8], &[u8]) {
    let other = bytes.iter().position(|byte| !byte.is_ascii_digit());
    bytes.split_at(other.unwrap_or(bytes.len()))
}

/// What follows `separator`, with white space allowed around it.
#[inline]
pub(crate) fn after_separator(bytes: &[u8], separator: u8) -> Option<&[u8]> {
    let rest = bytes.trim_ascii_start().strip_prefix(&[separator])?;
    Some(rest.trim_ascii_start())
}

#[inline]
pub(crate) fn strip_prefix_ignore_case<'a>(bytes: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (head, rest) = bytes.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// The length of the quoted string that `bytes` starts with, quotes included.
pub(crate) fn quoted_len(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr2(b'"', b'\\', bytes.get(at..)?)?;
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
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u32, |value, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        value.checked_mul(10)?.checked_add(digit)
    })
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
