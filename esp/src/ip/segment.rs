//! The headers of UDP (RFC 768) and TCP (RFC 9293).

use std::net::{IpAddr, SocketAddr};

use super::packet::number;
use super::{TCP, UDP, checksum};

/// Without options.
pub const TCP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;

/// The source and destination ports of UDP or TCP.
pub fn ports(segment: &[u8]) -> Option<(u16, u16)> {
    Some((number(segment, 0)?, number(segment, 2)?))
}

/// The payload by the length field. The checksum is not checked: the ICV stands in for it.
pub fn udp_payload(datagram: &[u8]) -> Option<&[u8]> {
    datagram.get(UDP_HEADER..number(datagram, 4)?.into())
}

/// Appends a datagram whose payload, which must fit one, `write` appends.
pub fn put_udp(
    out: &mut Vec<u8>,
    source: SocketAddr,
    destination: SocketAddr,
    write: impl FnOnce(&mut Vec<u8>),
) {
    let start = out.len();
    out.extend_from_slice(&source.port().to_be_bytes());
    out.extend_from_slice(&destination.port().to_be_bytes());
    out.extend_from_slice(&[0; 4]);
    write(out);
    complete_udp(&mut out[start..], source.ip(), destination.ip());
}

fn complete_udp(datagram: &mut [u8], source: IpAddr, destination: IpAddr) {
    let length = datagram.len() as u16;
    datagram[4..6].copy_from_slice(&length.to_be_bytes());
    let checksum = match checksum::of_segment(datagram, source, destination, UDP) {
        // Zero would mean that there is none.
        [0, 0] => [0xff, 0xff],
        checksum => checksum,
    };
    datagram[6..8].copy_from_slice(&checksum);
}

/// Makes the checksum right for these addresses. Does nothing to what is too short to be TCP.
pub fn set_tcp_checksum(segment: &mut [u8], source: IpAddr, destination: IpAddr) {
    if segment.len() >= TCP_HEADER {
        segment[16..18].fill(0);
        let checksum = checksum::of_segment(segment, source, destination, TCP);
        segment[16..18].copy_from_slice(&checksum);
    }
}
