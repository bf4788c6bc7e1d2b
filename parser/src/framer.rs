//! Cuts a stream into messages (RFC 3261 18.3) and keep-alives (RFC 5626 3.5.1).

use memchr::memchr;

use crate::message::{agreed_length, split_name};
use crate::scan::offset_in;
use crate::{ErrorKind, MAX_HEADERS, MAX_MESSAGE_BYTES, ParseError};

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

/// Finds message boundaries, looking at each byte once however the stream is cut up.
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
        while let Some(found) = bytes
            .get(self.scanned..)
            .and_then(|rest| memchr(b'\n', rest))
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
            self.fields += 1;
            (self.field_start, self.scanned) = (next, next);
        }
        self.scanned = bytes.len();
        Ok(None)
    }

    fn end_field(&mut self, bytes: &[u8], end: usize) -> Result<(), ParseError> {
        let field = &bytes[self.field_start..end];
        if self.field_start > 0
            && matches!(field[0] | 0x20, b'c' | b'l')
            && let Some((name, value)) = split_name(field)
            && (name.eq_ignore_ascii_case(b"Content-Length") || name.eq_ignore_ascii_case(b"l"))
        {
            let value = value.trim_ascii();
            self.content_length =
                agreed_length(self.content_length, value, offset_in(bytes, value))?;
        }
        Ok(())
    }
}
