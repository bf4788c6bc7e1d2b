//! The anti-replay window (RFC 4303 3.4.3).

/// Which of the latest 64 sequence numbers of an SA have arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplayWindow {
    pub highest: u32,
    /// Bit `n` stands for `highest - n`.
    pub seen: u64,
}

impl ReplayWindow {
    /// One that takes only numbers above `highest`.
    pub fn closed_at(highest: u32) -> Self {
        let seen = u64::MAX;
        Self { highest, seen }
    }

    /// Whether a packet with this number may be accepted. Senders count from 1.
    pub fn is_new(self, sequence: u32) -> bool {
        match self.highest.checked_sub(sequence) {
            None => true,
            Some(age) => sequence != 0 && age < u64::BITS && self.seen >> age & 1 == 0,
        }
    }

    /// The window after a packet with this number, whose ICV must have been checked.
    #[must_use]
    pub fn with(self, sequence: u32) -> Self {
        let highest = self.highest.max(sequence);
        let aged = |bits: u64, from: u32| bits.checked_shl(highest - from).unwrap_or(0);
        Self {
            highest,
            seen: aged(self.seen, self.highest) | aged(1, sequence),
        }
    }
}
