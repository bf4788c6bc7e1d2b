//! The registrations that have been challenged, in fixed memory. Credentials alone prove nothing:
//! every refresh repeats its last answer, and anyone can make one up.

use std::time::Duration;

use crate::security::Key;
use crate::time::Time;

const SETS: usize = 16_384;
const WAYS: usize = 4;

pub(crate) struct Challenges {
    sets: Box<[[Challenge; WAYS]]>,
}

#[derive(Clone, Copy, Default)]
struct Challenge {
    /// The half of the key that does not choose the set.
    check: u32,
    /// In seconds.
    expires: u32,
}

impl Challenges {
    pub(crate) fn new() -> Self {
        Self {
            sets: vec![[Challenge::default(); WAYS]; SETS].into(),
        }
    }

    /// Displaces the oldest of its set, whose answer then counts as a new request.
    pub(crate) fn insert(&mut self, key: Key, now: Time, lifetime: Duration) {
        let (set, check) = self.set_of(key);
        let place = set
            .iter_mut()
            .min_by_key(|known| (known.check != check, known.expires));
        if let Some(place) = place {
            *place = Challenge {
                check,
                expires: seconds(now + lifetime) + 1,
            };
        }
    }

    /// Whether there was such a challenge. It is good for one answer.
    pub(crate) fn take(&mut self, key: Key, now: Time) -> bool {
        let (set, check) = self.set_of(key);
        let found = set.iter_mut().find(|known| known.check == check);
        found.is_some_and(|found| std::mem::take(found).expires > seconds(now))
    }

    fn set_of(&mut self, key: Key) -> (&mut [Challenge; WAYS], u32) {
        (&mut self.sets[key.0 as usize % SETS], (key.0 >> 32) as u32)
    }
}

fn seconds(time: Time) -> u32 {
    (time.as_millis() / 1000) as u32
}
