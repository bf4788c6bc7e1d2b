//! Writes an edited copy of a message, leaving all else byte for byte.

use crate::scan::offset_in;

/// Copies a source to a buffer from front to back, with edits on the way. It allocates nothing
/// while the buffer has room.
///
/// An edit names its place by a slice of the source, such as any view of this crate returns.
///
/// # Panics
///
/// Each edit panics if its slice is not part of the source, or lies before an earlier edit.
#[derive(Debug)]
#[must_use = "the rest of the source is copied by `finish`"]
pub struct Splice<'a> {
    /// What has been neither copied nor skipped.
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
}

impl<'a> Splice<'a> {
    /// Starts a copy of `source` at the end of `out`.
    #[inline]
    pub fn new(source: &'a [u8], out: &'a mut Vec<u8>) -> Self {
        Self { rest: source, out }
    }

    /// Leaves `part` out. What is appended to the returned buffer takes its place.
    #[inline]
    pub fn replace(&mut self, part: &[u8]) -> &mut Vec<u8> {
        let (kept, rest) = self.rest.split_at(offset_in(self.rest, part));
        if !kept.is_empty() {
            self.out.extend_from_slice(kept);
        }
        self.rest = &rest[part.len()..];
        self.out
    }

    /// Leaves `part` out.
    #[inline]
    pub fn remove(&mut self, part: &[u8]) {
        self.replace(part);
    }

    /// What is appended to the returned buffer comes just before `part`.
    #[inline]
    pub fn before(&mut self, part: &[u8]) -> &mut Vec<u8> {
        self.replace(&part[..0])
    }

    /// What is appended to the returned buffer comes just after `part`.
    #[inline]
    pub fn after(&mut self, part: &[u8]) -> &mut Vec<u8> {
        self.replace(&part[part.len()..])
    }

    /// Copies the rest of the source.
    #[inline]
    pub fn finish(self) {
        self.out.extend_from_slice(self.rest);
    }
}
