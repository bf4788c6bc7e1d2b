//! The Ethernet, IP and UDP headers of what an XDP socket receives and sends.

use std::net::{IpAddr, SocketAddr};

pub(in crate::io) use mayday_esp::ip::UDP;
use mayday_esp::ip::checksum;

use crate::io::address::field;

/// The memory for one frame.
pub(super) const CHUNK: usize = 2_048;

/// The kernel keeps `XDP_PACKET_HEADROOM` before a frame, and a driver rounds down what is left.
pub(in crate::io) const LONGEST: usize = CHUNK - 256 - 128;

pub(in crate::io) const ETHERNET: usize = 14;
pub(in crate::io) const TAG: usize = 4;
pub(in crate::io) const UDP_HEADER: usize = 8;

/// Without the frame check sequence (IEEE 802.3 4.4.2). Not every driver pads.
const SHORTEST: usize = 60;

/// EtherTypes.
pub(in crate::io) const IPV4: u16 = 0x0800;
pub(in crate::io) const IPV6: u16 = 0x86DD;
pub(in crate::io) const TAGGED: u16 = 0x8100;

pub(in crate::io) const ESP: u8 = libc::IPPROTO_ESP as u8;

const HOP_LIMIT: u8 = 64;

pub(in crate::io) fn ip_header(ip: IpAddr) -> usize {
    if ip.is_ipv4() { 20 } else { 40 }
}

/// The source of a frame that the program has taken and untagged, and what a socket would give of
/// it. `None` if a length or a checksum is wrong.
pub(super) fn open(frame: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let packet = frame.get(ETHERNET..)?;
    let (source, own, protocol, packet) = if number(frame, 12)? == IPV4 {
        let header = packet
            .get(..20)
            .filter(|it| checksum::of_header(it) == [0; 2])?;
        let [source, own] = [12, 16].map(|at| field::<4>(header, at).map(IpAddr::from));
        (
            source?,
            own?,
            header[9],
            packet.get(..number(header, 2)?.into())?,
        )
    } else {
        let [source, own] = [8, 24].map(|at| field::<16>(packet, at).map(IpAddr::from));
        let length = 40 + usize::from(number(packet, 4)?);
        (source?, own?, packet[6], packet.get(..length)?)
    };
    let segment = packet.get(ip_header(own)..)?;
    if protocol == ESP {
        // Only for IPv4 does a raw socket give the IP header.
        return Some((
            (source, 0).into(),
            if own.is_ipv4() { packet } else { segment },
        ));
    }
    let datagram = segment.get(..number(segment, 4)?.into())?;
    let is_intact = match field(datagram, 6)? {
        // RFC 768, RFC 8200 8.1.
        [0, 0] => own.is_ipv4(),
        // A sender on this machine leaves the sum to a network card that the frame never meets.
        sum if sum == checksum::unfinished(datagram, source, own, UDP) => true,
        _ => checksum::of_segment(datagram, source, own, UDP) == [0; 2],
    };
    is_intact.then_some((
        (source, number(datagram, 0)?).into(),
        &datagram[UDP_HEADER..],
    ))
}

/// All of a frame but its payload. Both addresses are of one family.
pub(super) struct Headers {
    pub(super) next_hop: [u8; 6],
    pub(super) own: [u8; 6],
    pub(super) vlan: Option<u16>,
    pub(super) source: SocketAddr,
    /// The port is 0 for raw ESP.
    pub(super) destination: SocketAddr,
    pub(super) class: u8,
    /// An IPv4 packet may be fragmented on its way, so that none is lost to a small path MTU.
    pub(super) identification: u16,
}

impl Headers {
    fn udp_header(&self) -> usize {
        usize::from(self.destination.port() != 0) * UDP_HEADER
    }

    pub(super) fn fits(&self, payload: &[u8], mtu: u32) -> bool {
        let packet = ip_header(self.source.ip()) + self.udp_header() + payload.len();
        packet <= (mtu as usize).min(CHUNK - ETHERNET - TAG)
    }

    /// For a payload that [fits](Self::fits). Returns the length of the frame.
    pub(super) fn write(&self, payload: &[u8], chunk: &mut [u8; CHUNK]) -> usize {
        let (udp_header, out) = (self.udp_header(), &mut Writer { chunk, end: 0 });
        let (length, protocol) = match udp_header {
            0 => (payload.len() as u16, ESP),
            _ => ((UDP_HEADER + payload.len()) as u16, UDP),
        };
        out.put(&self.next_hop).put(&self.own);
        if let Some(vlan) = self.vlan {
            out.number(TAGGED).number(vlan);
        }
        let (source, destination) = (self.source.ip(), self.destination.ip());
        if source.is_ipv4() {
            let start = out.number(IPV4).end;
            out.put(&[0x45, self.class]).number(20 + length);
            out.number(self.identification);
            out.put(&[0, 0, HOP_LIMIT, protocol, 0, 0]);
            out.address(source).address(destination);
            let header = &mut out.chunk[start..out.end];
            let sum = checksum::of_header(header);
            header[10..12].copy_from_slice(&sum);
        } else {
            out.number(IPV6).number(0x6000 | u16::from(self.class) << 4);
            out.number(0).number(length).put(&[protocol, HOP_LIMIT]);
            out.address(source).address(destination);
        }
        let start = out.end;
        if protocol == UDP {
            out.number(self.source.port())
                .number(self.destination.port());
            out.number(length).number(0).put(payload);
            let datagram = &mut out.chunk[start..out.end];
            let sum = checksum::of_segment(datagram, source, destination, UDP);
            datagram[6..8].copy_from_slice(if sum == [0; 2] { &[0xFF; 2] } else { &sum });
        } else {
            out.put(payload);
        }
        out.put(&[0; SHORTEST][out.end.min(SHORTEST)..]).end
    }
}

struct Writer<'a> {
    chunk: &'a mut [u8; CHUNK],
    end: usize,
}

impl Writer<'_> {
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.chunk[self.end..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
        self
    }

    fn number(&mut self, number: u16) -> &mut Self {
        self.put(&number.to_be_bytes())
    }

    fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.put(&address.octets()),
            IpAddr::V6(address) => self.put(&address.octets()),
        }
    }
}

fn number(bytes: &[u8], offset: usize) -> Option<u16> {
    field(bytes, offset).map(u16::from_be_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(source: &str, destination: &str, vlan: Option<u16>, payload: &[u8]) -> Vec<u8> {
        let headers = Headers {
            next_hop: [1; 6],
            own: [2; 6],
            vlan,
            source: source.parse().unwrap(),
            destination: destination.parse().unwrap(),
            class: 0,
            identification: 0,
        };
        let mut chunk = [0xAA; CHUNK];
        let length = headers.write(payload, &mut chunk);
        chunk[..length].to_vec()
    }

    #[test]
    fn a_tag_stands_between_the_addresses_and_the_ethertype() {
        let [plain, tagged] = [None, Some(0x123)]
            .map(|vlan| frame("192.0.2.1:5060", "192.0.2.2:5060", vlan, &[7; 99]));
        assert_eq!(
            tagged,
            [&plain[..12], &[0x81, 0, 1, 0x23], &plain[12..]].concat()
        );
    }

    #[test]
    fn a_short_frame_is_padded_with_zeros() {
        let frame = frame("192.0.2.1:5060", "192.0.2.2:5060", None, b"\r\n");
        assert_eq!(frame[44..], [0; 16]);
        assert_eq!(open(&frame).unwrap().1, b"\r\n");
    }

    #[test]
    fn no_changed_bit_or_cut_gives_another_datagram() {
        for (source, destination) in [
            ("192.0.2.1:5060", "192.0.2.2:5062"),
            ("[2001:db8::1]:5060", "[2001:db8::2]:5062"),
        ] {
            let whole = frame(source, destination, None, &[7; 99]);
            let sent = (source.parse().unwrap(), &[7; 99][..]);
            assert_eq!(open(&whole), Some(sent));
            for at in 0..whole.len() {
                assert_eq!(open(&whole[..at]), None);
                for bit in 0..8 {
                    let mut changed = whole.clone();
                    changed[at] ^= 1 << bit;
                    assert!(open(&changed).is_none_or(|it| it == sent), "{at} {bit}");
                }
            }
        }
    }
}
