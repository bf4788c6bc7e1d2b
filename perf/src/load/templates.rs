//! The messages that the handsets and the core send.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::OnceLock;

use mayday_esp::Suite;
use mayday_sip::{HeaderName, HeaderSet, Message, NameAddr};

use super::agreement::{self, Agreement, SERVER_PORT};
use super::check::uri_of;
use super::ledger::{Attempt, Kind};
use super::text::{Digits, Put, put};

const ACCESS_NETWORK: &str =
    "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000a01\r\n";
const SEC_AGREE: &str = "Require: sec-agree\r\nProxy-Require: sec-agree\r\n";
/// In seconds (TS 24.229 5.1.1.2.1).
pub(super) const EXPIRES: u32 = 600_000;
const NO_BODY: &str = "Content-Length: 0\r\n\r\n";

const DEFAULT_DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const DEFAULT_NUMBER: &str = "112";

static NAMES: OnceLock<Names> = OnceLock::new();

/// What differs from one network to another.
#[derive(Clone, clap::Args)]
pub(crate) struct Names {
    /// The handsets' home domain
    #[arg(long, value_name = "NAME", default_value = DEFAULT_DOMAIN, value_parser = token)]
    domain: String,
    /// The emergency number that is dialled
    #[arg(long, value_name = "DIGITS", default_value = DEFAULT_NUMBER, value_parser = token)]
    number: String,
}

impl Names {
    /// Puts these names into every message of this process from now on.
    pub(crate) fn adopt(&self) {
        NAMES.get_or_init(|| self.clone());
    }
}

fn token(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-.+*".contains(&byte);
    ((1..=100).contains(&text.len()) && text.bytes().all(allowed))
        .then(|| text.to_owned())
        .ok_or("expected 1 to 100 letters, digits and -.+*")
}

struct Domain;

impl Put for Domain {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; NAMES.get().map_or(DEFAULT_DOMAIN, |names| &names.domain));
    }
}

/// A handset's default public user identity.
pub(super) struct SipIdentity(pub(super) u32);

impl Put for SipIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:+1555", Digits::<10, 7>(self.0.into()), "@", Domain);
    }
}

/// The same number as a tel URI.
pub(super) struct TelIdentity(pub(super) u32);

impl Put for TelIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "tel:+1555", Digits::<10, 7>(self.0.into()));
    }
}

/// The identity that a handset derives from its IMSI to register (TS 23.003 13.4B).
struct TemporaryIdentity(u32);

impl Put for TemporaryIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:", PrivateIdentity(self.0));
    }
}

/// The private user identity (TS 23.003 13.3).
struct PrivateIdentity(u32);

impl Put for PrivateIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "00101", Digits::<10, 10>(self.0.into()), "@", Domain);
    }
}

/// RAND and AUTN in base 64 (RFC 3310 3.2). Of the right form only.
struct AkaNonce(Attempt);

impl Put for AkaNonce {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; self.0.tag(), Digits::<16, 34>(self.0.serial), "A=");
    }
}

/// The Request-URI with which a handset opens an attempt.
pub(super) struct Dialled(pub(super) Kind);

impl Put for Dialled {
    fn put(&self, out: &mut Vec<u8>) {
        match self.0 {
            Kind::Registration | Kind::EmergencyRegistration => put!(out; "sip:", Domain),
            Kind::NormalCall => put!(out; "sip:+15559999999@", Domain, ";user=phone"),
            Kind::EmergencyCall | Kind::FalseEmergencyCall => {
                let number = NAMES.get().map_or(DEFAULT_NUMBER, |names| &names.number);
                put!(out; "sip:", number, "@", Domain, ";user=phone");
            }
            Kind::EmergencyUrnCall => put!(out; "urn:service:sos"),
        }
    }
}

/// The Service-Route URI of the S-CSCF at this address.
pub(super) struct ServiceRoute(pub(super) SocketAddrV4);

impl Put for ServiceRoute {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:orig@", self.0, ";lr");
    }
}

/// The Contact URI of the core's end of a call.
pub(super) struct Callee(pub(super) SocketAddrV4);

impl Put for Callee {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:callee@", self.0);
    }
}

/// A handset's branch for the request of an attempt that has this method.
pub(super) struct Branch<'a>(pub(super) Attempt, pub(super) &'a [u8]);

impl Put for Branch<'_> {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "z9hG4bK", self.0, &self.1[..1]);
    }
}

/// An offer or answer for a voice call; no two calls have the same.
pub(super) struct Sdp(pub(super) Attempt, pub(super) Ipv4Addr);

impl Put for Sdp {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "v=0\r\no=- ", Digits::<10, 10>(self.0.serial), " 1 IN IP4 ", self.1);
        put!(out; "\r\ns=-\r\nc=IN IP4 ", self.1, "\r\n\
            t=0 0\r\n\
            m=audio 49152 RTP/AVP 116 107 97 111\r\n\
            b=AS:41\r\n\
            a=rtpmap:116 EVS/16000\r\n\
            a=rtpmap:107 AMR-WB/16000/1\r\n\
            a=fmtp:107 mode-change-capability=2\r\n\
            a=rtpmap:97 AMR/8000/1\r\n\
            a=fmtp:97 mode-change-capability=2\r\n\
            a=rtpmap:111 telephone-event/16000\r\n\
            a=ptime:20\r\n\
            a=maxptime:240\r\n\
            a=sendrecv\r\n");
    }
}

impl Sdp {
    /// Ends the header fields and appends the body, whose length always has three digits.
    fn put_as_body(&self, out: &mut Vec<u8>) {
        put!(out; "Content-Type: application/sdp\r\nContent-Length: 000\r\n\r\n");
        let start = out.len();
        self.put(out);
        let length = out.len() - start;
        let digits = [length / 100, length / 10 % 10, length % 10].map(|digit| b'0' + digit as u8);
        out[start - 7..start - 4].copy_from_slice(&digits);
    }
}

/// How far a handset has come with IPsec (RFC 3329).
#[derive(Clone, Copy)]
pub(super) enum Security<'a> {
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
pub(super) struct Requests<'a> {
    pub(super) attempt: Attempt,
    pub(super) address: SocketAddrV4,
    pub(super) tcp: bool,
    /// Without a registration there is no identity and no Service-Route (TS 24.229 5.1.6.8.2).
    pub(super) registered: bool,
    pub(super) security: Security<'a>,
}

impl Requests<'_> {
    /// From a registered handset, over UDP.
    pub(super) fn new(attempt: Attempt, address: SocketAddrV4) -> Self {
        Self {
            attempt,
            address,
            tcp: false,
            registered: true,
            security: Security::None,
        }
    }

    /// The first REGISTER, or the one that answers [`challenge`].
    pub(super) fn register(&self, out: &mut Vec<u8>, challenged: bool) {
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

    pub(super) fn invite(&self, out: &mut Vec<u8>, proxy: SocketAddrV4, scscf: SocketAddrV4) {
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
    pub(super) fn ack_failure(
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
    pub(super) fn in_dialog(&self, out: &mut Vec<u8>, cseq: &str, target: &[u8], answer: &Message) {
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

/// A response with only the header fields that every response has.
pub(super) fn response(out: &mut Vec<u8>, status: &str, request: &Message) {
    start_response(out, status, request);
    put!(out; NO_BODY);
}

/// The registrar's 401 for SIP digest (TS 24.229 5.4.1.2.1B).
pub(super) fn challenge(out: &mut Vec<u8>, request: &Message, attempt: Attempt) {
    start_response(out, "401 Unauthorized", request);
    put!(out; "WWW-Authenticate: Digest realm=\"", Domain, "\",nonce=\"", attempt.tag());
    put!(out; "\",algorithm=MD5\r\n", NO_BODY);
}

/// The registrar's 401 for IMS-AKA, with the keys that the P-CSCF takes out (TS 24.229 5.4.1.2.1A).
pub(super) fn aka_challenge(out: &mut Vec<u8>, request: &Message, attempt: Attempt) {
    start_response(out, "401 Unauthorized", request);
    put!(out; "WWW-Authenticate: Digest realm=\"", Domain, "\",nonce=\"", AkaNonce(attempt));
    put!(out; "\",algorithm=AKAv1-MD5");
    for (name, key) in ["ck", "ik"].into_iter().zip(agreement::keys(attempt)) {
        put!(out; ",", name, "=\"", Digits::<16, 16>((key >> 64) as u64), Digits::<16, 16>(key as u64), "\"");
    }
    put!(out; "\r\n", NO_BODY);
}

/// Whether a message is a handset's first REGISTER, or a response to it.
pub(super) fn is_first_register(message: &Message) -> bool {
    message.value(HeaderName::CSeq) == Some(b"1 REGISTER")
}

/// The registrar's 200 (TS 24.229 5.4.1.2.2F).
pub(super) fn registered(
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

/// The handset whose default identity `uri` is.
pub(super) fn handset_of(uri: &[u8]) -> Option<u32> {
    str::from_utf8(uri.strip_prefix(b"sip:+1555")?.get(..7)?)
        .ok()?
        .parse()
        .ok()
}

/// The registrar's 200 to a subscription to the reg event (TS 24.229 5.4.2.1.1).
pub(super) fn subscribed(out: &mut Vec<u8>, subscribe: &Message, scscf: SocketAddrV4) {
    start_response(out, "200 OK", subscribe);
    put!(out; "Contact: <sip:", scscf, ">\r\nExpires: ", EXPIRES, "\r\n", NO_BODY);
}

/// The first NOTIFY of that, with both identities bound to `contact` (TS 24.229 5.4.2.1.2).
pub(super) fn notify(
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

pub(super) fn ringing(out: &mut Vec<u8>, invite: &Message, callee: SocketAddrV4) {
    start_dialog(out, "180 Ringing", invite, callee);
    put!(out; NO_BODY);
}

pub(super) fn answer(out: &mut Vec<u8>, invite: &Message, attempt: Attempt, callee: SocketAddrV4) {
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

fn echo(out: &mut Vec<u8>, message: &Message, names: HeaderSet) {
    for header in message.headers_in(names) {
        put!(out; header.line);
    }
}
