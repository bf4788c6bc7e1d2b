//! What a P-CSCF must have done to each message that it passed on.

use std::fmt;
use std::net::SocketAddrV4;

use mayday_sip::{HeaderName, Message, NameAddr, Param, Params, SipUri, Uri, Via, parse_ip};

use super::Target;
use super::ledger::{Attempt, Kind};
use super::templates::{
    self, Branch, Callee, Dialled, Sdp, ServiceRoute, SipIdentity, TelIdentity,
};
use super::text::{Put, Scratch};
use crate::rig::block::Block;

/// What is wrong with a message that came from the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Malformed,
    Unexpected,
    Misdelivered,
    Refused,
    RequestUri,
    Header(HeaderName),
    Body,
    Unprotected,
    Replayed,
    Unreadable,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed => write!(formatter, "is malformed"),
            Self::Unexpected => write!(formatter, "is no part of any call or registration"),
            Self::Misdelivered => write!(formatter, "came from or to the wrong address"),
            Self::Refused => write!(formatter, "is a refusal"),
            Self::RequestUri => write!(formatter, "fails the check of its Request-URI"),
            Self::Header(name) => write!(formatter, "fails the check of {}", name.as_str()),
            Self::Body => write!(formatter, "fails the check of its body"),
            Self::Unprotected => write!(formatter, "should have come inside ESP"),
            Self::Replayed => write!(formatter, "repeats a sequence number of ESP"),
            Self::Unreadable => write!(formatter, "cannot be opened with the handset's SAs"),
        }
    }
}

pub(super) type Verdict = Result<(), Fault>;

pub(super) fn require(holds: bool, fault: Fault) -> Verdict {
    if holds { Ok(()) } else { Err(fault) }
}

/// Checks the messages of one attempt. For a target that does not rewrite, only what must stay
/// the same is checked.
pub(super) struct Checker<'a, 'b> {
    pub(super) target: Target,
    pub(super) block: Block,
    pub(super) attempt: Attempt,
    pub(super) handset: SocketAddrV4,
    pub(super) message: &'a Message<'a>,
    pub(super) scratch: &'b mut Scratch,
}

impl<'a> Checker<'a, '_> {
    /// A REGISTER at the registrar (TS 24.229 5.2.2.1).
    pub(super) fn register(&mut self, uri: &[u8], arrived_at: SocketAddrV4) -> Verdict {
        require(arrived_at == self.block.scscf(), Fault::Misdelivered)?;
        require(
            self.scratch.matches(uri, Dialled(Kind::Registration)),
            Fault::RequestUri,
        )?;
        self.forwarded(b"REGISTER")?;
        if self.target.ipsec.is_some() {
            let protected: &[u8] = match templates::is_first_register(self.message) {
                true => b"integrity-protected=\"no\"",
                false => b"integrity-protected=\"yes\"",
            };
            require(
                self.mentions(HeaderName::Authorization, protected),
                Fault::Header(HeaderName::Authorization),
            )?;
            self.present(HeaderName::SecurityClient, false)?;
        }
        if self.target.rewrites {
            self.sole_route(HeaderName::Path, self.target.core)?;
            self.present(HeaderName::PVisitedNetworkId, true)?;
            self.charging_vector()?;
        }
        Ok(())
    }

    /// An INVITE at the core (TS 24.229 5.2.6.3.3, 5.2.10.4).
    pub(super) fn invite(&mut self, uri: &[u8], arrived_at: SocketAddrV4) -> Verdict {
        self.forwarded(b"INVITE")?;
        self.body(Sdp(self.attempt, *self.handset.ip()))?;
        if !self.target.rewrites {
            return Ok(());
        }
        if self.attempt.kind == Kind::EmergencyCall {
            let [ecscf, _] = self.block.ecscfs();
            require(arrived_at == ecscf, Fault::Misdelivered)?;
            require(uri == b"urn:service:sos", Fault::RequestUri)?;
            self.sole_route(HeaderName::Route, ecscf)?;
        } else {
            require(arrived_at == self.block.scscf(), Fault::Misdelivered)?;
            require(
                self.scratch.matches(uri, Dialled(Kind::NormalCall)),
                Fault::RequestUri,
            )?;
            self.sole_uri(HeaderName::Route, ServiceRoute(self.block.scscf()))?;
        }
        self.sole_route(HeaderName::RecordRoute, self.target.core)?;
        self.present(HeaderName::PPreferredIdentity, false)?;
        self.asserted_identity()?;
        self.charging_vector()
    }

    /// An ACK or BYE at the core.
    pub(super) fn in_dialog(
        &mut self,
        method: &[u8],
        uri: &[u8],
        arrived_at: SocketAddrV4,
    ) -> Verdict {
        require(
            self.scratch.matches(uri, Callee(arrived_at)),
            Fault::RequestUri,
        )?;
        self.forwarded(method)?;
        self.present(HeaderName::Route, false)
    }

    /// Any response at the handset.
    pub(super) fn response(&mut self, method: &[u8]) -> Verdict {
        let via = sole(self.message.values(HeaderName::Via));
        require(
            self.is_handset_via(via, method),
            Fault::Header(HeaderName::Via),
        )
    }

    /// The 401 at the handset, which must not learn its keys from the network (TS 24.229 5.2.2.2).
    pub(super) fn challenge(&self) -> Verdict {
        let name = HeaderName::WwwAuthenticate;
        let holds = self.mentions(name, b"nonce=")
            && !self.mentions(name, b"ck=")
            && !self.mentions(name, b"ik=");
        require(holds, Fault::Header(name))
    }

    /// The 200 to a REGISTER at the handset.
    pub(super) fn registered(&mut self) -> Verdict {
        self.sole_uri(HeaderName::ServiceRoute, ServiceRoute(self.block.scscf()))
    }

    /// The 200 to an INVITE at the handset. Returns the remote target.
    pub(super) fn answer(&mut self) -> Result<&'a [u8], Fault> {
        let contact = self.message.value(HeaderName::Contact).and_then(uri_of);
        let callee = contact
            .and_then(sip_uri)
            .and_then(|uri| address_of(uri.host, uri.port));
        let (contact, callee) = contact
            .zip(callee)
            .ok_or(Fault::Header(HeaderName::Contact))?;
        self.body(Sdp(self.attempt, *callee.ip()))?;
        if self.target.rewrites {
            self.sole_route(HeaderName::RecordRoute, self.target.access)?;
        }
        Ok(contact)
    }

    /// RFC 3261 16.6 steps 3 and 8.
    fn forwarded(&mut self, method: &[u8]) -> Verdict {
        // RFC 3329 2.3.1.
        self.present(HeaderName::SecurityVerify, false)?;
        self.present(HeaderName::ProxyRequire, false)?;
        let message = self.message;
        let mut vias = message.values(HeaderName::Via);
        let added = !self.target.rewrites
            || vias
                .next()
                .and_then(|via| Via::parse(via).ok())
                .is_some_and(|via| {
                    address_of(via.host, via.port) == Some(self.target.core)
                        && via
                            .branch()
                            .is_some_and(|branch| branch.starts_with(b"z9hG4bK"))
                });
        require(
            added && self.is_handset_via(sole(vias), method),
            Fault::Header(HeaderName::Via),
        )?;
        require(
            !self.target.rewrites || message.value(HeaderName::MaxForwards) == Some(b"69"),
            Fault::Header(HeaderName::MaxForwards),
        )
    }

    fn is_handset_via(&mut self, via: Option<&[u8]>, method: &[u8]) -> bool {
        let transaction = match method {
            b"REGISTER" if !templates::is_first_register(self.message) => b"CHALLENGED",
            _ => method,
        };
        via.and_then(|via| Via::parse(via).ok()).is_some_and(|via| {
            let branch = via.branch().unwrap_or_default();
            address_of(via.host, via.port) == Some(self.handset)
                && self
                    .scratch
                    .matches(branch, Branch(self.attempt, transaction))
        })
    }

    /// The handset's SIP URI, then its tel URI, which only an emergency call must have.
    fn asserted_identity(&mut self) -> Verdict {
        let Attempt { kind, handset, .. } = self.attempt;
        let identities = self.message.values(HeaderName::PAssertedIdentity);
        let mut uris = identities.map(|identity| uri_of(identity).unwrap_or_default());
        let holds = uris
            .next()
            .is_some_and(|uri| self.scratch.matches(uri, SipIdentity(handset)))
            && match uris.next() {
                Some(uri) => self.scratch.matches(uri, TelIdentity(handset)),
                None => kind != Kind::EmergencyCall,
            }
            && uris.next().is_none();
        require(holds, Fault::Header(HeaderName::PAssertedIdentity))
    }

    /// RFC 7315 4.6.
    fn charging_vector(&self) -> Verdict {
        let vector = self
            .message
            .value(HeaderName::PChargingVector)
            .unwrap_or_default();
        let icid = Param::new(Params::split(vector).0);
        require(
            icid.is("icid-value") && !icid.value.is_empty(),
            Fault::Header(HeaderName::PChargingVector),
        )
    }

    /// The header field has one value, a loose route to `address`.
    fn sole_route(&self, name: HeaderName, address: SocketAddrV4) -> Verdict {
        let uri = sole(self.message.values(name))
            .and_then(uri_of)
            .and_then(sip_uri);
        let holds = uri.is_some_and(|uri| {
            address_of(uri.host, uri.port) == Some(address) && uri.params.get("lr").is_some()
        });
        require(holds, Fault::Header(name))
    }

    fn sole_uri(&mut self, name: HeaderName, expected: impl Put) -> Verdict {
        let uri = sole(self.message.values(name)).and_then(uri_of);
        require(
            uri.is_some_and(|uri| self.scratch.matches(uri, expected)),
            Fault::Header(name),
        )
    }

    fn present(&self, name: HeaderName, expected: bool) -> Verdict {
        require(
            self.message.present().contains(name) == expected,
            Fault::Header(name),
        )
    }

    fn mentions(&self, name: HeaderName, text: &[u8]) -> bool {
        let value = self.message.value(name).unwrap_or_default();
        memchr::memmem::find(value, text).is_some()
    }

    fn body(&mut self, expected: Sdp) -> Verdict {
        require(
            self.scratch.matches(self.message.body(), expected),
            Fault::Body,
        )
    }
}

fn sole<T>(mut values: impl Iterator<Item = T>) -> Option<T> {
    values.next().filter(|_| values.next().is_none())
}

pub(super) fn uri_of(value: &[u8]) -> Option<&[u8]> {
    Some(NameAddr::parse(value).ok()?.uri)
}

fn sip_uri(uri: &[u8]) -> Option<SipUri<'_>> {
    Uri::parse(uri).ok()?.into_sip()
}

fn address_of(host: &[u8], port: Option<u16>) -> Option<SocketAddrV4> {
    match parse_ip(host)? {
        std::net::IpAddr::V4(ip) => Some(SocketAddrV4::new(ip, port.unwrap_or(5060))),
        std::net::IpAddr::V6(_) => None,
    }
}
