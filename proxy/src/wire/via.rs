//! The Via values of other parties.

use mayday_sip::{Param, Via};

/// These open a stretch in which a parser takes `;` and `,` for text.
const OPENERS: [u8; 3] = *b"\"<(";

/// Whether the next hop might split this value in another way than we do, and so find a `received`
/// or a further Via that we did not, or miss ours.
pub(crate) fn is_ambiguous(via: &Via) -> bool {
    has_opener(via.params.as_bytes())
        && (via.params.clone()).any(|param| has_opener(param.raw) && !is_quoted(param))
}

fn has_opener(text: &[u8]) -> bool {
    memchr::memchr3(OPENERS[0], OPENERS[1], OPENERS[2], text).is_some()
}

/// Whether the value is one quoted string that ends at the same place with or without escapes.
fn is_quoted(param: Param) -> bool {
    let inner = param.unquoted();
    !has_opener(param.name)
        && inner.len() < param.value.len()
        && memchr::memchr2(b'"', b'\\', inner).is_none()
}
