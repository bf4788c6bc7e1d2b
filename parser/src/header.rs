//! One header field, in any form that RFC 3261 7.3.1 allows.

use crate::HeaderName;
use crate::scan::split_token;
use crate::vector::find;

/// One header field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    /// Which field it is.
    pub name: HeaderName,
    /// The whole field, with its name, continuation lines and line end.
    pub line: &'a [u8],
    pub(crate) after_colon: &'a [u8],
}

impl<'a> Header<'a> {
    /// The name as written; empty for a malformed line.
    #[inline]
    pub fn token(&self) -> &'a [u8] {
        let with_colon = self.line.len() - self.after_colon.len();
        match &self.line[..with_colon.saturating_sub(1)] {
            token @ [.., ..=b' '] => token.trim_ascii_end(),
            token => token,
        }
    }

    /// The value, without the white space around it. Folds inside it remain.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        #[cold]
        fn trim_slowly(after_colon: &[u8]) -> &[u8] {
            match after_colon {
                [b' ', value @ .., b'\r', b'\n'] => value.trim_ascii(),
                // The end first, so that an empty value lies before the line end, where an edit belongs.
                other => other.trim_ascii_end().trim_ascii_start(),
            }
        }
        // A field always ends in LF.
        match self.after_colon {
            [b' ', value @ .., b'\r', _]
                if !matches!(value, [] | [..=b' ', ..] | [.., ..=b' ']) =>
            {
                value
            }
            other => trim_slowly(other),
        }
    }
}

/// How far a header field reaches, continuation lines included.
pub(crate) struct Extent {
    pub(crate) len: usize,
    pub(crate) bare_lf: bool,
    /// Another parser might end the line there, and see a header field that we did not.
    pub(crate) stray_cr: bool,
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
