//! The Via values of other parties.

use mayday_sip::{HeaderName, Message, Param, Splice};

use super::request::TopVia;

/// These open a stretch in which a parser takes `;` and `,` for text.
const OPENERS: [u8; 3] = *b"\"<(";

/// Whether the next hop might split this value in another way than we do, and so find a `received`
/// or a further Via that we did not, or miss ours.
pub(crate) fn is_ambiguous(top: &TopVia) -> bool {
    has_opener(top.via.params.as_bytes())
        && (top.via.params.clone()).any(|param| has_opener(param.raw) && !is_quoted(param))
}

/// Writes `request` without the parameters of its top Via that have an opener.
pub(crate) fn write_unambiguous(out: &mut Vec<u8>, request: &Message) -> Option<()> {
    let mut rest = request.value(HeaderName::Via)?;
    let mut splice = Splice::new(request.as_bytes(), out);
    while let Some(start) = memchr::memchr(b';', rest) {
        let length =
            memchr::memchr(b';', &rest[start + 1..]).map_or(rest.len() - start, |at| at + 1);
        let param;
        (param, rest) = rest[start..].split_at(length);
        if has_opener(param) {
            splice.remove(param);
        }
    }
    splice.finish();
    Some(())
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
