//! The Via parameters of overload control (RFC 7339 4, 9).

use std::io::Write;
use std::time::Duration;

use mayday_sip::{HeaderName, List, Message, Param, Params, Splice, Via, parse_decimal};

use super::edit::remove_params;
use super::request::delta_seconds;
use super::text::put;
use crate::overload::{Feedback, Limit};
use crate::time::Time;

const NAMES: [&str; 4] = ["oc", "oc-algo", "oc-validity", "oc-seq"];

/// RFC 7339 4.3. It is also what we give.
const DEFAULT_VALIDITY_MS: u32 = 500;

/// Ends our Via toward the core. Kamailio 5.6 drops any message whose Via has a comma in quotes.
pub(super) fn offer(with_rate: bool) -> &'static [u8] {
    match with_rate {
        true => br#";oc;oc-algo="loss,rate""#,
        false => br#";oc;oc-algo="loss""#,
    }
}

#[inline]
pub(super) fn is_control(param: &Param) -> bool {
    NAMES.iter().any(|name| param.is(name))
}

/// Whether a client with these parameters will obey a loss percentage.
pub(super) fn takes_loss(params: &Params) -> bool {
    let has_loss =
        |offer: Param| List::new(offer.unquoted()).any(|name| name.eq_ignore_ascii_case(b"loss"));
    params.get("oc").is_some() && params.get("oc-algo").is_none_or(has_loss)
}

/// What a server has written into our Via, if it is whole and of an algorithm that we know.
pub(crate) fn feedback_in(params: Params) -> Option<Feedback> {
    let mut values = [None; NAMES.len()];
    // Some servers append their answer to our offer, so the last value counts.
    for param in params {
        if let Some(index) = NAMES.iter().position(|name| param.is(name)) {
            values[index] = Some(param.unquoted());
        }
    }
    let [amount, algorithm, validity, sequence] = values;
    // Like seconds, a number too large counts as the largest.
    let validity = validity
        .filter(|text| !text.is_empty())
        .map_or(Some(DEFAULT_VALIDITY_MS), delta_seconds)?;
    let amount = amount.and_then(delta_seconds);
    let limit = match algorithm.unwrap_or(b"loss") {
        // RFC 7339 5.7.
        _ if validity == 0 => Limit::Loss(0),
        name if name.eq_ignore_ascii_case(b"loss") => {
            Limit::Loss(amount.filter(|&percent| percent <= 100)?)
        }
        name if name.eq_ignore_ascii_case(b"rate") => Limit::Rate(amount?),
        _ => return None,
    };
    Some(Feedback {
        limit,
        validity: Duration::from_millis(validity.into()),
        sequence: sequence_of(sequence?)?,
    })
}

/// Up to 12 digits and 5 decimals, in units of the last.
fn sequence_of(text: &[u8]) -> Option<u64> {
    let mut parts = text.splitn(2, |&byte| byte == b'.');
    let (whole, decimals) = (parts.next()?, parts.next().unwrap_or(b"0"));
    let scale = 10u64.pow(5usize.checked_sub(decimals.len())? as u32);
    let whole: u64 = str::from_utf8(whole).ok()?.parse().ok()?;
    whole
        .checked_mul(100_000)?
        .checked_add(u64::from(parse_decimal(decimals)?) * scale)
}

/// Adds our loss percentage to the top Via of the response that `out` holds from `start` on.
pub(crate) fn insert_feedback(out: &mut Vec<u8>, start: usize, percent: u32, now: Time) {
    let end_of_via = || {
        let (response, _) = Message::parse_tolerant(&out[start..]).ok()?;
        let value = response.values(HeaderName::Via).next()?;
        Some(value.as_ptr_range().end.addr() - out.as_ptr().addr())
    };
    let (Some(at), length) = (end_of_via(), out.len()) else {
        return;
    };
    let validity = if percent == 0 { 0 } else { DEFAULT_VALIDITY_MS };
    put!(
        out,
        ";oc=",
        percent,
        ";oc-algo=\"loss\";oc-validity=",
        validity
    );
    // Writing to a vector cannot fail.
    _ = write!(
        out,
        ";oc-seq={}.{:03}",
        now.as_millis() / 1000,
        now.as_millis() % 1000
    );
    let added = out.len() - length;
    out[at..].rotate_right(added);
}

/// Removes the parameters from a list of Via values, since they hold for one hop (RFC 7339 5.4, 5.6).
#[inline]
pub(super) fn remove_control(splice: &mut Splice, values: &[u8]) {
    let starts_so = |at: usize| {
        matches!(
            values[at + 1..].trim_ascii_start(),
            [b'o' | b'O', b'c' | b'C', ..]
        )
    };
    if memchr::memchr_iter(b';', values).any(starts_so) {
        for via in List::new(values).flat_map(Via::parse) {
            remove_params(splice, via.params, &NAMES);
        }
    }
}
