//! Cuts a stream into messages (RFC 3261 18.3) and keep-alives (RFC 5626 3.5.1).

use crate::header::split_name;
use crate::line_ends::{self, LineEnds};
use crate::message::agreed_length;
use crate::scan::offset_in;
use crate::vector::find;
use crate::{ErrorKind, HeaderName, MAX_HEADERS, MAX_MESSAGE_BYTES, ParseError};

/// What the unread bytes of a stream start with. The caller consumes the given length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// Nothing whole yet: call again with these bytes and more.
    Incomplete,
    /// A message.
    Message(usize),
    /// The end of a double CRLF, to be answered with one CRLF.
    Ping(usize),
    /// Line ends between messages.
    Padding(usize),
}

/// Finds message boundaries, in linear time however the stream is cut up.
///
/// A message without Content-Length has no body. After an error the stream is beyond use.
#[derive(Clone, Debug, Default)]
pub struct Framer {
    /// Where the search for the next line end goes on.
    scanned: usize,
    /// Where the current header field starts; 0 within the start line.
    field_start: usize,
    fields: usize,
    content_length: Option<usize>,
    /// Known once the header fields have ended.
    message_length: Option<usize>,
    half_ping: bool,
}

impl Framer {
    /// The next frame in `unread`, which starts at the first byte not yet consumed.
    pub fn next(&mut self, unread: &[u8]) -> Result<Frame, ParseError> {
        match unread {
            [] => return Ok(Frame::Incomplete),
            [b'\r' | b'\n', ..] => return Ok(self.line_ends(unread)),
            _ => {}
        }
        if self.message_length.is_none() {
            self.message_length = self.scan(&unread[..unread.len().min(MAX_MESSAGE_BYTES)])?;
        }
        match self.message_length {
            Some(length) if length > MAX_MESSAGE_BYTES => {
                Err(ErrorKind::TooLong.at(MAX_MESSAGE_BYTES))
            }
            None if unread.len() >= MAX_MESSAGE_BYTES => {
                Err(ErrorKind::TooLong.at(MAX_MESSAGE_BYTES))
            }
            Some(length) if length <= unread.len() => {
                *self = Self::default();
                Ok(Frame::Message(length))
            }
            _ => Ok(Frame::Incomplete),
        }
    }

    fn line_ends(&mut self, unread: &[u8]) -> Frame {
        for (index, &byte) in unread.iter().enumerate() {
            match byte {
                b'\r' => {}
                b'\n' => {
                    self.half_ping = !self.half_ping;
                    if !self.half_ping {
                        return Frame::Ping(index + 1);
                    }
                }
                _ => return Frame::Padding(index),
            }
        }
        Frame::Padding(unread.len())
    }

    /// Reads on through the header fields; the length of the message once they end.
    fn scan(&mut self, bytes: &[u8]) -> Result<Option<usize>, ParseError> {
        if self.scanned == 0 {
            self.scan_plain(bytes)?;
        }
        while let Some(found) = bytes
            .get(self.scanned..)
            .and_then(|rest| find(*b"\n", rest))
        {
            self.scanned += found;
            let next = self.scanned + 1;
            let empty_line = match bytes[next..] {
                [] | [b'\r'] => return Ok(None),
                [b' ' | b'\t', ..] => {
                    self.scanned = next;
                    continue;
                }
                [b'\r', b'\n', ..] => 2,
                [b'\n', ..] => 1,
                _ => 0,
            };
            self.end_field(bytes, next)?;
            if empty_line > 0 {
                let body = self.content_length.unwrap_or(0);
                return Ok(Some(body.saturating_add(next + empty_line)));
            }
            if self.fields == MAX_HEADERS {
                return Err(ErrorKind::TooManyHeaders.at(next));
            }
            self.start_field(next);
        }
        self.scanned = bytes.len();
        Ok(None)
    }

    /// The quick way from the start of a message, while each line ends in CRLF and a field follows.
    #[inline(always)]
    fn scan_plain(&mut self, bytes: &[u8]) -> Result<(), ParseError> {
        for end in LineEnds::new(bytes, 0, line_ends::mark).map(|end| end as usize) {
            let is_plain =
                matches!(bytes.get(end..end + 3), Some(&[b'\r', b'\n', next]) if next > b' ');
            if !is_plain || self.fields == MAX_HEADERS {
                break;
            }
            self.end_field(bytes, end + 2)?;
            self.start_field(end + 2);
        }
        Ok(())
    }

    #[inline(always)]
    fn start_field(&mut self, at: usize) {
        self.fields += 1;
        (self.field_start, self.scanned) = (at, at);
    }

    #[inline(always)]
    fn end_field(&mut self, bytes: &[u8], end: usize) -> Result<(), ParseError> {
        let field = &bytes[self.field_start..end];
        // Two letters tell most other fields from either form of the name.
        if let [b'l' | b'L', ..] | [b'c' | b'C', _, _, _, _, _, _, _, b'l' | b'L', ..] = field
            && self.field_start > 0
        {
            self.take_length(bytes, field)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn take_length(&mut self, bytes: &[u8], field: &[u8]) -> Result<(), ParseError> {
        let value = field.strip_prefix(b"Content-Length:").or_else(|| {
            let (name, value) = split_name(field)?;
            (HeaderName::from_token(name) == HeaderName::ContentLength).then_some(value)
        });
        if let Some(value) = value.map(<[u8]>::trim_ascii) {
            self.content_length =
                agreed_length(self.content_length, value, offset_in(bytes, value))?;
        }
        Ok(())
    }
}
