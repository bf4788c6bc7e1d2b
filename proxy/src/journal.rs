//! The last steps and refusals of each handset, in fixed memory. They say why one did not register.

use std::fmt;
use std::net::IpAddr;

use mayday_sip::{HeaderName, Message, Method, NameAddr, StartLine, unescape};

use crate::flow::{Endpoint, Transport};
use crate::metrics::Reason;
use crate::security::{Credentials, Key, Keys};
use crate::time::Time;

/// A worker remembers `SETS * WAYS` handsets.
const SETS: usize = 16_384;
const WAYS: usize = 4;
const STEPS: usize = 8;
const USER_BYTES: usize = 32;

/// Its memory is touched as it fills, so that no one request waits for all of it.
#[derive(Default)]
pub(crate) struct Journal {
    /// By set: a part of each history's key, when it last grew, in seconds, and its place plus 1.
    /// Plain numbers, which come zeroed from the kernel.
    tags: Vec<[[u32; 3]; WAYS]>,
    histories: Vec<History>,
}

/// Of one user at one address.
#[derive(Clone, Copy)]
pub(crate) struct History {
    pub(crate) ip: IpAddr,
    user: ([u8; USER_BYTES], u8),
    /// Stands for its [`private_user`].
    pub(crate) private: Option<Key>,
    /// The name under which it was last given SAs.
    pub(crate) challenged: Option<Endpoint>,
    /// Oldest first.
    steps: [Option<Step>; STEPS],
}

#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub(crate) at: Time,
    pub(crate) what: What,
    /// How often it happened in a row.
    pub(crate) count: u16,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum What {
    /// A REGISTER went to a registrar.
    Forwarded {
        transport: Transport,
        is_protected: bool,
        sos: bool,
        has_answer: bool,
    },
    /// The registrar's final response to it, and whether the handset is then registered.
    Answered(u16, bool),
    /// Its 401 made a temporary set of SAs, or could not.
    Challenged {
        has_keys: bool,
    },
    /// We registered a visitor ourselves.
    Granted,
    /// The operator ended its registration.
    Deregistered,
    /// With our status, or 0 for silence.
    Refused(Method, u16, Reason),
    Emergency {
        is_registered: bool,
    },
}

impl What {
    pub(crate) fn reason(self) -> Option<Reason> {
        match self {
            Self::Refused(.., reason) => Some(reason),
            _ => None,
        }
    }

    fn is_success(self) -> bool {
        matches!(self, Self::Answered(200..300, _) | Self::Granted)
    }
}

impl fmt::Display for What {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Forwarded { transport, is_protected, sos, has_answer } => write!(
                f,
                "{} over {}{}{} went to the registrar",
                if sos { "An emergency REGISTER" } else { "A REGISTER" },
                transport.name().to_uppercase(),
                if is_protected { " within ESP" } else { "" },
                if has_answer { ", with credentials," } else { "" },
            ),
            Self::Answered(status, is_registered) => {
                write!(f, "The registrar answered {status}: ")?;
                f.write_str(match (status, is_registered) {
                    (200..300, true) => "the handset is registered",
                    (200..300, false) => "that leaves the handset with no registration",
                    (401 | 407, _) => "a challenge, which the handset must answer with another REGISTER",
                    (403, _) => "the subscriber is unknown or barred, or the credentials are wrong",
                    (404, _) => "the subscriber is unknown",
                    (423, _) => "the registration that was asked for is too brief",
                    _ => "it refuses the registration",
                })
            }
            Self::Challenged { has_keys: true } => f.write_str(
                "The registrar answered 401, and security associations were made: the handset must now answer within ESP",
            ),
            Self::Challenged { has_keys: false } => f.write_str(
                "The registrar answered 401 without ck and ik, so the handset cannot have the IPsec that it asks for",
            ),
            Self::Granted => f.write_str("Mayday registered the visitor for emergencies, on the word of the PCRF"),
            Self::Deregistered => f.write_str("The operator ended the registration"),
            Self::Refused(method, status, reason) => {
                match method {
                    Method::Extension => f.write_str("A request")?,
                    _ => write!(f, "The {}", format!("{method:?}").to_uppercase())?,
                }
                match status {
                    0 => write!(f, " was dropped. {}", reason.explanation()),
                    _ => write!(f, " was refused with {status}. {}", reason.explanation()),
                }
            }
            Self::Emergency { is_registered } => write!(
                f,
                "An emergency request went to an E-CSCF, {} a registration",
                if is_registered { "within" } else { "without" }
            ),
        }
    }
}

impl History {
    pub(crate) fn user(&self) -> &[u8] {
        &self.user.0[..self.user.1.into()]
    }

    fn add(&mut self, now: Time, what: What) {
        match &mut self.steps[STEPS - 1] {
            Some(last) if last.what == what => {
                (last.at, last.count) = (now, last.count.saturating_add(1))
            }
            _ => {
                self.steps.rotate_left(1);
                self.steps[STEPS - 1] = Some(Step {
                    at: now,
                    what,
                    count: 1,
                });
            }
        }
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = Step> {
        self.steps.into_iter().flatten()
    }
}

impl Journal {
    /// Adds a step for the sender of `request`, which may be our forwarded copy of it.
    pub(crate) fn note(
        &mut self,
        keys: &Keys,
        now: Time,
        (ip, request): (IpAddr, &Message),
        what: What,
    ) -> &mut History {
        /// One that ended well gives way to one that is this much older and did not.
        const SUCCESS_AGE: u32 = 3600;
        if self.tags.is_empty() {
            self.tags = vec![[[0; 3]; WAYS]; SETS];
            self.histories = Vec::with_capacity(SETS * WAYS);
        }
        let mut user = ([0; USER_BYTES], 0);
        for (place, byte) in user.0.iter_mut().zip(sender_of(request)) {
            (*place, user.1) = (byte, user.1 + 1);
        }
        let key = keys
            .texts_key(Endpoint::udp(ip, 0), [&user.0[..user.1.into()]])
            .0;
        let (set, tag) = (key as usize % SETS, (key >> 32) as u32);
        let tags = &mut self.tags[set];
        let way = (0..WAYS)
            .min_by_key(|&way| (tags[way][0] != tag, tags[way][1]))
            .unwrap_or(0);
        let empty = || History {
            ip,
            user,
            private: None,
            challenged: None,
            steps: [None; STEPS],
        };
        let mut place = tags[way][2];
        if place == 0 {
            self.histories.push(empty());
            place = self.histories.len() as u32;
        }
        let seconds = (now.as_millis() / 1000) as u32 + 1;
        let grown = seconds + if what.is_success() { 0 } else { SUCCESS_AGE };
        // Where the tag tells, nothing waits for the history to come from memory.
        let is_other = tags[way][0] != tag;
        tags[way] = [tag, grown, place];

        let history = &mut self.histories[place as usize - 1];
        if is_other || (history.ip, history.user) != (ip, user) {
            *history = empty();
        }
        if history.private.is_none() && is_register(request) {
            history.private = private_user(request).map(|user| user_key(keys, user));
        }
        history.add(now, what);
        history
    }

    /// Adds a step to the history at `place` of [`Self::histories`], if that is still one at `ip`.
    pub(crate) fn note_at(&mut self, now: Time, (place, ip): (usize, IpAddr), what: What) {
        if let Some(history) = self.histories.get_mut(place)
            && history.ip == ip
        {
            history.add(now, what);
        }
    }

    pub(crate) fn histories(&self) -> &[History] {
        &self.histories
    }
}

fn is_register(request: &Message) -> bool {
    matches!(request.start_line(), StartLine::Request { method, .. } if method == Method::Register)
}

/// The user part of the private identity. With an ISIM, the IMSI may stand nowhere else
/// (TS 23.003 13.3).
pub(crate) fn private_user<'a>(
    request: &Message<'a>,
) -> Option<impl Iterator<Item = u8> + use<'a>> {
    Some(user_in(Credentials::of(request)?.username?))
}

/// Stands for what [`user_in`] gives.
pub(crate) fn user_key(keys: &Keys, user: impl IntoIterator<Item = u8>) -> Key {
    keys.bytes_key((), user.into_iter())
}

/// The user whom a REGISTER is about, or who sent another request.
pub(crate) fn sender_of<'a>(request: &Message<'a>) -> impl Iterator<Item = u8> + use<'a> {
    let field = match is_register(request) {
        true => HeaderName::To,
        false => HeaderName::From,
    };
    let address = NameAddr::parse(request.value(field).unwrap_or_default());
    user_in(address.map_or(&[], |address| address.uri))
}

/// The user part or number of a URI, or of what an operator types, in one spelling.
pub(crate) fn user_in(uri: &[u8]) -> impl Iterator<Item = u8> {
    let uri = uri.strip_prefix(b"<").unwrap_or(uri);
    let schemes = ["sip:", "sips:", "tel:"].into_iter();
    let scheme = schemes.filter(|scheme| {
        (uri.get(..scheme.len())).is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
    });
    let rest = &uri[scheme.map(str::len).sum()..];
    let user = rest
        .split(|byte| b"@;>".contains(byte))
        .next()
        .unwrap_or_default();
    let is_number = user.iter().all(|byte| !byte.is_ascii_alphabetic());
    let kept = unescape(user).filter(move |byte| !(is_number && b"+-.() ".contains(byte)));
    kept.map(|byte| byte.to_ascii_lowercase()).take(USER_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_with_its_handsets_and_only_to_its_bound() {
        let (mut journal, keys) = (Journal::default(), Keys::new([1; 32]));
        let text = b"REGISTER sip:a SIP/2.0\r\nTo: <sip:1@a>\r\n\r\n";
        let (request, _) = Message::parse_tolerant(text).unwrap();
        let mut note = |host: usize| {
            let ip = IpAddr::from((host as u32).to_be_bytes());
            let history = journal.note(&keys, Time::default(), (ip, &request), What::Granted);
            assert_eq!(history.ip, ip);
            let count = history.steps().map(|step| step.count).sum::<u16>();
            (count, journal.histories().len())
        };
        assert_eq!([0, 1, 0].map(&mut note), [(1, 1), (1, 2), (2, 2)]);
        for host in 2..SETS * WAYS + 1000 {
            assert!(matches!(note(host), (1, length) if length <= SETS * WAYS));
        }
    }
}
