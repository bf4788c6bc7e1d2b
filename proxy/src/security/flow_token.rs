//! The user part of our Path and Record-Route URIs (RFC 5626 5.2).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Key, Keys};
use crate::flow::{EMERGENCY_MARK, Endpoint, Protection, TOKEN_PREFIX, Transport, steering_hash};
use crate::wire::text::{Base32, Fields, Steering, Text, put};

const TCP: u64 = 1 << 16;
const IPV6: u64 = 1 << 17;
const TLS: u64 = 1 << 18;
/// A protected handset's name has no transport, so that bit then marks the emergency SAs.
const ESP: u64 = 1 << 19;
const EMERGENCY_ESP: u64 = ESP | TCP;
const MAC_BITS: u32 = 60;

/// The low bits of [`FlowToken::registration`].
const IN_PATH: u32 = 1;
const EMERGENCY: u32 = 2;

/// Names a handset, and in a Path one of its registrations. It holds no worker and needs no state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FlowToken {
    pub(crate) handset: Endpoint,
    /// Tells the handset's registrations apart. In a Record-Route it has only its low bits.
    pub(crate) registration: u32,
    mac: u64,
}

impl FlowToken {
    pub(crate) fn new(keys: &Keys, handset: Endpoint, registration: u32) -> Self {
        let mac = keys.mac((handset, registration)) >> (u64::BITS - MAC_BITS);
        Self {
            handset,
            registration,
            mac,
        }
    }

    pub(crate) fn for_dialog(keys: &Keys, handset: Endpoint, emergency: bool) -> Self {
        Self::new(keys, handset, if emergency { EMERGENCY } else { 0 })
    }

    /// What [`Self::registration`] is for the registration of the public user identity `public`.
    pub(crate) fn registration_id(public: Key, sos: bool) -> u32 {
        (public.0 as u32) << 2 | IN_PATH | if sos { EMERGENCY } else { 0 }
    }

    pub(crate) fn is_emergency(self) -> bool {
        Self::is_emergency_id(self.registration)
    }

    pub(crate) fn is_emergency_id(registration: u32) -> bool {
        registration & EMERGENCY != 0
    }

    fn mark(self) -> &'static [u8] {
        if self.is_emergency() {
            EMERGENCY_MARK
        } else {
            b""
        }
    }

    /// `None` unless we wrote exactly this text.
    pub(crate) fn verify(keys: &Keys, text: &[u8]) -> Option<Self> {
        let mut fields = Fields(text.strip_prefix(TOKEN_PREFIX)?);
        let steering = fields.steering()?;
        let head = fields.base32(4)?;
        let ip = if head & IPV6 == 0 {
            IpAddr::V4(Ipv4Addr::from_bits(fields.base32(7)?.try_into().ok()?))
        } else {
            let high = u128::from(fields.base32(13)?);
            IpAddr::V6(Ipv6Addr::from_bits(
                high << 64 | u128::from(fields.base32(13)?),
            ))
        };
        let (transport, protection) = match head & (TCP | TLS | ESP) {
            0 => (Transport::Udp, Protection::None),
            TCP => (Transport::Tcp, Protection::None),
            TLS => (Transport::Tls, Protection::None),
            ESP => (Transport::Udp, Protection::Normal),
            EMERGENCY_ESP => (Transport::Udp, Protection::Emergency),
            _ => return None,
        };
        let handset = Endpoint {
            protection,
            ..Endpoint::new(transport, ip, head as u16)
        };
        let token = Self::new(keys, handset, fields.base32(7)?.try_into().ok()?);
        let genuine = fields.base32(12)? == token.mac;
        (genuine && fields.0 == token.mark() && steering == steering_hash(ip)).then_some(token)
    }
}

impl Text for FlowToken {
    fn put(self, out: &mut Vec<u8>) {
        let Endpoint {
            transport,
            ip,
            port,
            protection,
        } = self.handset;
        let head = u64::from(port)
            | match (protection, transport) {
                (Protection::Normal, _) => ESP,
                (Protection::Emergency, _) => EMERGENCY_ESP,
                (_, Transport::Udp) => 0,
                (_, Transport::Tcp) => TCP,
                (_, Transport::Tls) => TLS,
            };
        put!(out, TOKEN_PREFIX, Steering(steering_hash(ip)));
        match ip {
            IpAddr::V4(ip) => put!(out, Base32::<4>(head), Base32::<7>(ip.to_bits().into())),
            IpAddr::V6(ip) => {
                let (high, low) = ((ip.to_bits() >> 64) as u64, ip.to_bits() as u64);
                put!(
                    out,
                    Base32::<4>(head | IPV6),
                    Base32::<13>(high),
                    Base32::<13>(low)
                );
            }
        }
        put!(
            out,
            Base32::<7>(self.registration.into()),
            Base32::<12>(self.mac),
            self.mark()
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_text_under_the_same_secret_verifies() {
        let keys = Keys::new([7; 32]);
        for (transport, ip, protection) in [
            (Transport::Udp, "127.0.0.1", Protection::None),
            (Transport::Tcp, "ffff:db8::ffff", Protection::None),
            (Transport::Tls, "127.0.0.1", Protection::None),
            (Transport::Udp, "127.0.0.1", Protection::Normal),
            (Transport::Udp, "::1", Protection::Emergency),
        ] {
            let handset = Endpoint {
                protection,
                ..Endpoint::new(transport, ip.parse().unwrap(), 65_535)
            };
            let token = FlowToken::new(&keys, handset, u32::MAX);
            let mut text = Vec::new();
            token.put(&mut text);
            assert_eq!(FlowToken::verify(&keys, &text), Some(token));
            assert_eq!(FlowToken::verify(&Keys::new([8; 32]), &text), None);
            for index in 0..text.len() {
                assert_eq!(FlowToken::verify(&keys, &text[..index]), None);
                for byte in (0..=u8::MAX).filter(|&byte| byte != text[index]) {
                    let mut forged = text.clone();
                    forged[index] = byte;
                    assert_eq!(FlowToken::verify(&keys, &forged), None);
                }
            }
        }
    }
}
