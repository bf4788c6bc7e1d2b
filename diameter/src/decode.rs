//! Borrowed views of a message and its AVPs (RFC 6733 3, 4.1).

use std::fmt;
use std::net::IpAddr;

use crate::{Kind, avp};

/// The longest message that is read.
pub const MAX_MESSAGE: usize = 1 << 17;

pub(crate) const VERSION: u8 = 1;
pub(crate) const VENDOR_SPECIFIC: u8 = 0x80;
pub(crate) const MANDATORY: u8 = 0x40;
const HEADER_LENGTH: usize = 20;

/// Why bytes are no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Version,
    MessageLength,
    AvpLength,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Version => "the Diameter version is not 1",
            Self::MessageLength => "a message has an invalid length",
            Self::AvpLength => "an AVP has an invalid length",
        })
    }
}

impl std::error::Error for Error {}

/// The first message of `stream`, once all of it has come. After an error the stream is useless.
pub fn frame(stream: &[u8]) -> Result<Option<&[u8]>, Error> {
    let Some(&[version, a, b, c]) = stream.first_chunk() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes([0, a, b, c]) as usize;
    if version != VERSION {
        return Err(Error::Version);
    }
    if !(HEADER_LENGTH..=MAX_MESSAGE).contains(&length) || !length.is_multiple_of(4) {
        return Err(Error::MessageLength);
    }
    Ok(stream.get(..length))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;
    pub const RETRANSMITTED: u8 = 0x10;

    /// With `id` as both identifiers. Only the base protocol's own requests are not proxiable.
    pub fn request(application: u32, command: u32, id: u32) -> Self {
        Self {
            flags: Self::REQUEST | if application == 0 { 0 } else { Self::PROXIABLE },
            command,
            application,
            hop_by_hop: id,
            end_to_end: id,
        }
    }

    pub fn is_request(self) -> bool {
        self.flags & Self::REQUEST != 0
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub header: Header,
    pub avps: Avps<'a>,
}

impl<'a> Message<'a> {
    /// Reads exactly one message, and checks the lengths of its outermost AVPs.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        if frame(bytes)?.map(<[u8]>::len) != Some(bytes.len()) {
            return Err(Error::MessageLength);
        }
        let (header, body) = bytes.split_at(HEADER_LENGTH);
        let mut rest = body;
        while !rest.is_empty() {
            (_, rest) = split_avp(rest).ok_or(Error::AvpLength)?;
        }
        let word = |index: usize| u32::from_be_bytes(header.as_chunks().0[index]);
        Ok(Self {
            header: Header {
                flags: header[4],
                command: word(1) & 0xff_ffff,
                application: word(2),
                hop_by_hop: word(3),
                end_to_end: word(4),
            },
            avps: Avps(body),
        })
    }

    /// Result-Code, or else Experimental-Result-Code.
    pub fn result(&self) -> Option<u32> {
        self.avps.unsigned(avp::RESULT_CODE).or_else(|| {
            let experimental = self.avps.get(avp::EXPERIMENTAL_RESULT)?.group();
            experimental.unsigned(avp::EXPERIMENTAL_RESULT_CODE)
        })
    }
}

/// The AVPs of one level. They end before the first that is malformed.
#[derive(Clone, Copy, Debug)]
pub struct Avps<'a>(&'a [u8]);

impl<'a> Avps<'a> {
    pub fn iter(mut self) -> impl Iterator<Item = Avp<'a>> {
        std::iter::from_fn(move || {
            let (avp, rest) = split_avp(self.0)?;
            self.0 = rest;
            Some(avp)
        })
    }

    /// Each of that code and vendor, whatever its M flag.
    pub fn all(self, kind: Kind) -> impl Iterator<Item = Avp<'a>> {
        (self.iter())
            .filter(move |avp| (avp.kind.code, avp.kind.vendor) == (kind.code, kind.vendor))
    }

    pub fn get(self, kind: Kind) -> Option<Avp<'a>> {
        self.all(kind).next()
    }

    pub fn bytes(self, kind: Kind) -> Option<&'a [u8]> {
        Some(self.get(kind)?.data)
    }

    pub fn unsigned(self, kind: Kind) -> Option<u32> {
        self.get(kind)?.unsigned()
    }

    /// Framed-IP-Address, or else the start of Framed-IPv6-Prefix (RFC 3162 2.3).
    pub fn framed_address(self) -> Option<IpAddr> {
        if let Some(address) = self.bytes(avp::FRAMED_IP_ADDRESS) {
            return <[u8; 4]>::try_from(address).ok().map(IpAddr::from);
        }
        let prefix = self.bytes(avp::FRAMED_IPV6_PREFIX)?.get(2..)?;
        let mut address = [0; 16];
        address.get_mut(..prefix.len())?.copy_from_slice(prefix);
        Some(address.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Avp<'a> {
    pub kind: Kind,
    /// Without the padding.
    pub data: &'a [u8],
}

impl<'a> Avp<'a> {
    /// As Unsigned32 or Enumerated.
    pub fn unsigned(self) -> Option<u32> {
        self.data.try_into().ok().map(u32::from_be_bytes)
    }

    /// As Grouped.
    pub fn group(self) -> Avps<'a> {
        Avps(self.data)
    }
}

fn split_avp(bytes: &[u8]) -> Option<(Avp<'_>, &[u8])> {
    let (&code, rest) = bytes.split_first_chunk()?;
    let (&[flags, a, b, c], rest) = rest.split_first_chunk()?;
    let length = u32::from_be_bytes([0, a, b, c]) as usize;
    let (vendor, start) = match flags & VENDOR_SPECIFIC {
        0 => (0, 8),
        _ => (u32::from_be_bytes(*rest.first_chunk()?), 12),
    };
    let avp = Avp {
        kind: Kind {
            code: u32::from_be_bytes(code),
            vendor,
            is_mandatory: flags & MANDATORY != 0,
        },
        data: bytes.get(start..length)?,
    };
    // A group whose length leaves out the padding of its last member is still clear.
    let rest = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some((avp, rest))
}
