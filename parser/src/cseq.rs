//! The CSeq header field (RFC 3261 20.16).

use crate::scan::{offset_in, split_decimal, split_token, trim};
use crate::{ErrorKind, Method, ParseError};

/// A sequence number and a method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CSeq<'a> {
    /// The sequence number.
    pub number: u32,
    /// The method.
    pub method: Method,
    /// The method as written.
    pub token: &'a [u8],
}

impl<'a> CSeq<'a> {
    /// Parses the field's value.
    #[inline]
    pub fn parse(value: &'a [u8]) -> Result<Self, ParseError> {
        let (number, spaced) = split_decimal(trim(value));
        let number = number.ok_or(ErrorKind::CSeq.at(0))?;
        let (token, rest) = split_token(spaced.trim_ascii_start());
        if token.is_empty() || token.len() == spaced.len() || !rest.is_empty() {
            return Err(ErrorKind::CSeq.at(offset_in(value, spaced)));
        }
        Ok(Self {
            number,
            method: Method::from_token(token),
            token,
        })
    }
}
