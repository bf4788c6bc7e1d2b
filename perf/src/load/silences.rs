//! The times for which a proxy owes a message and sends none.

use std::time::{Duration, Instant};

use anyhow::Result;
use nix::unistd::Pid;

use crate::rig::cpu;

#[derive(Clone, Copy, Default)]
pub(crate) struct Silence {
    pub(crate) length: Duration,
    /// How much of it the proxy spent on its CPU.
    pub(crate) working: Duration,
}

impl Silence {
    /// The greater of each.
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            length: self.length.max(other.length),
            working: self.working.max(other.working),
        }
    }
}

pub(super) struct Silences {
    process: Pid,
    start: Instant,
    /// When the present silence was first seen, and the proxy's CPU clock then.
    present: Option<(Instant, Duration)>,
    /// The longest of each second.
    pub(super) longest: Vec<Silence>,
}

impl Silences {
    pub(super) fn new(process: Pid) -> Self {
        Self {
            process,
            start: Instant::now(),
            present: None,
            longest: Vec::new(),
        }
    }

    /// Reads both clocks, before a look at the sockets.
    pub(super) fn clocks(&self) -> Result<(Instant, Duration)> {
        Ok((Instant::now(), cpu::time_used(self.process)?))
    }

    /// A silence reaches only to the last look that found nothing, so a pause of the generator
    /// itself is not taken for one of the proxy.
    pub(super) fn note(&mut self, (now, used): (Instant, Duration), silent: bool) {
        if !silent {
            self.present = None;
            return;
        }
        let (since, used_then) = *self.present.get_or_insert((now, used));
        let length = now - since;
        let working = length.min(used.saturating_sub(used_then));
        let second = (since - self.start).as_secs() as usize;
        self.longest.resize(second + 1, Silence::default());
        self.longest[second] = self.longest[second].max(Silence { length, working });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silence_ends_at_the_last_look_that_found_nothing() {
        let (mut silences, ms) = (Silences::new(Pid::this()), Duration::from_millis);
        let looks = [
            (0, 0, true),
            (9, 2, true),
            (500, 400, false),
            (501, 401, true),
            (504, 404, true),
        ];
        for (at, used, silent) in looks {
            silences.note((silences.start + ms(at), ms(used)), silent);
        }
        let Silence { length, working } = silences.longest[0];
        assert_eq!((length, working), (ms(9), ms(3)));
    }
}
