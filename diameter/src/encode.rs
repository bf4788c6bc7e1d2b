//! Writing a message (RFC 6733 3, 4.1).

use std::net::IpAddr;

use crate::decode::{MANDATORY, VENDOR_SPECIFIC, VERSION};
use crate::{Header, Kind, avp};

/// Appends a message to `out`. The caller keeps it below the 16 MiB that its length can tell.
pub fn encode(out: &mut Vec<u8>, header: Header, avps: impl FnOnce(&mut Writer)) {
    let start = out.len();
    out.extend([VERSION, 0, 0, 0, header.flags]);
    out.extend(&header.command.to_be_bytes()[1..]);
    for word in [header.application, header.hop_by_hop, header.end_to_end] {
        out.extend(word.to_be_bytes());
    }
    let mut writer = Writer(out);
    avps(&mut writer);
    writer.set_length(start, 1);
}

/// Appends AVPs to a message or a group.
pub struct Writer<'a>(&'a mut Vec<u8>);

impl Writer<'_> {
    pub fn group(&mut self, kind: Kind, members: impl FnOnce(&mut Self)) {
        let start = self.0.len();
        let flags = if kind.vendor == 0 { 0 } else { VENDOR_SPECIFIC }
            | if kind.is_mandatory { MANDATORY } else { 0 };
        self.0.extend(kind.code.to_be_bytes());
        self.0.extend([flags, 0, 0, 0]);
        if kind.vendor != 0 {
            self.0.extend(kind.vendor.to_be_bytes());
        }
        members(self);
        let length = self.set_length(start, 5);
        self.0.resize(start + length.next_multiple_of(4), 0);
    }

    pub fn bytes(&mut self, kind: Kind, data: impl AsRef<[u8]>) {
        self.joined(kind, &[data.as_ref()]);
    }

    /// One AVP that holds all of `parts`.
    pub fn joined(&mut self, kind: Kind, parts: &[&[u8]]) {
        self.group(kind, |writer| {
            (parts.iter()).for_each(|part| writer.0.extend_from_slice(part));
        });
    }

    /// Unsigned32 or Enumerated.
    pub fn unsigned(&mut self, kind: Kind, value: u32) {
        self.bytes(kind, value.to_be_bytes());
    }

    /// Address, which starts with its family (RFC 6733 4.3.1).
    pub fn address(&mut self, kind: Kind, address: IpAddr) {
        match address.to_canonical() {
            IpAddr::V4(address) => self.joined(kind, &[&[0, 1], &address.octets()]),
            IpAddr::V6(address) => self.joined(kind, &[&[0, 2], &address.octets()]),
        }
    }

    /// Framed-IP-Address, or a Framed-IPv6-Prefix of full length.
    pub fn framed_address(&mut self, address: IpAddr) {
        match address.to_canonical() {
            IpAddr::V4(address) => self.bytes(avp::FRAMED_IP_ADDRESS, address.octets()),
            IpAddr::V6(address) => {
                self.joined(avp::FRAMED_IPV6_PREFIX, &[&[0, 128], &address.octets()]);
            }
        }
    }

    pub fn subscription_id(&mut self, id_type: u32, data: impl AsRef<[u8]>) {
        self.group(avp::SUBSCRIPTION_ID, |id| {
            id.unsigned(avp::SUBSCRIPTION_ID_TYPE, id_type);
            id.bytes(avp::SUBSCRIPTION_ID_DATA, data);
        });
    }

    /// Fills in the three bytes at `offset` of what began at `start`, and returns their value.
    fn set_length(&mut self, start: usize, offset: usize) -> usize {
        let length = self.0.len() - start;
        self.0[start + offset..][..3].copy_from_slice(&(length as u32).to_be_bytes()[1..]);
        length
    }
}
