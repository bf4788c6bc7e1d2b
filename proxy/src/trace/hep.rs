//! A message as a HEP3 datagram: a run of chunks, each with a vendor, a type and a length.

use std::net::IpAddr;
use std::time::Duration;

use super::Packet;
use super::pcap::octets_v6;

/// Leaves room for the other chunks in a datagram.
const MAX_PAYLOAD: usize = 65_300;

pub(super) fn encode(packet: &Packet, since_epoch: Duration, agent: u32) -> Vec<u8> {
    const SIP: u8 = 1;
    let mut out = b"HEP3\0\0".to_vec();
    let mut chunk = |kind: u16, value: &[u8]| {
        let head = [0, kind, 6 + value.len() as u16];
        out.extend(head.into_iter().flat_map(u16::to_be_bytes));
        out.extend_from_slice(value);
    };
    let (from, to) = (packet.from, packet.to);
    let protocol = if packet.transport.is_reliable() {
        6
    } else {
        17
    };
    // Some receivers expect the chunks in this order.
    chunk(
        1,
        &[if from.is_ipv4() && to.is_ipv4() {
            2
        } else {
            10
        }],
    );
    chunk(2, &[protocol]);
    chunk(7, &from.port().to_be_bytes());
    chunk(8, &to.port().to_be_bytes());
    chunk(9, &(since_epoch.as_secs() as u32).to_be_bytes());
    chunk(10, &since_epoch.subsec_micros().to_be_bytes());
    chunk(11, &[SIP]);
    chunk(12, &agent.to_be_bytes());
    if let (IpAddr::V4(from), IpAddr::V4(to)) = (from.ip(), to.ip()) {
        chunk(3, &from.octets());
        chunk(4, &to.octets());
    } else {
        chunk(5, &octets_v6(from.ip()));
        chunk(6, &octets_v6(to.ip()));
    }
    chunk(15, &packet.bytes[..packet.bytes.len().min(MAX_PAYLOAD)]);
    let length = out.len() as u16;
    out[4..6].copy_from_slice(&length.to_be_bytes());
    out
}
