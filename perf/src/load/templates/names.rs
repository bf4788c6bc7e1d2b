//! The network's domain and emergency number, and the identities and URIs that are made of them.

use std::sync::OnceLock;

use crate::load::ledger::Kind;
use crate::load::text::{Digits, Put, put};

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

pub(super) struct Domain;

impl Put for Domain {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; NAMES.get().map_or(DEFAULT_DOMAIN, |names| &names.domain));
    }
}

/// A handset's default public user identity.
pub(crate) struct SipIdentity(pub(crate) u32);

impl Put for SipIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:+1555", Digits::<10, 7>(self.0.into()), "@", Domain);
    }
}

/// The handset whose default identity `uri` is.
pub(crate) fn handset_of(uri: &[u8]) -> Option<u32> {
    str::from_utf8(uri.strip_prefix(b"sip:+1555")?.get(..7)?)
        .ok()?
        .parse()
        .ok()
}

/// The same number as a tel URI.
pub(crate) struct TelIdentity(pub(crate) u32);

impl Put for TelIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "tel:+1555", Digits::<10, 7>(self.0.into()));
    }
}

/// The identity that a handset derives from its IMSI to register (TS 23.003 13.4B).
pub(super) struct TemporaryIdentity(pub(super) u32);

impl Put for TemporaryIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "sip:", PrivateIdentity(self.0));
    }
}

/// The private user identity (TS 23.003 13.3).
pub(super) struct PrivateIdentity(pub(super) u32);

impl Put for PrivateIdentity {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "00101", Digits::<10, 10>(self.0.into()), "@", Domain);
    }
}

/// The Request-URI with which a handset opens an attempt.
pub(crate) struct Dialled(pub(crate) Kind);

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
