//! A subscriber's phone, and the requests it makes.

use std::cell::{Cell, RefCell};
use std::ops::Deref;

use super::{Party, Sip, unique};

pub(crate) const HOME: &str = "ims.mnc001.mcc001.3gppnetwork.org";
/// Somebody who is reached through the core.
pub(crate) const CALLEE: &str = "tel:+15555559999";
pub(crate) const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
                              m=audio 40000 RTP/AVP 104\r\na=rtpmap:104 AMR-WB/16000\r\n";
/// Every IMSI and every phone number starts with one of these.
pub(super) const IDENTITY_PREFIXES: [&str; 2] = ["0010177777", "1555555"];

pub(crate) struct Handset {
    party: Party,
    /// Tells subscribers apart.
    pub(crate) subscriber: u8,
    pub(crate) domain: &'static str,
    /// Whether its REGISTER asks for an emergency registration.
    pub(crate) sos: bool,
    register_call_id: String,
    register_sequence: Cell<u32>,
    /// The 200 to its last REGISTER.
    pub(super) registration: RefCell<Option<Sip>>,
}

impl Handset {
    pub(super) fn new(party: Party, subscriber: u8) -> Self {
        Self {
            party,
            subscriber,
            domain: HOME,
            sos: false,
            register_call_id: format!("register-{}@lab.invalid", unique()),
            register_sequence: Cell::new(0),
            registration: RefCell::new(None),
        }
    }

    pub(crate) fn private_identity(&self) -> String {
        format!(
            "{}{:05}@{}",
            IDENTITY_PREFIXES[0], self.subscriber, self.domain
        )
    }

    /// The default public identity.
    pub(crate) fn sip(&self) -> String {
        format!(
            "sip:user{}{:04}@{}",
            IDENTITY_PREFIXES[1], self.subscriber, self.domain
        )
    }

    pub(crate) fn tel(&self) -> String {
        format!("tel:+{}{:04}", IDENTITY_PREFIXES[1], self.subscriber)
    }

    /// The URI that it registers.
    pub(crate) fn contact(&self) -> String {
        format!("{}{}", self.uri(), if self.sos { ";sos" } else { "" })
    }

    /// The Path entry of its registration.
    pub(crate) fn path(&self) -> String {
        self.registration
            .borrow()
            .as_ref()
            .expect("a registration")
            .header("Path")
            .into()
    }

    /// A REGISTER without credentials, as GIBA has it.
    pub(crate) fn register(&self) -> Sip {
        self.register_sequence.set(self.register_sequence.get() + 1);
        let identity = format!("sip:{}", self.private_identity());
        let instance = format!("urn:gsma:imei:00100100-{:06}-0", self.subscriber);
        self.new_request("REGISTER", &format!("sip:{}", self.domain), &identity)
            .set("To", format!("<{identity}>"))
            .set("Call-ID", &self.register_call_id)
            .set("CSeq", format!("{} REGISTER", self.register_sequence.get()))
            .set(
                "Contact",
                format!("<{}>;+sip.instance=\"<{instance}>\"", self.contact()),
            )
            .with("Expires", 600_000)
            .with("Supported", "path, gruu")
    }

    /// Digest credentials; `response` is empty before a challenge.
    pub(crate) fn authorization(&self, response: &str) -> String {
        let (user, realm) = (self.private_identity(), self.domain);
        let nonce = if response.is_empty() { "" } else { "bm9uY2U=" };
        format!(
            r#"Digest username="{user}",realm="{realm}",uri="sip:{realm}",nonce="{nonce}",response="{response}""#
        )
    }

    /// A new request, with the preloaded route of TS 24.229 5.1.2A.1.1.
    pub(crate) fn request(&self, method: &str, uri: &str) -> Sip {
        let proxy = format!("<sip:{}{};lr>", self.proxy, self.transport.parameter());
        match &*self.registration.borrow() {
            Some(ok) => self
                .new_request(method, uri, &self.sip())
                .with("Route", proxy)
                .with_all("Route", &ok.values("Service-Route")),
            None => self
                .new_request(method, uri, "sip:anonymous@anonymous.invalid")
                .with("Route", proxy),
        }
    }

    pub(crate) fn invite(&self, uri: &str) -> Sip {
        self.request("INVITE", uri)
            .with_body("application/sdp", SDP)
    }

    pub(crate) fn message(&self, uri: &str) -> Sip {
        self.request("MESSAGE", uri)
            .without("Contact")
            .with_body("text/plain", "hello")
    }
}

impl Deref for Handset {
    type Target = Party;

    fn deref(&self) -> &Party {
        &self.party
    }
}
