//! Splits the header fields of a message, and keeps where each one is.

use arrayvec::ArrayVec;

use crate::header::{Extent, split_name};
use crate::plain_fields::add_plain;
use crate::scan::offset_in;
use crate::{ErrorKind, Header, HeaderName, HeaderSet, ParseError};

/// The most header fields in a message. A folded field counts once.
pub const MAX_HEADERS: usize = 255;

/// The header fields of one message.
#[derive(Clone, Debug)]
pub(crate) struct Fields {
    pub(crate) present: HeaderSet,
    pub(crate) repeated: HeaderSet,
    /// For each name that is present, its first place in `list`.
    firsts: [u8; HeaderName::COUNT],
    /// Where the first field starts.
    start: u16,
    /// Unlike an array, its room need not be zeroed.
    list: ArrayVec<Field, MAX_HEADERS>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Field {
    start: u16,
    after_colon: u16,
    end: u16,
    pub(crate) name: HeaderName,
}

impl Field {
    /// `bytes` is the message that it was found in.
    #[inline(always)]
    pub(crate) fn header<'a>(&self, bytes: &'a [u8]) -> Header<'a> {
        let to_end = &bytes[..self.end.into()];
        Header {
            name: self.name,
            line: &to_end[self.start.into()..],
            after_colon: &to_end[self.after_colon.into()..],
        }
    }
}

impl Fields {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self {
            present: HeaderSet::default(),
            repeated: HeaderSet::default(),
            firsts: [0; HeaderName::COUNT],
            start: 0,
            list: ArrayVec::new(),
        }
    }

    /// Forgets all fields. The first will be at `start`.
    #[inline(always)]
    pub(crate) fn restart(&mut self, start: usize) {
        (self.present, self.repeated) = Default::default();
        self.start = start as u16;
        self.list.clear();
    }

    #[inline(always)]
    pub(crate) fn all(&self) -> &[Field] {
        &self.list
    }

    /// A stretch that holds every field called `name`.
    #[inline(always)]
    pub(crate) fn span(&self, name: HeaderName) -> &[Field] {
        match self.repeated.contains(name) {
            true => &self.list[self.firsts[name as usize].into()..],
            false => self.first(name).map_or(&[], std::slice::from_ref),
        }
    }

    #[inline(always)]
    pub(crate) fn first(&self, name: HeaderName) -> Option<&Field> {
        let first = usize::from(self.firsts[name as usize]);
        self.present.contains(name).then(|| &self.list[first])
    }

    /// The bytes that the fields take.
    #[inline(always)]
    pub(crate) fn range(&self) -> std::ops::Range<usize> {
        self.start.into()..self.list.last().map_or(self.start, |last| last.end).into()
    }

    /// Reads from `start`, which follows a line end. Returns where the body starts, if the header
    /// fields end as they should.
    #[inline(always)]
    pub(crate) fn split(
        &mut self,
        bytes: &[u8],
        start: usize,
        bare_lf: &mut bool,
        flaw: &mut Option<ParseError>,
    ) -> Option<usize> {
        self.restart(start);
        let at = add_plain(self, bytes);
        if bytes[at..].starts_with(b"\r\n") {
            return Some(at + 2);
        }
        self.split_unusual(bytes, at, bare_lf, flaw)
    }

    /// Goes on from a field of any kind.
    #[cold]
    fn split_unusual(
        &mut self,
        bytes: &[u8],
        mut at: usize,
        bare_lf: &mut bool,
        flaw: &mut Option<ParseError>,
    ) -> Option<usize> {
        loop {
            let rest = &bytes[at..];
            match rest {
                [b'\r', b'\n', ..] => return Some(at + 2),
                [b'\n', ..] => {
                    *bare_lf = true;
                    return Some(at + 1);
                }
                _ if self.list.is_full() => {
                    *flaw = Some(ErrorKind::TooManyHeaders.at(at));
                    return None;
                }
                _ => {}
            }
            let Some(extent) = Extent::of(rest) else {
                flaw.get_or_insert(ErrorKind::Unterminated.at(bytes.len()));
                return None;
            };
            *bare_lf |= extent.bare_lf;
            let (name, after_colon) = match split_name(rest) {
                Some((token, value)) if !extent.stray_cr => {
                    (HeaderName::from_token(token), offset_in(bytes, value))
                }
                _ => {
                    flaw.get_or_insert(ErrorKind::Header.at(at));
                    (HeaderName::Malformed, at)
                }
            };
            self.push(name, at, after_colon, at + extent.len);
            at = add_plain(self, bytes);
        }
    }

    /// There must be room.
    #[inline(always)]
    pub(crate) fn push(&mut self, name: HeaderName, start: usize, after_colon: usize, end: usize) {
        if self.present.contains(name) {
            self.repeated = self.repeated.with(name);
        } else {
            self.firsts[name as usize] = self.list.len() as u8;
        }
        self.present = self.present.with(name);
        self.list.push(Field {
            start: 0,
            after_colon: 0,
            end: 0,
            name: HeaderName::Other,
        });
        // Four stores cost less than packing the argument of `push`.
        if let Some(field) = self.list.last_mut() {
            (field.start, field.after_colon) = (start as u16, after_colon as u16);
            (field.end, field.name) = (end as u16, name);
        }
    }
}
