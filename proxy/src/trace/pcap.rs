//! Messages as a pcap file of raw IP. Each is one UDP datagram, whatever carried it: readers then
//! need no stream to be whole, and do not take port 5061 for TLS.

use std::net::IpAddr;
use std::time::Duration;

use mayday_esp::ip::{UDP, checksum, put_udp};

use super::Packet;

/// Little-endian, version 2.4, microseconds, 256 KiB a packet, LINKTYPE_RAW.
pub(super) const FILE_HEADER: [u8; 24] = [
    0xD4, 0xC3, 0xB2, 0xA1, 2, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 0, 101, 0, 0, 0,
];

/// The most that is added to a message.
pub(super) const OVERHEAD: usize = 16 + 40 + 8;

const HOPS: u8 = 64;

pub(super) fn write(out: &mut Vec<u8>, packet: &Packet, since_epoch: Duration) {
    let payload = &packet.bytes[..packet.bytes.len().min(65_507)];
    let length = 8 + payload.len() as u16;
    let ip = match (packet.from.ip(), packet.to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut ip = vec![0x45, 0];
            ip.extend((20 + length).to_be_bytes());
            ip.extend([0, 0, 0, 0, HOPS, UDP, 0, 0]);
            ip.extend(from.octets().into_iter().chain(to.octets()));
            let sum = checksum::of_header(&ip);
            ip[10..12].copy_from_slice(&sum);
            ip
        }
        (from, to) => {
            let mut ip = vec![0x60, 0, 0, 0];
            ip.extend(length.to_be_bytes());
            ip.extend([UDP, HOPS]);
            ip.extend([from, to].into_iter().flat_map(octets_v6));
            ip
        }
    };
    let size = ip.len() as u32 + u32::from(length);
    let head = [
        since_epoch.as_secs() as u32,
        since_epoch.subsec_micros(),
        size,
        size,
    ];
    out.extend(head.into_iter().flat_map(u32::to_le_bytes));
    out.extend(ip);
    put_udp(out, packet.from, packet.to, |out| {
        out.extend_from_slice(payload)
    });
}

pub(super) fn octets_v6(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}
