//! A whole message: start line, header fields and body (RFC 3261 7).

use std::io::Write;

use crate::fields::Fields;
use crate::scan::{offset_in, parse_decimal};
use crate::{ErrorKind, Header, HeaderName, HeaderSet, List, ParseError, StartLine};

/// The longest message, body included.
pub const MAX_MESSAGE_BYTES: usize = 65_535;

/// A message split into its parts, which borrow from the input.
#[derive(Clone, Debug)]
pub struct Message<'a> {
    bytes: &'a [u8],
    start_line: StartLine<'a>,
    body: &'a [u8],
    canonical: bool,
    fields: Fields,
}

/// Room to [`read`](Message::read) into: a response with status 0 and no bytes.
impl Default for Message<'_> {
    #[inline(always)]
    fn default() -> Self {
        Self {
            bytes: &[],
            start_line: StartLine::Response {
                status: 0,
                reason: &[],
            },
            body: &[],
            canonical: false,
            fields: Fields::new(),
        }
    }
}

impl<'a> Message<'a> {
    /// Parses a datagram, or one frame of a stream.
    ///
    /// Line ends before the message and bytes past its Content-Length are left out
    /// (RFC 3261 7.5, 18.3). A bare LF is taken as a line end.
    pub fn parse(input: &'a [u8]) -> Result<Self, ParseError> {
        let mut message = Self::default();
        match message.read(input)? {
            None => Ok(message),
            Some(flaw) => Err(flaw),
        }
    }

    /// Like [`parse`](Self::parse), but reads on past a fault, so that the message can be answered
    /// or [repaired](Self::write_canonical). Fails only when the start line is beyond use.
    ///
    /// The fault that comes with the message is a broken limit if there is one, else the first.
    pub fn parse_tolerant(input: &'a [u8]) -> Result<(Self, Option<ParseError>), ParseError> {
        let mut message = Self::default();
        let flaw = message.read(input)?;
        Ok((message, flaw))
    }

    /// Like [`parse_tolerant`](Self::parse_tolerant), but in place, which spares the copying of 2 kB.
    /// After an error the message is as it was.
    #[inline(never)]
    pub fn read(&mut self, input: &'a [u8]) -> Result<Option<ParseError>, ParseError> {
        let start = input.iter().position(|byte| !b"\r\n".contains(byte));
        let start = start.ok_or(ErrorKind::Empty.at(0))?;
        let in_input = |error: ParseError| error.kind.at(start + error.offset);
        let whole = &input[start..];
        let bytes = &whole[..whole.len().min(MAX_MESSAGE_BYTES)];

        let (start_line, len, mut flaw) = StartLine::parse(bytes).map_err(in_input)?;
        let mut bare_lf = !bytes[..len].ends_with(b"\r\n");
        (self.bytes, self.start_line, self.body) = (bytes, start_line, &bytes[bytes.len()..]);
        if let Some(body_start) = self.fields.split(bytes, len, &mut bare_lf, &mut flaw) {
            let fault = self.take_body(body_start).err();
            flaw = flaw.or(fault);
        }
        if whole.len() > MAX_MESSAGE_BYTES {
            flaw = Some(ErrorKind::TooLong.at(MAX_MESSAGE_BYTES));
        }
        self.canonical =
            flaw.is_none() && !bare_lf && self.present().contains(HeaderName::ContentLength);
        Ok(flaw.map(in_input))
    }

    /// Without a usable Content-Length the body is the rest of the input (RFC 3261 18.3).
    fn take_body(&mut self, start: usize) -> Result<(), ParseError> {
        self.body = &self.bytes[start..];
        let add = |earlier, header: Header| {
            let value = header.value();
            agreed_length(earlier, value, offset_in(self.bytes, value))
        };
        let name = HeaderName::ContentLength;
        let length = match self.header(name) {
            Some(only) if !self.repeated().contains(name) => add(None, only),
            _ => self.headers_named(name).try_fold(None, add),
        }?;
        let Some(length) = length else {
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
        &self.bytes[self.fields.range()]
    }

    /// The names that occur.
    pub fn present(&self) -> HeaderSet {
        self.fields.present
    }

    /// The names that occur in more than one field.
    pub fn repeated(&self) -> HeaderSet {
        self.fields.repeated
    }

    /// Every header field, in order.
    #[inline]
    pub fn headers(&self) -> impl ExactSizeIterator<Item = Header<'a>> + Clone {
        self.fields
            .all()
            .iter()
            .map(|field| field.header(self.bytes))
    }

    /// The fields whose name is in `names`, in order.
    #[inline]
    pub fn headers_in(&self, names: HeaderSet) -> impl Iterator<Item = Header<'a>> {
        (self.fields.all().iter())
            .filter(move |field| names.contains(field.name))
            .map(|field| field.header(self.bytes))
    }

    /// The fields called `name`, in order.
    #[inline]
    pub fn headers_named(
        &self,
        name: HeaderName,
    ) -> impl DoubleEndedIterator<Item = Header<'a>> + Clone {
        (self.fields.span(name).iter())
            .filter(move |field| field.name == name)
            .map(|field| field.header(self.bytes))
    }

    /// The first field called `name`.
    #[inline]
    pub fn header(&self, name: HeaderName) -> Option<Header<'a>> {
        Some(self.fields.first(name)?.header(self.bytes))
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
