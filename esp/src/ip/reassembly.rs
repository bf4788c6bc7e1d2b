//! Puts together the inner fragments of tunnel mode. The kernel does so for outer ones.

use std::ops::Range;

use super::Fragment;

const DATAGRAMS: usize = 64;
/// So that one handset cannot displace the datagrams of all others.
const DATAGRAMS_PER_OWNER: usize = 4;
/// Enough for the longest datagram over a path of 576 bytes.
const FRAGMENTS: usize = 128;
const LONGEST: usize = u16::MAX as usize;

/// A bounded number of unfinished datagrams. There is no clock: a new one displaces the oldest.
#[derive(Default)]
pub struct Reassembly {
    /// The oldest first.
    datagrams: Vec<Datagram>,
}

impl Reassembly {
    /// Takes a fragment that came from `owner`, such as an SPI, and returns the whole payload if
    /// that completes it. One that contradicts the others discards them all (RFC 5722).
    pub fn add(&mut self, owner: u32, fragment: Fragment, payload: &[u8]) -> Option<Vec<u8>> {
        let index = self
            .datagrams
            .iter()
            .position(|datagram| datagram.owner == owner && datagram.id == fragment.id)
            .unwrap_or_else(|| self.begin(owner, fragment.id));
        let datagram = &mut self.datagrams[index];
        if !datagram.add(fragment, payload) {
            self.datagrams.remove(index);
            return None;
        }
        datagram
            .is_complete()
            .then(|| self.datagrams.remove(index).bytes)
    }

    fn begin(&mut self, owner: u32, id: u32) -> usize {
        let mut owned = (0..self.datagrams.len()).filter(|&at| self.datagrams[at].owner == owner);
        let oldest_owned = owned.next();
        let displaced = if 1 + owned.count() >= DATAGRAMS_PER_OWNER {
            oldest_owned
        } else {
            (self.datagrams.len() >= DATAGRAMS).then_some(0)
        };
        if let Some(index) = displaced {
            self.datagrams.remove(index);
        }
        self.datagrams.push(Datagram {
            owner,
            id,
            ..Datagram::default()
        });
        self.datagrams.len() - 1
    }
}

#[derive(Default)]
struct Datagram {
    owner: u32,
    id: u32,
    /// As long as the furthest fragment reaches.
    bytes: Vec<u8>,
    /// The parts of `bytes` that have arrived. No two overlap.
    parts: Vec<Range<usize>>,
    has_last: bool,
}

impl Datagram {
    /// Returns whether the fragment fits those before it.
    fn add(&mut self, fragment: Fragment, payload: &[u8]) -> bool {
        let start = usize::from(fragment.offset);
        let end = start + payload.len();
        let overlaps = |part: &Range<usize>| part.start < end && start < part.end;
        if payload.is_empty()
            || end > LONGEST
            || self.parts.len() == FRAGMENTS
            || self.parts.iter().any(overlaps)
            || (self.has_last && end > self.bytes.len())
            || (!fragment.more && end < self.bytes.len())
        {
            return false;
        }
        self.bytes.resize(end.max(self.bytes.len()), 0);
        self.bytes[start..end].copy_from_slice(payload);
        self.parts.push(start..end);
        self.has_last |= !fragment.more;
        true
    }

    fn is_complete(&self) -> bool {
        self.has_last && self.parts.iter().map(Range::len).sum::<usize>() == self.bytes.len()
    }
}
