//! Writes the responses that we give ourselves (RFC 3261 8.2.6).

use std::io::Write;

use mayday_sip::{HeaderName, HeaderSet, Message, Splice};

use super::forward::mark_source;
use super::request::{Refusal, TopVia, tag_of, unsupported_extensions};
use super::text::{Base32, put};
use crate::config::{Config, Security};
use crate::flow::{Side, Transport};
use crate::ipsec;
use crate::metrics::Reason;
use crate::security::Key;
use crate::security::agreement::{TLS_SERVER, offers};

const ECHOED: HeaderSet = HeaderSet::of(&[
    HeaderName::Via,
    HeaderName::From,
    HeaderName::To,
    HeaderName::CallId,
    HeaderName::CSeq,
]);

/// The request that a response answers.
#[derive(Clone, Copy)]
pub(crate) enum Answered<'a> {
    Received(&'a Message<'a>, &'a TopVia<'a>),
    /// Our forwarded copy, which has our own Via on top.
    Forwarded(&'a Message<'a>),
}

/// Writes a response without a body. `tag` must be the same for every retransmission.
pub(crate) fn write(out: &mut Vec<u8>, request: Answered, status: u16, tag: Key) {
    write_head(out, request, status, tag);
    put!(out, "Content-Length: 0\r\n\r\n");
}

/// Writes the status line and the fields that echo the request.
pub(crate) fn write_head(out: &mut Vec<u8>, request: Answered, status: u16, tag: Key) {
    put!(out, "SIP/2.0 ", status, " ", phrase(status), "\r\n");
    let (Answered::Received(message, _) | Answered::Forwarded(message)) = request;
    // RFC 3261 8.2.6.1.
    let echoed = if status == 100 {
        ECHOED.with(HeaderName::Timestamp)
    } else {
        ECHOED
    };
    let (mut seen, start) = (HeaderSet::default(), out.len());
    for header in message.headers_in(echoed) {
        let first = !seen.contains(header.name);
        seen = seen.with(header.name);
        let mut splice = Splice::new(header.line, out);
        match (header.name, request) {
            (HeaderName::Via, Answered::Received(_, top)) if first => mark_source(&mut splice, top),
            (HeaderName::Via, Answered::Forwarded(_)) if first => splice.remove(header.line),
            (HeaderName::Via, _) => {}
            _ if !first => splice.remove(header.line),
            (HeaderName::To, _) if status > 100 && tag_of(header.value()).0.is_empty() => {
                put!(splice.after(header.value()), ";tag=", Base32::<8>(tag.0));
            }
            _ => {}
        }
        splice.finish();
    }
    if !message.is_canonical() {
        end_lines_with_crlf(out, start);
    }
}

/// For the echo of a request that was refused before it could be made canonical.
#[cold]
fn end_lines_with_crlf(out: &mut Vec<u8>, start: usize) {
    for byte in out.split_off(start) {
        if byte == b'\n' && out.last() != Some(&b'\r') {
            out.push(b'\r');
        }
        out.push(byte);
    }
}

/// Writes the response for `refusal`, which has `status`.
pub(crate) fn write_refusal(
    out: &mut Vec<u8>,
    config: &Config,
    request: (&Message, &TopVia),
    refusal: Refusal,
    status: u16,
    tag: Key,
) {
    write_head(out, Answered::Received(request.0, request.1), status, tag);
    match refusal.reason {
        Reason::UnsupportedExtension => {
            let mut separator = "Unsupported: ";
            for extension in unsupported_extensions(request.0) {
                put!(out, std::mem::replace(&mut separator, ", "), extension);
            }
            put!(out, "\r\n");
        }
        // On this a handset falls back to GIBA (TS 24.229 5.2.2.1).
        Reason::NoCommonMechanism => put!(out, "Unsupported: sec-agree\r\n"),
        // RFC 3329 2.3.2.
        Reason::SecurityRequired | Reason::AgreementFailed => {
            put!(out, "Require: sec-agree\r\n");
            let source = request.1.source;
            let is_for_tls = config.access.security.contains(&Security::Tls)
                && !source.flow.remote.is_protected()
                && (source.flow.remote.transport == Transport::Tls || offers(request.0, "tls"));
            let set = source.proof.map(|proof| (proof.spi, proof.encapsulated));
            let list = if is_for_tls {
                ServerList::Tls
            } else {
                ServerList::Ipsec(set)
            };
            put_security_server(out, config, list);
        }
        // Spread out, so that the refused do not all come back at once.
        Reason::RegistrationsFull => put!(out, "Retry-After: ", 30 + (tag.0 % 60) as u32, "\r\n"),
        // Toward the core it would stop all requests to us for that long, emergency ones too
        // (RFC 3261 21.5.4).
        Reason::Overload | Reason::Throttled | Reason::TransactionsFull | Reason::DialogsFull
            if request.1.source.side == Side::Access =>
        {
            put!(out, "Retry-After: ", 2 + (tag.0 % 9) as u32, "\r\n");
        }
        Reason::SessionTooShort if let Some(timers) = config.session_timers => {
            put!(out, "Min-SE: ", timers.min_se, "\r\n");
        }
        Reason::SourceRate => put!(out, "Retry-After: 1\r\n"),
        _ => {}
    }
    // Writing to a vector cannot fail.
    _ = match refusal.fault {
        Some((part, Some(error))) => write!(out, "Warning: 399 mayday \"{part}: {error}\"\r\n"),
        Some((part, None)) => write!(out, "Warning: 399 mayday \"{part}: missing or wrong\"\r\n"),
        None => Ok(()),
    };
    put!(out, "Content-Length: 0\r\n\r\n");
}

/// The mechanism that Security-Server is about.
#[derive(Clone, Copy)]
pub(crate) enum ServerList {
    Tls,
    /// With our SPI and whether the mode is encapsulated, once there is a set of SAs.
    Ipsec(Option<(u32, bool)>),
}

pub(crate) fn put_security_server(out: &mut Vec<u8>, config: &Config, list: ServerList) {
    put!(out, "Security-Server: ");
    match (list, &config.ipsec) {
        (ServerList::Ipsec(set), Some(own)) => ipsec::put_security_server(out, own, set),
        _ => put!(out, TLS_SERVER),
    }
    put!(out, "\r\n");
}

/// The answer to a request that is refused for `reason`; `None` where it is dropped in silence.
pub(crate) fn status_for(reason: Reason) -> Option<u16> {
    Some(match reason {
        // The handset then takes another P-CSCF (TS 24.229 5.2.2.7).
        Reason::Draining => 305,
        Reason::Malformed => 400,
        Reason::EmergencyOnly
        | Reason::NotInDialog
        | Reason::ForgedToken
        | Reason::WrongUser
        | Reason::PortsInUse => 403,
        Reason::NoBinding => 404,
        Reason::UnsupportedScheme => 416,
        Reason::UnsupportedExtension | Reason::NoCommonMechanism => 420,
        Reason::SecurityRequired => 421,
        Reason::SessionTooShort => 422,
        Reason::FlowFailed => 430,
        Reason::NoDialog | Reason::NoTransaction => 481,
        Reason::TooManyHops => 483,
        Reason::AgreementFailed => 494,
        Reason::BearerRefused => 500,
        Reason::Overload
        | Reason::Stopping
        | Reason::Throttled
        | Reason::SourceRate
        | Reason::ConnectionsFull
        | Reason::RegistrationsFull
        | Reason::TransactionsFull
        | Reason::DialogsFull => 503,
        Reason::RegistrarsFailed => 504,
        Reason::UnsupportedVersion => 505,
        Reason::TooLarge => 513,
        _ => return None,
    })
}

fn phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        200 => "OK",
        305 => "Use Proxy",
        380 => "Alternative Service",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        408 => "Request Timeout",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        421 => "Extension Required",
        422 => "Session Interval Too Small",
        430 => "Flow Failed",
        481 => "Call/Transaction Does Not Exist",
        483 => "Too Many Hops",
        487 => "Request Terminated",
        494 => "Security Agreement Required",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        _ => "Request Failed",
    }
}
