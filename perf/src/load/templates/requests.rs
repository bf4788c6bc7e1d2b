//! The handsets' requests.

use std::net::SocketAddrV4;

use mayday_esp::Suite;
use mayday_sip::{HeaderName, HeaderSet, Message};

use super::names::{Dialled, Domain, PrivateIdentity, SipIdentity, TemporaryIdentity};
use super::{AkaNonce, Branch, EXPIRES, NO_BODY, Sdp, ServiceRoute, echo};
use crate::load::agreement::{self, Agreement, SERVER_PORT};
use crate::load::ledger::{Attempt, Kind};
use crate::load::text::{Digits, Put, put};

const ACCESS_NETWORK: &str =
    "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000a01\r\n";
const SEC_AGREE: &str = "Require: sec-agree\r\nProxy-Require: sec-agree\r\n";

/// How far a handset has come with IPsec (RFC 3329).
#[derive(Clone, Copy)]
pub(in crate::load) enum Security<'a> {
    None,
    /// Its REGISTER asks for this suite, in the clear.
    Offered(Suite),
    Agreed(Agreement<'a>),
}

/// The requests of one attempt from the handset at `address`.
///
/// Via comes first and Max-Forwards follows the fields that a response repeats; the relay
/// depends on both.
#[derive(Clone, Copy)]
pub(in crate::load) struct Requests<'a> {
    pub(in crate::load) attempt: Attempt,
    pub(in crate::load) address: SocketAddrV4,
    pub(in crate::load) tcp: bool,
    /// Without a registration there is no identity and no Service-Route (TS 24.229 5.1.6.8.2).
    pub(in crate::load) registered: bool,
    pub(in crate::load) security: Security<'a>,
}

impl Requests<'_> {
    /// From a registered handset, over UDP.
    pub(in crate::load) fn new(attempt: Attempt, address: SocketAddrV4) -> Self {
        Self {
            attempt,
            address,
            tcp: false,
            registered: true,
            security: Security::None,
        }
    }

    /// The first REGISTER, or the one that answers [`super::challenge`].
    pub(in crate::load) fn register(&self, out: &mut Vec<u8>, challenged: bool) {
        let (transaction, cseq) = if challenged {
            ("CHALLENGED", "2 REGISTER")
        } else {
            ("REGISTER", "1 REGISTER")
        };
        let identity = TemporaryIdentity(self.attempt.handset);
        self.start(out, "REGISTER", Dialled(Kind::Registration), transaction);
        put!(out; "From: <", identity, ">;tag=", self.attempt.tag(), "\r\nTo: <", identity, ">\r\n");
        self.sequence(out, cseq);
        self.contact(out);
        put!(out; "Expires: ", EXPIRES, "\r\n");
        // Of the right form only: the registrar does not verify it.
        let digest = Digits::<16, 32>(self.attempt.serial);
        match self.security {
            Security::None if challenged => {
                self.authorization(out, self.attempt.tag(), digest, ",algorithm=MD5")
            }
            Security::None => {}
            // TS 24.229 5.1.1.2.2.
            Security::Offered(suite) => {
                self.authorization(out, "", "", "");
                put!(out; "Security-Client: ", agreement::Offer(suite, self.attempt), "\r\n", SEC_AGREE);
            }
            Security::Agreed(agreed) => {
                self.authorization(out, AkaNonce(self.attempt), digest, ",algorithm=AKAv1-MD5");
                put!(out; "Security-Client: ", agreement::Offer(agreed.suite, self.attempt), "\r\n");
                self.verify(out);
            }
        }
        put!(out; "Supported: path\r\n", ACCESS_NETWORK, NO_BODY);
    }

    pub(in crate::load) fn invite(
        &self,
        out: &mut Vec<u8>,
        proxy: SocketAddrV4,
        scscf: SocketAddrV4,
    ) {
        let dialled = Dialled(self.attempt.kind);
        self.start(out, "INVITE", Dialled(self.attempt.kind), "INVITE");
        self.from(out);
        put!(out; "To: <", dialled, ">\r\n");
        self.sequence(out, "1 INVITE");
        self.route(out, proxy, scscf);
        self.contact(out);
        if self.registered {
            put!(out; "P-Preferred-Identity: <", SipIdentity(self.attempt.handset), ">\r\n");
        }
        self.verify(out);
        put!(out; "Allow: INVITE,ACK,CANCEL,BYE,OPTIONS\r\n", ACCESS_NETWORK);
        put!(out; "Accept: application/sdp,application/3gpp-ims+xml\r\n");
        Sdp(self.attempt, *self.address.ip()).put_as_body(out);
    }

    /// The ACK of a final response other than 2xx (RFC 3261 17.1.1.3).
    pub(in crate::load) fn ack_failure(
        &self,
        out: &mut Vec<u8>,
        to: &[u8],
        proxy: SocketAddrV4,
        scscf: SocketAddrV4,
    ) {
        self.start(out, "ACK", Dialled(self.attempt.kind), "INVITE");
        self.from(out);
        put!(out; "To: ", to, "\r\n");
        self.sequence(out, "1 ACK");
        self.route(out, proxy, scscf);
        put!(out; NO_BODY);
    }

    /// A request within the dialog that `answer` set up (RFC 3261 12.2.1.1). `cseq` is a digit,
    /// a space and the method.
    pub(in crate::load) fn in_dialog(
        &self,
        out: &mut Vec<u8>,
        cseq: &str,
        target: &[u8],
        answer: &Message,
    ) {
        let method = &cseq[2..];
        self.start(out, method, target, method);
        self.from(out);
        echo(out, answer, HeaderSet::of(&[HeaderName::To]));
        self.sequence(out, cseq);
        // The route set is Record-Route backwards (RFC 3261 12.1.2).
        let routes_start = out.len();
        for route in answer.values(HeaderName::RecordRoute) {
            let later = out.len() - routes_start;
            put!(out; "Route: ", route, "\r\n");
            out[routes_start..].rotate_left(later);
        }
        // RFC 3329 2.6.
        if method != "ACK" {
            self.verify(out);
        }
        put!(out; NO_BODY);
    }

    fn start(&self, out: &mut Vec<u8>, method: &str, uri: impl Put, transaction: &str) {
        let branch = Branch(self.attempt, transaction.as_bytes());
        put!(out; method, " ", uri, " SIP/2.0\r\n");
        let transport = if self.tcp { "TCP " } else { "UDP " };
        put!(out; "Via: SIP/2.0/", transport, self.address, ";branch=", branch, ";rport\r\n");
    }

    fn authorization(&self, out: &mut Vec<u8>, nonce: impl Put, response: impl Put, rest: &str) {
        put!(out; "Authorization: Digest username=\"", PrivateIdentity(self.attempt.handset));
        put!(out; "\",realm=\"", Domain, "\",uri=\"sip:", Domain);
        put!(out; "\",nonce=\"", nonce, "\",response=\"", response, "\"", rest, "\r\n");
    }

    /// RFC 3329 2.3.1.
    fn verify(&self, out: &mut Vec<u8>) {
        if let Security::Agreed(agreement) = self.security {
            put!(out; "Security-Verify: ", agreement, "\r\n", SEC_AGREE);
        }
    }

    fn from(&self, out: &mut Vec<u8>) {
        if self.registered {
            put!(out; "From: <", SipIdentity(self.attempt.handset));
        } else {
            put!(out; "From: \"Anonymous\" <sip:anonymous@anonymous.invalid");
        }
        put!(out; ">;tag=", self.attempt.tag(), "\r\n");
    }

    fn route(&self, out: &mut Vec<u8>, mut proxy: SocketAddrV4, scscf: SocketAddrV4) {
        if let Security::Agreed(agreement) = self.security {
            proxy.set_port(agreement.proxy.port_s);
        }
        put!(out; "Route: <sip:", proxy, ";lr>");
        if self.registered {
            put!(out; ", <", ServiceRoute(scscf), ">");
        }
        put!(out; "\r\n");
    }

    fn contact(&self, out: &mut Vec<u8>) {
        let port = match self.security {
            Security::None => self.address.port(),
            _ => SERVER_PORT,
        };
        put!(out; "Contact: <sip:", *self.address.ip(), ":", port);
        if self.tcp {
            put!(out; ";transport=tcp");
        }
        if self.attempt.kind == Kind::EmergencyRegistration {
            put!(out; ";sos");
        }
        put!(out; ">\r\n");
    }

    fn sequence(&self, out: &mut Vec<u8>, cseq: &str) {
        put!(out; "Call-ID: ", self.attempt, "\r\nCSeq: ", cseq, "\r\nMax-Forwards: 70\r\n");
    }
}

/// Whether a message is a handset's first REGISTER, or a response to it.
pub(in crate::load) fn is_first_register(message: &Message) -> bool {
    message.value(HeaderName::CSeq) == Some(b"1 REGISTER")
}
