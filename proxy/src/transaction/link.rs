//! What a transaction needs of the world: the time, and a way to send.

use std::ops::Range;
use std::time::Duration;

use mayday_sip::MAX_MESSAGE_BYTES;

use crate::config::{Config, Timers};
use crate::engine::Outbox;
use crate::flow::{Destination, Side, WorkerId};
use crate::overload::Loss;
use crate::time::Time;
use crate::wire::overload::insert_feedback;

pub(crate) struct Link<'a> {
    pub(crate) now: Time,
    /// Those toward the core.
    pub(crate) timers: &'a Timers,
    pub(crate) config: &'a Config,
    /// Absent with overload control switched off.
    pub(crate) loss: Option<&'a Loss>,
    pub(crate) worker: WorkerId,
    pub(crate) out: &'a mut Outbox,
    /// Whether the work in hand belongs to an emergency call or registration.
    pub(crate) emergency: bool,
    /// Whether the handset of the request in hand is on a radio access.
    pub(crate) radio: bool,
}

/// A message in the outbox's bytes.
pub(crate) struct Draft(Range<usize>);

impl Draft {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether `to` can be sent a message of this size.
    pub(crate) fn fits(&self, to: Destination) -> bool {
        const MAX_DATAGRAM_BYTES: usize = 65_507;
        self.0.len()
            <= if to.is_reliable() {
                MAX_MESSAGE_BYTES
            } else {
                MAX_DATAGRAM_BYTES
            }
    }
}

impl<'a> Link<'a> {
    /// Whether a new transaction with `peer` has the radio timers (TS 24.229 7.7).
    pub(super) fn is_radio(&self, peer: Destination) -> bool {
        self.radio && self.config.listener(peer.listener).side == Side::Access
    }

    /// The timers that say how long to wait.
    pub(super) fn patience(&self, radio: bool) -> &'a Timers {
        match radio {
            true => &self.config.radio.timers,
            false => self.timers,
        }
    }

    /// By how much 64*T1 is longer on the radio.
    pub(super) fn radio_excess(&self) -> Duration {
        (self.patience(true).timeout()).saturating_sub(self.timers.timeout())
    }

    /// The timers that say when to retransmit. In an emergency a spare copy on the air costs less
    /// than the seconds that a lost one does.
    pub(super) fn pace(&self, radio: bool) -> &'a Timers {
        self.patience(radio && !self.emergency)
    }

    /// Sends the message that `write` appends, and lends it back for keeping.
    pub(crate) fn send(&mut self, to: Destination, write: impl FnOnce(&mut Vec<u8>)) -> &[u8] {
        let draft = self.draft(write);
        self.send_draft(to, draft)
    }

    /// The same for a response, with our loss percentage if its receiver takes one. Every
    /// response has it, since a 100 may not reach the client's overload control (RFC 7339 5.11).
    pub(crate) fn respond(
        &mut self,
        to: Destination,
        takes_loss: bool,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> &[u8] {
        let (loss, now) = (self.loss.filter(|_| takes_loss), self.now);
        self.send(to, |out| {
            let start = out.len();
            write(out);
            if let Some(loss) = loss {
                insert_feedback(out, start, loss.percent(now), now);
            }
        })
    }

    /// Writes a message without sending it yet.
    pub(crate) fn draft(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Draft {
        let start = self.out.bytes.len();
        write(&mut self.out.bytes);
        Draft(start..self.out.bytes.len())
    }

    pub(super) fn edit(&mut self, draft: &Draft) -> &mut [u8] {
        &mut self.out.bytes[draft.0.clone()]
    }

    pub(crate) fn send_draft(&mut self, to: Destination, draft: Draft) -> &[u8] {
        self.out
            .transmit(self.now, self.worker, to, draft.0.clone(), self.emergency);
        &self.out.bytes[draft.0]
    }

    pub(crate) fn resend(&mut self, to: Destination, message: &[u8]) {
        self.send(to, |out| out.extend_from_slice(message));
    }
}

impl Timers {
    /// Timers B, D, F, H, J, L and M.
    pub(crate) fn timeout(&self) -> Duration {
        64 * self.t1
    }
}
