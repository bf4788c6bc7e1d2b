//! Counts requests and their outcomes, for the metrics.

use mayday_sip::{Message, Method, StartLine};

use super::Proxy;
use crate::metrics::{Ending, Fate, Kind, Reason};
use crate::transaction::{Purpose, Transaction};
use crate::wire::request::{Request, to_tag};

impl Proxy<'_> {
    pub(super) fn count_request(&self, request: &Request, fate: Fate) {
        self.count_as(Kind::of(request.method, request.is_in_dialog()), fate);
    }

    pub(super) fn count_refused(&self, request: &Message, reason: Reason, status: Option<u16>) {
        let StartLine::Request { method, .. } = request.start_line() else {
            return;
        };
        let fate = match reason {
            Reason::Overload
            | Reason::Throttled
            | Reason::SourceRate
            | Reason::RegistrationsFull
            | Reason::TransactionsFull
            | Reason::DialogsFull => Fate::Shed,
            _ if status.is_some() => Fate::Refused,
            _ => Fate::Dropped,
        };
        self.count_as(Kind::of(method, !to_tag(request).is_empty()), fate);
    }

    /// A response that is about to go upstream.
    pub(super) fn count_response(&self, transaction: &mut Transaction, status: u16) {
        let (traffic, is_pending) = (&self.counters().traffic, transaction.is_pending());
        let Some(downstream) = transaction.downstream.as_mut().filter(|_| is_pending) else {
            return;
        };
        match downstream.purpose {
            Purpose::Register(_) if status >= 200 => {
                traffic.register_responses[usize::from(status.min(699) / 100 - 2)].increment();
            }
            Purpose::Emergency(_) if transaction.method == Method::Invite => {
                if (101..300).contains(&status)
                    && !std::mem::replace(&mut downstream.is_timed, true)
                {
                    traffic.note_setup(self.link.now - downstream.started);
                }
                let ending = match status {
                    ..200 => return,
                    200..300 => Ending::Answered,
                    _ if downstream.cancelled => Ending::Cancelled,
                    300..400 => Ending::Redirected,
                    _ => Ending::Failed,
                };
                traffic.emergency_calls[ending as usize].increment();
            }
            _ => {}
        }
    }

    fn count_as(&self, kind: Kind, fate: Fate) {
        let traffic = &self.counters().traffic;
        traffic
            .requests(self.link.emergency, kind, fate)
            .increment();
    }
}
