//! Socket addresses as the kernel lays them out.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};

/// A `sockaddr_in` or `sockaddr_in6`, in a fifth of the space of a `sockaddr_storage`.
#[derive(Clone, Copy, Default)]
#[repr(C, align(4))]
pub(super) struct RawAddress([u8; Self::SIZE]);

impl RawAddress {
    pub(super) const SIZE: usize = size_of::<libc::sockaddr_in6>();

    pub(super) fn new(address: SocketAddr) -> Self {
        let mut bytes = [0; Self::SIZE];
        let family = match address {
            SocketAddr::V4(address) => {
                bytes[4..8].copy_from_slice(&address.ip().octets());
                libc::AF_INET
            }
            SocketAddr::V6(address) => {
                bytes[8..24].copy_from_slice(&address.ip().octets());
                bytes[24..].copy_from_slice(&address.scope_id().to_ne_bytes());
                libc::AF_INET6
            }
        };
        bytes[..2].copy_from_slice(&(family as u16).to_ne_bytes());
        bytes[2..4].copy_from_slice(&address.port().to_be_bytes());
        Self(bytes)
    }

    /// Reads an address that the kernel wrote.
    pub(super) fn parse(bytes: &[u8]) -> Option<SocketAddr> {
        let family = u16::from_ne_bytes(field(bytes, 0)?);
        let port = u16::from_be_bytes(field(bytes, 2)?);
        match i32::from(family) {
            libc::AF_INET => Some((field::<4>(bytes, 4)?, port).into()),
            libc::AF_INET6 => {
                let ip = Ipv6Addr::from(field::<16>(bytes, 8)?);
                let scope = u32::from_ne_bytes(field(bytes, 24)?);
                Some(SocketAddrV6::new(ip, port, 0, scope).into())
            }
            _ => None,
        }
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

pub(super) fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
