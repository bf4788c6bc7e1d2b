//! The messages that the handsets and the core send, and the values that both write.

mod names;
mod requests;
mod responses;

use std::net::{Ipv4Addr, SocketAddrV4};

use mayday_sip::{HeaderSet, Message};

pub(crate) use self::names::Names;
pub(super) use self::names::{Dialled, SipIdentity, TelIdentity, handset_of};
pub(super) use self::requests::{Requests, Security, is_first_register};
pub(super) use self::responses::{
    aka_challenge, answer, challenge, notify, registered, response, ringing, subscribed,
};
use super::ledger::Attempt;
use super::text::{Digits, Put, put};

/// In seconds (TS 24.229 5.1.1.2.1).
pub(super) const EXPIRES: u32 = 600_000;
const NO_BODY: &str = "Content-Length: 0\r\n\r\n";

/// RAND and AUTN in base 64 (RFC 3310 3.2). Of the right form only.
struct AkaNonce(Attempt);

impl Put for AkaNonce {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; self.0.tag(), Digits::<16, 34>(self.0.serial), "A=");
    }
}

/// The Service-Route URI of the S-CSCF at this address.
pub(super) struct ServiceRoute(pub(super) SocketAddrV4);

impl Put for ServiceRoute {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:orig@", self.0, ";lr");
    }
}

/// The Contact URI of the core's end of a call.
pub(super) struct Callee(pub(super) SocketAddrV4);

impl Put for Callee {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:callee@", self.0);
    }
}

/// A handset's branch for the request of an attempt that has this method.
pub(super) struct Branch<'a>(pub(super) Attempt, pub(super) &'a [u8]);

impl Put for Branch<'_> {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "z9hG4bK", self.0, &self.1[..1]);
    }
}

/// An offer or answer for a voice call; no two calls have the same.
pub(super) struct Sdp(pub(super) Attempt, pub(super) Ipv4Addr);

impl Put for Sdp {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "v=0\r\no=- ", Digits::<10, 10>(self.0.serial), " 1 IN IP4 ", self.1);
        put!(out; "\r\ns=-\r\nc=IN IP4 ", self.1, "\r\n\
            t=0 0\r\n\
            m=audio 49152 RTP/AVP 116 107 97 111\r\n\
            b=AS:41\r\n\
            a=rtpmap:116 EVS/16000\r\n\
            a=rtpmap:107 AMR-WB/16000/1\r\n\
            a=fmtp:107 mode-change-capability=2\r\n\
            a=rtpmap:97 AMR/8000/1\r\n\
            a=fmtp:97 mode-change-capability=2\r\n\
            a=rtpmap:111 telephone-event/16000\r\n\
            a=ptime:20\r\n\
            a=maxptime:240\r\n\
            a=sendrecv\r\n");
    }
}

impl Sdp {
    /// Ends the header fields and appends the body, whose length always has three digits.
    fn put_as_body(&self, out: &mut Vec<u8>) {
        put!(out; "Content-Type: application/sdp\r\nContent-Length: 000\r\n\r\n");
        let start = out.len();
        self.put(out);
        let length = out.len() - start;
        let digits = [length / 100, length / 10 % 10, length % 10].map(|digit| b'0' + digit as u8);
        out[start - 7..start - 4].copy_from_slice(&digits);
    }
}

fn echo(out: &mut Vec<u8>, message: &Message, names: HeaderSet) {
    for header in message.headers_in(names) {
        put!(out; header.line);
    }
}
