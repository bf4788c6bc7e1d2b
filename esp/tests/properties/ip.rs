use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;
use mayday_esp::ip::{self, Fragment, Packet};

use crate::bytes;

fn addresses(rng: &mut Rng) -> [IpAddr; 2] {
    match rng.bool() {
        true => [(); 2].map(|()| rng.u32(..).to_be_bytes().into()),
        false => [(); 2].map(|()| rng.u128(..).to_be_bytes().into()),
    }
}

/// A receiver's check, as RFC 1071 words it.
fn sums_to_ones(bytes: &[u8]) -> bool {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let add = |sum: u32, word| (sum + word) % 0x1_0000 + (sum + word) / 0x1_0000;
    bytes.chunks(2).map(word).fold(0, add) == 0xffff
}

fn with_pseudo_header(addresses: [IpAddr; 2], protocol: u8, segment: &[u8]) -> Vec<u8> {
    let [source, destination] = addresses.map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let length = (segment.len() as u16).to_be_bytes();
    [&source[..], &destination, &[0, protocol], &length, segment].concat()
}

#[test]
fn a_header_is_read_as_written_and_only_with_its_whole_payload() {
    let mut rng = Rng::with_seed(1);
    for length in 0..100 {
        let ([source, destination], payload) = (addresses(&mut rng), &bytes(&mut rng, length));
        let mut out = Vec::new();
        ip::put_header(&mut out, source, destination, ip::TCP, length);
        assert!(source.is_ipv6() || sums_to_ones(&out));
        out.extend(payload);
        assert!((0..out.len()).all(|cut| Packet::parse(&out[..cut]).is_none()));
        out.extend(b"padding");
        let expected = Packet {
            source,
            destination,
            protocol: ip::TCP,
            fragment: None,
            payload,
        };
        assert_eq!(Packet::parse(&out), Some(expected));
    }
}

#[test]
fn options_and_fragment_headers_are_read() {
    let v4 = [
        &[0x46, 0, 0, 26, 0x12, 0x34, 0x20, 0xb9, 64, 17][..],
        &[0; 10],
        &[1; 4],
        b"ab",
    ]
    .concat();
    let v6 = [
        &[0x60, 0, 0, 0, 0, 10, 44, 64][..],
        &[0; 32],
        &[17, 0, 0x05, 0xc9, 0, 0, 0x12, 0x34],
        b"ab",
    ]
    .concat();
    for bytes in [v4, v6] {
        let packet = Packet::parse(&bytes).unwrap();
        assert_eq!(
            packet.fragment,
            Some(Fragment {
                id: 0x1234,
                offset: 1480,
                more: true
            })
        );
        assert_eq!((packet.protocol, packet.payload), (ip::UDP, &b"ab"[..]));
    }
}

#[test]
fn a_payload_never_reaches_into_the_header_whatever_the_lengths_say() {
    let (mut rng, mut accepted) = (Rng::with_seed(2), 0);
    for _ in 0..20_000 {
        let mut packet: Vec<_> = (0..rng.usize(1..70))
            .map(|_| [0, 0, 44, rng.u8(..70)][rng.usize(..4)])
            .collect();
        packet[0] = rng.u8(0x40..0x70);
        if let Some(parsed) = Packet::parse(&packet) {
            assert!(parsed.payload.len() + 20 <= packet.len());
            accepted += 1;
        }
        assert!(ip::udp_payload(&packet).is_none_or(|payload| payload.len() + 8 <= packet.len()));
        assert_eq!(ip::ports(&packet).is_some(), packet.len() >= 4);
    }
    assert!(accepted > 100, "{accepted}");
}

#[test]
fn checksums_pass_a_receivers_check() {
    let mut rng = Rng::with_seed(3);
    for length in (0..200).chain([65_000]) {
        let (ends @ [source, destination], payload) =
            (addresses(&mut rng), bytes(&mut rng, length));
        let mut out = vec![9];
        ip::put_udp(
            &mut out,
            SocketAddr::new(source, 1),
            SocketAddr::new(destination, 0x8002),
            |out| out.extend(&payload),
        );
        let datagram = &out[1..];
        assert!(sums_to_ones(&with_pseudo_header(ends, ip::UDP, datagram)));
        assert_eq!(ip::ports(datagram), Some((1, 0x8002)));
        assert_eq!(ip::udp_payload(datagram), Some(&payload[..]));

        let mut segment = payload.clone();
        ip::set_tcp_checksum(&mut segment, source, destination);
        if length >= ip::TCP_HEADER {
            assert!(sums_to_ones(&with_pseudo_header(ends, ip::TCP, &segment)));
            segment[16..18].copy_from_slice(&payload[16..18]);
        }
        assert_eq!(segment, payload);
    }
}

/// Over IPv6 a datagram with a checksum of zero is dropped (RFC 8200 8.1).
#[test]
fn a_udp_checksum_is_never_zero() {
    let address: SocketAddr = "[::1]:1".parse().unwrap();
    let checksum = |payload: [u8; 2]| {
        let mut out = Vec::new();
        ip::put_udp(&mut out, address, address, |out| out.extend(payload));
        [out[6], out[7]]
    };
    assert_eq!(checksum(checksum([0, 0])), [0xff, 0xff]);
}
