//! The headers of IPv4 (RFC 791) and IPv6 (RFC 8200).

use std::net::{IpAddr, Ipv6Addr};

use super::checksum;

const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const IPV6_FRAGMENT: u8 = 44;
const HOP_LIMIT: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// `None` if the packet is whole.
    pub fragment: Option<Fragment>,
    pub payload: &'a [u8],
}

/// Where a payload belongs in a larger one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    /// In bytes.
    pub offset: u16,
    pub more: bool,
}

impl<'a> Packet<'a> {
    /// Reads a packet of either family, and ignores what follows its stated length. Of IPv6's
    /// extension headers only a fragment header is understood; another is given as the protocol.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? >> 4 {
            4 => Self::parse_v4(bytes),
            6 => Self::parse_v6(bytes),
            _ => None,
        }
    }

    fn parse_v4(bytes: &'a [u8]) -> Option<Self> {
        let header_length = usize::from(bytes.first()? & 0xf) * 4;
        if header_length < IPV4_HEADER {
            return None;
        }
        let flags = number(bytes, 6)?;
        let fragment = Fragment {
            id: number(bytes, 4)?.into(),
            offset: flags << 3,
            more: flags & 0x2000 != 0,
        };
        Some(Self {
            source: field::<4>(bytes, 12)?.into(),
            destination: field::<4>(bytes, 16)?.into(),
            protocol: *bytes.get(9)?,
            fragment: fragment.unless_whole(),
            payload: bytes.get(header_length..number(bytes, 2)?.into())?,
        })
    }

    fn parse_v6(bytes: &'a [u8]) -> Option<Self> {
        let mut packet = Self {
            source: field::<16>(bytes, 8)?.into(),
            destination: field::<16>(bytes, 24)?.into(),
            protocol: *bytes.get(6)?,
            fragment: None,
            payload: bytes.get(IPV6_HEADER..)?.get(..number(bytes, 4)?.into())?,
        };
        if packet.protocol == IPV6_FRAGMENT {
            let (header, payload) = packet.payload.split_first_chunk::<8>()?;
            let flags = number(header, 2)?;
            let fragment = Fragment {
                id: u32::from_be_bytes(field(header, 4)?),
                offset: flags & !7,
                more: flags & 1 != 0,
            };
            packet.protocol = header[0];
            packet.fragment = fragment.unless_whole();
            packet.payload = payload;
        }
        Some(packet)
    }
}

impl Fragment {
    fn unless_whole(self) -> Option<Self> {
        (self.more || self.offset != 0).then_some(self)
    }
}

/// Appends the header of a whole packet. The addresses are of one family, and the packet is no
/// longer than that family allows.
pub fn put_header(
    out: &mut Vec<u8>,
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    payload_length: usize,
) {
    if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
        let mut header = [0; IPV4_HEADER];
        header[0] = 0x45;
        header[2..4].copy_from_slice(&((IPV4_HEADER + payload_length) as u16).to_be_bytes());
        // Don't Fragment, under which the identification may stay zero (RFC 6864 4.1).
        header[6] = 0x40;
        header[8] = HOP_LIMIT;
        header[9] = protocol;
        header[12..16].copy_from_slice(&source.octets());
        header[16..].copy_from_slice(&destination.octets());
        let checksum = checksum::of_header(&header);
        header[10..12].copy_from_slice(&checksum);
        out.extend_from_slice(&header);
    } else {
        out.extend_from_slice(&[0x60, 0, 0, 0]);
        out.extend_from_slice(&(payload_length as u16).to_be_bytes());
        out.extend_from_slice(&[protocol, HOP_LIMIT]);
        out.extend_from_slice(&as_v6(source).octets());
        out.extend_from_slice(&as_v6(destination).octets());
    }
}

fn as_v6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(super) fn number(bytes: &[u8], at: usize) -> Option<u16> {
    field(bytes, at).map(u16::from_be_bytes)
}
