//! Comma-separated values and semicolon-separated parameters (RFC 3261 7.3.1).

use crate::scan::{quoted_len, trim, trim_start};
use crate::vector::{find, find_space_or};

/// The values of a comma-separated list, trimmed. A comma in quotes or angle brackets is text,
/// and empty values are left out.
#[derive(Clone, Debug)]
pub struct List<'a> {
    rest: &'a [u8],
}

impl<'a> List<'a> {
    /// The list in a header field's value.
    #[inline]
    pub fn new(value: &'a [u8]) -> Self {
        Self { rest: value }
    }

    /// The values not yet returned, as written.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        let mut rest = trim(self.rest);
        while let [b',', more @ ..] = rest {
            rest = trim_start(more.strip_prefix(b" ").unwrap_or(more));
        }
        rest
    }

    #[inline(never)]
    fn next_separator(&self) -> Option<usize> {
        let mut at = 0;
        loop {
            at += find([b',', b'"', b'<'], &self.rest[at..])?;
            at += match self.rest[at] {
                b',' => return Some(at),
                b'"' => quoted_len(&self.rest[at..])?,
                _ => find(*b">", &self.rest[at..])?,
            };
        }
    }
}

impl<'a> Iterator for List<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.rest = self.rest();
        if self.rest.is_empty() {
            return None;
        }
        let (value, rest) = self.rest.split_at(
            find(*b",", self.rest)
                .and_then(|_| self.next_separator())
                .unwrap_or(self.rest.len()),
        );
        self.rest = rest;
        Some(trim(value))
    }
}

/// A run of parameters, each after a semicolon.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Params<'a> {
    rest: &'a [u8],
}

/// One parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    /// The name, which may be empty in a faulty message.
    pub name: &'a [u8],
    /// The value as written, quotes included; empty when there is none.
    pub value: &'a [u8],
    /// The whole parameter, with the semicolon before it if it has one.
    pub raw: &'a [u8],
}

impl<'a> Param<'a> {
    /// Splits `name=value`. It also fits the comma-separated parameters of a challenge.
    #[inline(always)]
    pub fn new(raw: &'a [u8]) -> Self {
        let text = raw.strip_prefix(b";").unwrap_or(raw);
        let (name, value) = match find(*b"=", text) {
            Some(equals) => (&text[..equals], &text[equals + 1..]),
            None => text.split_at(text.len()),
        };
        Self {
            name: trim(name),
            value: trim(value),
            raw,
        }
    }

    /// Whether it is called `name`, in any case.
    #[inline(always)]
    pub fn is(&self, name: &str) -> bool {
        self.name == name.as_bytes() || self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    /// The value without its quotes. Backslash escapes remain.
    pub fn unquoted(&self) -> &'a [u8] {
        match self.value {
            [b'"', inner @ .., b'"'] => inner,
            value => value,
        }
    }
}

impl<'a> Params<'a> {
    /// The parameters in `text`, which is empty or starts with a semicolon.
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text }
    }

    /// Splits a value such as `active;expires=60` into its trimmed head and its parameters.
    #[inline]
    pub fn split(value: &'a [u8]) -> (&'a [u8], Self) {
        let (head, rest) = value.split_at(find(*b";", value).unwrap_or(value.len()));
        (trim(head), Self { rest })
    }

    /// The first parameter called `name`, in any case.
    #[inline(always)]
    pub fn get(&self, name: &str) -> Option<Param<'a>> {
        let mut params = self.clone();
        // Spares the call to `next` for the end of the run.
        while !params.rest.is_empty() {
            let param = params.next()?;
            if param.is(name) {
                return Some(param);
            }
        }
        None
    }

    /// The parameters not yet returned, as written.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.rest
    }

    /// The first parameter, if it has its semicolon and neither quotes nor white space.
    #[inline(always)]
    fn first_plain(&self) -> Option<Param<'a>> {
        let text = self.rest.strip_prefix(b";")?;
        let (name, rest) = text.split_at(find_space_or(*b";\"=", text).unwrap_or(text.len()));
        let (value, rest) = match rest {
            [b'=', text @ ..] => text.split_at(find_space_or(*b";\"", text).unwrap_or(text.len())),
            _ => rest.split_at(0),
        };
        let raw = &self.rest[..self.rest.len() - rest.len()];
        matches!(rest, [] | [b';', ..]).then_some(Param { name, value, raw })
    }

    #[inline(never)]
    fn next_of_any_kind(&mut self) -> Option<Param<'a>> {
        let (raw, rest) = (self.rest).split_at(self.next_semicolon().unwrap_or(self.rest.len()));
        self.rest = rest;
        Some(Param::new(raw))
    }

    #[inline(always)]
    fn next_semicolon(&self) -> Option<usize> {
        let mut at = 1;
        loop {
            at += find([b';', b'"'], &self.rest[at..])?;
            if self.rest[at] == b';' {
                return Some(at);
            }
            at += quoted_len(&self.rest[at..])?;
        }
    }
}

impl<'a> Iterator for Params<'a> {
    type Item = Param<'a>;

    #[inline]
    fn next(&mut self) -> Option<Param<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let Some(param) = self.first_plain() else {
            return self.next_of_any_kind();
        };
        self.rest = &self.rest[param.raw.len()..];
        Some(param)
    }
}
