//! The registrations and calls in flight, and which of their messages have arrived.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use super::text::{Digits, Put, put};
use crate::socket::MARK;

/// An attempt that is still incomplete after this long is lost. Nothing is retransmitted.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Registration,
    NormalCall,
    /// Dialled as a number.
    EmergencyCall,
    EmergencyUrnCall,
    EmergencyRegistration,
    /// Dialled as a number, by a source that floods.
    FalseEmergencyCall,
}

impl Kind {
    const ALL: [Self; 6] = [
        Self::Registration,
        Self::NormalCall,
        Self::EmergencyCall,
        Self::EmergencyUrnCall,
        Self::EmergencyRegistration,
        Self::FalseEmergencyCall,
    ];

    pub(super) fn is_registration(self) -> bool {
        matches!(self, Self::Registration | Self::EmergencyRegistration)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Registration => "registration",
            Self::NormalCall => "normal call",
            Self::EmergencyCall | Self::EmergencyUrnCall => "emergency call",
            Self::EmergencyRegistration => "emergency registration",
            Self::FalseEmergencyCall => "false emergency call",
        })
    }
}

/// One registration or call. Written out, it is the Call-ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Attempt {
    pub(super) kind: Kind,
    pub(super) handset: u32,
    pub(super) serial: u64,
}

impl Attempt {
    /// Reads what [`Put`] wrote.
    pub(super) fn parse(call_id: &[u8]) -> Option<Self> {
        let call_id: &[u8; 26] = call_id.first_chunk()?;
        let hex = |digits: &[u8]| {
            let add =
                |sum: u64, &digit| Some(sum << 4 | u64::from(char::from(digit).to_digit(16)?));
            digits.iter().try_fold(0, add)
        };
        Some(Self {
            kind: *Kind::ALL.get(hex(&call_id[8..9])? as usize)?,
            handset: hex(&call_id[9..16])? as u32,
            serial: hex(&call_id[16..])?,
        })
    }

    /// Looks random, so that a proxy's hash tables fill as they would with real handsets.
    pub(super) fn tag(self) -> Digits<16, 8> {
        Digits(
            self.serial
                .wrapping_add(1)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                >> 32,
        )
    }
}

impl Put for Attempt {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; self.tag(), Digits::<16, 1>(self.kind as u64));
        put!(out; Digits::<16, 7>(self.handset.into()), Digits::<16, 10>(self.serial));
        // These share an address of the core with traffic that another thread serves.
        if let Kind::EmergencyRegistration | Kind::FalseEmergencyCall = self.kind {
            put!(out; MARK);
        }
    }
}

/// A message that must arrive for an attempt to be complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Request,
    Trying,
    Ringing,
    Answer,
    Ack,
    Bye,
    ByeAnswer,
}

impl Step {
    fn all_of(kind: Kind) -> &'static [Self] {
        use Step::*;
        match kind {
            Kind::Registration => &[Request, Answer],
            _ => &[Request, Trying, Ringing, Answer, Ack, Bye, ByeAnswer],
        }
    }

    fn bit(self) -> u8 {
        1 << self as u8
    }

    pub(super) fn describe_absence(self) -> &'static str {
        match self {
            Self::Request => "the request never reached the core",
            Self::Trying => "no 100 reached the handset",
            Self::Ringing => "the 180 never reached the handset",
            Self::Answer => "the 200 never reached the handset",
            Self::Ack => "the ACK never reached the core",
            Self::Bye => "the BYE never reached the core",
            Self::ByeAnswer => "the 200 to the BYE never reached the handset",
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) started: u64,
    pub(crate) completed: u64,
    /// Messages that arrived more than once.
    pub(crate) repeats: u64,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// By serial number, from the oldest that is incomplete.
    entries: VecDeque<Entry>,
    counts: Counts,
    /// A message that need not arrive.
    pub(super) excused: Option<Step>,
}

struct Entry {
    attempt: Attempt,
    started: Instant,
    missing: u8,
}

impl Ledger {
    pub(super) fn counts(&self) -> Counts {
        self.counts
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.counts.started - self.counts.completed
    }

    pub(super) fn open(&mut self, kind: Kind, handset: u32, now: Instant) -> Attempt {
        let attempt = Attempt {
            kind,
            handset,
            serial: self.counts.started,
        };
        let steps = Step::all_of(kind)
            .iter()
            .filter(|&&step| Some(step) != self.excused);
        let missing = steps.map(|step| step.bit()).sum();
        self.entries.push_back(Entry {
            attempt,
            started: now,
            missing,
        });
        self.counts.started += 1;
        attempt
    }

    /// Notes an arrival, and tells whether it was the first of its kind.
    pub(super) fn record(&mut self, attempt: Attempt, step: Step) -> bool {
        let oldest = self.counts.started - self.entries.len() as u64;
        let entry = (attempt.serial.checked_sub(oldest))
            .and_then(|index| self.entries.get_mut(index as usize))
            .filter(|entry| entry.attempt == attempt && entry.missing & step.bit() != 0);
        let Some(entry) = entry else {
            self.counts.repeats += 1;
            return false;
        };
        entry.missing &= !step.bit();
        self.counts.completed += u64::from(entry.missing == 0);
        while self
            .entries
            .pop_front_if(|entry| entry.missing == 0)
            .is_some()
        {}
        true
    }

    /// The oldest attempt if it is overdue, with the first step that it lacks.
    pub(super) fn lost(&self, now: Instant) -> Option<(Attempt, Step)> {
        let entry = self
            .entries
            .front()
            .filter(|entry| now - entry.started > PATIENCE)?;
        let mut steps = Step::all_of(entry.attempt.kind).iter();
        Some((
            entry.attempt,
            *steps.find(|step| entry.missing & step.bit() != 0)?,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_lacks_any_one_message_is_lost() {
        let steps = Step::all_of(Kind::NormalCall);
        for &absent in steps {
            let (mut ledger, now) = (Ledger::default(), Instant::now());
            let broken = ledger.open(Kind::NormalCall, 0, now);
            let whole = ledger.open(Kind::NormalCall, 1, now);
            for &step in steps {
                assert!(ledger.record(whole, step));
                assert!(step == absent || ledger.record(broken, step));
            }
            assert!(
                !ledger.record(whole, absent),
                "a repeat must not stand in for it"
            );
            assert_eq!(ledger.counts().completed, 1);
            assert_eq!(ledger.lost(now + PATIENCE), None);
            assert_eq!(ledger.lost(now + 2 * PATIENCE), Some((broken, absent)));
        }
    }
}
