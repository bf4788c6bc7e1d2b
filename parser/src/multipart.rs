//! Media types and multipart bodies (RFC 2046 5.1, RFC 5621).

use memchr::memchr;

use crate::header::{Extent, split_name};
use crate::scan::strip_prefix_ignore_case;
use crate::{HeaderName, Params};

/// The value of Content-Type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaType<'a> {
    essence: &'a [u8],
    params: Params<'a>,
}

impl<'a> MediaType<'a> {
    /// Splits the value into `type/subtype` and parameters.
    pub fn new(value: &'a [u8]) -> Self {
        let (essence, params) = Params::split(value);
        Self { essence, params }
    }

    /// Whether this is `essence`, such as `application/sdp`, in any case.
    pub fn is(&self, essence: &str) -> bool {
        let written = self
            .essence
            .iter()
            .filter(|byte| !byte.is_ascii_whitespace());
        let expected = essence.bytes().map(|byte| byte.to_ascii_lowercase());
        written.map(u8::to_ascii_lowercase).eq(expected)
    }

    /// The parts of `body`, if this is a multipart type with a boundary.
    pub fn parts(&self, body: &'a [u8]) -> Option<Multipart<'a>> {
        strip_prefix_ignore_case(self.essence, b"multipart")?;
        let boundary = self.params.get("boundary")?.unquoted();
        let mut parts = Multipart {
            boundary,
            rest: Some(body),
        };
        parts.take_to_delimiter();
        (!boundary.is_empty()).then_some(parts)
    }
}

/// The parts of a multipart body. A part that no delimiter closes reaches to the end.
#[derive(Clone, Debug)]
pub struct Multipart<'a> {
    boundary: &'a [u8],
    /// Starts at the beginning of a line; `None` after the close delimiter.
    rest: Option<&'a [u8]>,
}

/// One part of a multipart body.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Part<'a> {
    /// The part's Content-Type.
    pub media_type: Option<MediaType<'a>>,
    /// The part's content, which may be binary.
    pub body: &'a [u8],
}

impl<'a> Multipart<'a> {
    fn take_to_delimiter(&mut self) -> Option<&'a [u8]> {
        let text = self.rest.take()?;
        let mut at = 0;
        while at < text.len() {
            let end = memchr(b'\n', &text[at..]).map_or(text.len(), |found| at + found + 1);
            let after = text[at..end].strip_prefix(b"--");
            let after = after.and_then(|line| line.strip_prefix(self.boundary));
            if let Some(after @ (b"" | b"--")) = after.map(<[u8]>::trim_ascii_end) {
                self.rest = after.is_empty().then_some(&text[end..]);
                // The line end before a delimiter belongs to the delimiter.
                let content = text[..at].strip_suffix(b"\n").unwrap_or(&text[..at]);
                return Some(content.strip_suffix(b"\r").unwrap_or(content));
            }
            at = end;
        }
        (!text.is_empty()).then_some(text)
    }
}

impl<'a> Iterator for Multipart<'a> {
    type Item = Part<'a>;

    fn next(&mut self) -> Option<Part<'a>> {
        let mut rest = self.take_to_delimiter()?;
        let mut media_type = None;
        loop {
            if let [b'\r', b'\n', body @ ..] | [b'\n', body @ ..] | body @ [] = rest {
                return Some(Part { media_type, body });
            }
            let (field, more) =
                rest.split_at(Extent::of(rest).map_or(rest.len(), |field| field.len));
            if let Some((name, value)) = split_name(field)
                && HeaderName::from_token(name) == HeaderName::ContentType
            {
                media_type = Some(MediaType::new(value));
            }
            rest = more;
        }
    }
}
