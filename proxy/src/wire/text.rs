//! Appends text to a buffer, without the cost of `std::fmt`.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

/// Appends each piece of [`Text`] to a `&mut Vec<u8>`.
macro_rules! put {
    ($out:expr, $($piece:expr),+ $(,)?) => {{
        let out: &mut Vec<u8> = $out;
        $($crate::wire::text::Text::put($piece, out);)+
    }};
}
pub(crate) use put;

pub(crate) trait Text {
    fn put(self, out: &mut Vec<u8>);
}

impl Text for &[u8] {
    #[inline]
    fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

impl Text for &str {
    #[inline]
    fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }
}

impl Text for u32 {
    fn put(self, out: &mut Vec<u8>) {
        let length = self.checked_ilog10().unwrap_or(0) as usize + 1;
        let (start, mut rest) = (out.len(), self);
        put_first(out, [0; 10], length);
        for digit in out[start..].iter_mut().rev() {
            (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
        }
    }
}

/// A copy of fixed size is a few instructions, and any other a call.
#[inline]
fn put_first<const N: usize>(out: &mut Vec<u8>, text: [u8; N], length: usize) {
    out.extend_from_slice(&text);
    out.truncate(out.len() - N + length);
}

impl Text for u16 {
    fn put(self, out: &mut Vec<u8>) {
        u32::from(self).put(out);
    }
}

/// Without brackets, as `received` wants it (RFC 5118 4.5).
impl Text for IpAddr {
    fn put(self, out: &mut Vec<u8>) {
        match self {
            Self::V4(ip) => {
                for octet in ip.octets() {
                    let skipped = usize::from(octet < 100) + usize::from(octet < 10);
                    let digits = [
                        b'0' + octet / 100,
                        b'0' + octet / 10 % 10,
                        b'0' + octet % 10,
                        b'.',
                    ];
                    let dotted = u32::from_le_bytes(digits) >> (8 * skipped);
                    put_first(out, dotted.to_le_bytes(), 4 - skipped);
                }
                out.pop();
            }
            // Writing to a vector cannot fail.
            Self::V6(ip) => _ = write!(out, "{ip}"),
        }
    }
}

impl Text for SocketAddr {
    fn put(self, out: &mut Vec<u8>) {
        match self.ip() {
            ip @ IpAddr::V4(_) => put!(out, ip, ":", self.port()),
            ip @ IpAddr::V6(_) => put!(out, "[", ip, "]:", self.port()),
        }
    }
}

const ALPHABET: &[u8; 32] = b"0123456789abcdefghijklmnopqrstuv";

/// A number in `DIGITS` digits, highest first.
#[derive(Clone, Copy)]
pub(crate) struct Base32<const DIGITS: usize>(pub(crate) u64);

impl<const DIGITS: usize> Text for Base32<DIGITS> {
    #[inline]
    fn put(self, out: &mut Vec<u8>) {
        let digit = |index: usize| (self.0 >> (5 * (DIGITS - 1 - index))) as usize % 32;
        out.extend((0..DIGITS).map(|index| ALPHABET[digit(index)]));
    }
}

/// A steering hash in four letters `a` to `p`, which classic BPF can read by subtraction.
#[derive(Clone, Copy)]
pub(crate) struct Steering(pub(crate) u16);

impl Text for Steering {
    #[inline]
    fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&[12, 8, 4, 0].map(|shift| b'a' + (self.0 >> shift & 15) as u8));
    }
}

/// Reads back a run of [`Steering`] and [`Base32`] fields.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl Fields<'_> {
    pub(crate) fn steering(&mut self) -> Option<u16> {
        self.0.split_off(..4)?.iter().try_fold(0, |hash, &letter| {
            let nibble = letter.wrapping_sub(b'a');
            (nibble < 16).then(|| hash << 4 | u16::from(nibble))
        })
    }

    #[inline]
    pub(crate) fn base32(&mut self, digits: usize) -> Option<u64> {
        // A table, since branching on random digits is mispredicted half the time.
        static VALUES: [u8; 256] = {
            let mut values = [u8::MAX; 256];
            let mut value = 0;
            while value < 32 {
                values[ALPHABET[value] as usize] = value as u8;
                value += 1;
            }
            values
        };
        self.0
            .split_off(..digits)?
            .iter()
            .try_fold(0u64, |number, &digit| {
                let value = Some(VALUES[usize::from(digit)]).filter(|&value| value < 32)?;
                Some(number.checked_mul(32)? | u64::from(value))
            })
    }
}
