//! A handset with SIP digest and one call at a time (TS 24.229 5.1). It does not retransmit.

use std::net::SocketAddr;

use mayday_sip::HeaderName::{
    Authorization, CSeq, CallId, Contact, Expires, From, MaxForwards, PAccessNetworkInfo,
    PPreferredIdentity, RecordRoute, Route, ServiceRoute, Supported, To, Via, WwwAuthenticate,
};
use mayday_sip::Method;

use crate::account::Subscriber;
use crate::node::{Node, Outgoing};
use crate::sip::{Sip, address_of, random_token, uri_in, via};
use crate::{Result, digest};

/// An LTE cell of the test network 001-01.
const CELL: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000101";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Unregistered,
    /// Registered, with no call.
    Idle,
    Calling,
    /// The other end is ringing.
    Ringback,
    Ringing,
    Talking,
}

pub(crate) struct Handset {
    pub(crate) subscriber: Subscriber,
    pub(crate) state: State,
    address: SocketAddr,
    pcscf: SocketAddr,
    service_route: Vec<String>,
    /// The registration under way, or the call that this handset made.
    exchange: Exchange,
    /// An INVITE that rings.
    offer: Option<Sip>,
}

/// What a series of requests shares.
#[derive(Default)]
struct Exchange {
    call_id: String,
    from: String,
    to: String,
    target: String,
    route: Vec<String>,
    cseq: u32,
}

impl Handset {
    pub(crate) fn new(subscriber: Subscriber, address: SocketAddr, pcscf: SocketAddr) -> Self {
        Self {
            subscriber,
            state: State::Unregistered,
            address,
            pcscf,
            service_route: Vec::new(),
            exchange: Exchange::default(),
            offer: None,
        }
    }

    pub(crate) fn register(&mut self) -> Result<Outgoing> {
        let [identity, _] = self.subscriber.public_identities();
        self.begin(
            &format!("sip:{}", self.subscriber.domain),
            &identity,
            Vec::new(),
        )?;
        // The first REGISTER only names the private identity (TS 24.229 5.1.1.2.3).
        let credentials = self.credentials(&self.subscriber.domain, "");
        self.send_register(&credentials, "")
    }

    /// Any number is an ordinary one to this handset: it knows no emergency numbers.
    pub(crate) fn call(&mut self, uri: &str) -> Result<Outgoing> {
        let mut route = vec![format!("<sip:{};lr>", self.pcscf)];
        route.extend_from_slice(&self.service_route);
        self.begin(uri, uri, route)?;
        self.state = State::Calling;
        let [identity, _] = self.subscriber.public_identities();
        let invite = self
            .request("INVITE")?
            .with(Contact, format!("<{}>", self.contact()))
            .with(PPreferredIdentity, format!("<{identity}>"))
            .with(PAccessNetworkInfo, CELL)
            .with_audio(self.address);
        Ok(invite.toward(self.pcscf))
    }

    pub(crate) fn answer(&mut self) -> Result<Outgoing> {
        let invite = self.offer.take().ok_or("there is no call to answer")?;
        let response = invite.dialog_response(200, "OK", &self.contact())?;
        Ok(response.with_audio(self.address).toward(self.pcscf))
    }

    /// Ends the call that this handset made.
    pub(crate) fn hang_up(&mut self) -> Result<Outgoing> {
        self.exchange.cseq += 1;
        self.send_in_dialog("BYE")
    }

    fn contact(&self) -> String {
        format!("sip:{}@{}", self.subscriber.user, self.address)
    }

    fn begin(&mut self, target: &str, to: &str, route: Vec<String>) -> Result<()> {
        let [identity, _] = self.subscriber.public_identities();
        self.exchange = Exchange {
            call_id: random_token()?,
            from: format!("<{identity}>;tag={}", random_token()?),
            to: format!("<{to}>"),
            target: target.to_owned(),
            route,
            cseq: 1,
        };
        Ok(())
    }

    fn request(&self, method: &str) -> Result<Sip> {
        let exchange = &self.exchange;
        Ok(Sip::request(method, &exchange.target)
            .with(Via, via(self.address, &random_token()?))
            .with(MaxForwards, "70")
            .with_all(Route, exchange.route.clone())
            .with(From, &exchange.from)
            .with(To, &exchange.to)
            .with(CallId, &exchange.call_id)
            .with(CSeq, format!("{} {method}", exchange.cseq)))
    }

    fn send_in_dialog(&self, method: &str) -> Result<Outgoing> {
        let first = self
            .exchange
            .route
            .first()
            .ok_or("the call has no Record-Route")?;
        Ok(self.request(method)?.toward(address_of(&uri_in(first)?)?))
    }

    fn credentials(&self, realm: &str, nonce: &str) -> String {
        let (user, uri) = (self.subscriber.private_identity(), &self.exchange.target);
        format!(r#"Digest username="{user}", realm="{realm}", uri="{uri}", nonce="{nonce}""#)
    }

    fn send_register(&self, credentials: &str, response: &str) -> Result<Outgoing> {
        let register = self
            .request("REGISTER")?
            .with(Contact, format!("<{}>", self.contact()))
            .with(Expires, "600000")
            .with(Supported, "path")
            .with(PAccessNetworkInfo, CELL)
            .with(
                Authorization,
                format!(r#"{credentials}, response="{response}""#),
            );
        Ok(register.toward(self.pcscf))
    }

    fn meet_challenge(&mut self, challenge: &str) -> Result<Outgoing> {
        let get = |name| digest::parameter(challenge, name);
        let credentials = format!(
            r#"{}, algorithm=MD5, qop=auth, nc=00000001, cnonce="{}""#,
            self.credentials(&get("realm")?, &get("nonce")?),
            random_token()?
        );
        let response = digest::response(&credentials, "REGISTER", &self.subscriber.password)?;
        self.exchange.cseq += 1;
        self.send_register(&credentials, &response)
    }

    fn handle_response(&mut self, response: &Sip, status: u16) -> Result<Option<Outgoing>> {
        let cseq = response.cseq()?;
        if response.value(CallId)? != self.exchange.call_id || cseq.number != self.exchange.cseq {
            return Ok(None);
        }
        match (cseq.method, status) {
            (Method::Invite, 180) if self.state == State::Calling => self.state = State::Ringback,
            (_, ..200) => {}
            (Method::Register, 401) if cseq.number == 1 => {
                return self
                    .meet_challenge(response.value(WwwAuthenticate)?)
                    .map(Some);
            }
            (Method::Register, ..300) => {
                self.service_route = response.values(ServiceRoute);
                self.state = State::Idle;
            }
            (Method::Invite, ..300) => {
                // RFC 3261 12.1.2.
                self.exchange.to = response.value(To)?.to_owned();
                self.exchange.target = uri_in(response.value(Contact)?)?;
                self.exchange.route = response.values(RecordRoute);
                self.exchange.route.reverse();
                self.state = State::Talking;
                return self.send_in_dialog("ACK").map(Some);
            }
            (Method::Bye, ..300) => self.state = State::Idle,
            _ => return Err(format!("refused with {}", response.summary()).into()),
        }
        Ok(None)
    }

    fn handle_request(&mut self, request: Sip) -> Result<Option<Sip>> {
        Ok(Some(match (request.method()?, self.state) {
            (Method::Invite, State::Idle | State::Ringing) => {
                self.state = State::Ringing;
                let contact = self.contact();
                self.offer
                    .insert(request)
                    .dialog_response(180, "Ringing", &contact)?
            }
            (Method::Invite, _) => request.response(486, "Busy Here")?,
            (Method::Ack, State::Ringing) => {
                self.state = State::Talking;
                return Ok(None);
            }
            (Method::Ack, _) => return Ok(None),
            (Method::Bye, State::Talking) => {
                self.state = State::Idle;
                request.response(200, "OK")?
            }
            (Method::Bye, _) => request.response(481, "Call/Transaction Does Not Exist")?,
            _ => request.response(501, "Not Implemented")?,
        }))
    }
}

impl Node for Handset {
    fn handle(&mut self, message: Sip, source: SocketAddr) -> Result<Option<Outgoing>> {
        match message.status() {
            Some(status) => self.handle_response(&message, status),
            None => Ok(self
                .handle_request(message)?
                .map(|response| response.toward(source))),
        }
    }
}
