//! The S-CSCF's side of digest and IMS AKA (TS 24.229 5.4.1.2).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::aka::{self, Aka};
use crate::digest;
use crate::sip::{hex, random};
use crate::subscriber::{Secret, Subscriber};

/// Timer reg-await-auth (TS 24.229 7.8).
const AWAIT_AUTH: Duration = Duration::from_secs(240);
/// For each kind of registration, so that normal ones cannot push out an emergency one.
const MAX_CHALLENGES: usize = 8;

pub(super) struct Authenticator {
    realm: String,
    username: String,
    scheme: Option<Scheme>,
    /// Those that wait for their answer: of normal registrations, and of emergency ones.
    challenges: [VecDeque<Challenge>; 2],
}

enum Scheme {
    Digest(String),
    Aka(Box<Aka>),
}

struct Challenge {
    nonce: String,
    /// The password, or XRES.
    secret: Vec<u8>,
    expires: Instant,
}

pub(super) enum Verdict {
    /// With the nonce that was answered.
    Authentic(String),
    /// With the value of WWW-Authenticate.
    Challenged(String),
    Failed(&'static str),
}

impl Authenticator {
    pub(super) fn new(subscriber: &Subscriber) -> Self {
        Self {
            realm: subscriber.domain.clone(),
            username: subscriber.private_identity(),
            scheme: subscriber.secret.clone().map(|secret| match secret {
                Secret::Password(password) => Scheme::Digest(password),
                Secret::Aka { k, opc } => Scheme::Aka(Box::new(Aka::new(k, opc, 0))),
            }),
            challenges: Default::default(),
        }
    }

    /// `standing` is the nonce by which the binding that a REGISTER refreshes was authenticated.
    pub(super) fn check(
        &mut self,
        now: Instant,
        credentials: &str,
        emergency: bool,
        standing: Option<&str>,
    ) -> Verdict {
        let get = |name| digest::parameter(credentials, name);
        let Some(scheme) = &mut self.scheme else {
            return Verdict::Failed("the subscriber has no credentials");
        };
        if get("username").is_some_and(|username| username != self.username) {
            return Verdict::Failed("the private identity is another's");
        }
        let nonce = get("nonce").unwrap_or_default();
        let challenges = &mut self.challenges[usize::from(emergency)];
        challenges.retain(|challenge| now < challenge.expires);
        // Each may be answered once.
        let answered = challenges.iter().position(|it| it.nonce == nonce);
        let is_protected = matches!(
            get("integrity-protected").as_deref(),
            Some("yes" | "tls-yes" | "ip-assoc-yes")
        );
        match (answered.and_then(|at| challenges.remove(at)), get("auts")) {
            (Some(_), Some(auts)) if let Scheme::Aka(aka) = scheme => {
                if aka.resynchronise(&nonce, &auts).is_none() {
                    return Verdict::Failed("AUTS is wrong");
                }
            }
            (Some(Challenge { secret, .. }), _) => {
                return match get("response") == Some(digest::response(credentials, &secret)) {
                    true => Verdict::Authentic(nonce),
                    false => Verdict::Failed("the response is wrong"),
                };
            }
            (None, _) if is_protected && standing == Some(&nonce) => {
                return Verdict::Authentic(nonce);
            }
            (None, _) => {}
        }
        let (nonce, secret, rest) = match scheme {
            Scheme::Digest(password) => {
                let secret = password.as_bytes().to_vec();
                (hex(&random::<16>()), secret, "MD5".to_owned())
            }
            Scheme::Aka(aka) => {
                // SIPp takes RES for a C string, and would fail one challenge in 32.
                let (nonce, session) = loop {
                    let (nonce, session) = aka.challenge(random());
                    if !session.res.contains(&0) {
                        break (nonce, session);
                    }
                };
                // The P-CSCF takes the keys out (TS 24.229 7.2A.1).
                let (ck, ik) = (hex(&session.ck), hex(&session.ik));
                let rest = format!(r#"{}, ck="{ck}", ik="{ik}""#, aka::ALGORITHM);
                (nonce, session.res.to_vec(), rest)
            }
        };
        let realm = &self.realm;
        let value =
            format!(r#"Digest realm="{realm}", nonce="{nonce}", algorithm={rest}, qop="auth""#);
        if challenges.len() == MAX_CHALLENGES {
            challenges.pop_front();
        }
        challenges.push_back(Challenge {
            nonce,
            secret,
            expires: now + AWAIT_AUTH,
        });
        Verdict::Challenged(value)
    }
}
