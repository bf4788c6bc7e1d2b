//! Removes parts of a header field, leaving the rest of it as written.

use mayday_sip::{Header, List, Params, Splice};

/// Keeps the values that pass the test, and the field only if one does.
pub(crate) fn retain_values(splice: &mut Splice, header: Header, keep: impl Fn(&[u8]) -> bool) {
    let list = header.value();
    if keep(list) && memchr::memchr(b',', list).is_none() {
        return;
    }
    if List::new(list).any(&keep) {
        retain_in_list(splice, list, keep);
    } else {
        splice.remove(header.line);
    }
}

/// Keeps the items of a comma-separated list that pass the test. Tells whether any did.
pub(crate) fn retain_in_list(
    splice: &mut Splice,
    list: &[u8],
    keep: impl Fn(&[u8]) -> bool,
) -> bool {
    if List::new(list).all(&keep) {
        return !list.is_empty();
    }
    let out = splice.replace(list);
    let mut separator: &[u8] = b"";
    for item in List::new(list).filter(|item| keep(item)) {
        out.extend_from_slice(std::mem::replace(&mut separator, b", "));
        out.extend_from_slice(item);
    }
    !separator.is_empty()
}

/// Removes the first value, and the field if that was all of it. Returns the values that are left.
pub(crate) fn remove_first_value<'a>(splice: &mut Splice, header: Header<'a>) -> &'a [u8] {
    let value = header.value();
    let rest = after_first_value(value);
    match rest.len() {
        0 => splice.remove(header.line),
        rest => splice.remove(&value[..value.len() - rest]),
    }
    rest
}

pub(crate) fn after_first_value(values: &[u8]) -> &[u8] {
    let mut list = List::new(values);
    list.next();
    list.rest()
}

pub(crate) fn remove_params(splice: &mut Splice, params: Params, names: &[&str]) {
    for param in params.filter(|param| names.iter().any(|name| param.is(name))) {
        splice.remove(param.raw);
    }
}
