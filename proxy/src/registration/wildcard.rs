//! Wildcarded public user identities, such as `sip:desk![0-9]+!@example.net` (TS 23.003 13.4A, 13.5).

use mayday_sip::{Uri, unescape};
use regex_lite::RegexBuilder;

use super::identities::digits;

/// These two bound the work of one match.
const MAX_USER_BYTES: usize = 128;
const MAX_COMPILED_BYTES: usize = 16 << 10;

/// The text before, between and after the outermost exclamation marks.
fn parts(uri: &[u8]) -> Option<[&[u8]; 3]> {
    let (first, last) = (memchr::memchr(b'!', uri)?, memchr::memrchr(b'!', uri)?);
    Some([&uri[..first], uri.get(first + 1..last)?, &uri[last + 1..]])
}

pub(super) fn is_wildcarded(uri: &[u8]) -> bool {
    parts(uri).is_some()
}

/// The URI to assert, if `wanted` is within `wildcarded`. Only the part that the expression
/// matches comes from `wanted`, and that is plain text.
pub(super) fn instance(wildcarded: &[u8], wanted: &[u8]) -> Option<Vec<u8>> {
    let [before, expression, after] = parts(wildcarded)?;
    let pattern = [before, b"!", after].concat();
    let (pattern, wanted) = (Uri::parse(&pattern).ok()?, Uri::parse(wanted).ok()?);
    let (frame, user): (Vec<u8>, Vec<u8>) = match (digits(&pattern), &pattern, &wanted) {
        (Some(frame), ..) => (frame.collect(), digits(&wanted)?.collect()),
        (None, Uri::Sip(pattern), Uri::Sip(wanted))
            if pattern.host.eq_ignore_ascii_case(wanted.host) =>
        {
            (
                unescape(pattern.user).collect(),
                unescape(wanted.user).collect(),
            )
        }
        _ => return None,
    };
    let (prefix, suffix) = frame.split_at(memchr::memchr(b'!', &frame)?);
    let middle = user.strip_prefix(prefix)?.strip_suffix(&suffix[1..])?;
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.~+".contains(byte);
    if user.len() > MAX_USER_BYTES || !middle.iter().all(is_plain) {
        return None;
    }
    let expression = String::from_utf8(unescape(expression).collect()).ok()?;
    let whole = RegexBuilder::new(&format!("^(?:{expression})$"))
        .size_limit(MAX_COMPILED_BYTES)
        .build();
    (whole.ok()?.is_match(str::from_utf8(middle).ok()?)).then(|| [before, middle, after].concat())
}
