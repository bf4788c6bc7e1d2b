//! Input to keyed hashes that are stored, or that peers hold in flow tokens. [`std::hash::Hash`] would
//! not do: what it feeds a hasher may change with the compiler.

use std::hash::Hasher;
use std::net::IpAddr;

use super::Key;
use crate::flow::Endpoint;

pub(crate) trait Lasting {
    fn feed(&self, hasher: &mut impl Hasher);
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Lasting for $type {
            #[inline]
            fn feed(&self, hasher: &mut impl Hasher) {
                hasher.write_u64(u64::from(*self));
            }
        }
    )*};
}
numbers!(bool, u16, u32, u64);

macro_rules! tuples {
    ($(($($type:ident $place:tt),+))*) => {$(
        impl<$($type: Lasting),+> Lasting for ($($type,)+) {
            #[inline]
            fn feed(&self, hasher: &mut impl Hasher) {
                $(self.$place.feed(hasher);)+
            }
        }
    )*};
}
tuples!((A 0, B 1)(A 0, B 1, C 2));

impl Lasting for () {
    fn feed(&self, _: &mut impl Hasher) {}
}

impl Lasting for &[u8] {
    fn feed(&self, hasher: &mut impl Hasher) {
        hasher.write_u64(self.len() as u64);
        hasher.write(self);
    }
}

impl Lasting for Key {
    fn feed(&self, hasher: &mut impl Hasher) {
        hasher.write_u64(self.0);
    }
}

impl<T: Lasting> Lasting for Option<T> {
    #[inline]
    fn feed(&self, hasher: &mut impl Hasher) {
        match self {
            Some(value) => value.feed(hasher),
            // Nothing else starts so.
            None => hasher.write_u64(u64::MAX),
        }
    }
}

impl Lasting for IpAddr {
    #[inline]
    fn feed(&self, hasher: &mut impl Hasher) {
        Endpoint::udp(*self, 0).feed(hasher);
    }
}

impl Lasting for Endpoint {
    /// One write for IPv4, since a keyed hasher charges by the write.
    #[inline]
    fn feed(&self, hasher: &mut impl Hasher) {
        let rest =
            u64::from(self.port) << 8 | (self.protection as u64) << 4 | self.transport as u64;
        match self.ip {
            IpAddr::V4(ip) => hasher.write_u64(u64::from(ip.to_bits()) << 32 | rest),
            IpAddr::V6(ip) => {
                hasher.write_u64(1 << 24 | rest);
                hasher.write(&ip.octets());
            }
        }
    }
}
