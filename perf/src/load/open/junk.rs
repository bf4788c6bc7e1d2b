//! Traffic that deserves no service. None of it claims to be an emergency.

use std::net::SocketAddrV4;

use crate::load::scramble;
use crate::load::templates::Requests;
use crate::load::text::put;

/// Appends the sort of junk whose `turn` it is.
pub(super) fn write(out: &mut Vec<u8>, turn: u64, requests: &Requests, proxy: SocketAddrV4) {
    let (
        start,
        Requests {
            attempt, address, ..
        },
    ) = (out.len(), *requests);
    let stray = |out: &mut Vec<u8>, start_line: &str, via: SocketAddrV4, cseq: &str| {
        put!(out; start_line, "\r\nVia: SIP/2.0/UDP ", via, ";branch=z9hG4bK", attempt);
        put!(out; "\r\nFrom: <sip:a@junk.invalid>;tag=1\r\nTo: <sip:b@junk.invalid>;tag=2\r\n");
        put!(out; "Call-ID: junk", attempt, "\r\nCSeq: ", cseq, "\r\nMax-Forwards: 70\r\n");
    };
    match (scramble(turn) >> 32) % 6 {
        0 => out.extend((0..100).flat_map(|word| scramble(turn ^ word << 40).to_be_bytes())),
        // From a handset that is not registered: whole, and cut short.
        1 => requests.invite(out, proxy, proxy),
        2 => {
            requests.invite(out, proxy, proxy);
            out.truncate(start + 20 + (turn % 600) as usize);
        }
        3 => {
            stray(out, "SIP/2.0 200 OK", proxy, "1 INVITE");
            put!(out; "Content-Length: 0\r\n\r\n");
        }
        4 => {
            stray(out, "BYE sip:b@junk.invalid SIP/2.0", address, "2 BYE");
            put!(out; "Content-Length: 0\r\n\r\n");
        }
        _ => {
            stray(
                out,
                "MESSAGE sip:b@junk.invalid SIP/2.0",
                address,
                "x OPTIONS",
            );
            put!(out; "no colon here\r\nContent-Length: 99999\r\n\r\n");
        }
    }
}
