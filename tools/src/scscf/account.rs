//! What the S-CSCF keeps of one subscriber.

use std::time::{Duration, Instant};

use super::authentication::Authenticator;
use super::reg_event::{Change, Subscription};
use crate::net::Hop;
use crate::node::Out;
use crate::sip::{has_sos, same_address, uri_parameter};
use crate::subscriber::Subscriber;

/// How long a handset has to authenticate again when the network asks.
const REAUTHENTICATION: Duration = Duration::from_secs(60);

pub(super) struct Account {
    pub(super) subscriber: Subscriber,
    /// The implicit registration set.
    pub(super) identities: Vec<String>,
    pub(super) authenticator: Authenticator,
    pub(super) normal: Vec<Binding>,
    /// Its place marks it (TS 24.229 5.4.8.2 step 10), and keeps it from an equal normal one
    /// (7.2A.13.3).
    pub(super) emergency: Option<Binding>,
    pub(super) subscriptions: Vec<Subscription>,
}

pub(super) struct Binding {
    /// Names it in the reg event.
    pub(super) id: String,
    pub(super) uri: String,
    /// The header parameters of its Contact, but for `expires`.
    pub(super) parameters: String,
    /// Without angle brackets.
    pub(super) instance: Option<String>,
    pub(super) reg_id: Option<String>,
    pub(super) path: Vec<String>,
    /// Where its REGISTER came from.
    pub(super) source: Hop,
    pub(super) call_id: String,
    pub(super) cseq: u32,
    pub(super) expires: Instant,
    /// That of its last authentication, for as long as a refresh needs no other.
    pub(super) nonce: Option<String>,
    /// The newest is last.
    pub(super) temporary_gruus: Vec<String>,
    /// What last happened to it (RFC 3680 5.1).
    pub(super) event: &'static str,
}

impl Account {
    pub(super) fn new(subscriber: Subscriber) -> Self {
        Self {
            identities: subscriber.public_identities(),
            authenticator: Authenticator::new(&subscriber),
            subscriber,
            normal: Vec::new(),
            emergency: None,
            subscriptions: Vec::new(),
        }
    }

    pub(super) fn name(&self) -> &str {
        (self.subscriber.name.as_ref()).unwrap_or(&self.subscriber.imsi)
    }

    pub(super) fn has(&self, uri: &str) -> bool {
        let gruus = self.normal.iter().flat_map(|it| &it.temporary_gruus);
        (self.identities.iter().chain(gruus)).any(|own| same_address(own, uri))
            || same_address(&self.subscriber.temporary_identity(), uri)
    }

    /// RFC 5627 3.1.1. That of an emergency contact has `sos` (TS 24.229 5.4.8.2 note 2).
    pub(super) fn public_gruu(&self, binding: &Binding) -> Option<String> {
        let identity = self.identities.iter().find(|uri| uri.starts_with("sip:"));
        let identity = identity.map_or_else(|| self.subscriber.temporary_identity(), String::clone);
        let sos = if has_sos(&binding.uri) { ";sos" } else { "" };
        Some(format!("{identity};gr={}{sos}", binding.gr()?))
    }

    /// The bindings that a Request-URI of this account leads to. An emergency one takes only a
    /// request that may use it: a callback, or one within a dialog.
    pub(super) fn targets(&self, uri: &str, may_use_emergency: bool) -> Vec<&Binding> {
        let gr = uri_parameter(uri, "gr");
        let fits = |binding: &&Binding| match gr.as_deref() {
            None => true,
            Some("") => (binding.temporary_gruus.iter()).any(|own| same_address(own, uri)),
            Some(_) => binding.gr() == gr && has_sos(&binding.uri) == has_sos(uri),
        };
        match self.emergency.iter().find(fits) {
            Some(emergency) if may_use_emergency => vec![emergency],
            _ => self.normal.iter().filter(fits).collect(),
        }
    }

    /// TS 24.229 5.4.1.6.
    pub(super) fn demand_authentication(&mut self, out: &mut Out) {
        for binding in &mut self.normal {
            binding.expires = binding.expires.min(out.now + REAUTHENTICATION);
            (binding.nonce, binding.event) = (None, "shortened");
        }
        self.notify(&Change::default(), out);
    }
}

impl Binding {
    /// Whether `other` takes its place (RFC 3261 10.3, RFC 5626 6).
    pub(super) fn is(&self, other: &Self) -> bool {
        match (&self.instance, &other.instance) {
            (Some(own), Some(its)) => own == its && self.reg_id == other.reg_id,
            _ => same_address(&self.uri, &other.uri),
        }
    }

    /// Rounded up, so that a live binding never shows 0.
    pub(super) fn seconds_left(&self, now: Instant) -> u128 {
        (self.expires - now).as_nanos().div_ceil(1_000_000_000)
    }

    /// The instance as the value of a URI parameter.
    fn gr(&self) -> Option<String> {
        let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b":-._".contains(&byte) {
            true => char::from(byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        Some(self.instance.as_ref()?.bytes().map(escape).collect())
    }
}
