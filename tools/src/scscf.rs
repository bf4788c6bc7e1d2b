//! An S-CSCF: a registrar with SIP digest, and a stateless proxy between its subscribers
//! (TS 24.229 5.4.1, 5.4.3). A subscriber has one binding, which lasts until it is replaced.

use std::net::SocketAddr;

use mayday_sip::HeaderName::{
    Authorization, Contact, MaxForwards, PAssertedIdentity, PAssociatedUri, PCalledPartyId, Path,
    RecordRoute, Route, ServiceRoute, To, Via, WwwAuthenticate,
};
use mayday_sip::{Method, parse_ip};

use crate::account::Subscriber;
use crate::node::{Node, Outgoing};
use crate::sip::{SIP_PORT, Sip, Start, address_of, random_token, uri_in, via};
use crate::{Result, digest};

const REGISTRATION_SECONDS: u32 = 3600;

pub(crate) struct Scscf {
    address: SocketAddr,
    accounts: Vec<Account>,
}

struct Account {
    subscriber: Subscriber,
    /// Of the open challenge; good for one answer.
    nonce: Option<String>,
    binding: Option<Binding>,
}

struct Binding {
    contact: String,
    path: Vec<String>,
}

impl Scscf {
    pub(crate) fn new(address: SocketAddr, subscribers: &[Subscriber]) -> Self {
        let account = |subscriber| Account {
            subscriber,
            nonce: None,
            binding: None,
        };
        Self {
            address,
            accounts: subscribers.iter().cloned().map(account).collect(),
        }
    }

    /// `orig` marks requests that come from a subscriber, as against those that go to one.
    fn service_route(&self) -> String {
        format!("<sip:orig@{};lr>", self.address)
    }

    fn account(&mut self, identity: &str) -> Option<&mut Account> {
        (self.accounts.iter_mut()).find(|account| {
            account
                .subscriber
                .public_identities()
                .iter()
                .any(|own| own == identity)
        })
    }

    fn binding(&mut self, identity: &str) -> Option<&Binding> {
        self.account(identity)?.binding.as_ref()
    }

    fn register(&mut self, request: &Sip) -> Result<Sip> {
        let service_route = self.service_route();
        let Some(account) = self.account(&uri_in(request.value(To)?)?) else {
            return request.response(403, "Forbidden");
        };
        let subscriber = &account.subscriber;
        let credentials = request.value(Authorization).unwrap_or_default();
        let get = |name| digest::parameter(credentials, name);
        if account.nonce.is_none() || account.nonce != get("nonce").ok() {
            let nonce = account.nonce.get_or_insert(random_token()?);
            let challenge = digest::challenge(&subscriber.domain, nonce);
            return Ok(request
                .response(401, "Unauthorized")?
                .with(WwwAuthenticate, challenge));
        }
        account.nonce = None;
        let expected = digest::response(credentials, "REGISTER", &subscriber.password)?;
        if get("username")? != subscriber.private_identity() || get("response")? != expected {
            return request.response(403, "Forbidden");
        }
        let binding = account.binding.insert(Binding {
            contact: uri_in(request.value(Contact)?)?,
            path: request.values(Path),
        });
        let [sip, tel] = subscriber.public_identities();
        Ok(request
            .response(200, "OK")?
            .with_all(Path, binding.path.clone())
            .with(ServiceRoute, service_route)
            .with(PAssociatedUri, format!("<{sip}>, <{tel}>"))
            .with(
                Contact,
                format!("<{}>;expires={REGISTRATION_SECONDS}", binding.contact),
            ))
    }

    /// Serves the caller and the callee in one step.
    fn connect(&mut self, mut request: Sip, source: SocketAddr) -> Result<Outgoing> {
        let is_originating = request.pop(Route) == Some(self.service_route());
        let caller = request.values(PAssertedIdentity).into_iter().next();
        let caller = caller.and_then(|value| uri_in(&value).ok());
        if !is_originating || caller.is_none_or(|caller| self.binding(&caller).is_none()) {
            return Ok(request.response(403, "Forbidden")?.toward(source));
        }
        let called = request.request_uri()?.to_owned();
        request.push(RecordRoute, format!("<sip:{};lr>", self.address));
        let Some(Binding { contact, path }) = self.binding(&called) else {
            return Ok(request
                .response(480, "Temporarily Unavailable")?
                .toward(source));
        };
        // RFC 3327 5.4.
        request.start = Start::Request {
            method: request.summary(),
            uri: contact.clone(),
        };
        let request = request
            .with_all(Route, path.clone())
            .with(PCalledPartyId, format!("<{called}>"));
        self.forward(request)
    }

    /// RFC 3261 16.6 and 16.11.
    fn forward(&self, mut request: Sip) -> Result<Outgoing> {
        let hops: u8 = request
            .pop(MaxForwards)
            .map_or(Ok(70), |hops| hops.parse())?;
        let hops = hops.checked_sub(1).ok_or("Max-Forwards ran out")?;
        let branch = digest::md5(&[request.value(Via)?]);
        request.push(Via, via(self.address, &branch));
        let next = match request.value(Route) {
            Ok(route) => uri_in(route)?,
            Err(_) => request.request_uri()?.to_owned(),
        };
        Ok(request
            .with(MaxForwards, hops.to_string())
            .toward(address_of(&next)?))
    }
}

impl Node for Scscf {
    fn handle(&mut self, mut message: Sip, source: SocketAddr) -> Result<Option<Outgoing>> {
        Ok(Some(match (message.status(), message.method()?) {
            // It tells only of one hop.
            (Some(100), _) => return Ok(None),
            (Some(_), _) => relay(message)?,
            (None, Method::Register) => self.register(&message)?.toward(source),
            (None, _) if message.has_to_tag()? => {
                let route = message
                    .pop(Route)
                    .ok_or("a request in a dialog has no Route")?;
                if address_of(&uri_in(&route)?)? != self.address {
                    return Err(format!("the first Route, {route}, is another node's").into());
                }
                self.forward(message)?
            }
            (None, Method::Invite) => self.connect(message, source)?,
            (None, Method::Subscribe) => message.response(489, "Bad Event")?.toward(source),
            (None, Method::Options) => message.response(200, "OK")?.toward(source),
            (None, _) => message.response(501, "Not Implemented")?.toward(source),
        }))
    }
}

/// Passes a response to the hop that its next Via names.
fn relay(mut response: Sip) -> Result<Outgoing> {
    response.pop(Via);
    let next = mayday_sip::Via::parse(response.value(Via)?.as_bytes())?;
    let ip = parse_ip(next.host).ok_or("a Via has no numeric host")?;
    let destination = SocketAddr::new(ip, next.port.unwrap_or(SIP_PORT));
    Ok(response.toward(destination))
}
