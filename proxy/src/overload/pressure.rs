//! How far behind a queue is, and so which requests from it are shed (TS 24.229 4.12).

use std::time::Duration;

use crate::time::Time;

/// A queue must stay behind this long before anything is shed. A burst, or a pause of the
/// worker, is simply worked off.
const PERSISTENCE: Duration = Duration::from_millis(100);

/// A queue that has not been behind for this long has caught up for good.
const CALM: Duration = Duration::from_millis(250);

/// A small buffer fills before there is any delay to speak of; that is no overload.
const LEAST_DELAY: Duration = Duration::from_millis(10);

/// For each class, the delay or else the eighths of the buffer at which it is shed. All are well
/// below T1, so that what is served is not also retransmitted.
const THRESHOLDS: [(Class, Duration, u32); 3] = [
    (Class::Refresh, Duration::from_millis(120), 7),
    (Class::Call, Duration::from_millis(60), 5),
    (Class::Registration, Duration::from_millis(40), 4),
];

/// The requests that may be shed, the last to go first. Emergency requests and work in progress
/// never are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    /// A REGISTER that renews or ends a registration.
    Refresh,
    /// Any new request but REGISTER.
    Call,
    Registration,
}

/// What is being shed: this class and those after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pressure {
    first: Option<Class>,
    overflows: bool,
}

impl Pressure {
    /// Nothing is shed.
    pub const NONE: Self = Self {
        first: None,
        overflows: false,
    };

    /// The same for a queue of one class, whose excess the kernel drops at no cost to the worker.
    pub fn overflowing(self) -> Self {
        Self {
            overflows: self.first.is_some(),
            ..self
        }
    }

    /// While another queue is under `other`, new registrations give way to it.
    pub(crate) fn yielding_to(self, other: Self) -> Self {
        let first = self.first.or(other.first.map(|_| Class::Registration));
        Self { first, ..self }
    }

    pub(crate) fn overflows(self) -> bool {
        self.overflows
    }

    pub(crate) fn sheds(self, class: Class) -> bool {
        self.first.is_some_and(|first| class >= first)
    }
}

/// How far behind a queue is at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// How long the message that is being taken has waited.
    pub delay: Duration,
    /// How full the queue is, in eighths.
    pub eighths: u32,
}

/// Turns the measurements of one queue into [`Pressure`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Gauge {
    /// The first and the latest moment of the present spell of being behind.
    behind: Option<(Time, Time)>,
}

impl Gauge {
    /// The pressure on the messages that are taken now. It ends with the backlog, at once.
    pub fn observe(&mut self, now: Time, backlog: Backlog) -> Pressure {
        let reached = THRESHOLDS.iter().find(|&&(_, delay, eighths)| {
            backlog.delay >= delay || (backlog.eighths >= eighths && backlog.delay >= LEAST_DELAY)
        });
        let Some(&(class, ..)) = reached else {
            return Pressure::NONE;
        };
        let spell = self.behind.filter(|&(_, latest)| now - latest < CALM);
        let since = spell.map_or(now, |(since, _)| since);
        self.behind = Some((since, now));
        Pressure {
            first: (now - since >= PERSISTENCE).then_some(class),
            overflows: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn observe(gauge: &mut Gauge, at_ms: u64, delay_ms: u64, eighths: u32) -> Option<Class> {
        let backlog = Backlog {
            delay: Duration::from_millis(delay_ms),
            eighths,
        };
        gauge
            .observe(Time::after_origin(Duration::from_millis(at_ms)), backlog)
            .first
    }

    #[test]
    fn only_a_lasting_backlog_sheds_and_only_while_it_lasts() {
        let gauge = &mut Gauge::default();
        assert_eq!(observe(gauge, 0, 5_000, 8), None);
        assert_eq!(observe(gauge, 99, 5_000, 8), None);
        assert_eq!(observe(gauge, 100, 120, 0), Some(Class::Refresh));
        assert_eq!(observe(gauge, 101, 60, 0), Some(Class::Call));
        assert_eq!(observe(gauge, 102, 40, 0), Some(Class::Registration));
        assert_eq!(observe(gauge, 103, 39, 0), None);
        assert_eq!(observe(gauge, 104, 10, 5), Some(Class::Call));
        assert_eq!(observe(gauge, 105, 9, 8), None);
        assert_eq!(observe(gauge, 400, 5_000, 8), None);
    }
}
