//! The parameters of challenges and credentials (RFC 3261 25.1, TS 24.229 7.2A.1, 7.2A.2).

use mayday_esp::SessionKeys;
use mayday_sip::{Header, HeaderName, List, Message, Param, Splice};

use crate::wire::edit::retain_in_list;
use crate::wire::text::put;

/// What the Authorization fields of a REGISTER claim.
#[derive(Default)]
pub(crate) struct Credentials<'a> {
    /// The private user identity.
    pub(crate) username: Option<&'a [u8]>,
    pub(crate) answers_challenge: bool,
    /// The USIM has refused the challenge, and asks for another (RFC 3310 3.4).
    pub(crate) resynchronises: bool,
}

impl<'a> Credentials<'a> {
    /// `None` when they name several users: the registrar might then authenticate one while we
    /// bound another.
    pub(crate) fn of(message: &Message<'a>) -> Option<Self> {
        let mut credentials = Self::default();
        for header in message.headers_named(HeaderName::Authorization) {
            for param in List::new(parameters(header.value())).map(Param::new) {
                let value = param.unquoted();
                if param.is("username") && *credentials.username.get_or_insert(value) != value {
                    return None;
                }
                credentials.answers_challenge |= param.is("response") && !value.is_empty();
                credentials.resynchronises |= param.is("auts");
            }
        }
        Some(credentials)
    }
}

/// CK and IK, from the first challenge that has both (TS 24.229 7.2A.1).
pub(crate) fn session_keys(response: &Message) -> Option<SessionKeys> {
    let mut challenges = response.headers_named(HeaderName::WwwAuthenticate);
    challenges.find_map(|header| {
        let params = || List::new(parameters(header.value())).map(Param::new);
        let key = |name| Some(params().find(|param| param.is(name))?.unquoted());
        SessionKeys::from_hex(key("ck")?, key("ik")?)
    })
}

/// Removes the session keys from a challenge (TS 24.229 5.2.2.2).
pub(super) fn remove_keys(splice: &mut Splice, header: Header) {
    retain_in_list(splice, parameters(header.value()), |item| {
        !holds(item, "ck") && !holds(item, "ik")
    });
}

/// Replaces whatever the handset said of `integrity-protected` by our finding (TS 24.229 5.2.2.1).
pub(super) fn mark_integrity(splice: &mut Splice, header: Header, finding: Option<&str>) {
    // What is added to an empty value would land on the next line.
    if header.value().is_empty() {
        return splice.remove(header.line);
    }
    let list = parameters(header.value());
    let any_kept = retain_in_list(splice, list, |item| !holds(item, "integrity-protected"));
    if let Some(finding) = finding {
        let separator = if any_kept { "," } else { " " };
        put!(
            splice.after(list),
            separator,
            "integrity-protected=\"",
            finding,
            "\""
        );
    }
}

/// What follows the scheme. Authentication-Info has none.
fn parameters(value: &[u8]) -> &[u8] {
    let end = value
        .iter()
        .position(|&byte| byte.is_ascii_whitespace() || b"=,".contains(&byte));
    let rest = value[end.unwrap_or(value.len())..].trim_ascii_start();
    if rest.starts_with(b"=") { value } else { rest }
}

/// Whether `item` is the parameter `name`, or is so ill-formed that a receiver might find it there.
fn holds(item: &[u8], name: &str) -> bool {
    let param = Param::new(item);
    let plain = |text: &[u8]| !text.iter().any(|byte| b"\",;= \t".contains(byte));
    let quoted = param.unquoted().len() < param.value.len() && !param.unquoted().contains(&b'"');
    if plain(param.name) && (quoted || plain(param.value)) {
        return param.is(name);
    }
    // A nonce without quotes may have the same letters, but only a name stands before `=`.
    let is_mark = |byte: &u8| !byte.is_ascii_alphanumeric() && *byte != b'-';
    let mut heads = item.rsplit(|&byte| byte == b'=').skip(1);
    heads.any(|head| {
        let last = head.rsplit(is_mark).find(|word| !word.is_empty());
        last.is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    })
}
