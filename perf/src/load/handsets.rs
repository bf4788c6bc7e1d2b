//! The handsets: user agents that register, call, and hang up.

use std::time::Instant;

use mayday_sip::{CSeq, HeaderName, Message, Method, StartLine};

use super::check::{Fault, Verdict, require};
use super::lab::{HeldCall, Lab, attempt_of};
use super::ledger::{Attempt, Kind, Step};
use super::templates;
use crate::socket::{Datagram, Outbox};

/// Sends the first request of a new attempt.
pub(super) fn start(lab: &mut Lab, kind: Kind, handset: u32, now: Instant, outbox: &mut Outbox) {
    let attempt = lab.ledger.open(kind, handset, now);
    let (proxy, scscf) = (lab.target.access, lab.block.scscf());
    lab.send(attempt, outbox, |out, requests| match kind {
        Kind::Registration => requests.register(out, false),
        _ => requests.invite(out, proxy, scscf),
    });
}

pub(super) fn hang_up(
    lab: &mut Lab,
    attempt: Attempt,
    target: &[u8],
    answer: &Message,
    outbox: &mut Outbox,
) {
    lab.send(attempt, outbox, |out, requests| {
        requests.in_dialog(out, "2 BYE", target, answer)
    });
}

/// Handles a message that arrived in the clear.
pub(super) fn handle_clear(
    lab: &mut Lab,
    datagram: Datagram,
    message: &Message,
    outbox: &mut Outbox,
) -> Verdict {
    require(datagram.source == lab.target.access, Fault::Misdelivered)?;
    require(
        lab.protection.is_none() || templates::is_first_register(message),
        Fault::Unprotected,
    )?;
    handle(lab, datagram, message, outbox)
}

/// Handles a message that is known to be from the proxy.
pub(super) fn handle(
    lab: &mut Lab,
    datagram: Datagram,
    message: &Message,
    outbox: &mut Outbox,
) -> Verdict {
    // Everything goes back here. It is also the first hop of any route set that passes the checks.
    let proxy = lab.target.access;
    let status = match message.start_line() {
        StartLine::Response { status, .. } => status,
        StartLine::Request {
            method: Method::Options,
            ..
        } if lab.protection.is_none() => {
            let answer = |out: &mut _| templates::response(out, "200 OK", message);
            outbox.push_from(datagram.destination, proxy, answer);
            return Ok(());
        }
        StartLine::Request { .. } => return Err(Fault::Unexpected),
    };
    let attempt = attempt_of(message)?;
    let handset = lab.handset(attempt.handset);
    require(datagram.destination == *handset.ip(), Fault::Misdelivered)?;
    let cseq = message
        .value(HeaderName::CSeq)
        .and_then(|value| CSeq::parse(value).ok());
    let cseq = cseq.ok_or(Fault::Header(HeaderName::CSeq))?;
    let mut checker = lab.checker(attempt, message);
    checker.response(cseq.token)?;

    let step = match (cseq.method, status) {
        (Method::Register, 200) => checker.registered().map(|()| Step::Answer)?,
        (Method::Register, 401) => {
            checker.challenge()?;
            let protection = lab.protection.as_mut().ok_or(Fault::Refused)?;
            // The proxy may repeat a response, and new SAs would count from 1 again.
            if !protection.covers(attempt.handset) {
                protection.agree(attempt, message)?;
                protection.send(attempt, |out, requests| requests.register(out, true));
            }
            return Ok(());
        }
        (Method::Invite, 100) => Step::Trying,
        (Method::Invite, 180) => Step::Ringing,
        (Method::Invite, 200) => {
            let target = checker.answer()?;
            lab.send(attempt, outbox, |out, requests| {
                requests.in_dialog(out, "1 ACK", target, message)
            });
            match lab.ledger.record(attempt, Step::Answer) {
                true if lab.hold.is_zero() => hang_up(lab, attempt, target, message, outbox),
                true => lab.held.push_back(HeldCall {
                    until: Instant::now() + lab.hold,
                    attempt,
                    target: target.into(),
                    answer: datagram.bytes.into(),
                }),
                false => {}
            }
            return Ok(());
        }
        (Method::Bye, 200) => Step::ByeAnswer,
        (Method::Invite, 300..) => {
            let (to, scscf) = (
                message.value(HeaderName::To).unwrap_or_default(),
                lab.block.scscf(),
            );
            lab.send(attempt, outbox, |out, requests| {
                requests.ack_failure(out, to, proxy, scscf)
            });
            return Err(Fault::Refused);
        }
        (_, 300..) => return Err(Fault::Refused),
        // A proxy may send this for a slow request of any method (RFC 4320 4.1).
        (_, 100) => return Ok(()),
        _ => return Err(Fault::Unexpected),
    };
    lab.ledger.record(attempt, step);
    Ok(())
}
