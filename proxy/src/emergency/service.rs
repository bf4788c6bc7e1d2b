//! Emergency service URNs (RFC 5031).

use crate::wire::text::{Text, put};

const PREFIX: &[u8] = b"urn:service:";

/// RFC 5031 4.2, RFC 8147 14.2, TS 24.229 7.11.
const REGISTERED: &str = "sos.ambulance sos.animal-control sos.country-specific sos.ecall sos.fire \
    sos.gas sos.marine sos.mountain sos.physician sos.poison sos.police";

/// The labels of a service URN whose first label is `sos`, in any case.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Service<'a>(&'a [u8]);

impl<'a> Service<'a> {
    pub(crate) const SOS: Self = Self(b"sos");

    /// A service from the configuration, which has checked it.
    pub(crate) fn configured(labels: &'a str) -> Self {
        Self(labels.as_bytes())
    }

    /// The emergency service that `uri` plainly asks for, however it is built. Labels count as far
    /// as they are well formed, since fewer labels still name a service (RFC 5031 3).
    pub(crate) fn from_urn(uri: &'a [u8]) -> Option<Self> {
        let (uri, schemes) = (unwrapped(uri), ["sip:", "sips:", "tel:"]);
        let user = schemes.iter().find_map(|scheme| after(uri, scheme));
        let text = user.map_or(uri, unwrapped);
        // Nearly every other URI is told by this letter.
        if user.is_some() && !matches!(text.first()?, b'u' | b'U' | b's' | b'S') {
            return None;
        }
        let name = (text.strip_prefix(PREFIX))
            .filter(|name| name.starts_with(Self::SOS.0))
            .or_else(|| after_namespace(text, user.is_some()))
            .unwrap_or(text);
        let (is_bare, rest) = (name.len() == text.len(), after(name, "sos")?);
        let is_dotted = matches!(rest, [] | [b'.', b'a'..=b'z' | b'A'..=b'Z', ..]);
        if !is_bare
            && !is_dotted
            && let Some(meant) = registered(after_separators(rest))
        {
            return Some(meant);
        }
        let ends = |byte: &u8| b";?#@:>\",/".contains(byte) || (b"%_".contains(byte) && !is_bare);
        let name = name.split(ends).next()?;
        let mut labels = name.split(|&byte| byte == b'.');
        if !labels.next()?.eq_ignore_ascii_case(Self::SOS.0) {
            return None;
        }
        // `sip:sos.smith@example.net` is somebody's name.
        if is_bare && (labels.clone().next()).is_some_and(|label| registered(label).is_none()) {
            return None;
        }
        let well_formed = |label: &&[u8]| {
            !label.is_empty()
                && label
                    .iter()
                    .all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let sub_services: usize = labels
            .take_while(well_formed)
            .map(|label| 1 + label.len())
            .sum();
        Some(Self(&name[..Self::SOS.0.len() + sub_services]))
    }

    /// As Service-URN has it (TS 29.214 5.3.23).
    pub(crate) fn label(self) -> Box<[u8]> {
        self.0.to_ascii_lowercase().into()
    }

    /// Whether this is `other` or one of its sub-services.
    pub(crate) fn is_within(self, other: Service) -> bool {
        match self.0.split_at_checked(other.0.len()) {
            Some((head, [] | [b'.', ..])) => head.eq_ignore_ascii_case(other.0),
            _ => false,
        }
    }

    /// The most specific of `known` that this service is within, or else plain `sos`.
    pub(crate) fn shortened_to(self, known: impl Iterator<Item = Self>) -> Self {
        let within = known.filter(|&known| self.is_within(known));
        within
            .max_by_key(|known| known.0.len())
            .unwrap_or(Self::SOS)
    }
}

/// Whether `uri` asks for a test of an emergency service, which is no emergency (RFC 6881 15).
#[inline]
pub(crate) fn is_test(uri: &[u8]) -> bool {
    matches!(
        after(uri, "urn:service:test.sos"),
        Some([] | [b'.' | b';', ..])
    )
}

/// The `sos` that follows `urn:service:`, where either word may be missing, misspelt or repeated.
/// Others may stand between them, as in `urn:nena:service:`. With `is_user` the text may well be
/// somebody's name, and has to start more plainly.
fn after_namespace(mut text: &[u8], is_user: bool) -> Option<&[u8]> {
    const MOST_WORDS: usize = 4;
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let mut follows_urn = false;
    for index in 0..MOST_WORDS {
        let letters = text.iter().take_while(|byte| byte.is_ascii_alphanumeric());
        let length = match after(text, "servicesos") {
            Some(_) => "service".len(),
            None => letters.count(),
        };
        let (word, rest) = text.split_at(length);
        let starts_plainly = is(word, "urn")
            || (after(word, "service").is_some() && matches!(rest, [b':' | b'%' | b'/', ..]));
        if is(word, "test") || is(word, "sos") || (is_user && index == 0 && !starts_plainly) {
            return None;
        }
        text = after_separators(rest);
        let is_service = (word.windows(3)).any(|part| is(part, "erv") || is(part, "vic"))
            || (follows_urn && after(word, "s").is_some());
        follows_urn = is(word, "urn");
        if (is_service || follows_urn) && after(text, "sos").is_some() {
            return Some(text);
        }
    }
    None
}

/// What follows any colons and dots, which may be escaped, and marks that stand for them.
fn after_separators(mut text: &[u8]) -> &[u8] {
    let marks = [":", ".", "/", ";", "-", "_", "%3a", "%2e", "%20"];
    while let Some(rest) = marks.iter().find_map(|mark| after(text, mark)) {
        text = rest;
    }
    text
}

/// The registered service whose second label starts `text`.
fn registered(text: &[u8]) -> Option<Service<'static>> {
    REGISTERED
        .split(' ')
        .map(Service::configured)
        .find(|known| {
            let label = &known.0["sos.".len()..];
            text.split_at_checked(label.len()).is_some_and(|(head, rest)| {
            head.eq_ignore_ascii_case(label)
                && !matches!(rest, [next, ..] if next.is_ascii_alphanumeric() || *next == b'-')
        })
        })
}

/// Without the brackets or quotes that some put around a URI.
fn unwrapped(uri: &[u8]) -> &[u8] {
    match uri {
        [b'<' | b'"', inner @ ..] => inner,
        _ => uri,
    }
}

/// What follows `prefix`, which may be in any case.
#[inline]
pub(super) fn after<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

/// The URN, in lower case.
impl Text for Service<'_> {
    fn put(self, out: &mut Vec<u8>) {
        put!(out, PREFIX);
        out.extend(self.0.iter().map(u8::to_ascii_lowercase));
    }
}
