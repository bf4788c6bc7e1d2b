//! The two ends of a call (RFC 3261 12).

use std::cell::Cell;

use super::{Party, Sip, uri_of};

pub(crate) struct Dialog<'a> {
    pub(crate) party: &'a Party,
    call_id: String,
    local: String,
    remote: String,
    target: String,
    routes: Vec<String>,
    sequence: Cell<u32>,
}

impl<'a> Dialog<'a> {
    /// The end that got `response`.
    pub(crate) fn of_caller(party: &'a Party, response: &Sip) -> Self {
        Self {
            party,
            call_id: response.call_id().into(),
            local: response.header("From").into(),
            remote: response.header("To").into(),
            target: uri_of(response.header("Contact")).into(),
            routes: response
                .values("Record-Route")
                .into_iter()
                .rev()
                .map(Into::into)
                .collect(),
            sequence: Cell::new(response.sequence()),
        }
    }

    /// The end that got `request`.
    pub(crate) fn of_callee(party: &'a Party, request: &Sip) -> Self {
        Self {
            party,
            call_id: request.call_id().into(),
            local: party.response(request, 200).header("To").into(),
            remote: request.header("From").into(),
            target: uri_of(request.header("Contact")).into(),
            routes: request
                .values("Record-Route")
                .into_iter()
                .map(Into::into)
                .collect(),
            sequence: Cell::new(1000),
        }
    }

    /// The next request; an ACK belongs to the one before it.
    pub(crate) fn request(&self, method: &str) -> Sip {
        self.sequence
            .set(self.sequence.get() + u32::from(method != "ACK"));
        // A party that record-routed plays the proxy too, and removes its own entry.
        let routes = self
            .routes
            .strip_prefix(&[self.party.route()])
            .unwrap_or(&self.routes);
        let request = Sip::request(method, &self.target)
            .with("Via", self.party.via())
            .with("Max-Forwards", 70)
            .with_all("Route", routes)
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{} {method}", self.sequence.get()));
        match method {
            "INVITE" | "UPDATE" | "NOTIFY" | "SUBSCRIBE" => {
                request.with("Contact", format!("<{}>", self.party.uri()))
            }
            _ => request,
        }
    }

    /// Sends `method` to the other end, which accepts it. Returns the request as it arrived.
    #[track_caller]
    pub(crate) fn exchange(&self, other: &Self, method: &str) -> Sip {
        let (request, _) = exchange(self.party, other.party, self.request(method));
        if method == "INVITE" {
            other.party.expect(&self.party.send(self.request("ACK")));
        }
        request
    }
}

/// An established call.
pub(crate) struct Call<'a> {
    pub(crate) caller: Dialog<'a>,
    pub(crate) callee: Dialog<'a>,
    /// As the callee got it.
    pub(crate) invite: Sip,
    /// As the caller got it.
    pub(crate) ok: Sip,
}

impl<'a> Call<'a> {
    /// Answers an INVITE that has reached `callee`, and acknowledges the answer.
    #[track_caller]
    pub(crate) fn accept(caller: &'a Party, callee: &'a Party, invite: Sip) -> Self {
        callee.answer(&invite, 200);
        let ok = caller.expect_status(&invite, 200);
        let call = Self {
            caller: Dialog::of_caller(caller, &ok),
            callee: Dialog::of_callee(callee, &invite),
            invite,
            ok,
        };
        callee.expect(&caller.send(call.caller.request("ACK")));
        call
    }

    /// The caller's BYE, as it arrived.
    #[track_caller]
    pub(crate) fn hang_up(&self) -> Sip {
        self.caller.exchange(&self.callee, "BYE")
    }
}

/// INVITE, 180, 200 and ACK.
#[track_caller]
pub(crate) fn connect<'a>(caller: &'a Party, callee: &'a Party, invite: Sip) -> Call<'a> {
    let invite = callee.expect(&caller.send(invite));
    callee.answer(&invite, 180);
    caller.expect_status(&invite, 180);
    Call::accept(caller, callee, invite)
}

/// A request and its 200, each as it arrived.
#[track_caller]
pub(crate) fn exchange(from: &Party, to: &Party, request: Sip) -> (Sip, Sip) {
    let request = to.expect(&from.send(request));
    to.answer(&request, 200);
    let response = from.expect_status(&request, 200);
    (request, response)
}
