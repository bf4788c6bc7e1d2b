//! The S-CSCF and the E-CSCFs, each also the far end of its calls. They keep no state.

use std::net::SocketAddrV4;

use mayday_sip::{Message, Method, StartLine};

use super::check::{Fault, Verdict, require};
use super::lab::{Lab, attempt_of};
use super::ledger::Step;
use super::templates;
use crate::socket::{Datagram, Outbox};

/// Handles a message that arrived at the core's address `local`.
pub(super) fn handle(
    lab: &mut Lab,
    local: SocketAddrV4,
    datagram: Datagram,
    message: &Message,
    outbox: &mut Outbox,
) -> Verdict {
    let proxy = lab.target.core;
    require(datagram.source == proxy, Fault::Misdelivered)?;
    let (method, token, uri) = match message.start_line() {
        StartLine::Request { method, token, uri } => (method, token, uri),
        StartLine::Response { status, .. } => {
            let notified = lab.notified.as_mut().ok_or(Fault::Unexpected)?;
            *notified += 1;
            return require(status == 200, Fault::Refused);
        }
    };
    if method == Method::Subscribe && lab.notified.is_some() {
        let handset = templates::handset_of(uri).ok_or(Fault::RequestUri)?;
        let binding = (handset, lab.handset(handset));
        outbox.push(proxy, |out| templates::subscribed(out, message, local));
        outbox.push(proxy, |out| templates::notify(out, message, binding, local));
        return Ok(());
    }
    // The proxy's own requests: health probes, and its subscription to the reg event.
    if let Method::Options | Method::Subscribe = method {
        let status = if method == Method::Options {
            "200 OK"
        } else {
            "489 Bad Event"
        };
        outbox.push(proxy, |out| templates::response(out, status, message));
        return Ok(());
    }
    let attempt = attempt_of(message)?;
    let mut checker = lab.checker(attempt, message);
    let step = match method {
        Method::Register => {
            checker.register(uri, local)?;
            if lab.target.ipsec.is_some() && templates::is_first_register(message) {
                outbox.push(proxy, |out| templates::aka_challenge(out, message, attempt));
                return Ok(());
            }
            outbox.push(proxy, |out| {
                templates::registered(out, message, attempt.handset, local, lab.expires())
            });
            Step::Request
        }
        Method::Invite => {
            checker.invite(uri, local)?;
            outbox.push(proxy, |out| templates::ringing(out, message, local));
            outbox.push(proxy, |out| templates::answer(out, message, attempt, local));
            Step::Request
        }
        Method::Ack => checker.in_dialog(token, uri, local).map(|()| Step::Ack)?,
        Method::Bye => {
            checker.in_dialog(token, uri, local)?;
            outbox.push(proxy, |out| templates::response(out, "200 OK", message));
            Step::Bye
        }
        _ => return Err(Fault::Unexpected),
    };
    lab.ledger.record(attempt, step);
    Ok(())
}
