//! One fork of the request that made a dialog.

use mayday_sip::Method;

use crate::wire::route::RouteSet;

/// One dialog in the sense of RFC 3261 12.
pub(super) struct Leg {
    pub(super) id: LegId,
    pub(super) state: LegState,
    pub(super) route: RouteSet,
}

impl Leg {
    pub(super) fn takes(&self, method: Method) -> bool {
        match self.state {
            LegState::Early | LegState::Confirmed => true,
            LegState::HungUp => matches!(method, Method::Notify | Method::Subscribe),
            LegState::Ended => false,
        }
    }
}

/// Stands for the tag of the party on the core side.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LegId(pub(super) u32);

impl LegId {
    /// Needs no secret: tags that collide confuse only the forks of their own call.
    pub(super) fn of(tag: &[u8]) -> Self {
        let mix = |hash: u64, word: u64| {
            (hash ^ word)
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .rotate_left(32)
        };
        let (words, tail) = tag.as_chunks();
        let tail = tail
            .iter()
            .fold(1, |word, &byte| word << 8 | u64::from(byte));
        Self(mix(
            words
                .iter()
                .map(|&word| u64::from_le_bytes(word))
                .fold(0, mix),
            tail,
        ) as u32)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LegState {
    Early,
    Confirmed,
    /// The call has ended, but a subscription made within it has not.
    HungUp,
    /// Kept, so that a late copy of the 2xx does not bring it back.
    Ended,
}
