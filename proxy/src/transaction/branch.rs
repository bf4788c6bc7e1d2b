//! The branch parameter of our Via. It leads a response to its worker and transaction without a search.

use crate::flow::{BRANCH_PREFIX, EMERGENCY_MARK};
use crate::security::Key;
use crate::table::Slot;
use crate::wire::text::{Base32, Fields, Steering, Text, put};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Branch {
    pub(crate) steering: u16,
    /// [`Slot::NONE`] for a request that has no transaction.
    pub(crate) slot: Slot,
    /// The transaction's key, which a peer cannot guess.
    pub(crate) key: Key,
    /// Each attempt is a client transaction of its own (RFC 3261 16.6 step 8).
    pub(crate) attempt: u8,
    pub(crate) emergency: bool,
}

impl Branch {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = Fields(text.strip_prefix(BRANCH_PREFIX)?);
        let steering = fields.steering()?;
        let place = fields.base32(8)?;
        let key = Key(fields.base32(13)?);
        let branch = Self {
            steering,
            slot: Slot((place >> 8) as u32),
            key,
            attempt: place as u8,
            emergency: fields.0 == EMERGENCY_MARK,
        };
        (fields.0.is_empty() || branch.emergency).then_some(branch)
    }
}

impl Text for Branch {
    fn put(self, out: &mut Vec<u8>) {
        let place = u64::from(self.slot.0) << 8 | u64::from(self.attempt);
        put!(
            out,
            BRANCH_PREFIX,
            Steering(self.steering),
            Base32::<8>(place),
            Base32::<13>(self.key.0)
        );
        if self.emergency {
            put!(out, EMERGENCY_MARK);
        }
    }
}
