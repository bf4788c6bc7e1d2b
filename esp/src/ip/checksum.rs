//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

/// It is 0 for a header that has the right one in it.
pub fn of_header(header: &[u8]) -> [u8; 2] {
    finish(sum(header))
}

/// With the pseudo-header, which has the same sum in both families but for the addresses.
pub fn of_segment(segment: &[u8], source: IpAddr, destination: IpAddr, protocol: u8) -> [u8; 2] {
    finish(pseudo_header(segment, source, destination, protocol) + sum(segment))
}

/// What a sender leaves in the field when its network card is to finish the checksum.
pub fn unfinished(segment: &[u8], source: IpAddr, destination: IpAddr, protocol: u8) -> [u8; 2] {
    finish(pseudo_header(segment, source, destination, protocol)).map(|byte| !byte)
}

fn pseudo_header(segment: &[u8], source: IpAddr, destination: IpAddr, protocol: u8) -> u64 {
    let address = |address| match address {
        IpAddr::V4(address) => sum(&address.octets()),
        IpAddr::V6(address) => sum(&address.octets()),
    };
    let length = sum(&(segment.len() as u32).to_be_bytes());
    address(source) + address(destination) + length + sum(&[0, protocol])
}

/// Byte order does not matter to the sum (RFC 1071 2), so it is taken in the machine's.
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

fn finish(mut sum: u64) -> [u8; 2] {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_ne_bytes()
}
