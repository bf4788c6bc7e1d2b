//! Asking for keep-alives (RFC 5626 4.4, RFC 6223), and answering those that use STUN (RFC 5389).

use std::net::{IpAddr, SocketAddr};

use mayday_sip::{HeaderName, Message, StartLine, Via};

use super::request::delta_seconds;
use super::text::put;
use crate::config::Access;
use crate::flow::{Destination, Transport};

const STUN_HEADER: usize = 20;
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xA4, 0x42];

/// What the 200 to a REGISTER says about keep-alives.
#[derive(Clone, Copy)]
pub(crate) struct KeepAlive {
    seconds: u32,
    adds_flow_timer: bool,
}

impl KeepAlive {
    /// `None` where we can reach the handset anyway, since keep-alives cost battery and air time.
    pub(crate) fn of(
        access: &Access,
        flow: Destination,
        direct: bool,
        response: &Message,
    ) -> Option<Self> {
        let outbound = requires_outbound(response);
        let is_needed = outbound || !direct || flow.remote.transport == Transport::Tls;
        if !is_needed
            || !matches!(
                response.start_line(),
                StartLine::Response {
                    status: 200..300,
                    ..
                }
            )
        {
            return None;
        }
        let own = if flow.is_reliable() {
            access.keep_alive_tcp
        } else {
            access.keep_alive_udp
        };
        // The two values must be the same (RFC 6223 5).
        let given = response.headers().find(|header| {
            let name = header
                .line
                .split(|&byte| byte == b':')
                .next()
                .unwrap_or_default();
            name.trim_ascii_end().eq_ignore_ascii_case(b"Flow-Timer")
        });
        Some(Self {
            seconds: given
                .and_then(|header| delta_seconds(header.value()))
                .unwrap_or(own.as_secs() as u32),
            adds_flow_timer: outbound && given.is_none(),
        })
    }

    /// Edits the response at `out[start..]`, whose top Via is the handset's.
    pub(crate) fn insert(self, out: &mut Vec<u8>, start: usize) {
        let Ok(response) = Message::parse(&out[start..]) else {
            return;
        };
        let end_of = |part: &[u8]| part.as_ptr_range().end.addr() - out.as_ptr().addr();
        let via = response
            .values(HeaderName::Via)
            .next()
            .and_then(|value| Via::parse(value).ok());
        let keep = via
            .and_then(|via| via.params.get("keep"))
            .filter(|keep| !keep.raw.contains(&b'='));
        let (keep, fields) = (
            keep.map(|keep| end_of(keep.name)),
            end_of(response.header_block()),
        );
        let timer = self
            .adds_flow_timer
            .then_some((fields, "Flow-Timer: ", "\r\n"));
        // From the back, so that the places stay right.
        for (at, before, after) in timer.into_iter().chain(keep.map(|at| (at, "=", ""))) {
            let end = out.len();
            put!(out, before, self.seconds, after);
            let added = out.len() - end;
            out[at..].rotate_right(added);
        }
    }
}

/// Whether the registrar has made this a flow of RFC 5626.
pub(crate) fn requires_outbound(response: &Message) -> bool {
    (response.values(HeaderName::Require)).any(|tag| tag.eq_ignore_ascii_case(b"outbound"))
}

/// A STUN Binding request, known by its cookie and transaction ID.
pub(crate) struct StunBinding([u8; 16]);

impl StunBinding {
    /// Attributes are passed over: a keep-alive needs none (RFC 5626 8).
    pub(crate) fn parse(datagram: &[u8]) -> Option<Self> {
        let (&[0, 1, high, low, id @ ..], attributes) =
            datagram.split_first_chunk::<STUN_HEADER>()?
        else {
            return None;
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        (id.starts_with(&MAGIC_COOKIE) && length == attributes.len() && length.is_multiple_of(4))
            .then_some(Self(id))
    }

    /// The success response, with XOR-MAPPED-ADDRESS alone (RFC 5389 15.2).
    pub(crate) fn write_response(&self, out: &mut Vec<u8>, source: SocketAddr) {
        let (family, address) = match source.ip() {
            IpAddr::V4(ip) => (1, &ip.octets()[..]),
            IpAddr::V6(ip) => (2, &ip.octets()[..]),
        };
        let length = 4 + address.len() as u8;
        out.extend([1, 1, 0, 4 + length]);
        out.extend(self.0);
        out.extend([0, 0x20, 0, length, 0, family]);
        for field in [&source.port().to_be_bytes()[..], address] {
            out.extend(field.iter().zip(self.0).map(|(byte, mask)| byte ^ mask));
        }
    }
}
