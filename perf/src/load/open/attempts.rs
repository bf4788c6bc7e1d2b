//! The calls and registrations in flight, and their retransmission timers.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::SystemTime;

use super::Micros;
use crate::load::Kind;
use crate::load::ledger::Attempt;

/// Beyond this many, the oldest is given up. With its timer each takes about 56 bytes.
const CAPACITY: usize = 1 << 22;
const T1: Micros = 500_000;
/// The doublings of T1 that make T2, and the most that fit into Timer B (RFC 3261 17.1).
const T2_STAGE: usize = 3;
const STAGES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The INVITE or the first REGISTER is out.
    Requesting,
    /// The REGISTER with credentials is out.
    Challenged,
    Proceeding,
    /// The handset has the 200, and its ACK is on the way.
    Answered,
    /// The callee has the ACK, and the BYE is out.
    HangingUp,
    Ended,
}

pub(super) struct Entry {
    pub(super) intended: Micros,
    deadline: Micros,
    /// Only a call that reached the core has one.
    pub(super) dialog: Option<Box<Dialog>>,
    handset: u32,
    kind: Kind,
    pub(super) phase: Phase,
    /// Some message of it was sent twice.
    pub(super) retried: bool,
}

/// The messages that cannot be written again from the templates alone.
pub(super) struct Dialog {
    /// Which of the core's ports answered, and to whom.
    pub(super) port: usize,
    pub(super) proxy: SocketAddrV4,
    pub(super) answer: Vec<u8>,
    pub(super) bye: Vec<u8>,
}

/// The message that a timer repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Repeat {
    Request,
    Credentials,
    Answer,
    Bye,
}

struct Timer {
    due: Micros,
    serial: u64,
    repeat: Repeat,
}

pub(super) struct Attempts {
    /// By serial number, from the oldest that has not ended.
    entries: VecDeque<Entry>,
    oldest: u64,
    /// One queue for each interval, which is therefore in order.
    timers: [VecDeque<Timer>; STAGES],
}

impl Attempts {
    pub(super) fn new() -> Self {
        // The proxy may remember the Call-IDs of an earlier run.
        let clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            entries: VecDeque::new(),
            oldest: clock.as_micros() as u64 % (1 << 39),
            timers: Default::default(),
        }
    }

    pub(super) fn open(
        &mut self,
        kind: Kind,
        handset: u32,
        intended: Micros,
        deadline: Micros,
    ) -> Attempt {
        let serial = self.oldest + self.entries.len() as u64;
        self.entries.push_back(Entry {
            intended,
            deadline,
            dialog: None,
            handset,
            kind,
            phase: Phase::Requesting,
            retried: false,
        });
        Attempt {
            kind,
            handset,
            serial,
        }
    }

    /// `None` if it has ended, or was never ours.
    pub(super) fn get(&mut self, attempt: Attempt) -> Option<&mut Entry> {
        self.by_serial(attempt.serial)
            .filter(|(found, _)| *found == attempt)
            .map(|(_, entry)| entry)
    }

    fn by_serial(&mut self, serial: u64) -> Option<(Attempt, &mut Entry)> {
        let entry = self
            .entries
            .get_mut(serial.checked_sub(self.oldest)? as usize)?;
        let Entry {
            kind,
            handset,
            phase,
            ..
        } = *entry;
        (phase != Phase::Ended).then_some((
            Attempt {
                kind,
                handset,
                serial,
            },
            entry,
        ))
    }

    /// The oldest attempt, if it must be given up. The caller ends it.
    pub(super) fn overdue(&mut self, now: Micros) -> Option<Attempt> {
        while self
            .entries
            .pop_front_if(|entry| entry.phase == Phase::Ended)
            .is_some()
        {
            self.oldest += 1;
        }
        let full = self.is_full();
        let (attempt, entry) = self.by_serial(self.oldest)?;
        (full || entry.deadline <= now).then_some(attempt)
    }

    pub(super) fn is_full(&self) -> bool {
        // Short of the capacity by more than one round of starts, so that the ring never doubles.
        self.entries.len() > CAPACITY - 4096
    }

    pub(super) fn start_timer(&mut self, attempt: Attempt, repeat: Repeat, now: Micros) {
        let (due, serial) = (now + T1, attempt.serial);
        self.timers[0].push_back(Timer {
            due,
            serial,
            repeat,
        });
    }

    pub(super) fn next_timer(&self) -> Option<Micros> {
        self.timers
            .iter()
            .filter_map(|queue| Some(queue.front()?.due))
            .min()
    }

    /// A message that is due to be sent again: Timers A and E, and RFC 3261 13.3.1.4.
    pub(super) fn next_repeat(&mut self, now: Micros) -> Option<(Attempt, Repeat)> {
        for stage in 0..STAGES {
            while let Some(timer) = self.timers[stage].pop_front_if(|timer| timer.due <= now) {
                let Some((attempt, entry)) = self.by_serial(timer.serial) else {
                    continue;
                };
                let awaited = match timer.repeat {
                    Repeat::Request => entry.phase == Phase::Requesting,
                    Repeat::Credentials => entry.phase == Phase::Challenged,
                    Repeat::Answer => entry.phase != Phase::HangingUp,
                    Repeat::Bye => true,
                };
                if !awaited {
                    continue;
                }
                entry.retried = true;
                let invite = timer.repeat == Repeat::Request && !attempt.kind.is_registration();
                let next = if invite {
                    stage + 1
                } else {
                    T2_STAGE.min(stage + 1)
                };
                if let Some(queue) = self.timers.get_mut(next) {
                    queue.push_back(Timer {
                        due: now + (T1 << next),
                        ..timer
                    });
                }
                return Some((attempt, timer.repeat));
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_repeated_as_rfc_3261_says() {
        let invite = [500, 1500, 3500, 7500, 15_500, 31_500];
        let other = [
            500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500,
        ];
        for (kind, expected_ms) in [
            (Kind::NormalCall, &invite[..]),
            (Kind::Registration, &other),
        ] {
            let mut attempts = Attempts::new();
            let attempt = attempts.open(kind, 0, 0, 64 * T1);
            attempts.start_timer(attempt, Repeat::Request, 0);
            let repeats: Vec<_> = (0..32_000)
                .filter(|ms| attempts.next_repeat(ms * 1000).is_some())
                .collect();
            assert_eq!(repeats, expected_ms);
            assert!(attempts.get(attempt).unwrap().retried);
            assert_eq!(attempts.overdue(64 * T1 - 1), None);
            assert_eq!(attempts.overdue(64 * T1), Some(attempt));
        }
    }
}
