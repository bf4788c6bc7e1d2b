//! Shares a worker's time among serving, refusing and dropping. It counts messages and not
//! seconds, so the shares hold on any machine.

use std::time::Duration;

use super::{Class, Pressure};
use crate::metrics::Reason;
use crate::time::Time;

/// A refusal with its ACK costs over half of a transaction. At these rates, refusing takes about a
/// twentieth of the time that serving does.
const EARNED_BY_SERVING: u32 = 1;
const COST_OF_REFUSAL: u32 = 16;

/// A short overload is refused in full.
const MOST_CREDIT: u32 = 1024 * COST_OF_REFUSAL;

/// One refusal is earned this often even while nothing is served.
const TRICKLE: Duration = Duration::from_millis(10);

/// However large the flood, one request in this many is served. Reading the rest is what finds the
/// better classes among it.
const SHED_PER_SERVED: u32 = 16;

/// How long after the last sign of overload work that can wait still does.
const RECOVERY: Duration = Duration::from_secs(2);

/// When a new request is served, unless it is an emergency one or is shed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Turn {
    #[default]
    Now,
    /// The driver keeps it, and brings it again as `Due`.
    Later,
    /// It has passed the checks of rate and load already.
    Due,
    Never(Reason),
}

/// What became of a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Outcome {
    Emergency,
    /// It is a new request, and has had its turn.
    Admitted,
    /// It is a new request, whose turn is [`Turn::Later`].
    Deferred,
    /// It is a new request, and gets no turn.
    Refused,
    #[default]
    Other,
}

pub(crate) struct Shedder {
    pub(crate) pressure: Pressure,
    /// These two are about the message in hand.
    pub(crate) turn: Turn,
    pub(crate) outcome: Outcome,
    /// When work that can wait may go on.
    pub(crate) calm_from: Time,
    credit: u32,
    next_trickle: Time,
    /// How many have been shed since one was served, and the best class among them.
    shed: Option<(u32, Class)>,
}

impl Shedder {
    pub(crate) fn new() -> Self {
        Self {
            pressure: Pressure::NONE,
            turn: Turn::Now,
            outcome: Outcome::Other,
            calm_from: Time::default(),
            credit: MOST_CREDIT,
            next_trickle: Time::default(),
            shed: None,
        }
    }

    /// A deferred request fails too, and must then not be answered.
    pub(crate) fn admit(&mut self, class: Class, now: Time) -> Result<(), Reason> {
        let turn = self.turn;
        if self.pressure != Pressure::NONE || matches!(turn, Turn::Never(_)) {
            self.calm_from = now + RECOVERY;
        }
        let (outcome, result) = match turn {
            Turn::Due => (Outcome::Admitted, Ok(())),
            Turn::Never(reason) => (Outcome::Refused, Err(reason)),
            _ if !self.spares(class, now) => (Outcome::Refused, Err(Reason::Overload)),
            Turn::Later => (Outcome::Deferred, Err(Reason::Overload)),
            Turn::Now => (Outcome::Admitted, Ok(())),
        };
        self.outcome = outcome;
        result
    }

    fn spares(&mut self, class: Class, now: Time) -> bool {
        if self.pressure.overflows() {
            // To read a request and drop it costs a tenth of a call, and brings it back six times.
            return !self.pressure.sheds(class) || self.credit(now) < COST_OF_REFUSAL;
        }
        let (count, best) = self.shed.unwrap_or((0, class));
        // The best class gets the turn, unless it has stopped coming.
        let has_turn = count >= SHED_PER_SERVED && (class <= best || count >= 4 * SHED_PER_SERVED);
        let admitted = has_turn || !self.pressure.sheds(class);
        self.shed = (!admitted).then_some((count + 1, best.min(class)));
        admitted
    }

    /// Whether calls are being shed, and there is no time to answer them.
    pub(crate) fn drops_calls(&mut self, now: Time) -> bool {
        self.pressure.sheds(Class::Call) && self.credit(now) < COST_OF_REFUSAL
    }

    pub(crate) fn note_served(&mut self) {
        self.credit = (self.credit + EARNED_BY_SERVING).min(MOST_CREDIT);
    }

    /// Whether there is time to answer a request that is not served. Otherwise it is dropped.
    pub(crate) fn may_refuse(&mut self, now: Time) -> bool {
        self.credit(now)
            .checked_sub(COST_OF_REFUSAL)
            .map(|rest| self.credit = rest)
            .is_some()
    }

    fn credit(&mut self, now: Time) -> u32 {
        if self.next_trickle <= now {
            let ticks = (now - self.next_trickle).div_duration_f32(TRICKLE) as u32;
            let earned = ticks.saturating_add(1).saturating_mul(COST_OF_REFUSAL);
            self.credit = self.credit.saturating_add(earned).min(MOST_CREDIT);
            self.next_trickle = now + TRICKLE;
        }
        self.credit
    }
}
