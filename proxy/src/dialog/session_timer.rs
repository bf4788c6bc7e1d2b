//! Session timers, as a proxy takes part in them (RFC 4028 8).

use std::num::NonZeroU16;
use std::time::Duration;

use mayday_sip::{HeaderName, Message, Method, Params};

use crate::config::SessionTimers;
use crate::metrics::Reason;
use crate::wire::request::{Request, delta_seconds};
use crate::wire::text::{Text, put};

/// Session-Expires and Min-SE, as they go on in a request for which we demand a timer.
#[derive(Clone, Copy)]
pub(crate) struct Demand<'a> {
    seconds: u32,
    /// The caller's, since `refresher` is not a proxy's to change.
    params: &'a [u8],
    min_se: Option<u32>,
    caller_has_timers: bool,
}

/// The interval at which the caller must refresh if the callee knows no timers (RFC 4028 8.2).
#[derive(Clone, Copy)]
pub(crate) struct Fallback(pub(super) NonZeroU16);

impl<'a> Demand<'a> {
    /// RFC 4028 8.1. `None` leaves the request as it is, as every emergency request is left.
    #[inline]
    pub(crate) fn of(
        policy: Option<SessionTimers>,
        request: &Request<'a>,
        emergency: bool,
    ) -> Result<Option<Self>, Reason> {
        match (policy, request.method) {
            (Some(policy), Method::Invite | Method::Update) if !emergency => {
                Self::new(policy, request.message).map(Some)
            }
            _ => Ok(None),
        }
    }

    fn new(policy: SessionTimers, request: &Message<'a>) -> Result<Self, Reason> {
        let caller_has_timers = [HeaderName::Supported, HeaderName::Require]
            .into_iter()
            .any(|name| (request.values(name)).any(|tag| tag.eq_ignore_ascii_case(b"timer")));
        let asked = interval(request, HeaderName::SessionExpires);
        let mut min_se = interval(request, HeaderName::MinSe).map(|(seconds, _)| seconds);
        if asked.is_some_and(|(seconds, _)| seconds < policy.min_se) {
            if caller_has_timers {
                return Err(Reason::SessionTooShort);
            }
            min_se = min_se.max(Some(policy.min_se));
        }
        let (seconds, params) = asked.unwrap_or((policy.expires, b""));
        Ok(Self {
            seconds: seconds.min(policy.expires).max(min_se.unwrap_or(0)),
            params,
            min_se,
            caller_has_timers,
        })
    }

    pub(crate) fn fallback(self) -> Option<Fallback> {
        let seconds = NonZeroU16::new(self.seconds.try_into().ok()?)?;
        self.caller_has_timers.then_some(Fallback(seconds))
    }
}

impl Text for Demand<'_> {
    fn put(self, out: &mut Vec<u8>) {
        put!(out, "Session-Expires: ", self.seconds, self.params, "\r\n");
        if let Some(min_se) = self.min_se {
            put!(out, "Min-SE: ", min_se, "\r\n");
        }
    }
}

impl Fallback {
    /// Whether `response` needs our fields.
    pub(crate) fn applies_to(response: &Message, status: u16) -> bool {
        (200..300).contains(&status) && response.header(HeaderName::SessionExpires).is_none()
    }
}

impl Text for Fallback {
    fn put(self, out: &mut Vec<u8>) {
        let rest = ";refresher=uac\r\nRequire: timer\r\n";
        put!(out, "Session-Expires: ", self.0.get(), rest);
    }
}

/// How long the session lasts after this 2xx to INVITE or UPDATE, if it has a timer.
#[inline]
pub(super) fn negotiated(ok: &Message, fallback: Option<Fallback>) -> Option<Duration> {
    let seconds = match ok.header(HeaderName::SessionExpires) {
        Some(_) => interval(ok, HeaderName::SessionExpires)?.0,
        None => fallback?.0.get().into(),
    };
    (seconds > 0).then(|| Duration::from_secs(seconds.into()))
}

/// The seconds in a field, and its parameters.
fn interval<'a>(message: &Message<'a>, name: HeaderName) -> Option<(u32, &'a [u8])> {
    let (seconds, params) = Params::split(message.value(name)?);
    Some((delta_seconds(seconds)?, params.as_bytes()))
}
