//! A whole message: start line, header fields and body (RFC 3261 7).

use std::io::Write;
use std::ops::ControlFlow::{self, Break, Continue};

use crate::scan::{offset_in, parse_decimal, split_token, trim};
use crate::vector::find;
use crate::{ErrorKind, HeaderName, HeaderSet, List, ParseError, StartLine};

/// The longest message, body included.
pub const MAX_MESSAGE_BYTES: usize = 65_535;

/// The most header fields in a message. A folded field counts once.
pub const MAX_HEADERS: usize = 255;

/// A message split into its parts, which borrow from the input.
#[derive(Clone, Debug)]
pub struct Message<'a> {
    bytes: &'a [u8],
    start_line: StartLine<'a>,
    body: &'a [u8],
    present: HeaderSet,
    repeated: HeaderSet,
    canonical: bool,
    count: usize,
    /// For each name that is present, the range of `fields` in which it occurs.
    spans: [(u8, u8); HeaderName::COUNT],
    /// One more than `count`: a field ends where the next one starts.
    fields: [Field; MAX_HEADERS + 1],
}

#[derive(Clone, Copy, Debug)]
struct Field {
    start: u16,
    /// From `start` to after the colon; `u8::MAX` if it is that far or further.
    value_offset: u8,
    name: HeaderName,
}

/// One header field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    /// Which field it is.
    pub name: HeaderName,
    /// The whole field, with its name, continuation lines and line end.
    pub line: &'a [u8],
    after_colon: &'a [u8],
}

impl<'a> Header<'a> {
    /// The name as written; empty for a malformed line.
    #[inline]
    pub fn token(&self) -> &'a [u8] {
        match &self.line[..self.line.len() - self.after_colon.len()] {
            [token @ .., b':'] => token.trim_ascii_end(),
            empty => empty,
        }
    }

    /// The value, without the white space around it. Folds inside it remain.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        match self.after_colon {
            [b' ', value @ .., b'\r', b'\n'] => trim(value),
            // The end first, so that an empty value lies before the line end, where an edit belongs.
            other => other.trim_ascii_end().trim_ascii_start(),
        }
    }
}

impl<'a> Message<'a> {
    /// Parses a datagram, or one frame of a stream.
    ///
    /// Line ends before the message and bytes past its Content-Length are left out
    /// (RFC 3261 7.5, 18.3). A bare LF is taken as a line end.
    #[inline]
    pub fn parse(input: &'a [u8]) -> Result<Self, ParseError> {
        match Self::parse_tolerant(input)? {
            (message, None) => Ok(message),
            (_, Some(flaw)) => Err(flaw),
        }
    }

    /// Like [`parse`](Self::parse), but reads on past a fault, so that the message can be answered
    /// or [repaired](Self::write_canonical). Fails only when the start line is beyond use.
    ///
    /// The fault that comes with the message is a broken limit if there is one, else the first.
    #[inline]
    pub fn parse_tolerant(input: &'a [u8]) -> Result<(Self, Option<ParseError>), ParseError> {
        let start = input.iter().position(|byte| !b"\r\n".contains(byte));
        let start = start.ok_or(ErrorKind::Empty.at(0))?;
        let in_input = |error: ParseError| error.kind.at(start + error.offset);
        let whole = &input[start..];
        let bytes = &whole[..whole.len().min(MAX_MESSAGE_BYTES)];

        let line_end = find(*b"\n", bytes).ok_or(ErrorKind::StartLine.at(start))?;
        let line = bytes[..line_end].strip_suffix(b"\r");
        let (start_line, mut flaw) =
            StartLine::parse(line.unwrap_or(&bytes[..line_end])).map_err(in_input)?;
        let mut message = Self {
            bytes,
            start_line,
            body: &bytes[bytes.len()..],
            present: HeaderSet::default(),
            repeated: HeaderSet::default(),
            canonical: line.is_some(),
            count: 0,
            spans: [(0, 0); HeaderName::COUNT],
            fields: [Field {
                start: 0,
                value_offset: 0,
                name: HeaderName::Other,
            }; MAX_HEADERS + 1],
        };
        if let Some(body_start) = message.split_fields(line_end + 1, &mut flaw) {
            let fault = message.take_body(body_start).err();
            flaw = flaw.or(fault);
        }
        if whole.len() > MAX_MESSAGE_BYTES {
            flaw = Some(ErrorKind::TooLong.at(MAX_MESSAGE_BYTES));
        }
        message.canonical &= flaw.is_none();
        Ok((message, flaw.map(in_input)))
    }

    /// Returns where the body starts, if the header fields end as they should.
    #[inline(never)]
    fn split_fields(&mut self, mut at: usize, flaw: &mut Option<ParseError>) -> Option<usize> {
        // In locals, so that they stay in registers.
        let (mut count, mut present, mut repeated) =
            (0u8, HeaderSet::default(), HeaderSet::default());
        let body_start = loop {
            let rest = &self.bytes[at..];
            if rest.starts_with(b"\r\n") {
                break Some(at + 2);
            }
            let room = usize::from(count) < MAX_HEADERS;
            let (name, value_offset, len) = match plain_field(rest) {
                Some(field) if room => field,
                _ => match self.unusual_field(at, room, flaw) {
                    Continue(field) => field,
                    Break(body_start) => break body_start,
                },
            };
            let value_offset = value_offset.try_into().unwrap_or(u8::MAX);
            self.fields[usize::from(count)] = Field {
                start: at as u16,
                value_offset,
                name,
            };
            let span = &mut self.spans[name as usize];
            if present.contains(name) {
                repeated = repeated.with(name);
            } else {
                span.0 = count;
            }
            present = present.with(name);
            count += 1;
            span.1 = count;
            at += len;
        };
        self.fields[usize::from(count)].start = at as u16;
        (self.count, self.present, self.repeated) = (count.into(), present, repeated);
        body_start
    }

    /// Reads any field as [`plain_field`] does, or else tells how the fields end.
    #[cold]
    fn unusual_field(
        &mut self,
        at: usize,
        room: bool,
        flaw: &mut Option<ParseError>,
    ) -> ControlFlow<Option<usize>, (HeaderName, usize, usize)> {
        let rest = &self.bytes[at..];
        if rest.starts_with(b"\n") {
            self.canonical = false;
            return Break(Some(at + 1));
        }
        if !room {
            *flaw = Some(ErrorKind::TooManyHeaders.at(at));
            return Break(None);
        }
        let Some(extent) = Extent::of(rest) else {
            flaw.get_or_insert(ErrorKind::Unterminated.at(self.bytes.len()));
            return Break(None);
        };
        self.canonical &= !extent.bare_lf;
        Continue(match split_name(rest) {
            Some((token, value)) if !extent.stray_cr => (
                HeaderName::from_token(token),
                offset_in(rest, value),
                extent.len,
            ),
            _ => {
                flaw.get_or_insert(ErrorKind::Header.at(at));
                (HeaderName::Malformed, 0, extent.len)
            }
        })
    }

    /// Without a usable Content-Length the body is the rest of the input (RFC 3261 18.3).
    fn take_body(&mut self, start: usize) -> Result<(), ParseError> {
        self.body = &self.bytes[start..];
        let mut length = None;
        for header in self.headers_named(HeaderName::ContentLength) {
            let value = header.value();
            length = agreed_length(length, value, offset_in(self.bytes, value))?;
        }
        let Some(length) = length else {
            self.canonical = false;
            return Ok(());
        };
        let short = ErrorKind::ShortBody.at(self.bytes.len());
        self.body = self.body.get(..length).ok_or(short)?;
        self.bytes = &self.bytes[..start + length];
        Ok(())
    }

    /// The message, from its start line to the end of its body.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The Request-Line or Status-Line.
    pub fn start_line(&self) -> StartLine<'a> {
        self.start_line
    }

    /// The body, which may be empty or binary.
    pub fn body(&self) -> &'a [u8] {
        self.body
    }

    /// All header fields as one slice, without the empty line that follows them.
    #[inline]
    pub fn header_block(&self) -> &'a [u8] {
        &self.bytes[usize::from(self.fields[0].start)..usize::from(self.fields[self.count].start)]
    }

    /// The names that occur.
    pub fn present(&self) -> HeaderSet {
        self.present
    }

    /// The names that occur in more than one field.
    pub fn repeated(&self) -> HeaderSet {
        self.repeated
    }

    /// Every header field, in order.
    #[inline]
    pub fn headers(&self) -> impl ExactSizeIterator<Item = Header<'a>> + Clone {
        (0..self.count).map(|index| self.header_at(index))
    }

    /// The fields whose name is in `names`, in order.
    #[inline]
    pub fn headers_in(&self, names: HeaderSet) -> impl Iterator<Item = Header<'a>> {
        (0..self.count)
            .filter(move |&index| names.contains(self.fields[index].name))
            .map(|index| self.header_at(index))
    }

    /// The fields called `name`, in order.
    #[inline]
    pub fn headers_named(
        &self,
        name: HeaderName,
    ) -> impl DoubleEndedIterator<Item = Header<'a>> + Clone {
        let (first, end) = self.spans[name as usize];
        (usize::from(first)..usize::from(end))
            .filter(move |&index| self.fields[index].name == name)
            .map(|index| self.header_at(index))
    }

    /// The first field called `name`.
    #[inline]
    pub fn header(&self, name: HeaderName) -> Option<Header<'a>> {
        let first = usize::from(self.spans[name as usize].0);
        self.present.contains(name).then(|| self.header_at(first))
    }

    /// The value of the first field called `name`.
    #[inline]
    pub fn value(&self, name: HeaderName) -> Option<&'a [u8]> {
        self.header(name).map(|header| header.value())
    }

    /// The comma-separated values of all fields called `name`, in order (RFC 3261 7.3.1).
    #[inline]
    pub fn values(&self, name: HeaderName) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.headers_named(name)
            .flat_map(|header| List::new(header.value()))
    }

    #[inline]
    fn header_at(&self, index: usize) -> Header<'a> {
        let field = self.fields[index];
        let end = usize::from(self.fields[index + 1].start);
        let line = &self.bytes[usize::from(field.start)..end];
        let after_colon = match field.value_offset {
            u8::MAX => after_distant_colon(line),
            offset => &line[usize::from(offset)..],
        };
        Header {
            name: field.name,
            line,
            after_colon,
        }
    }

    /// Whether the message has no fault, ends every line with CRLF, and has a Content-Length, so
    /// that any receiver on any transport splits it as this parser did.
    pub fn is_canonical(&self) -> bool {
        self.canonical
    }

    /// Appends a copy with a tidy start line, CRLF line ends, a true Content-Length, and no
    /// malformed lines. The body stays as it is.
    pub fn write_canonical(&self, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail.
        match self.start_line {
            StartLine::Request { token, uri, .. } => {
                out.extend_from_slice(token);
                out.push(b' ');
                out.extend(uri.iter().filter(|&&byte| byte > b' '));
                out.extend_from_slice(b" SIP/2.0");
            }
            StartLine::Response { status, reason } => {
                let _ = write!(out, "SIP/2.0 {status} ");
                out.extend_from_slice(reason);
            }
        }
        out.extend_from_slice(b"\r\n");
        let left_out = HeaderSet::of(&[HeaderName::Malformed, HeaderName::ContentLength]);
        for header in self
            .headers()
            .filter(|header| !left_out.contains(header.name))
        {
            for line in header.line[..header.line.len() - 1].split(|&byte| byte == b'\n') {
                out.extend_from_slice(line.strip_suffix(b"\r").unwrap_or(line));
                out.extend_from_slice(b"\r\n");
            }
        }
        let _ = write!(out, "Content-Length: {}\r\n\r\n", self.body.len());
        out.extend_from_slice(self.body);
    }
}

/// How far a header field reaches, continuation lines included.
pub(crate) struct Extent {
    pub(crate) len: usize,
    bare_lf: bool,
    /// Another parser might end the line there, and see a header field that we did not.
    stray_cr: bool,
}

impl Extent {
    pub(crate) fn of(bytes: &[u8]) -> Option<Self> {
        let mut extent = Self {
            len: 0,
            bare_lf: false,
            stray_cr: false,
        };
        loop {
            extent.len += find(*b"\r\n", &bytes[extent.len..])?;
            match bytes[extent.len..] {
                [b'\r', b'\n', ..] => extent.len += 2,
                [b'\n', ..] => {
                    extent.bare_lf = true;
                    extent.len += 1;
                }
                _ => {
                    extent.stray_cr = true;
                    extent.len += 1;
                    continue;
                }
            }
            if !matches!(bytes.get(extent.len), Some(b' ' | b'\t')) {
                return Some(extent);
            }
        }
    }
}

/// The name, the offset after the colon, and the length of a field of the usual kind: one line
/// that ends in CRLF, with no space before its colon.
#[inline(always)]
fn plain_field(bytes: &[u8]) -> Option<(HeaderName, usize, usize)> {
    let head = *bytes.first_chunk()?;
    let colon = find(*b":", &head).or_else(|| find(*b":", bytes.first_chunk::<48>()?))?;
    let token = &bytes[..colon];
    let name = HeaderName::look_up(token, head);
    // A known name needs no test of its characters.
    if name == HeaderName::Other && (token.is_empty() || !split_token(token).1.is_empty()) {
        return None;
    }
    let end = find(*b"\r\n", bytes)?;
    match *bytes[end..].first_chunk()? {
        [b'\r', b'\n', next] if next != b' ' && next != b'\t' => Some((name, colon + 1, end + 2)),
        _ => None,
    }
}

#[cold]
fn after_distant_colon(line: &[u8]) -> &[u8] {
    split_name(line).map_or(line, |(_, value)| value)
}

/// The name of the field that `bytes` starts with, and all that follows its colon.
#[inline]
pub(crate) fn split_name(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (token, mut rest) = split_token(bytes);
    loop {
        match rest {
            [b':', value @ ..] if !token.is_empty() => return Some((token, value)),
            [b' ' | b'\t', more @ ..] => rest = more,
            _ => return None,
        }
    }
}

/// Adds one Content-Length value, found at `offset`, to what earlier ones said.
#[inline]
pub(crate) fn agreed_length(
    earlier: Option<usize>,
    value: &[u8],
    offset: usize,
) -> Result<Option<usize>, ParseError> {
    match parse_decimal(value).map(|length| length as usize) {
        Some(length) if earlier.is_none_or(|earlier| earlier == length) => Ok(Some(length)),
        _ => Err(ErrorKind::ContentLength.at(offset)),
    }
}
