//! The handset's side of digest and IMS AKA (TS 24.229 5.1.1.5).

use mayday_esp::SessionKeys;
use mayday_sip::HeaderName::WwwAuthenticate;

use crate::aka::{self, Aka, Rejection};
use crate::digest::{self, parameter};
use crate::sip::{Sip, random_token};
use crate::subscriber::{Secret, Subscriber};

pub(super) struct Sim {
    pub(super) subscriber: Subscriber,
    usim: Option<Aka>,
}

pub(super) struct Answer {
    /// The value of Authorization.
    pub(super) credentials: String,
    /// From an AKA challenge that was genuine and fresh.
    pub(super) keys: Option<SessionKeys>,
    /// What was wrong with one that was not.
    pub(super) complaint: Option<&'static str>,
}

impl Sim {
    pub(super) fn new(subscriber: Subscriber, sqn: u64) -> Self {
        let usim = match subscriber.secret {
            Some(Secret::Aka { k, opc }) => Some(Aka::new(k, opc, sqn)),
            _ => None,
        };
        Self { subscriber, usim }
    }

    /// The Authorization of a first REGISTER, which only names the user.
    pub(super) fn introduction(&self) -> String {
        self.credentials(&self.subscriber.domain, "") + r#", response="""#
    }

    /// `None` if the 401 has no challenge for our kind of secret.
    pub(super) fn answer(&mut self, response: &Sip) -> Option<Answer> {
        let algorithm = self.usim.as_ref().map_or("MD5", |_| aka::ALGORITHM);
        let challenge = response.fields(WwwAuthenticate).find(|challenge| {
            let named = parameter(challenge, "algorithm");
            (named.as_deref().unwrap_or("MD5")).eq_ignore_ascii_case(algorithm)
        })?;
        let get = |name| parameter(challenge, name);
        let nonce = get("nonce")?;
        let mut credentials = self.credentials(&get("realm")?, &nonce);
        credentials += &format!(", algorithm={algorithm}");
        if let Some(opaque) = get("opaque") {
            credentials += &format!(r#", opaque="{opaque}""#);
        }
        if let Some(qops) = get("qop") {
            let has_auth = qops.split(',').any(|qop| qop.trim() == "auth");
            let qop = if has_auth { "auth" } else { "auth-int" };
            credentials += &format!(r#", qop={qop}, nc=00000001, cnonce="{}""#, random_token());
        }
        let (mut keys, mut complaint) = (None, None);
        let checked = self.usim.as_mut().map(|usim| usim.authenticate(&nonce));
        let response = match (checked, &self.subscriber.secret) {
            (None, Some(Secret::Password(password))) => {
                digest::response(&credentials, password.as_bytes())
            }
            (None, _) => return None,
            (Some(Ok(session)), _) => {
                keys = Some(SessionKeys::new(session.ck, session.ik));
                digest::response(&credentials, &session.res)
            }
            // RFC 3310 3.4: with AUTS, the password is empty.
            (Some(Err(Rejection::Synchronisation(auts))), _) => {
                complaint = Some("the sequence number is out of range: sending AUTS");
                credentials += &format!(r#", auts="{auts}""#);
                digest::response(&credentials, b"")
            }
            // TS 24.229 5.1.1.5.3.
            (Some(Err(Rejection::Mac)), _) => {
                complaint = Some("AUTN is not genuine: sending no response");
                String::new()
            }
        };
        Some(Answer {
            credentials: format!(r#"{credentials}, response="{response}""#),
            keys,
            complaint,
        })
    }

    fn credentials(&self, realm: &str, nonce: &str) -> String {
        let (user, domain) = (self.subscriber.private_identity(), &self.subscriber.domain);
        format!(r#"Digest username="{user}", realm="{realm}", uri="sip:{domain}", nonce="{nonce}""#)
    }
}
