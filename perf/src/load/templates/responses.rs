//! Responses, and the registrar's NOTIFY.

use std::net::SocketAddrV4;

use mayday_sip::{HeaderName, HeaderSet, Message, NameAddr};

use super::names::{Domain, SipIdentity, TelIdentity};
use super::{AkaNonce, Callee, EXPIRES, NO_BODY, Sdp, ServiceRoute, echo};
use crate::load::agreement;
use crate::load::check::uri_of;
use crate::load::ledger::Attempt;
use crate::load::text::{Digits, Put, put};

/// A response with only the header fields that every response has.
pub(in crate::load) fn response(out: &mut Vec<u8>, status: &str, request: &Message) {
    start_response(out, status, request);
    put!(out; NO_BODY);
}

/// The registrar's 401 for SIP digest (TS 24.229 5.4.1.2.1B).
pub(in crate::load) fn challenge(out: &mut Vec<u8>, request: &Message, attempt: Attempt) {
    start_response(out, "401 Unauthorized", request);
    put!(out; "WWW-Authenticate: Digest realm=\"", Domain, "\",nonce=\"", attempt.tag());
    put!(out; "\",algorithm=MD5\r\n", NO_BODY);
}

/// The registrar's 401 for IMS-AKA, with the keys that the P-CSCF takes out (TS 24.229 5.4.1.2.1A).
pub(in crate::load) fn aka_challenge(out: &mut Vec<u8>, request: &Message, attempt: Attempt) {
    start_response(out, "401 Unauthorized", request);
    put!(out; "WWW-Authenticate: Digest realm=\"", Domain, "\",nonce=\"", AkaNonce(attempt));
    put!(out; "\",algorithm=AKAv1-MD5");
    for (name, key) in ["ck", "ik"].into_iter().zip(agreement::keys(attempt)) {
        put!(out; ",", name, "=\"", Digits::<16, 16>((key >> 64) as u64), Digits::<16, 16>(key as u64), "\"");
    }
    put!(out; "\r\n", NO_BODY);
}

/// The registrar's 200 (TS 24.229 5.4.1.2.2F).
pub(in crate::load) fn registered(
    out: &mut Vec<u8>,
    request: &Message,
    handset: u32,
    scscf: SocketAddrV4,
    expires: u32,
) {
    start_response(out, "200 OK", request);
    echo(out, request, HeaderSet::of(&[HeaderName::Path]));
    for contact in request.values(HeaderName::Contact) {
        put!(out; "Contact: ", contact, ";expires=", expires, "\r\n");
    }
    put!(out; "Service-Route: <", ServiceRoute(scscf), ">\r\n");
    put!(out; "P-Associated-URI: <", SipIdentity(handset), ">, <", TelIdentity(handset), ">\r\n");
    put!(out; NO_BODY);
}

/// The registrar's 200 to a subscription to the reg event (TS 24.229 5.4.2.1.1).
pub(in crate::load) fn subscribed(out: &mut Vec<u8>, subscribe: &Message, scscf: SocketAddrV4) {
    start_response(out, "200 OK", subscribe);
    put!(out; "Contact: <sip:", scscf, ">\r\nExpires: ", EXPIRES, "\r\n", NO_BODY);
}

/// The first NOTIFY of that, with both identities bound to `contact` (TS 24.229 5.4.2.1.2).
pub(in crate::load) fn notify(
    out: &mut Vec<u8>,
    subscribe: &Message,
    (handset, contact): (u32, SocketAddrV4),
    scscf: SocketAddrV4,
) {
    let body = &mut Vec::new();
    put!(body; "<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"0\" state=\"full\">");
    for (id, aor) in [
        ("1", &SipIdentity(handset) as &dyn Put),
        ("2", &TelIdentity(handset)),
    ] {
        put!(body; "<registration id=\"r", id, "\" state=\"active\" aor=\"");
        aor.put(body);
        put!(body; "\"><contact id=\"c", id, "\" state=\"active\" event=\"registered\">");
        put!(body; "<uri>sip:", contact, "</uri></contact></registration>");
    }
    put!(body; "</reginfo>");

    let value = |name| subscribe.value(name).unwrap_or_default();
    let target = uri_of(value(HeaderName::Contact)).unwrap_or_default();
    put!(out; "NOTIFY ", target, " SIP/2.0\r\nVia: SIP/2.0/UDP ", scscf, ";branch=z9hG4bKn", handset);
    put!(out; "\r\nFrom: ");
    tagged_to(out, subscribe);
    put!(out; "To: ", value(HeaderName::From), "\r\nCall-ID: ", value(HeaderName::CallId));
    put!(out; "\r\nCSeq: 1 NOTIFY\r\nMax-Forwards: 70\r\nContact: <sip:", scscf, ">\r\nEvent: reg\r\n");
    put!(out; "Subscription-State: active;expires=", EXPIRES, "\r\n");
    put!(out; "Content-Type: application/reginfo+xml\r\nContent-Length: ", body.len() as u32);
    put!(out; "\r\n\r\n", &body[..]);
}

pub(in crate::load) fn ringing(out: &mut Vec<u8>, invite: &Message, callee: SocketAddrV4) {
    start_dialog(out, "180 Ringing", invite, callee);
    put!(out; NO_BODY);
}

pub(in crate::load) fn answer(
    out: &mut Vec<u8>,
    invite: &Message,
    attempt: Attempt,
    callee: SocketAddrV4,
) {
    start_dialog(out, "200 OK", invite, callee);
    Sdp(attempt, *callee.ip()).put_as_body(out);
}

/// RFC 3261 12.1.1.
fn start_dialog(out: &mut Vec<u8>, status: &str, invite: &Message, callee: SocketAddrV4) {
    start_response(out, status, invite);
    echo(out, invite, HeaderSet::of(&[HeaderName::RecordRoute]));
    put!(out; "Contact: <", Callee(callee), ">\r\n");
}

/// RFC 3261 8.2.6.2.
fn start_response(out: &mut Vec<u8>, status: &str, request: &Message) {
    use HeaderName::{CSeq, CallId, From, Via};

    put!(out; "SIP/2.0 ", status, "\r\n");
    echo(out, request, HeaderSet::of(&[Via, From, CallId, CSeq]));
    put!(out; "To: ");
    tagged_to(out, request);
}

/// The value of To in a response to `request`, and the end of the line.
fn tagged_to(out: &mut Vec<u8>, request: &Message) {
    let to = request.value(HeaderName::To).unwrap_or_default();
    put!(out; to);
    if NameAddr::parse(to).is_ok_and(|to| to.tag().is_none()) {
        // From the Call-ID, so that a repeated request gets the same tag (RFC 3261 8.2.7).
        let call_id = request.value(HeaderName::CallId).unwrap_or_default();
        put!(out; ";tag=t");
        out.extend(
            call_id
                .iter()
                .take(8)
                .filter(|byte| byte.is_ascii_alphanumeric()),
        );
    }
    put!(out; "\r\n");
}
