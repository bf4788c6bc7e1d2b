//! Which messages are traced.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use mayday_sip::{CSeq, HeaderName, Message, Method, NameAddr, StartLine};

use crate::emergency::Scope;
use crate::engine::Shared;
use crate::flow::Destination;
use crate::journal::{private_user, user_in, user_key};
use crate::time::Time;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Selector {
    /// Emergency requests and registrations.
    Emergency,
    Address(IpAddr, Option<u16>),
    /// An IMSI, a number or another user part, as [`user_in`] gives it.
    User(String),
}

pub(crate) struct Selection {
    pub(crate) selectors: Vec<Selector>,
    /// It changes when a selector goes, so that workers forget the calls which that one chose.
    pub(crate) generation: u64,
}

/// A message that was received or sent.
pub(crate) struct Sighting<'a> {
    /// The far end, on the access side.
    pub(crate) handset: Option<Destination>,
    /// Absent if it cannot be parsed.
    pub(crate) message: Option<&'a Message<'a>>,
    pub(crate) emergency: bool,
}

impl Selector {
    /// `emergency`, an IMSI, a number, a URI, or an address with or without a port.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("emergency") {
            return Ok(Self::Emergency);
        }
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(Self::Address(address.ip(), Some(address.port())));
        }
        if let Ok(ip) = text.trim_matches(['[', ']']).parse() {
            return Ok(Self::Address(ip, None));
        }
        let user: Vec<_> = user_in(text.trim_start_matches("imsi-").as_bytes()).collect();
        let is_name = !user.is_empty() && user.iter().all(u8::is_ascii_graphic);
        (String::from_utf8(user).ok().filter(|_| is_name))
            .map(Self::User)
            .ok_or_else(|| "give `emergency`, an IMSI, a number, a SIP URI or an IP address".into())
    }

    fn wants(&self, shared: &Shared, now: Time, sighting: &Sighting) -> bool {
        let Sighting {
            handset,
            message,
            emergency,
        } = *sighting;
        match self {
            Self::Emergency => message.is_some_and(|message| match message.start_line() {
                StartLine::Request { uri, .. } if !emergency => {
                    // One that is refused at once has no mark. Only the sender's registration can
                    // tell that a partner's number is not meant as one.
                    handset.is_some_and(|it| shared.registry.pin().find(it.name()).is_none())
                        && shared.lists.classify(uri, || Scope::Unregistered).is_some()
                }
                _ => emergency && (handset.is_some() || !is_options(message)),
            }),
            Self::Address(ip, port) => handset.is_some_and(|handset| {
                let ports = [handset.remote.port, handset.listening_port];
                handset.remote.ip == *ip && port.is_none_or(|port| ports.contains(&port))
            }),
            Self::User(user) => {
                message.is_some_and(|message| names(message, user))
                    || handset.is_some_and(|handset| is_registered_at(shared, now, handset, user))
            }
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Emergency => f.write_str("emergency"),
            Self::Address(ip, None) => ip.fmt(f),
            Self::Address(ip, Some(port)) => SocketAddr::new(*ip, *port).fmt(f),
            Self::User(user) => f.write_str(user),
        }
    }
}

impl Selection {
    pub(crate) fn wants(&self, shared: &Shared, now: Time, sighting: &Sighting) -> bool {
        (self.selectors.iter()).any(|selector| selector.wants(shared, now, sighting))
    }
}

/// The probes of E-CSCFs take the emergency lane, but are no calls.
fn is_options(message: &Message) -> bool {
    let cseq = CSeq::parse(message.value(HeaderName::CSeq).unwrap_or_default());
    cseq.is_ok_and(|cseq| cseq.method == Method::Options)
}

fn names(message: &Message, user: &str) -> bool {
    use HeaderName::{From, PAssertedIdentity, PPreferredIdentity, To};
    let fields = [From, To, PAssertedIdentity, PPreferredIdentity].into_iter();
    let mut values = fields.flat_map(|name| message.values(name));
    values.any(|value| NameAddr::parse(value).is_ok_and(|it| user_in(it.uri).eq(user.bytes())))
        || private_user(message).is_some_and(|it| it.eq(user.bytes()))
}

fn is_registered_at(shared: &Shared, now: Time, handset: Destination, user: &str) -> bool {
    let registry = shared.registry.pin();
    registry.find(handset.name()).is_some_and(|association| {
        association.registrations(now).any(|known| {
            known.user == user_key(&shared.keys, user.bytes())
                || (known.identities.iter()).any(|it| user_in(it.uri).eq(user.bytes()))
        })
    })
}
