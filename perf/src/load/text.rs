//! Appends text to a message at a fraction of the cost of `write!`.

use std::net::{Ipv4Addr, SocketAddrV4};

/// Appends each part to a `&mut Vec<u8>`.
macro_rules! put {
    ($out:expr; $($part:expr),+ $(,)?) => {{
        $($crate::load::text::Put::put(&$part, $out);)+
    }};
}
pub(super) use put;

pub(super) trait Put {
    fn put(&self, out: &mut Vec<u8>);
}

impl Put for &[u8] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

impl Put for &str {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }
}

impl Put for u16 {
    fn put(&self, out: &mut Vec<u8>) {
        for power in [10_000, 1000, 100, 10] {
            if *self >= power {
                out.push(b'0' + (self / power % 10) as u8);
            }
        }
        out.push(b'0' + (self % 10) as u8);
    }
}

impl Put for u32 {
    fn put(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let mut rest = *self;
        out.resize(start + self.checked_ilog10().unwrap_or(0) as usize + 1, 0);
        for digit in out[start..].iter_mut().rev() {
            *digit = b'0' + (rest % 10) as u8;
            rest /= 10;
        }
    }
}

impl Put for Ipv4Addr {
    fn put(&self, out: &mut Vec<u8>) {
        let [a, b, c, d] = self.octets().map(u16::from);
        put!(out; a, ".", b, ".", c, ".", d);
    }
}

impl Put for SocketAddrV4 {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; *self.ip(), ":", self.port());
    }
}

/// The lowest `WIDTH` digits of a number, with leading zeros.
pub(super) struct Digits<const RADIX: u64, const WIDTH: usize>(pub(super) u64);

impl<const RADIX: u64, const WIDTH: usize> Put for Digits<RADIX, WIDTH> {
    fn put(&self, out: &mut Vec<u8>) {
        let (mut digits, mut rest) = ([0; WIDTH], self.0);
        for digit in digits.iter_mut().rev() {
            *digit = b"0123456789abcdef"[(rest % RADIX) as usize];
            rest /= RADIX;
        }
        out.extend_from_slice(&digits);
    }
}

/// Compares bytes with what a template would write, without allocating each time.
#[derive(Default)]
pub(super) struct Scratch(Vec<u8>);

impl Scratch {
    pub(super) fn matches(&mut self, bytes: &[u8], expected: impl Put) -> bool {
        self.0.clear();
        expected.put(&mut self.0);
        self.0 == bytes
    }
}
